//! Element types: what operands of different ones are converted to.

use std::collections::{BTreeSet, HashMap};

use itertools::Itertools;
use tenrel_plan::tensor::{Element, Op, TensorId, TensorType, Unary};
use tenrel_plan::{Error, Result};

use super::{Lowering, Value};
use crate::syntax::ast::Expr;

/// The narrowest kind of element that an operation works on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Least {
    Boolean,
    Integer,
    Float,
}

impl Lowering<'_> {
    /// Converts operands to one element type, by NumPy's rules. Also says whether all of them are loose.
    pub(super) fn promote(&mut self, values: &[Value], least: Least) -> Result<(Vec<TensorId>, bool)> {
        let any = |element| values.iter().any(|value| self.graph.element(value.id) == element);
        let firm = |element| values.iter().any(|value| !value.is_loose && self.graph.element(value.id) == element);
        let element = if firm(Element::F32) && !firm(Element::F64) && !firm(Element::I64) {
            Element::F32
        } else if any(Element::F32) || any(Element::F64) || least == Least::Float {
            Element::F64
        } else if any(Element::I64) || least == Least::Integer {
            Element::I64
        } else {
            Element::Bool
        };
        let ids = values.iter().map(|&value| self.convert(value, element)).try_collect()?;
        Ok((ids, values.iter().all(|value| value.is_loose)))
    }

    /// A cast that the user wrote.
    pub(super) fn cast(&mut self, value: Value, to: Element) -> Result<Value> {
        Ok(Value { id: self.convert(value, to)?, is_loose: false })
    }

    pub(super) fn condition(&self, value: Value) -> Result<TensorId> {
        match self.graph.ty(value.id) {
            TensorType { element: Element::Bool, .. } => Ok(value.id),
            other => {
                Err(Error::invalid(format!("expected booleans, found {other}")).with_help("compare it, as in `x != 0`"))
            }
        }
    }

    /// The value of `expr` in a type that was declared for it. `subject` opens the message of a mismatch.
    pub(super) fn declared(&mut self, expr: &Expr, ty: &TensorType, subject: &str) -> Result<Value> {
        let value = self.value(expr)?;
        let found = self.graph.ty(value.id);
        let mismatch = Error::invalid(format!("{subject} {ty}, but the expression is {found}")).at(expr.span.clone());
        let converts = match (found.element, ty.element) {
            (Element::Bool, _) | (Element::I64, Element::I64) | (_, Element::F64) => true,
            (from, Element::F32) => from.is_float() || value.is_loose,
            _ => false,
        };
        match (found.shape == ty.shape, converts) {
            (true, true) => self.cast(value, ty.element).map_err(|error| error.at(expr.span.clone())),
            (true, false) => Err(mismatch.with_help(format!("convert it with `::{}`", ty.element))),
            _ if ty.rank() == 0 && found.shape == [1] => Err(mismatch.with_help("take its one element with `[0]`")),
            _ if found.size() == ty.size() => Err(mismatch.with_help(format!("use reshape(.., {:?})", ty.shape))),
            _ => Err(mismatch),
        }
    }

    /// A cast, which for a loose value goes back to its literals: they are then rounded once, and stay constants.
    pub(super) fn convert(&mut self, value: Value, to: Element) -> Result<TensorId> {
        let from = self.graph.element(value.id);
        if !value.is_loose || !to.is_float() || from == to {
            return self.graph.convert(value.id, to);
        }
        let (mut pending, mut sources) = (vec![value.id], BTreeSet::new());
        while let Some(id) = pending.pop() {
            if sources.insert(id) {
                pending.extend(carried_operands(&mut self.graph[id].clone(), from).into_iter().map(|operand| *operand));
            }
        }
        let mut converted = HashMap::new();
        for id in sources {
            let (mut op, ty) = (self.graph[id].clone(), TensorType::new(to, self.graph.shape(id)));
            let operands = carried_operands(&mut op, from);
            let is_origin = operands.is_empty();
            operands.into_iter().for_each(|operand| *operand = converted[operand]);
            let copy = match self.single_form(id) {
                Some(singles) => self.graph.add(singles, ty)?,
                None if is_origin => self.graph.convert(id, to)?,
                None => self.graph.add(op, ty)?,
            };
            converted.insert(id, copy);
        }
        Ok(converted[&value.id])
    }
}

/// The operands whose elements an operation passes on, so that casting them is casting its result.
fn carried_operands(op: &mut Op, element: Element) -> Vec<&mut TensorId> {
    match op {
        Op::Reshape(_) | Op::Broadcast(_) | Op::Transpose(..) | Op::Slice { .. } | Op::Concat { .. } => {
            op.operands_mut()
        }
        Op::Unary(Unary::Negate, _) if element.is_float() => op.operands_mut(),
        Op::Gather { table, .. } => vec![table],
        Op::Select([_, a, b]) => vec![a, b],
        _ => vec![],
    }
}
