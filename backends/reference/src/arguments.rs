//! Arrow columns as the tensors of one parameter.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, FixedSizeListArray};
use arrow::buffer::NullBuffer;
use arrow::compute::{CastOptions, cast_with_options, interleave};
use arrow::datatypes::Field;
use tenrel_plan::tensor::{Data, Intake, Parameter, Rows, Sequences, read_lists, read_sequences};
use tenrel_plan::{Argument, BatchFunction, Error, ErrorKind, Result};

pub enum Input {
    Rows(Rows),
    Sequences(Sequences),
}

impl Input {
    pub fn is_complete(&self, row: usize) -> bool {
        match self {
            Self::Rows(rows) => rows.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)),
            Self::Sequences(sequences) => !sequences.rows[row].is_empty(),
        }
    }

    pub fn sequences(&self) -> Option<&Sequences> {
        if let Self::Sequences(sequences) = self { Some(sequences) } else { None }
    }

    /// The tensors of `size` elements that these rows have, end to end.
    pub fn take(&self, rows: &[usize], size: usize) -> Data {
        let elements = |tensor: usize| tensor * size..(tensor + 1) * size;
        match self {
            Self::Rows(all) => all.data.take(rows.iter().copied().flat_map(elements)),
            Self::Sequences(all) => {
                all.data.take(rows.iter().flat_map(|&row| all.rows[row].clone()).flat_map(elements))
            }
        }
    }
}

pub fn read(function: &str, parameter: &Parameter, argument: &Argument<ArrayRef>, rows: usize) -> Result<Input> {
    let sequences =
        |lists: &ArrayRef| read_sequences(lists, &parameter.ty, parameter.null_is_nan, function).map(Input::Sequences);
    match (&parameter.intake, argument) {
        (Intake::Text(tokenizer), Argument::Scalars(texts)) => sequences(&tokenizer.call(texts, rows)?),
        (Intake::Sequence, Argument::List(lists)) => sequences(lists),
        _ => read_rows(function, parameter, argument, rows).map(Input::Rows),
    }
}

fn read_rows(function: &str, parameter: &Parameter, argument: &Argument<ArrayRef>, rows: usize) -> Result<Rows> {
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
    let mut tensors = read_lists(&lists, &parameter.ty, parameter.null_is_nan, function)?;
    if let Some(demands) = &parameter.demands {
        tensors.nulls = NullBuffer::union(tensors.nulls.as_ref(), demands.call(&[lists], rows)?.nulls());
    }
    Ok(tensors)
}

/// One flat list a row, from a column for each element.
fn side_by_side(function: &str, parameter: &Parameter, columns: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
    let (element, strict) = (parameter.ty.element.data_type(), CastOptions { safe: false, ..Default::default() });
    let columns = columns.iter().enumerate().map(|(position, column)| match parameter.categories(position) {
        Some(categories) => categories.call(std::slice::from_ref(column), rows),
        None => Ok(column.clone()),
    });
    let columns = columns.collect::<Result<Vec<_>>>()?;
    let columns = columns.iter().map(|column| cast_with_options(column, &element, &strict));
    let columns = columns
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| Error::new(ErrorKind::Overflow, format!("overflow in an argument of {function}: {error}")))?;
    let columns: Vec<&dyn Array> = columns.iter().map(AsRef::as_ref).collect();
    let order: Vec<_> = (0..rows).flat_map(|row| (0..columns.len()).map(move |column| (column, row))).collect();
    let item = Arc::new(Field::new_list_field(element, true));
    Ok(Arc::new(FixedSizeListArray::try_new(item, columns.len() as i32, interleave(&columns, &order)?, None)?))
}
