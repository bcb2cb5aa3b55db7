//! Putting new tensors, feeds and expressions in the places of old ones.

use std::collections::{BTreeMap, HashMap};

use cranelift_entity::EntityRef;

use crate::rewrite::calls::Substitution;
use crate::tensor::{Graph, Op, TensorId};
use crate::*;

/// Makes `roots` again, operands first. `change` sees each node once its operands are new, and may give another.
pub(super) fn rebuild(
    graph: &mut Graph,
    roots: &[TensorId],
    mut change: impl FnMut(&mut Graph, TensorId) -> Result<Option<TensorId>>,
) -> Result<Vec<TensorId>> {
    let mut copies = HashMap::new();
    for node in graph.reachable(roots) {
        let mut op = graph[node].clone();
        op.operands_mut().into_iter().for_each(|operand| *operand = copies[operand]);
        let copy = match op {
            _ if op == graph[node] => node,
            // Two reshapes become one.
            Op::Reshape(input) => {
                let shape = graph.shape(node).to_vec();
                copies.insert(node, graph.reshape(input, &shape)?);
                continue;
            }
            _ => graph.add(op, graph.ty(node).clone())?,
        };
        let changed = change(graph, copy)?.unwrap_or(copy);
        let shape = graph.shape(node).to_vec();
        copies.insert(node, graph.reshape(changed, &shape)?);
    }
    Ok(roots.iter().map(|root| copies[root]).collect())
}

/// `values`, with each of `feeds` holding what `change` makes of its expressions.
pub(super) fn refeed(
    plan: &mut Plan,
    feeds: &mut [FeedId],
    values: &[TensorId],
    mut change: impl FnMut(&mut Plan, ExprId) -> Result<ExprId>,
) -> Result<Vec<TensorId>> {
    let mut inputs = HashMap::new();
    for id in feeds {
        let mut feed = plan[*id].clone();
        for expr in feed.values.exprs_mut() {
            *expr = change(plan, *expr)?;
        }
        if feed != plan[*id] {
            let old = std::mem::replace(id, plan.feed(feed));
            inputs.insert(old.index(), plan.input(*id)?);
        }
    }
    if inputs.is_empty() {
        return Ok(values.to_vec());
    }
    rebuild(&mut plan.tensors, values, |graph, node| {
        Ok(if let Op::Input(number) = graph[node] { inputs.get(&number).copied() } else { None })
    })
}

/// Puts expressions in the places of others, wherever those stand: inside the new ones too.
pub(super) fn substitute(plan: &mut Plan, replacements: &BTreeMap<ExprId, ExprId>) -> Result<()> {
    let mut substitution = Substitution::default();
    // An operand has a lower id than its user, and so is settled first.
    for (&old, &new) in replacements {
        let new = substitution.apply_to_operands(plan, new)?;
        substitution.set(old, new);
    }
    plan.operators()?.into_iter().try_for_each(|rel| substitution.apply_to_operator(plan, rel))
}
