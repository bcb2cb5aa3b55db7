//! Variance and standard deviation: their other names, and their `DISTINCT` forms.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::variance::{var_pop_udaf, var_samp_udaf};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature};

pub(crate) fn with_usual_names(function: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    match function.name() {
        "var" => Arc::new(Arc::unwrap_or_clone(function).with_aliases(["variance"])),
        _ => function,
    }
}

/// DataFusion has a variance of distinct values, but no standard deviation.
pub(super) fn over_distinct(function: Arc<AggregateUDF>, distinct: bool) -> Arc<AggregateUDF> {
    let variance = match function.name() {
        "stddev" if distinct => var_samp_udaf(),
        "stddev_pop" if distinct => var_pop_udaf(),
        _ => return function,
    };
    Arc::new(Root { deviation: function, variance }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Root {
    deviation: Arc<AggregateUDF>,
    variance: Arc<AggregateUDF>,
}

impl AggregateUDFImpl for Root {
    fn name(&self) -> &str {
        self.deviation.name()
    }

    fn signature(&self) -> &Signature {
        self.deviation.signature()
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.variance.state_fields(args)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(RootOf(self.variance.accumulator(args)?)))
    }
}

#[derive(Debug)]
struct RootOf(Box<dyn Accumulator>);

impl Accumulator for RootOf {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0.update_batch(values)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0.merge_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.0.state()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(match self.0.evaluate()? {
            ScalarValue::Float64(variance) => ScalarValue::Float64(variance.map(f64::sqrt)),
            other => other,
        })
    }

    fn size(&self) -> usize {
        self.0.size()
    }
}
