//! Casts that can fail. As functions they are neither folded into errors nor moved ahead of their guards.

use arrow::array::{Array, ArrayRef, new_empty_array};
use arrow::compute::{CastOptions, can_cast_types, cast, cast_with_options};
use arrow::datatypes::DataType::{self, *};
use arrow::util::display::array_value_to_string;
use datafusion::common::{DFSchema, Result as DfResult, ScalarValue};
use datafusion::logical_expr::{
    Cast, ColumnarValue, Expr, ExprSchemable, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility, lit,
};
use tenrel_plan::{Error, ErrorKind, Repr, Result};

use super::arithmetic::does_not_fit;
use super::call;
use crate::errors::raise;
use crate::sql_type;
use crate::types::{decoded, is_list, is_string};

/// The precision and scale of the decimal that holds every value of a type.
pub(super) fn digits(data_type: &DataType) -> Option<(i32, i32)> {
    match *data_type {
        Int8 | UInt8 => Some((3, 0)),
        Int16 | UInt16 => Some((5, 0)),
        Int32 | UInt32 => Some((10, 0)),
        Int64 => Some((19, 0)),
        UInt64 => Some((20, 0)),
        Decimal32(p, s @ 0..) | Decimal64(p, s @ 0..) | Decimal128(p, s @ 0..) => Some((p.into(), s.into())),
        _ => None,
    }
}

fn cast_can_fail(from: &DataType, to: &DataType) -> bool {
    let from = decoded(from);
    match (Repr::of(from), Repr::of(to)) {
        _ if is_string(from) => !is_string(to),
        _ if is_list(from) => is_list(to),
        _ if !from.is_numeric() || !to.is_numeric() || to.is_floating() => false,
        (Repr::Int(source), Repr::Int(target)) if from.is_integer() && to.is_integer() => !target.contains(source),
        _ => match (digits(from), digits(to)) {
            (Some((p1, s1)), Some((p2, s2))) if to.is_decimal() => s2 < s1 || p2 - s2 < p1 - s1,
            _ => true,
        },
    }
}

/// `expr` as a value of type `to`.
pub(crate) fn convert(expr: Expr, to: &DataType, schema: &DFSchema) -> DfResult<Expr> {
    let from = expr.get_type(schema)?;
    if from == *to {
        return Ok(expr);
    }
    if !can_cast_types(&from, to) && !from.is_nested() {
        return Err(raise(Error::invalid(format!("cannot cast {} to {}", sql_type(&from), sql_type(to)))));
    }
    if let Expr::Literal(value, _) = &expr
        && !from.is_nested()
    {
        // By way of its digits, a decimal literal becomes the nearest float however long it is.
        let value = if from.is_decimal() && to.is_floating() { value.cast_to(&Utf8)? } else { value.clone() };
        if let Ok(value) = cast_array(&value.to_array()?, to) {
            return Ok(lit(ScalarValue::try_from_array(&value, 0)?));
        }
    }
    if !cast_can_fail(&from, to) || !can_cast_types(&from, to) {
        return Ok(Expr::Cast(Cast::new(Box::new(expr), to.clone())));
    }
    let signature = Signature::any(1, Volatility::Immutable);
    Ok(call(Convert { name: format!("cast<{}>", sql_type(to)), to: to.clone(), signature }, vec![expr]))
}

/// Arrow's cast, with an error that shows the value at fault.
pub(crate) fn cast_array(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let strict = CastOptions { safe: false, ..Default::default() };
    cast_with_options(array, to, &strict).or_else(|error| {
        let lenient = cast(array, to)?;
        let Some(row) = (0..array.len()).find(|&row| array.is_valid(row) && lenient.is_null(row)) else {
            return Err(crate::translate(&error.into()));
        };
        let value = array_value_to_string(array, row)?;
        Err(match decoded(array.data_type()).is_numeric() {
            true => does_not_fit(&value, to),
            false => Error::new(ErrorKind::Data, format!("cannot convert '{value}' to {}", sql_type(to))),
        })
    })
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Convert {
    pub to: DataType,
    name: String,
    signature: Signature,
}

impl ScalarUDFImpl for Convert {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(self.to.clone())
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        if call.number_rows == 0 {
            return Ok(new_empty_array(&self.to).into());
        }
        Ok(cast_array(&call.args[0].to_array(call.number_rows)?, &self.to).map_err(raise)?.into())
    }
}
