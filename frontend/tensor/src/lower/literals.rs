//! Numbers and lists that are written in the body.

use itertools::Itertools;
use tenrel_plan::tensor::{Constant, Data, Element, MAX_ROW_ELEMENTS, Op, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use super::elements::Least;
use super::{Item, Lowering, Value};
use crate::syntax::ast::{Expr, Kind, Literal};

impl Lowering<'_> {
    pub(super) fn integers(&mut self, values: Vec<i64>, shape: &[usize]) -> Result<Value> {
        Ok(Value { id: self.graph.constant(Data::I64(values), shape)?, is_loose: true })
    }

    pub(super) fn float(&mut self, number: f64) -> Result<Value> {
        Ok(Value { id: self.graph.scalar(Element::F64, number)?, is_loose: true })
    }

    /// A vector of `length` numbers that `make` computes, once the limit has been checked.
    pub(super) fn generate(&mut self, length: usize, make: impl FnOnce() -> Data) -> Result<TensorId> {
        self.generated = self.generated.saturating_add(length);
        if self.generated > MAX_ROW_ELEMENTS {
            return Err(Error::new(ErrorKind::Limit, format!("ranges pass the limit of {MAX_ROW_ELEMENTS} elements")));
        }
        self.graph.constant(make(), &[length])
    }

    /// `[0, 1, .., length - 1]`
    pub(super) fn positions_below(&mut self, length: usize) -> Result<TensorId> {
        self.generate(length, || Data::I64((0..length as i64).collect()))
    }

    /// The value of `id`, if it is one integer that is the same for every row.
    pub(super) fn known_integer(&self, id: TensorId) -> Option<i64> {
        match self.graph.constant_data(id) {
            Some(Data::I64(values)) if self.graph.shape(id).is_empty() => Some(values[0]),
            _ => None,
        }
    }

    /// Literals in lists of one shape become one constant, however many they are.
    pub(super) fn literal_or_list(&mut self, expr: &Expr) -> Result<Item> {
        let (mut shape, mut literals, mut first) = (vec![], vec![], expr);
        while let Kind::List(items) = &first.kind
            && !items.is_empty()
        {
            shape.push(items.len());
            first = &items[0];
        }
        match &expr.kind {
            Kind::List(items) if !collect_literals(expr, &shape, &mut literals) => {
                items.iter().map(|item| self.value(item)).try_collect().map(|values: Vec<_>| Item::List(values.into()))
            }
            Kind::Literal(literal) => self.constant(&[*literal], &[]).map(Item::Tensor),
            _ => self.constant(&literals, &shape).map(Item::Tensor),
        }
    }

    fn constant(&mut self, literals: &[Literal], shape: &[usize]) -> Result<Value> {
        let whole = |literal: &Literal| match *literal {
            Literal::Bool(value) => Some(value.into()),
            Literal::Integer(value) => Some(value),
            Literal::Float { .. } => None,
        };
        let data = match literals.iter().map(whole).collect::<Option<Vec<i128>>>() {
            Some(values) if literals.iter().all(|literal| matches!(literal, Literal::Bool(_))) => {
                Data::Bool(values.into_iter().map(|value| value != 0).collect())
            }
            Some(values) => {
                let overflow =
                    |value| Error::new(ErrorKind::Overflow, format!("overflow: {value} does not fit a BIGINT"));
                Data::I64(
                    values.into_iter().map(|value| i64::try_from(value).map_err(|_| overflow(value))).try_collect()?,
                )
            }
            None => {
                let floats = literals.iter().map(|literal| match *literal {
                    Literal::Bool(value) => (value.into(), value.into()),
                    Literal::Integer(value) => (value as f64, value as f32),
                    Literal::Float { double, single } => (double, single),
                });
                let (doubles, singles): (Vec<f64>, Vec<f32>) = floats.unzip();
                self.singles.insert(Constant::new(Data::F64(doubles.clone())), Constant::new(Data::F32(singles)));
                Data::F64(doubles)
            }
        };
        Ok(Value { id: self.graph.constant(data, shape)?, is_loose: true })
    }

    /// A list of expressions as a tensor.
    pub(super) fn stack(&mut self, values: &[Value]) -> Result<Value> {
        if values.is_empty() {
            return Err(Error::invalid("a tensor cannot be empty"));
        }
        let (ids, is_loose) = self.promote(values, Least::Boolean)?;
        // Shapes and axes are lists of known integers.
        let id = match ids.iter().map(|&id| self.known_integer(id)).collect::<Option<Vec<_>>>() {
            Some(known) => self.graph.constant(Data::I64(known), &[ids.len()])?,
            None => self.graph.stack(&ids, 0)?,
        };
        Ok(Value { id, is_loose })
    }

    /// The FLOAT form of a constant of literals, rounded from their digits.
    pub(super) fn single_form(&self, id: TensorId) -> Option<Op> {
        let Op::Constant(doubles) = &self.graph[id] else { return None };
        self.singles.get(doubles).cloned().map(Op::Constant)
    }
}

/// Whether `expr` is literals in lists of this shape.
fn collect_literals(expr: &Expr, shape: &[usize], literals: &mut Vec<Literal>) -> bool {
    match (&expr.kind, shape) {
        (Kind::Literal(literal), []) => {
            literals.push(*literal);
            true
        }
        (Kind::List(items), [length, inner @ ..]) => {
            items.len() == *length && items.iter().all(|item| collect_literals(item, inner, literals))
        }
        _ => false,
    }
}
