//! An aggregate of the user's, which is called once for all groups.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ListArray, RecordBatch, UInt64Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{SortColumn, concat_batches, filter, is_not_null, lexsort, partition, take};
use arrow::datatypes::{Field, SchemaRef};
use itertools::Itertools;
use tenrel_plan::{BatchFunction, Error, ErrorKind, Result};

/// `batches` hold keys, and then an argument or NULL. The result has the schema of `head`.
pub(super) fn groups(
    batches: &[RecordBatch],
    schema: &SchemaRef,
    function: &dyn BatchFunction,
    head: &SchemaRef,
) -> Result<Vec<RecordBatch>> {
    let whole = concat_batches(schema, batches)?;
    if i32::try_from(whole.num_rows()).is_err() {
        return Err(Error::new(
            ErrorKind::Limit,
            format!("{} is given more than {} values", function.name(), i32::MAX),
        ));
    }
    let order = whole.columns().iter().map(|column| SortColumn { values: column.clone(), options: None }).collect_vec();
    let mut keys = lexsort(&order, None)?;
    let arguments = keys.pop().ok_or_else(|| Error::internal("an aggregate has no argument"))?;
    let groups = if keys.is_empty() { vec![0..arguments.len(); 1] } else { partition(&keys)?.ranges() };

    let firsts = UInt64Array::from_iter_values(groups.iter().map(|group| group.start as u64));
    let mut columns: Vec<ArrayRef> = keys.iter().map(|key| take(key, &firsts, None)).try_collect()?;
    let lengths = groups.iter().map(|group| group.clone().filter(|&row| arguments.is_valid(row)).count());
    let (item, values) =
        (Field::new_list_field(arguments.data_type().clone(), true), filter(&arguments, &is_not_null(&arguments)?)?);
    columns.push(Arc::new(ListArray::try_new(item.into(), OffsetBuffer::from_lengths(lengths), values, None)?));
    let results = function.call(&columns, groups.len())?;
    if results.len() != groups.len() {
        let message = format!("{} returned {} values for {} groups", function.name(), results.len(), groups.len());
        return Err(Error::new(ErrorKind::Function, message));
    }
    let has_result = is_not_null(&results)?;
    columns[keys.len()] = results;
    Ok(vec![RecordBatch::try_new(
        head.clone(),
        columns.iter().map(|column| filter(column, &has_result)).try_collect()?,
    )?])
}
