//! The order of intervals: by length, where a day has 24 hours and a month 30 days, as in PostgreSQL. Arrow compares
//! their months, days and times one after another, which puts 36 hours before one day.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, IntervalMonthDayNanoType, IntervalUnit};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};

use super::call;

const NANOSECONDS: DataType = DataType::Decimal128(38, 0);
const NANOSECONDS_OF_A_DAY: i128 = 86_400_000_000_000;

/// What to compare or sort in the place of `expr`.
pub(super) fn by_length(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let is_interval = matches!(expr.get_type(schema)?, DataType::Interval(_));
    Ok(if is_interval { call(Length(Signature::any(1, Volatility::Immutable)), vec![expr]) } else { expr })
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Length(Signature);

impl ScalarUDFImpl for Length {
    fn name(&self) -> &str {
        "interval_length"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(NANOSECONDS)
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let intervals =
            cast(&call.args[0].to_array(call.number_rows)?, &DataType::Interval(IntervalUnit::MonthDayNano))?;
        let lengths = intervals.as_primitive::<IntervalMonthDayNanoType>().unary::<_, Decimal128Type>(|interval| {
            let days = 30 * i128::from(interval.months) + i128::from(interval.days);
            days * NANOSECONDS_OF_A_DAY + i128::from(interval.nanoseconds)
        });
        Ok(ColumnarValue::Array(Arc::new(lengths.with_data_type(NANOSECONDS))))
    }
}
