//! SQL lists as tensors, and back.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, FixedSizeListArray, Float32Array, Float64Array, Int64Array, ListArray,
    UInt64Array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{CastOptions, cast, cast_with_options, take};
use arrow::datatypes::{DataType, Field, Float32Type, Float64Type, Int64Type};
use itertools::Itertools;

use super::{Data, Element, MAX_ITEMS, TensorType};
use crate::{Error, ErrorKind, Result, sql_type};

/// One tensor for each row, end to end. The elements of a NULL row mean nothing.
#[derive(Clone, Debug)]
pub struct Rows {
    pub data: Data,
    pub nulls: Option<NullBuffer>,
}

fn list_depth(data_type: &DataType) -> usize {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            1 + list_depth(item.data_type())
        }
        _ => 0,
    }
}

/// The elements of all rows end to end, in the type of `ty`, and for each row whether all its lists are there.
pub(super) fn flatten(lists: &ArrayRef, ty: &TensorType, model: &str) -> Result<(ArrayRef, Vec<bool>)> {
    let rows = lists.len();
    let lengths = match list_depth(lists.data_type()) {
        depth if depth == ty.rank() => ty.shape.clone(),
        1 => vec![ty.size()],
        _ => return Err(Error::invalid(format!("{model} takes a {ty}, not a {}", sql_type(lists.data_type())))),
    };
    let mut complete = vec![true; rows];
    let mut values = lists.clone();
    for length in lengths {
        let per_row = values.len() / rows.max(1);
        let level = large_lists(&values)?;
        let level = level.as_list::<i64>();
        let offsets = level.value_offsets();
        for index in 0..level.len() {
            let found = level.value_length(index) as usize;
            if level.is_null(index) {
                complete[index / per_row] = false;
            } else if found != length {
                let message = format!("{model} takes a {ty}, but a list has length {found} instead of {length}");
                return Err(Error::new(ErrorKind::Data, message));
            }
        }
        values = if level.null_count() == 0 {
            level.values().slice(offsets[0] as usize, level.len() * length)
        } else {
            let items =
                |list| (0..length as u64).map(move |item| level.is_valid(list).then(|| offsets[list] as u64 + item));
            take(level.values(), &(0..level.len()).flat_map(items).collect::<UInt64Array>(), None)?
        };
    }
    let values =
        cast_with_options(&values, &ty.element.data_type(), &CastOptions { safe: false, ..Default::default() })
            .map_err(|error| Error::new(ErrorKind::Overflow, format!("overflow in an argument of {model}: {error}")))?;
    Ok((values, complete))
}

/// Reads a column of nested lists of the shape of `ty`, or of flat lists of its size, and casts the elements.
///
/// A row is NULL if a list in it is, or if an element is and not `null_is_nan`. A list of another length is an error.
pub fn read_lists(lists: &ArrayRef, ty: &TensorType, null_is_nan: bool, model: &str) -> Result<Rows> {
    let (values, mut complete) = flatten(lists, ty, model)?;
    let mut data = match ty.element {
        Element::Bool => Data::Bool(values.as_boolean().values().iter().collect()),
        Element::I64 => Data::I64(values.as_primitive::<Int64Type>().values().to_vec()),
        Element::F32 => Data::F32(values.as_primitive::<Float32Type>().values().to_vec()),
        Element::F64 => Data::F64(values.as_primitive::<Float64Type>().values().to_vec()),
    };
    if let Some(nulls) = values.nulls() {
        for position in (!nulls.inner()).set_indices() {
            match &mut data {
                Data::F32(data) if null_is_nan => data[position] = f32::NAN,
                Data::F64(data) if null_is_nan => data[position] = f64::NAN,
                _ => complete[position / ty.size()] = false,
            }
        }
    }
    Ok(Rows { data, nulls: complete.contains(&false).then(|| complete.into()) })
}

/// Any kind of list as a `LargeList` of the same items.
fn large_lists(lists: &ArrayRef) -> Result<ArrayRef> {
    match lists.data_type() {
        DataType::List(item) | DataType::FixedSizeList(item, _) => Ok(cast(lists, &DataType::LargeList(item.clone()))?),
        _ => Ok(lists.clone()),
    }
}

/// A column of the type that [`TensorType::data_type`] names: scalars for rank 0, and nested lists otherwise.
pub fn write_lists(Rows { data, nulls }: Rows, shape: &[usize]) -> Result<ArrayRef> {
    if data.size() > i32::MAX as usize {
        return Err(Error::new(ErrorKind::Limit, "a batch of lists passes the limit of 2^31 elements"));
    }
    let nulls_at = |depth: usize| nulls.clone().filter(|_| depth == 0);
    let mut values: ArrayRef = match data {
        Data::Bool(values) => Arc::new(BooleanArray::new(values.into(), nulls_at(shape.len()))),
        Data::I64(values) => Arc::new(Int64Array::try_new(values.into(), nulls_at(shape.len()))?),
        Data::F32(values) => Arc::new(Float32Array::try_new(values.into(), nulls_at(shape.len()))?),
        Data::F64(values) => Arc::new(Float64Array::try_new(values.into(), nulls_at(shape.len()))?),
    };
    for (depth, &length) in shape.iter().enumerate().rev() {
        let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
        let offsets = OffsetBuffer::from_repeated_length(length, values.len() / length);
        values = Arc::new(ListArray::try_new(item, offsets, values, nulls_at(depth))?);
    }
    Ok(values)
}

/// A sequence of tensors for each row.
#[derive(Clone, Debug)]
pub struct Sequences {
    /// The items, end to end.
    pub data: Data,
    /// The items of each row. An incomplete row has none.
    pub rows: Vec<Range<usize>>,
}

impl Sequences {
    /// The items that each of `all` has in a row, which is none if one of them is incomplete there.
    pub fn common_length<'a>(all: impl IntoIterator<Item = &'a Self>, row: usize, model: &str) -> Result<usize> {
        match all.into_iter().map(|sequences| sequences.rows[row].len()).minmax().into_option() {
            None | Some((0, _)) => Ok(0),
            Some((shortest, longest)) if shortest == longest => Ok(shortest),
            Some((shortest, longest)) => {
                let message = format!("{model} takes lists of one length, but is given {shortest} and {longest} items");
                Err(Error::new(ErrorKind::Data, message))
            }
        }
    }
}

/// Reads a column of lists whose items are as [`read_lists`] takes them. A row is incomplete if its list is NULL or
/// empty, or if an item is incomplete.
pub fn read_sequences(lists: &ArrayRef, item: &TensorType, null_is_nan: bool, model: &str) -> Result<Sequences> {
    let lists = large_lists(lists)?;
    let Some(lists) = lists.as_list_opt::<i64>() else {
        return Err(Error::invalid(format!("{model} takes a list of {item}, not a {}", sql_type(lists.data_type()))));
    };
    let (first, last) = (lists.value_offsets()[0] as usize, lists.value_offsets()[lists.len()] as usize);
    let items = lists.values().slice(first, last - first);
    let Rows { data, nulls } = if item.rank() == 0 {
        let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
        let singles: ArrayRef = Arc::new(FixedSizeListArray::try_new(field, 1, items, None)?);
        read_lists(&singles, &TensorType::new(item.element, [1]), null_is_nan, model)?
    } else {
        read_lists(&items, item, null_is_nan, model)?
    };
    let row = |row: usize| {
        let (start, length) = (lists.value_offsets()[row] as usize - first, lists.value_length(row) as usize);
        if lists.is_null(row) || nulls.as_ref().is_some_and(|nulls| nulls.slice(start, length).null_count() > 0) {
            return Ok(0..0);
        }
        if length > MAX_ITEMS {
            let message = format!("a list of {length} items passes the limit of {MAX_ITEMS} for a sequence of {model}");
            return Err(Error::new(ErrorKind::Limit, message));
        }
        Ok(start..start + length)
    };
    Ok(Sequences { data, rows: (0..lists.len()).map(row).collect::<Result<_>>()? })
}

/// A column of lists with these numbers of items, each of `shape`. A row with none is NULL.
pub fn write_sequences(items: Data, lengths: &[usize], shape: &[usize]) -> Result<ArrayRef> {
    let items = write_lists(Rows { data: items, nulls: None }, shape)?;
    let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
    let (offsets, nulls) = (OffsetBuffer::from_lengths(lengths.iter().copied()), lengths.iter().map(|&n| n > 0));
    Ok(Arc::new(ListArray::try_new(field, offsets, items, Some(nulls.collect()))?))
}
