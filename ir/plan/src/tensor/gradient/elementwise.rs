//! The gradients of operations on single elements, where `y` is the result and `g` its gradient.

use std::f64::consts::FRAC_2_SQRT_PI;

use crate::tensor::Binary::{Add, Divide, Equal, Less, Multiply, Subtract};
use crate::tensor::{Binary, Graph, TensorId, Unary};
use crate::{Error, Result};

impl Graph {
    pub(super) fn through_unary(
        &mut self,
        op: Unary,
        x: TensorId,
        y: TensorId,
        g: TensorId,
    ) -> Result<Option<TensorId>> {
        let slope = match op {
            Unary::Not | Unary::Floor | Unary::Ceil | Unary::Round => return Ok(None),
            Unary::Negate => return self.unary(Unary::Negate, g).map(Some),
            Unary::Exp => return self.times_unbounded(g, y).map(Some),
            Unary::Log | Unary::Log1p => {
                let x = if op == Unary::Log { x } else { self.with_number(Add, x, 1.0)? };
                let slope = self.number_with(Divide, 1.0, x)?;
                return self.times_unbounded(g, slope).map(Some);
            }
            Unary::Sqrt => {
                // At 0 it is taken as 0, which gives the norm of a vector of zeros a gradient.
                let (vanishes, slope) = (self.with_number(Equal, y, 0.0)?, self.number_with(Divide, 0.5, y)?);
                let slope = self.number_or(vanishes, 0.0, slope)?;
                return self.times_unbounded(g, slope).map(Some);
            }
            Unary::Abs => self.sign(x)?,
            Unary::Tanh => self.square(y).and_then(|square| self.number_with(Subtract, 1.0, square))?,
            Unary::Sigmoid => self.number_with(Subtract, 1.0, y).and_then(|rest| self.binary(Multiply, y, rest))?,
            Unary::Erf => {
                let square = self.square(x)?;
                let bell = [Unary::Negate, Unary::Exp].into_iter().try_fold(square, |x, op| self.unary(op, x))?;
                self.scale(bell, FRAC_2_SQRT_PI)?
            }
            Unary::Sin => self.unary(Unary::Cos, x)?,
            Unary::Cos => self.unary(Unary::Sin, x).and_then(|sine| self.unary(Unary::Negate, sine))?,
        };
        self.binary(Multiply, g, slope).map(Some)
    }

    pub(super) fn through_binary(
        &mut self,
        op: Binary,
        [a, b]: [TensorId; 2],
        is_by_a: bool,
        y: TensorId,
        g: TensorId,
    ) -> Result<TensorId> {
        let slope = match (op, is_by_a) {
            (Add, _) | (Subtract | Binary::Remainder, true) => return Ok(g),
            (Subtract, false) => return self.unary(Unary::Negate, g),
            (Multiply, _) => return self.binary(Multiply, g, if is_by_a { b } else { a }),
            (Binary::Min | Binary::Max, _) => {
                // A tie goes to `b`, so ReLU is flat at 0. Reading `y`, not `a`, spares storing a layer twice.
                let a_wins = if op == Binary::Max { self.binary(Less, b, y) } else { self.binary(Less, y, b) }?;
                return if is_by_a { self.or_number(a_wins, g, 0.0) } else { self.number_or(a_wins, 0.0, g) };
            }
            (Divide, true) => self.number_with(Divide, 1.0, b)?,
            (Divide, false) => self.binary(Divide, y, b).and_then(|ratio| self.unary(Unary::Negate, ratio))?,
            (Binary::Remainder, false) => {
                self.binary(Subtract, y, a).and_then(|taken| self.binary(Divide, taken, b))?
            }
            (Binary::Power, true) => {
                let (is_flat, lower) = (self.with_number(Equal, b, 0.0)?, self.with_number(Subtract, b, 1.0)?);
                let power = self.binary(Binary::Power, a, lower)?;
                let slope = self.binary(Multiply, b, power)?;
                self.number_or(is_flat, 0.0, slope)?
            }
            (Binary::Power, false) => {
                let (is_flat, log) = (self.with_number(Equal, a, 0.0)?, self.unary(Unary::Log, a)?);
                let slope = self.binary(Multiply, y, log)?;
                self.number_or(is_flat, 0.0, slope)?
            }
            _ => return Err(Error::internal("a boolean is differentiated")),
        };
        self.times_unbounded(g, slope)
    }

    /// `g * slope`, but 0 where `g` is: on the side of a `where` that is not taken, the slope may be infinite or NaN.
    fn times_unbounded(&mut self, g: TensorId, slope: TensorId) -> Result<TensorId> {
        let (is_unused, product) = (self.with_number(Equal, g, 0.0)?, self.binary(Multiply, g, slope)?);
        self.number_or(is_unused, 0.0, product)
    }
}
