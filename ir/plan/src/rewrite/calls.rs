//! The calls of models inside expressions, and replacing parts of those expressions.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use cranelift_entity::EntityRef;
use itertools::Itertools;

use crate::tensor::{Graph, TensorId, work};
use crate::*;

/// One run of a model on one set of arguments, which gives all of these outputs.
#[derive(Clone)]
pub(super) struct Call {
    pub model: Arc<str>,
    pub feeds: Vec<FeedId>,
    pub outputs: Vec<(ExprId, TensorId)>,
}

impl Call {
    /// The calls that `parts` are outputs of. One that is an argument of another comes before it.
    pub fn among(plan: &Plan, parts: impl IntoIterator<Item = ExprId>) -> Vec<Self> {
        let mut calls = Vec::<Self>::new();
        for part in parts.into_iter().sorted() {
            let Expr::Tensor { value, feeds, model } = &plan[part] else { continue };
            let call = Self { model: model.clone(), feeds: feeds.clone(), outputs: vec![(part, *value)] };
            match calls.iter_mut().find(|known| known.is_same(&call)) {
                Some(known) => known.outputs.extend(call.outputs),
                None => calls.push(call),
            }
        }
        calls
    }

    pub fn within(plan: &Plan, roots: impl IntoIterator<Item = ExprId>) -> Vec<Self> {
        Self::among(plan, plan.subexpressions(roots))
    }

    /// Those that are made for every row, and not only in a branch.
    pub fn certain(plan: &Plan, roots: impl IntoIterator<Item = ExprId>) -> Vec<Self> {
        let (mut pending, mut found) = (Vec::from_iter(roots), std::collections::BTreeSet::new());
        while let Some(part) = pending.pop() {
            if found.insert(part) {
                let branches = matches!(plan[part], Expr::And(..) | Expr::Or(..) | Expr::Case { .. });
                pending.extend(plan.operands(part).into_iter().take(if branches { 1 } else { usize::MAX }));
            }
        }
        Self::among(plan, found)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.model == other.model && self.feeds == other.feeds
    }

    pub fn values(&self) -> Vec<TensorId> {
        self.outputs.iter().map(|output| output.1).collect()
    }

    pub fn arguments(&self, plan: &Plan) -> Vec<ExprId> {
        plan.operands(self.outputs[0].0)
    }

    /// The operations for one row.
    pub fn work(&self, plan: &Plan) -> f64 {
        work(&plan.tensors, &self.values()) as f64
    }

    /// The same outputs, computed from other feeds.
    pub fn values_from(&self, plan: &mut Plan, feeds: &[FeedId]) -> Result<Vec<TensorId>> {
        let mut inputs = HashMap::new();
        for (&old, &new) in self.feeds.iter().zip(feeds) {
            inputs.insert(plan.input(old)?, plan.input(new)?);
        }
        with_nodes(&mut plan.tensors, &self.values(), inputs)
    }
}

/// The models that a plan calls with more than one set of arguments. A query may compare those results, so a rewrite
/// must not change the rounding of only some.
pub(super) fn called_in_several_ways(plan: &Plan) -> Result<HashSet<Arc<str>>> {
    let exprs = plan.operators()?.into_iter().flat_map(|rel| plan[rel].exprs());
    Ok(Call::within(plan, exprs).into_iter().map(|call| call.model).duplicates().collect())
}

/// A copy of `roots` in which each key of `replaced` has given way to its value.
pub(super) fn with_nodes(
    graph: &mut Graph,
    roots: &[TensorId],
    mut replaced: HashMap<TensorId, TensorId>,
) -> Result<Vec<TensorId>> {
    for node in graph.reachable(roots) {
        if !replaced.contains_key(&node) {
            let mut op = graph[node].clone();
            op.operands_mut().into_iter().for_each(|operand| *operand = replaced[operand]);
            replaced.insert(node, graph.add(op, graph.ty(node).clone())?);
        }
    }
    Ok(roots.iter().map(|root| replaced[root]).collect())
}

pub(super) fn output(plan: &mut Plan, model: &Arc<str>, feeds: &[FeedId], value: TensorId) -> Result<ExprId> {
    let feeds = feeds.iter().copied().unique_by(|feed| feed.index()).collect();
    plan.expr(Expr::Tensor { value, feeds, model: model.clone() }, plan.tensors.data_type(value))
}

/// Puts other expressions in the place of some.
#[derive(Clone, Default)]
pub(super) struct Substitution(HashMap<ExprId, ExprId>);

impl Substitution {
    pub fn set(&mut self, old: ExprId, new: ExprId) {
        self.0.insert(old, new);
    }

    pub fn apply(&mut self, plan: &mut Plan, id: ExprId) -> Result<ExprId> {
        if let Some(&known) = self.0.get(&id) {
            return Ok(known);
        }
        let new = self.apply_to_operands(plan, id)?;
        self.0.insert(id, new);
        Ok(new)
    }

    pub fn apply_to_operands(&mut self, plan: &mut Plan, id: ExprId) -> Result<ExprId> {
        Ok(match plan[id].clone() {
            Expr::Tensor { value, feeds, model } => {
                let new_feeds = self.feeds(plan, &feeds)?;
                if new_feeds == feeds {
                    return Ok(id);
                }
                let call = Call { model, feeds, outputs: vec![(id, value)] };
                let value = call.values_from(plan, &new_feeds)?[0];
                output(plan, &call.model, &new_feeds, value)?
            }
            mut expr => {
                for operand in expr.operands_mut() {
                    *operand = self.apply(plan, *operand)?;
                }
                plan.expr(expr, plan.type_of(id).clone())?
            }
        })
    }

    pub fn feeds(&mut self, plan: &mut Plan, feeds: &[FeedId]) -> Result<Vec<FeedId>> {
        let substitute = |&id: &FeedId| {
            let mut feed = plan[id].clone();
            for value in feed.values.exprs_mut() {
                *value = self.apply(plan, *value)?;
            }
            Ok(plan.feed(feed))
        };
        feeds.iter().map(substitute).collect()
    }

    pub fn apply_to_operator(&mut self, plan: &mut Plan, rel: RelId) -> Result<()> {
        let mut operator = plan[rel].clone();
        for expr in operator.exprs_mut() {
            *expr = self.apply(plan, *expr)?;
        }
        plan.rels[rel] = operator;
        Ok(())
    }
}
