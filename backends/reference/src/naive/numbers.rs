//! Arithmetic on single numbers.

use arrow::datatypes::DataType;
use tenrel_plan::{Arithmetic, Error, ErrorKind, Range, Repr, Result, Wrapping, sql_type};

use super::scalar::Scalar;

pub fn overflow(data_type: &DataType) -> Error {
    Error::new(ErrorKind::Overflow, format!("overflow: a value does not fit its type, {}", sql_type(data_type)))
}

/// `None` stands for a value that has passed 128 bits.
pub fn fit(value: Option<i128>, data_type: &DataType) -> Result<Scalar> {
    match (value, Repr::of(data_type)) {
        (Some(value), Repr::Int(range)) if range.contains(Range::point(value)) => Ok(Scalar::Int(value)),
        _ => Err(overflow(data_type)),
    }
}

pub fn scale(data_type: &DataType) -> u32 {
    Repr::scale(data_type).unwrap_or(0)
}

pub fn add_digits(value: i128, digits: u32) -> Option<i128> {
    value.checked_mul(10i128.checked_pow(digits)?)
}

/// Each operand comes with its scale.
pub fn exact(op: Arithmetic, (a, a_scale): (i128, u32), (b, b_scale): (i128, u32), to: &DataType) -> Result<Scalar> {
    if b == 0 && matches!(op, Arithmetic::Divide | Arithmetic::Remainder) {
        return Err(Error::new(ErrorKind::DivisionByZero, "division by zero"));
    }
    let aligned = || add_digits(a, scale(to) - a_scale).zip(add_digits(b, scale(to) - b_scale));
    let value = match op {
        Arithmetic::Add => aligned().and_then(|(a, b)| a.checked_add(b)),
        Arithmetic::Subtract => aligned().and_then(|(a, b)| a.checked_sub(b)),
        Arithmetic::Remainder => aligned().map(|(a, b)| a.wrapping_rem(b)),
        Arithmetic::Multiply => a.checked_mul(b),
        Arithmetic::Divide => add_digits(a, scale(to) + b_scale - a_scale).and_then(|a| a.checked_div(b)),
    };
    fit(value, to)
}

/// Double precision has so many more digits that rounding its result gives that of single precision.
pub fn float(op: Arithmetic, a: f64, b: f64) -> f64 {
    match op {
        Arithmetic::Add => a + b,
        Arithmetic::Subtract => a - b,
        Arithmetic::Multiply => a * b,
        Arithmetic::Divide => a / b,
        Arithmetic::Remainder => a % b,
    }
}

/// A conversion ignores `b`.
pub fn wrapping(op: Wrapping, a: i128, b: i128, to: &DataType) -> i128 {
    let shift = b.rem_euclid(if to.primitive_width() == Some(4) { 32 } else { 64 });
    let value = match op {
        Wrapping::Add => a + b,
        Wrapping::Subtract => a - b,
        Wrapping::Multiply => a.wrapping_mul(b),
        Wrapping::And => a & b,
        Wrapping::Or => a | b,
        Wrapping::Xor => a ^ b,
        Wrapping::ShiftLeft => a << shift,
        Wrapping::ShiftRight => a >> shift,
        Wrapping::Convert => a,
    };
    match to {
        DataType::Int32 => (value as i32).into(),
        DataType::UInt32 => (value as u32).into(),
        DataType::Int64 => (value as i64).into(),
        _ => (value as u64).into(),
    }
}
