//! The value of an aggregate for one group.

use std::sync::Arc;

use arrow::array::ListArray;
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Schema};
use tenrel_plan::fixpoint::Reduction;
use tenrel_plan::{AggregateFunction, Population, Repr, Result};

use super::numbers::{add_digits, fit, scale};
use super::scalar::{self, Scalar};

/// No argument is NULL.
pub fn reduce(
    reduction: &Reduction,
    key: &[Scalar],
    mut arguments: Vec<Scalar>,
    argument_type: &DataType,
    head: &Schema,
) -> Result<Scalar> {
    arguments.sort();
    match reduction {
        Reduction::Builtin(function) => {
            builtin(*function, &arguments, argument_type, head.field(key.len()).data_type())
        }
        Reduction::Function(function) => {
            let columns = key.iter().zip(head.fields()).map(|(value, field)| value.to_array(field.data_type()));
            let mut columns = columns.collect::<Result<Vec<_>>>()?;
            let item = Arc::new(Field::new_list_field(argument_type.clone(), true));
            let offsets = OffsetBuffer::from_lengths([arguments.len()]);
            columns.push(Arc::new(ListArray::try_new(item, offsets, scalar::write(&arguments, argument_type)?, None)?));
            Scalar::only(&function.call(&columns, 1)?)
        }
    }
}

fn builtin(function: AggregateFunction, sorted: &[Scalar], from: &DataType, to: &DataType) -> Result<Scalar> {
    let (count, is_float) = (sorted.len(), Repr::of(to).is_float());
    let floats = || sorted.iter().filter_map(Scalar::as_float);
    let float_sum = || floats().fold(0.0, |sum, value| sum + value);
    let exact_sum = || sorted.iter().filter_map(Scalar::as_int).try_fold(0, i128::checked_add);
    let variance = |population| {
        let (mean, freedom) = (float_sum() / count as f64, count - usize::from(population == Population::Sample));
        (freedom > 0).then(|| floats().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom as f64)
    };
    Ok(match function {
        AggregateFunction::Count => fit(Some(count as i128), to)?,
        AggregateFunction::Sum if is_float => Scalar::float(float_sum(), to),
        AggregateFunction::Sum => fit(exact_sum(), to)?,
        _ if count == 0 => Scalar::Null,
        AggregateFunction::Min => sorted[0].clone(),
        AggregateFunction::Max => sorted[count - 1].clone(),
        AggregateFunction::Average if is_float => Scalar::float(float_sum() / count as f64, to),
        AggregateFunction::Average => {
            let sum = exact_sum().and_then(|sum| add_digits(sum, scale(to) - scale(from)));
            fit(sum.map(|sum| sum / count as i128), to)?
        }
        AggregateFunction::Variance(population) => variance(population).map_or(Scalar::Null, Scalar::Float),
        AggregateFunction::StandardDeviation(population) => {
            variance(population).map_or(Scalar::Null, |variance| Scalar::Float(variance.sqrt()))
        }
    })
}
