//! Arrow columns as the tensors of one parameter.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, FixedSizeListArray};
use arrow::compute::{CastOptions, cast_with_options, interleave};
use arrow::datatypes::Field;
use tenrel_plan::tensor::{Parameter, Rows, read_lists};
use tenrel_plan::{Argument, Error, ErrorKind, Result};

pub fn read(function: &str, parameter: &Parameter, argument: &Argument<ArrayRef>, rows: usize) -> Result<Rows> {
    let lists = match argument {
        Argument::List(lists) if lists.len() == rows && !lists.data_type().is_null() => lists.clone(),
        Argument::List(nulls) if nulls.len() == rows => {
            let item = Arc::new(Field::new_list_field(parameter.ty.element.data_type(), true));
            Arc::new(FixedSizeListArray::new_null(item, parameter.ty.size() as i32, rows))
        }
        Argument::Scalars(columns)
            if columns.len() == parameter.ty.size() && columns.iter().all(|c| c.len() == rows) =>
        {
            side_by_side(function, parameter, columns, rows)?
        }
        _ => {
            return Err(Error::internal(format!("the argument for {} of {function} has another size", parameter.name)));
        }
    };
    read_lists(&lists, &parameter.ty, parameter.null_is_nan, function)
}

/// One flat list a row, from a column for each element.
fn side_by_side(function: &str, parameter: &Parameter, columns: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
    let (element, strict) = (parameter.ty.element.data_type(), CastOptions { safe: false, ..Default::default() });
    let columns = columns.iter().map(|column| cast_with_options(column, &element, &strict));
    let columns = columns
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| Error::new(ErrorKind::Overflow, format!("overflow in an argument of {function}: {error}")))?;
    let columns: Vec<&dyn Array> = columns.iter().map(AsRef::as_ref).collect();
    let order: Vec<_> = (0..rows).flat_map(|row| (0..columns.len()).map(move |column| (column, row))).collect();
    let item = Arc::new(Field::new_list_field(element, true));
    Ok(Arc::new(FixedSizeListArray::try_new(item, columns.len() as i32, interleave(&columns, &order)?, None)?))
}
