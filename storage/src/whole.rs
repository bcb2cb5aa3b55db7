//! Columns of whole numbers (integers, dates, times, decimals), seen as the machine integers that hold them.

use arrow::array::{Array, ArrayData, ArrayRef, NullBufferBuilder, make_array};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use tenrel_plan::{Range, Result};

/// Evaluates `$body` with `$native` naming the machine integer that holds `$data_type`.
macro_rules! with_native {
    ($data_type:expr, $native:ident => $body:expr) => {
        with_native!(@ ($data_type.is_unsigned_integer(), $data_type.primitive_width()), $native, $body,
            (true, Some(1)) => u8, (true, Some(2)) => u16, (true, Some(4)) => u32, (true, _) => u64,
            (_, Some(1)) => i8, (_, Some(2)) => i16, (_, Some(4)) => i32, (_, Some(8)) => i64, _ => i128)
    };
    (@ $key:expr, $native:ident, $body:expr, $($pattern:pat => $type:ty),*) => {
        match $key {
            $($pattern => {
                type $native = $type;
                $body
            })*
        }
    };
}

/// The narrowest signed type that holds `range`, if it is narrower than `data_type`.
pub fn narrowest(data_type: &DataType, range: Range) -> Option<DataType> {
    [(8, DataType::Int8), (16, DataType::Int16), (32, DataType::Int32), (64, DataType::Int64)]
        .into_iter()
        .find_map(|(bits, narrow)| Range::signed(bits).contains(range).then_some(narrow))
        .filter(|narrow| narrow.primitive_width() < data_type.primitive_width())
}

/// The least and greatest values that are not NULL.
pub fn range(array: &dyn Array) -> Option<Range> {
    with_native!(array.data_type(), T => range_of(&values::<T>(array), array.nulls()))
}

/// Visits every slot, those under NULLs too.
#[allow(clippy::useless_conversion, reason = "the types are equal in only some expansions")]
pub fn for_each(array: &dyn Array, mut visit: impl FnMut(i128)) {
    with_native!(array.data_type(), T => values::<T>(array).iter().for_each(|&value| visit(value.into())))
}

fn range_of<T: Copy + Ord + Into<i128>>(values: &[T], nulls: Option<&NullBuffer>) -> Option<Range> {
    let of_run = |run: &[T]| {
        let first = *run.first()?;
        let (min, max) = run.iter().fold((first, first), |(min, max), &value| (min.min(value), max.max(value)));
        Some(Range { min: min.into(), max: max.into() })
    };
    match nulls {
        None => of_run(values),
        Some(nulls) => nulls.valid_slices().filter_map(|(start, end)| of_run(&values[start..end])).reduce(Range::union),
    }
}

/// The same numbers, one piece after another, in an array of type `to` that has `filler` under each NULL.
/// The caller has made sure that they fit.
#[allow(clippy::unnecessary_cast, reason = "the types are equal in only some expansions")]
pub fn convert(pieces: &[ArrayRef], to: &DataType, filler: i128) -> Result<ArrayRef> {
    let rows = pieces.iter().map(|piece| piece.len()).sum();
    let mut nulls = NullBufferBuilder::new(rows);
    for piece in pieces {
        match piece.nulls() {
            Some(some) => nulls.append_buffer(some),
            None => nulls.append_n_non_nulls(piece.len()),
        }
    }
    let nulls = nulls.finish();
    let buffer = with_native!(to, To => {
        let mut converted = Vec::with_capacity(rows);
        for piece in pieces {
            with_native!(piece.data_type(), From => {
                converted.extend(values::<From>(piece).iter().map(|&value| value as To))
            });
        }
        if let Some(nulls) = &nulls {
            (!nulls.inner()).set_indices().for_each(|row| converted[row] = filler as To);
        }
        Buffer::from_vec(converted)
    });
    Ok(make_array(ArrayData::builder(to.clone()).len(rows).add_buffer(buffer).nulls(nulls).build()?))
}

fn values<T: ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}
