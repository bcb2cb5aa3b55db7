//! Showing Arrow arrays to generated code.

use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::{BooleanBuffer, Buffer, MutableBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use tenrel_plan::{Error, Result};

use crate::{Access, ColumnView, InputColumn, MAX_LANES, Pinned};

/// The validity of a column with no NULL, for the longest morsel.
static ALL_VALID: LazyLock<Buffer> = LazyLock::new(|| Buffer::from_vec(vec![u8::MAX; 1 << 13]));

/// What must outlive the morsel, because its tiles point into it.
#[derive(Default)]
pub(crate) struct Held {
    /// A handle is a position here, shifted left by 32, plus a row.
    pub arrays: Vec<ArrayRef>,
    buffers: Vec<Buffer>,
    pinned: Vec<Pinned>,
}

impl Held {
    /// Returns the handle of the first row.
    pub fn hold(&mut self, array: ArrayRef) -> u64 {
        self.arrays.push(array);
        (self.arrays.len() as u64 - 1) << 32
    }

    /// The address of `buffer`, or of a copy if it is shorter than `readable` bytes.
    fn pin(&mut self, buffer: Buffer, readable: usize) -> usize {
        let buffer = if buffer.len() >= readable {
            buffer
        } else {
            let mut padded = MutableBuffer::from_len_zeroed(readable);
            padded[..buffer.len()].copy_from_slice(&buffer);
            padded.into()
        };
        let address = buffer.as_ptr() as usize;
        self.buffers.push(buffer);
        address
    }

    fn pin_bits(&mut self, bits: &BooleanBuffer) -> usize {
        self.pin(bits.sliced(), bits.len().next_multiple_of(MAX_LANES) / 8)
    }

    /// Fails on an array that the code was not generated for, since reading it would not be safe.
    pub fn view(&mut self, column: &InputColumn, array: ArrayRef) -> Result<ColumnView> {
        let readable = array.len().next_multiple_of(MAX_LANES);
        let mismatch = || Error::internal(format!("column {} of a source is not as it was declared", column.position));
        let mut view = ColumnView::default();
        match array.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            Some(_) if !column.nullable => return Err(mismatch()),
            Some(nulls) => view.validity = self.pin_bits(nulls.inner()),
            None if readable <= 8 * ALL_VALID.len() => view.validity = ALL_VALID.as_ptr() as usize,
            None => view.validity = self.pin_bits(&BooleanBuffer::new_set(readable)),
        }
        match column.access {
            Access::Bits => view.values = self.pin_bits(array.as_boolean_opt().ok_or_else(mismatch)?.values()),
            Access::Fixed(bytes) if array.data_type().primitive_width() == Some(bytes) => {
                let data = array.to_data();
                view.values = self.pin(data.buffers()[0].slice(data.offset() * bytes), readable * bytes);
            }
            Access::Fixed(_) => return Err(mismatch()),
            Access::Views => {
                let strings = Pinned::strings(as_views(&array)?.as_string_view());
                (view.values, view.buffers) = (strings[0].address, strings[1].address);
                self.pinned.extend(strings);
            }
            Access::Handles => view.values = self.hold(array) as usize,
        }
        Ok(view)
    }
}

pub(crate) fn as_views(strings: &ArrayRef) -> Result<ArrayRef> {
    Ok(if *strings.data_type() == DataType::Utf8View {
        Arc::clone(strings)
    } else {
        cast(strings, &DataType::Utf8View)?
    })
}
