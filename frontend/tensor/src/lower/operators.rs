//! Operators, with the meanings that they have in NumPy.

use itertools::Itertools;
use tenrel_plan::tensor::{Binary, Data, Element, TensorId, Unary};
use tenrel_plan::{Error, Result};

use super::elements::Least;
use super::{Lowering, Value};
use crate::syntax::ast::{Infix, Name, Prefix};

impl Lowering<'_> {
    pub(super) fn prefix(&mut self, prefix: Prefix, x: Value) -> Result<Value> {
        let is_boolean = self.graph.element(x.id) == Element::Bool;
        let id = match prefix {
            Prefix::Not => self.graph.unary(Unary::Not, self.condition(x)?)?,
            _ if is_boolean => return Err(Error::invalid("booleans have no sign").with_help("invert them with `not`")),
            Prefix::Plus => x.id,
            _ if let Some(negated) = self.known_integer(x.id).and_then(i64::checked_neg) => {
                self.graph.constant(Data::I64(vec![negated]), &[])?
            }
            _ => self.graph.unary(Unary::Negate, x.id)?,
        };
        Ok(Value { id, ..x })
    }

    pub(super) fn infix(&mut self, infix: Infix, a: Value, b: Value) -> Result<Value> {
        let least = match infix {
            Infix::And | Infix::Or => self.condition(a).and(self.condition(b)).map(|_| Least::Boolean)?,
            Infix::Equal | Infix::NotEqual => Least::Boolean,
            Infix::Divide => Least::Float,
            // As in Python, `10 ** -3` is a float.
            Infix::Power if self.known_integer(b.id).is_some_and(|exponent| exponent < 0) => Least::Float,
            _ => Least::Integer,
        };
        let (ids, is_loose) = self.promote(&[a, b], least)?;
        let (a, b) = (ids[0], ids[1]);
        if let Some(known) = self.known_integer(a).zip(self.known_integer(b)).and_then(|(a, b)| fold(infix, a, b)) {
            return Ok(Value { is_loose, ..self.integers(vec![known], &[])? });
        }
        let graph = &mut self.graph;
        let id = match infix {
            Infix::Or => graph.binary(Binary::Or, a, b),
            Infix::And => graph.binary(Binary::And, a, b),
            Infix::Equal => graph.binary(Binary::Equal, a, b),
            Infix::NotEqual => graph.not_equal(a, b),
            Infix::Less => graph.binary(Binary::Less, a, b),
            Infix::LessOrEqual => graph.binary(Binary::LessOrEqual, a, b),
            Infix::Greater => graph.binary(Binary::Less, b, a),
            Infix::GreaterOrEqual => graph.binary(Binary::LessOrEqual, b, a),
            Infix::Add => graph.binary(Binary::Add, a, b),
            Infix::Subtract => graph.binary(Binary::Subtract, a, b),
            Infix::Multiply => graph.binary(Binary::Multiply, a, b),
            Infix::Divide => graph.binary(Binary::Divide, a, b),
            Infix::FloorDivide => graph.floor_divide(a, b),
            Infix::Modulo => graph.modulo(a, b),
            Infix::Power => graph.power(a, b),
            Infix::MatMul => self.matmul(a, b),
        };
        Ok(Value { id: id?, is_loose })
    }

    /// `w @ x` becomes `x @ w.T`: generated code is fastest with the weights on the right.
    fn matmul(&mut self, a: TensorId, b: TensorId) -> Result<TensorId> {
        let (left, right) = (self.graph.shape(a), self.graph.shape(b));
        let is_matrix_by_vector = left.len() <= 2 && right.len() == 1 && left.last() == right.first();
        if !is_matrix_by_vector || !self.graph.is_weights(a) || self.graph.is_weights(b) {
            return self.graph.matmul(a, b);
        }
        let transposed = self.reverse_axes(a)?;
        self.graph.matmul(b, transposed)
    }

    pub(super) fn reverse_axes(&mut self, x: TensorId) -> Result<TensorId> {
        self.graph.transpose(x, &(0..self.graph.ty(x).rank()).rev().collect_vec())
    }

    /// `x.T` and its like.
    pub(super) fn property(&mut self, x: Value, name: &Name) -> Result<Value> {
        let ty = self.graph.ty(x.id).clone();
        match name.text.to_lowercase().as_str() {
            "t" => Ok(Value { id: self.reverse_axes(x.id)?, ..x }),
            "shape" => self.integers(ty.shape.iter().map(|&length| length as i64).collect(), &[ty.rank()]),
            "size" => self.integers(vec![ty.size() as i64], &[]),
            "ndim" => self.integers(vec![ty.rank() as i64], &[]),
            _ => {
                let error = Error::invalid(format!("{ty} has no property `{}`", name.text)).at(name.span.clone());
                Err(error.suggesting(&name.text, ["T", "shape", "size", "ndim"]))
            }
        }
    }
}

/// Arithmetic on known integers gives known integers, so that shapes and slices can be computed.
fn fold(infix: Infix, a: i64, b: i64) -> Option<i64> {
    match infix {
        Infix::Add => a.checked_add(b),
        Infix::Subtract => a.checked_sub(b),
        Infix::Multiply => a.checked_mul(b),
        Infix::FloorDivide if b > 0 => Some(a.div_euclid(b)),
        Infix::Modulo if b > 0 => Some(a.rem_euclid(b)),
        Infix::Power => a.checked_pow(b.try_into().ok()?),
        _ => None,
    }
}
