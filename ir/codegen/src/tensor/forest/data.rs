//! The bytes that hold a forest's tables, and how generated code reads them. A position counts bytes from their start.

use arrow::buffer::MutableBuffer;
use arrow::datatypes::ToByteSlice;
use tenrel_loops::{Scalar, Value};

use super::Strip;

const WORD: usize = size_of::<usize>();

pub(super) struct Data {
    /// It starts on a cache line.
    bytes: MutableBuffer,
    scalar: Scalar,
}

impl Data {
    pub fn new(scalar: Scalar, capacity: usize) -> Self {
        Self { bytes: MutableBuffer::with_capacity(capacity), scalar }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn end(&self) -> usize {
        self.bytes.len()
    }

    /// Pads to a multiple of `bytes`, and gives that position.
    pub fn align(&mut self, bytes: usize) -> usize {
        self.bytes.resize(self.end().next_multiple_of(bytes), 0);
        self.end()
    }

    pub fn push(&mut self, item: impl ToByteSlice) {
        self.bytes.push(item);
    }

    /// Rounds to the forest's type of number.
    pub fn push_float(&mut self, value: f64) {
        if self.scalar == Scalar::F32 { self.push(value as f32) } else { self.push(value) }
    }

    /// The greatest number of the forest's type that is at most `threshold`, which splits that type's numbers alike.
    pub fn round_down(&self, threshold: f64) -> f64 {
        let nearest = threshold as f32;
        let narrow = if f64::from(nearest) > threshold { nearest.next_down() } else { nearest };
        // The sum makes -0 into 0.
        0.0 + if self.scalar == Scalar::F32 { narrow.into() } else { threshold }
    }

    /// Writes a list for [`Strip::each_record`], and gives its position.
    pub fn push_records<const N: usize>(&mut self, records: &[[usize; N]]) -> usize {
        let position = self.align(WORD);
        self.push(records.len() as u64);
        records.as_flattened().iter().for_each(|&word| self.push(word as u64));
        position
    }
}

impl Strip<'_> {
    pub fn at(&self, position: Value) -> Value {
        self.e.offset(self.data, position)
    }

    /// Loads an unsigned number as an `i64`.
    pub fn unsigned(&self, scalar: Scalar, address: Value) -> Value {
        self.e.convert_unsigned(self.e.load(scalar, address), Scalar::I64)
    }

    pub fn count_records(&self, list: Value) -> Value {
        self.e.load(Scalar::I64, self.at(list))
    }

    pub fn record<const N: usize>(&self, list: Value, index: Value) -> [Value; N] {
        let (e, record) = (self.e, self.e.item(self.at(list), index, N * WORD));
        std::array::from_fn(|field| e.load(Scalar::I64, e.offset(record, (1 + field) * WORD)))
    }

    pub fn each_record<const N: usize>(&self, list: Value, body: impl FnOnce([Value; N])) {
        self.e.for_step(0, self.count_records(list), 1, |index, _| body(self.record(list, index)));
    }
}
