//! `x[...]`, by NumPy's rules.

use itertools::Itertools;
use tenrel_plan::tensor::{Binary, Data, Element, TensorId};
use tenrel_plan::{Error, Result};

use super::{Item, Lowering, Value};
use crate::syntax::ast::{Expr, Index, Kind, Span};

/// An axis, and the integers that choose positions on it.
struct Choice {
    axis: usize,
    indices: TensorId,
    span: Span,
}

/// The name in `outputs['name']`.
pub fn key(indices: &[Index]) -> Option<(&str, &Span)> {
    if let [Index::At(Expr { kind: Kind::Text(name), span })] = indices { Some((name, span)) } else { None }
}

impl Lowering<'_> {
    pub(super) fn index(&mut self, x: Value, indices: &[Index]) -> Result<Value> {
        let is_new_axis = |index: &Index| matches!(index, Index::At(Expr { kind: Kind::None, .. }));
        let ellipses = indices.iter().filter(|index| matches!(index, Index::Ellipsis)).count();
        let used = indices.iter().filter(|index| !is_new_axis(index)).count() - ellipses;
        let ty = self.graph.ty(x.id);
        let spare = ty.rank().checked_sub(used).ok_or_else(|| Error::invalid(format!("too many indices for {ty}")))?;
        if ellipses > 1 {
            return Err(Error::invalid("an index can have only one `...`"));
        }
        let (mut id, mut axis, mut choices) = (x.id, 0, vec![]);
        for index in indices {
            match index {
                Index::Ellipsis => {}
                _ if is_new_axis(index) => id = self.graph.unsqueeze(id, axis)?,
                Index::At(expr) => {
                    choices.push(Choice { axis, indices: self.positions(expr)?, span: expr.span.clone() })
                }
                Index::Slice { bounds, span } => id = self.slice(id, axis, bounds).map_err(|e| e.at(span.clone()))?,
            }
            axis += if matches!(index, Index::Ellipsis) { spare } else { 1 };
        }
        Ok(Value { id: self.choose(id, &choices)?, ..x })
    }

    fn positions(&mut self, expr: &Expr) -> Result<TensorId> {
        let id = self.value(expr)?.id;
        let error =
            Error::invalid(format!("an index must be an integer, not {}", self.graph.ty(id))).at(expr.span.clone());
        match self.graph.element(id) {
            Element::I64 => Ok(id),
            Element::Bool => Err(error.with_help("a shape cannot depend on the row; mask with where(condition, x, 0)")),
            _ => Err(error.with_help("convert it with `::BIGINT`")),
        }
    }

    fn slice(&mut self, x: TensorId, axis: usize, bounds: &[Option<Expr>; 3]) -> Result<TensorId> {
        let mut known = [None; 3];
        for (known, expr) in known.iter_mut().zip(bounds) {
            let Some(expr) = expr else { continue };
            *known = match self.item(expr)? {
                Item::None => None,
                Item::Tensor(bound) if let Some(bound) = self.known_integer(bound.id) => Some(bound),
                _ => {
                    return Err(Error::invalid("the bound of a slice must be a constant integer").at(expr.span.clone()));
                }
            };
        }
        self.graph.slice_range(x, axis, known[0], known[1], known[2].unwrap_or(1))
    }

    /// The chosen axes give way to the axes that their indices broadcast to: in the same place if they are
    /// neighbours, and otherwise in front.
    fn choose(&mut self, mut x: TensorId, choices: &[Choice]) -> Result<TensorId> {
        if let [choice] = choices {
            return self.choose_on(x, choice);
        }
        if choices.iter().all(|choice| self.graph.shape(choice.indices).is_empty()) {
            return choices.iter().rev().try_fold(x, |x, choice| self.choose_on(x, choice));
        }
        // One position on the chosen axes merged. Looking each index up in 0, 1, 2... checks it against its own axis.
        let (shape, axes) = (self.graph.shape(x).to_vec(), choices.iter().map(|choice| choice.axis).collect_vec());
        let mut merged = self.graph.scalar(Element::I64, 0.0)?;
        for choice in choices {
            let every = self.positions_below(shape[choice.axis])?;
            let checked = self.graph.gather_axis(every, choice.indices, 0).map_err(|e| e.at(choice.span.clone()))?;
            merged = self.graph.scale(merged, shape[choice.axis] as f64)?;
            merged = self.graph.binary(Binary::Add, merged, checked)?;
        }
        let others = (0..shape.len()).filter(|axis| !axes.contains(axis)).collect_vec();
        let table =
            [axes.iter().map(|&axis| shape[axis]).product()].into_iter().chain(others.iter().map(|&a| shape[a]));
        x = self.graph.transpose(x, &[&axes[..], &others].concat())?;
        x = self.graph.reshape(x, &table.collect_vec())?;
        x = self.graph.gather(x, merged)?;
        let are_neighbours = axes.iter().tuple_windows().all(|(a, b)| a + 1 == *b);
        self.graph.move_front_axes(x, self.graph.ty(merged).rank(), if are_neighbours { axes[0] } else { 0 })
    }

    fn choose_on(&mut self, x: TensorId, Choice { axis, indices, span }: &Choice) -> Result<TensorId> {
        let chosen = match (self.graph.constant_data(x), self.known_integer(*indices)) {
            // So that `x.shape[0]` is a known integer.
            (Some(Data::I64(values)), Some(index)) if self.graph.ty(x).rank() == 1 => {
                let value = self.graph.position(x, 0, index).map(|position| values[position]);
                value.and_then(|value| self.graph.constant(Data::I64(vec![value]), &[]))
            }
            _ => self.graph.gather_axis(x, *indices, *axis),
        };
        chosen.map_err(|error| error.at(span.clone()))
    }
}
