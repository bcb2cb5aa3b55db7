//! Showing Arrow arrays to generated code.

use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::{BooleanBuffer, Buffer, MutableBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type};
use tenrel_plan::{Error, ErrorKind, Range, Repr, Result, sql_type};

use crate::{Access, ColumnView, InputColumn, MAX_LANES, Pinned};

/// The validity of a column with no NULL, for the longest morsel.
static ALL_VALID: LazyLock<Buffer> = LazyLock::new(|| Buffer::from_vec(vec![u8::MAX; 1 << 13]));

/// A handle is the address of a held array, shifted left by this, plus a row of it.
const ROW_BITS: u32 = 16;

/// What must outlive the morsel, because its tiles point into it.
#[derive(Default)]
pub(crate) struct Held {
    #[expect(clippy::vec_box, reason = "handles are the addresses of these")]
    arrays: Vec<Box<ArrayRef>>,
    buffers: Vec<Buffer>,
    pinned: Vec<Pinned>,
}

/// The address of a handle's array, and its row there.
pub(crate) fn split_handle(handle: u64) -> (usize, usize) {
    ((handle >> ROW_BITS) as usize, handle as usize % (1 << ROW_BITS))
}

impl Held {
    /// Returns the handle of the first row.
    pub fn hold(&mut self, array: ArrayRef) -> u64 {
        assert!(array.len() <= 1 << ROW_BITS);
        self.arrays.push(Box::new(array));
        (std::ptr::from_ref(&*self.arrays[self.arrays.len() - 1]) as u64) << ROW_BITS
    }

    /// Lets go of all that no handle can refer to, and returns the size of the rest.
    pub fn keep_arrays(&mut self) -> usize {
        (self.buffers, self.pinned) = Default::default();
        self.arrays.iter().map(|array| array.to_data().get_slice_memory_size().unwrap_or(0)).sum()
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
                check_digits(&array)?;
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

/// Generated code trusts a decimal's precision, even to index arrays. Arrow does not enforce it, so a file or a
/// library function may break it.
pub(crate) fn check_digits(array: &ArrayRef) -> Result<()> {
    let (Some(decimals), Repr::Int(bounds)) = (array.as_primitive_opt::<Decimal128Type>(), Repr::of(array.data_type()))
    else {
        return Ok(());
    };
    let fits = |value: i128| bounds.contains(Range::point(value));
    if decimals.values().iter().all(|&value| fits(value)) || decimals.iter().flatten().all(fits) {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Overflow,
        format!("overflow: a value does not fit its type, {}", sql_type(array.data_type())),
    ))
}
