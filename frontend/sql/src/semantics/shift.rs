//! `<<` and `>>`, which neither lose a bit on the left nor wrap their distance.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::compute::try_binary;
use arrow::datatypes::{DataType, Int64Type};
use arrow::error::ArrowError;
use datafusion::common::Result;
use datafusion::logical_expr::{ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};

use super::arithmetic::does_not_fit;
use super::call;
use crate::errors::raise;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Shift {
    leftward: bool,
    signature: Signature,
}

impl Shift {
    pub(super) fn call(leftward: bool, value: Expr, distance: Expr) -> Expr {
        let signature = Signature::uniform(2, vec![DataType::Int64], Volatility::Immutable);
        call(Self { leftward, signature }, vec![value, distance])
    }

    /// A negative distance shifts the other way.
    fn apply(&self, value: i64, distance: i64) -> Option<i64> {
        let bits = distance.unsigned_abs().min(64);
        let wide = i128::from(value);
        (if self.leftward == (distance >= 0) { wide << bits } else { wide >> bits }).try_into().ok()
    }
}

impl ScalarUDFImpl for Shift {
    fn name(&self) -> &str {
        if self.leftward { "shift_left" } else { "shift_right" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (values, distances) = (call.args[0].to_array(call.number_rows)?, call.args[1].to_array(call.number_rows)?);
        let shift = |value, distance| self.apply(value, distance).ok_or(ArrowError::ArithmeticOverflow(String::new()));
        let shifted = try_binary::<_, _, _, Int64Type>(
            values.as_primitive::<Int64Type>(),
            distances.as_primitive::<Int64Type>(),
            shift,
        );
        Ok(ColumnarValue::Array(Arc::new(
            shifted.map_err(|_| raise(does_not_fit("the result of a shift", &DataType::Int64)))?,
        )))
    }
}
