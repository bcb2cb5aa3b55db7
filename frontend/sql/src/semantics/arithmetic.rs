//! `+ - * / %` on numbers: their types, and their checked evaluation.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Datum, Decimal128Array, Scalar, new_empty_array};
use arrow::compute::kernels::numeric;
use arrow::compute::try_binary;
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::Decimal128Type;
use arrow::error::ArrowError;
use datafusion::common::{DFSchema, Result as DfResult, ScalarValue};
use datafusion::logical_expr::binary::BinaryTypeCoercer;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, Operator, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility, lit,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use tenrel_plan::{Arithmetic, Error, ErrorKind};

use super::cast::{cast_array, digits};
use super::shift::Shift;
use super::{as_call, call};
use crate::errors::{Misuse, division_by_zero, raise};
use crate::sql_type;
use crate::types::decoded;

const MAX_PRECISION: i32 = 38;
/// The digits after the point in a quotient of decimals.
pub(super) const QUOTIENT_SCALE: i32 = 16;
/// A product of decimals with more digits after the point has too few left before it, and is done in DOUBLE.
const MAX_PRODUCT_SCALE: i32 = 30;
/// DataFusion takes time cubic in the depth of a tree of calls, so deeper chains become one call.
/// Shorter ones stay trees, in which `GROUP BY a + b` is found inside `a + b + 1`.
const MAX_TREE_DEPTH: usize = 8;

/// The types of one operation: those that its operands are cast to, and that of its result.
pub(crate) struct Step {
    pub left: DataType,
    pub right: DataType,
    pub result: DataType,
}

impl Step {
    /// `None` if these are not numbers of ours: dates, intervals and the like are left to DataFusion.
    pub(crate) fn of(op: Arithmetic, left: &DataType, right: &DataType) -> Option<Self> {
        let uniform = |ty: DataType| Some(Self { left: ty.clone(), right: ty.clone(), result: ty });
        match (decoded(left), decoded(right)) {
            (Null, Null) => uniform(Int64),
            (Null, other) | (other, Null) => Self::of(op, other, other),
            (left, right) if !left.is_numeric() || !right.is_numeric() => None,
            (Float64, _) | (_, Float64) => uniform(Float64),
            (left, right) if left.is_floating() || right.is_floating() => uniform(Float32),
            (left, right) if left.is_integer() && right.is_integer() => {
                match BinaryTypeCoercer::new(left, &Operator::Eq, right).get_input_types().ok()?.0 {
                    Decimal128(..) => uniform(Int64),
                    common => uniform(common),
                }
            }
            (left, right) => {
                let ((p1, s1), (p2, s2)) = (digits(left)?, digits(right)?);
                let (precision, scale) = match op {
                    Arithmetic::Add | Arithmetic::Subtract => ((p1 - s1).max(p2 - s2) + s1.max(s2) + 1, s1.max(s2)),
                    Arithmetic::Remainder => ((p1 - s1).min(p2 - s2) + s1.max(s2), s1.max(s2)),
                    Arithmetic::Multiply if s1.min(s2) > 0 && s1 + s2 > MAX_PRODUCT_SCALE => return uniform(Float64),
                    Arithmetic::Multiply => (p1 + p2, s1 + s2),
                    // The dividend gains the digits of both scales, and must still fit 128 bits.
                    Arithmetic::Divide if s2 > 10 => return uniform(Float64),
                    Arithmetic::Divide => (p1 - s1 + s2 + s1.max(QUOTIENT_SCALE), s1.max(QUOTIENT_SCALE)),
                };
                let decimal = |precision: i32, scale| Decimal128(precision.clamp(1, MAX_PRECISION) as u8, scale as i8);
                Some(Self { left: decimal(p1, s1), right: decimal(p2, s2), result: decimal(precision, scale) })
            }
        }
    }
}

pub(super) fn operator(op: Arithmetic) -> Operator {
    match op {
        Arithmetic::Add => Operator::Plus,
        Arithmetic::Subtract => Operator::Minus,
        Arithmetic::Multiply => Operator::Multiply,
        Arithmetic::Divide => Operator::Divide,
        Arithmetic::Remainder => Operator::Modulo,
    }
}

/// `((a op b) op c) ...`, with one operator for each argument after the first.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Chain {
    pub ops: Vec<Arithmetic>,
    signature: Signature,
}

impl Chain {
    pub(crate) fn call(ops: Vec<Arithmetic>, args: Vec<Expr>) -> Expr {
        call(Self { ops, signature: Signature::variadic_any(Volatility::Immutable) }, args)
    }

    pub(super) fn result_type(op: Arithmetic, left: &DataType, right: &DataType) -> DfResult<DataType> {
        if let Some(step) = Step::of(op, left, right) {
            return Ok(step.result);
        }
        let op = operator(op);
        BinaryTypeCoercer::new(left, &op, right).get_result_type().map_err(|_| {
            let message = format!("cannot compute {} {op} {}", sql_type(left), sql_type(right));
            Misuse::raise(&op.to_string(), 2, Error::invalid(message))
        })
    }
}

impl ScalarUDFImpl for Chain {
    fn name(&self) -> &str {
        match self.ops[..] {
            [Arithmetic::Add] => "add",
            [Arithmetic::Subtract] => "subtract",
            [Arithmetic::Multiply] => "multiply",
            [Arithmetic::Divide] => "divide",
            [Arithmetic::Remainder] => "remainder",
            _ => "arithmetic",
        }
    }

    fn schema_name(&self, args: &[Expr]) -> DfResult<String> {
        let mut name = format!("({}", args[0].schema_name());
        for (&op, arg) in self.ops.iter().zip(&args[1..]) {
            write!(name, " {} {}", operator(op), arg.schema_name())?;
        }
        Ok(name + ")")
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> DfResult<DataType> {
        let mut steps = self.ops.iter().zip(&types[1..]);
        steps.try_fold(types[0].clone(), |left, (&op, right)| Self::result_type(op, &left, right))
    }

    /// It lets the optimizer see that a condition on it rejects the NULLs of an outer join.
    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        if call.number_rows == 0 {
            return Ok(new_empty_array(call.return_type()).into());
        }
        let mut steps = self.ops.iter().zip(&call.args[1..]);
        steps.try_fold(call.args[0].clone(), |left, (&op, right)| evaluate(op, &left, right))
    }
}

fn evaluate(op: Arithmetic, left: &ColumnarValue, right: &ColumnarValue) -> DfResult<ColumnarValue> {
    let step = Step::of(op, &left.data_type(), &right.data_type())
        .ok_or_else(|| raise(Error::internal("arithmetic on operands that are not numbers")))?;
    let is_scalar = |value: &ColumnarValue| matches!(value, ColumnarValue::Scalar(_));
    let a = cast_array(&left.to_array(1)?, &step.left).map_err(raise)?;
    let b = cast_array(&right.to_array(1)?, &step.right).map_err(raise)?;
    let result = if step.result.is_decimal() {
        let rows = if is_scalar(left) { b.len() } else { a.len() };
        let spread = |array: ArrayRef| match array.len() {
            length if length == rows => Ok(array),
            _ => ScalarValue::try_from_array(&array, 0)?.to_array_of_size(rows),
        };
        on_decimals(op, spread(a)?.as_primitive(), spread(b)?.as_primitive(), &step.result)
    } else {
        let datum = |array: ArrayRef, scalar| -> Box<dyn Datum> {
            if scalar { Box::new(Scalar::new(array)) } else { Box::new(array) }
        };
        let kernel = match op {
            Arithmetic::Add => numeric::add,
            Arithmetic::Subtract => numeric::sub,
            Arithmetic::Multiply => numeric::mul,
            Arithmetic::Divide => numeric::div,
            Arithmetic::Remainder => numeric::rem,
        };
        kernel(&*datum(a, is_scalar(left)), &*datum(b, is_scalar(right)))
    };
    let result = result.map_err(|error| match error {
        ArrowError::DivideByZero => raise(division_by_zero()),
        _ => raise(does_not_fit(&format!("the result of `{}`", operator(op)), &step.result)),
    })?;
    Ok(if is_scalar(left) && is_scalar(right) {
        ScalarValue::try_from_array(&result, 0)?.into()
    } else {
        result.into()
    })
}

pub(super) fn does_not_fit(what: &str, data_type: &DataType) -> Error {
    Error::new(ErrorKind::Overflow, format!("overflow: {what} does not fit {}", sql_type(data_type)))
}

fn on_decimals(
    op: Arithmetic,
    a: &Decimal128Array,
    b: &Decimal128Array,
    result: &DataType,
) -> Result<ArrayRef, ArrowError> {
    let overflow = || ArrowError::ArithmeticOverflow(String::new());
    let (precision, scale) = digits(result).ok_or_else(overflow)?;
    let (a_scale, b_scale) = (i32::from(a.scale()), i32::from(b.scale()));
    let shifts = match op {
        Arithmetic::Multiply => [0, 0],
        Arithmetic::Divide => [scale + b_scale - a_scale, 0],
        _ => [scale - a_scale, scale - b_scale],
    };
    let [a_factor, b_factor, bound] = [shifts[0], shifts[1], precision].map(|digits| 10i128.pow(digits as u32));
    let values = try_binary::<_, _, _, Decimal128Type>(a, b, |a: i128, b: i128| {
        if b == 0 && matches!(op, Arithmetic::Divide | Arithmetic::Remainder) {
            return Err(ArrowError::DivideByZero);
        }
        let value = a.checked_mul(a_factor).zip(b.checked_mul(b_factor)).and_then(|(a, b)| match op {
            Arithmetic::Add => a.checked_add(b),
            Arithmetic::Subtract => a.checked_sub(b),
            Arithmetic::Multiply => a.checked_mul(b),
            Arithmetic::Divide => a.checked_div(b),
            Arithmetic::Remainder => a.checked_rem(b),
        });
        value.filter(|value| (1 - bound..bound).contains(value)).ok_or_else(overflow)
    })?;
    Ok(Arc::new(values.with_data_type(result.clone())))
}

/// Plans arithmetic as a [`Chain`] from the start, since `VALUES` and subqueries fix their types as they are planned.
#[derive(Debug)]
pub(crate) struct ArithmeticPlanner;

impl ExprPlanner for ArithmeticPlanner {
    fn plan_binary_op(&self, mut raw: RawBinaryExpr, schema: &DFSchema) -> DfResult<PlannerResult<RawBinaryExpr>> {
        let op = match raw.op {
            BinaryOperator::Plus => Arithmetic::Add,
            BinaryOperator::Minus => Arithmetic::Subtract,
            BinaryOperator::Multiply => Arithmetic::Multiply,
            BinaryOperator::Divide => Arithmetic::Divide,
            BinaryOperator::Modulo => Arithmetic::Remainder,
            BinaryOperator::PGBitwiseShiftLeft => {
                return Ok(PlannerResult::Planned(Shift::call(true, raw.left, raw.right)));
            }
            BinaryOperator::PGBitwiseShiftRight => {
                return Ok(PlannerResult::Planned(Shift::call(false, raw.left, raw.right)));
            }
            _ => return Ok(PlannerResult::Original(raw)),
        };
        // Beside a signed number, an unsigned one of 64 bits must fit BIGINT. Its quotient and remainder need not.
        if let (Arithmetic::Divide | Arithmetic::Remainder, Some(&ScalarValue::Int64(Some(divisor @ 1..)))) =
            (op, raw.right.as_literal())
            && as_call::<Chain>(&raw.left).is_none_or(|(chain, _)| chain.ops.len() == 1)
            && raw.left.get_type(schema).is_ok_and(|left| left == UInt64)
        {
            raw.right = lit(divisor.unsigned_abs());
        }
        let spine = std::iter::successors(as_call::<Chain>(&raw.left), |(_, args)| as_call(&args[0]));
        let (mut ops, mut args) = match spine.map(|(chain, _)| chain.ops.len()).sum::<usize>() {
            ..MAX_TREE_DEPTH => (vec![], vec![raw.left]),
            _ => flatten(raw.left),
        };
        ops.push(op);
        args.push(raw.right);
        Ok(PlannerResult::Planned(Chain::call(ops, args)))
    }
}

fn flatten(expr: Expr) -> (Vec<Arithmetic>, Vec<Expr>) {
    match (as_call::<Chain>(&expr).map(|(chain, _)| chain.ops.clone()), expr) {
        (Some(ops), Expr::ScalarFunction(call)) if ops.len() > 1 => (ops, call.args),
        (Some(last_ops), Expr::ScalarFunction(mut call)) => {
            let (mut ops, mut args) = flatten(call.args.remove(0));
            ops.extend(last_ops);
            args.extend(call.args);
            (ops, args)
        }
        (_, other) => (vec![], vec![other]),
    }
}
