//! What the operations mean on single elements.

use tenrel_plan::tensor::{Binary, Unary};
use tenrel_plan::{Error, ErrorKind, Result};

use crate::value::Item;

pub trait Number: Item + PartialOrd {
    fn unary(op: Unary, x: Self) -> Result<Self>;

    /// Any operation whose result has the type of its operands.
    fn binary(op: Binary, a: Self, b: Self) -> Result<Self>;

    fn is_nan(self) -> bool {
        self.partial_cmp(&self).is_none()
    }
}

impl Number for bool {
    fn unary(op: Unary, x: bool) -> Result<bool> {
        if op == Unary::Not { Ok(!x) } else { Err(mistyped(op)) }
    }

    fn binary(op: Binary, a: bool, b: bool) -> Result<bool> {
        match op {
            Binary::And => Ok(a && b),
            Binary::Or => Ok(a || b),
            _ => Err(mistyped(op)),
        }
    }
}

impl Number for i64 {
    fn unary(op: Unary, x: i64) -> Result<i64> {
        match op {
            Unary::Negate => x.checked_neg().ok_or_else(|| overflow(format!("-({x})"))),
            Unary::Abs => x.checked_abs().ok_or_else(|| overflow(format!("abs({x})"))),
            _ => Err(mistyped(op)),
        }
    }

    fn binary(op: Binary, a: i64, b: i64) -> Result<i64> {
        let (result, symbol) = match op {
            Binary::Divide | Binary::Remainder if b == 0 => {
                return Err(Error::new(ErrorKind::DivisionByZero, "division by zero"));
            }
            Binary::Add => (a.checked_add(b), '+'),
            Binary::Subtract => (a.checked_sub(b), '-'),
            Binary::Multiply => (a.checked_mul(b), '*'),
            Binary::Divide => (a.checked_div(b), '/'),
            Binary::Remainder => return Ok(a.wrapping_rem(b)),
            Binary::Min => return Ok(a.min(b)),
            Binary::Max => return Ok(a.max(b)),
            _ => return Err(mistyped(op)),
        };
        result.ok_or_else(|| overflow(format!("{a} {symbol} {b}")))
    }
}

impl Number for f64 {
    fn unary(op: Unary, x: f64) -> Result<f64> {
        Ok(match op {
            Unary::Negate => -x,
            Unary::Abs => x.abs(),
            Unary::Sqrt => x.sqrt(),
            Unary::Floor => x.floor(),
            Unary::Ceil => x.ceil(),
            Unary::Round => x.round_ties_even(),
            Unary::Exp => x.exp(),
            Unary::Log => x.ln(),
            Unary::Log1p => x.ln_1p(),
            Unary::Tanh => x.tanh(),
            Unary::Sigmoid => 1.0 / (1.0 + (-x).exp()),
            Unary::Erf => libm::erf(x),
            Unary::Sin => x.sin(),
            Unary::Cos => x.cos(),
            Unary::Not => return Err(mistyped(op)),
        })
    }

    fn binary(op: Binary, a: f64, b: f64) -> Result<f64> {
        Ok(match op {
            Binary::Add => a + b,
            Binary::Subtract => a - b,
            Binary::Multiply => a * b,
            Binary::Divide => a / b,
            Binary::Remainder => a % b,
            Binary::Power => a.powf(b),
            Binary::Min if a.is_nan() || a <= b => a,
            Binary::Max if a.is_nan() || a >= b => a,
            Binary::Min | Binary::Max => b,
            _ => return Err(mistyped(op)),
        })
    }
}

/// A double has over twice the digits, so rounding its result gives exactly what IEEE 754 asks of basic arithmetic.
impl Number for f32 {
    fn unary(op: Unary, x: f32) -> Result<f32> {
        Ok(f64::unary(op, x.into())? as f32)
    }

    fn binary(op: Binary, a: f32, b: f32) -> Result<f32> {
        Ok(f64::binary(op, a.into(), b.into())? as f32)
    }
}

pub fn truncate(x: f64) -> Result<i64> {
    let bound = -(i64::MIN as f64);
    if (-bound..bound).contains(&x) { Ok(x as i64) } else { Err(overflow(format!("{x:?}"))) }
}

fn overflow(expression: String) -> Error {
    Error::new(ErrorKind::Overflow, format!("overflow: {expression} does not fit a BIGINT"))
}

fn mistyped(op: impl std::fmt::Debug) -> Error {
    Error::internal(format!("{op:?} is applied to elements of the wrong type"))
}
