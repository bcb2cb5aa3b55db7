//! Which expressions of a plan are used, and putting others in their places.

use std::collections::{HashMap, HashSet};

use cranelift_entity::EntityRef;

use crate::tensor::{Graph, Op, TensorId};
use crate::*;

/// The expressions that the result depends on, each with its operator. A map computes only the columns that are read.
pub(super) fn live_exprs(plan: &Plan) -> Result<Vec<(RelId, ExprId)>> {
    let (mut needed, mut live) = (plan.result()?.1.iter().copied().collect::<HashSet<_>>(), vec![]);
    for id in plan.operators()?.into_iter().rev() {
        let mut exprs = plan[id].exprs();
        match &plan[id] {
            Rel::Map { columns, .. } => {
                exprs = columns.iter().filter(|(column, _)| needed.contains(column)).map(|&(_, expr)| expr).collect();
            }
            Rel::Sort { keys, .. } => needed.extend(keys.iter().map(|key| key.column)),
            Rel::Union { inputs, columns } => {
                let positions: Vec<_> = (0..columns.len()).filter(|&at| needed.contains(&columns[at])).collect();
                needed.extend(inputs.iter().flat_map(|(_, own)| positions.iter().map(|&at| own[at])));
            }
            _ => {}
        }
        needed.extend(plan.columns_read(exprs.iter().copied()));
        live.extend(exprs.into_iter().map(|expr| (id, expr)));
    }
    Ok(live)
}

/// Runs `rewrite` on a plan that has calls. Unless it makes a change and finds room in the graph, it leaves no trace.
pub(super) fn attempt(plan: &mut Plan, rewrite: impl FnOnce(&mut Plan) -> Result<bool>) -> Result<bool> {
    if plan.feeds.is_empty() {
        return Ok(false);
    }
    let mut copy = plan.clone();
    match rewrite(&mut copy) {
        Ok(true) => *plan = copy,
        Err(error) if error.kind != ErrorKind::Limit => return Err(error),
        _ => return Ok(false),
    }
    Ok(true)
}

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

/// Puts expressions in the places of others, wherever those stand.
pub(super) fn substitute(plan: &mut Plan, replacements: &HashMap<ExprId, ExprId>) -> Result<()> {
    let mut done = HashMap::new();
    for id in plan.operators()? {
        let mut rel = plan[id].clone();
        for expr in rel.exprs_mut() {
            *expr = substituted(plan, *expr, replacements, &mut done)?;
        }
        plan.rels[id] = rel;
    }
    Ok(())
}

fn substituted(
    plan: &mut Plan,
    id: ExprId,
    replacements: &HashMap<ExprId, ExprId>,
    done: &mut HashMap<ExprId, ExprId>,
) -> Result<ExprId> {
    if let Some(&known) = done.get(&id) {
        return Ok(known);
    }
    let mut expr = plan[*replacements.get(&id).unwrap_or(&id)].clone();
    for operand in expr.operands_mut() {
        *operand = substituted(plan, *operand, replacements, done)?;
    }
    if let Expr::Tensor { value, feeds, .. } = &mut expr {
        *value = refeed(plan, feeds, &[*value], |plan, feature| substituted(plan, feature, replacements, done))?[0];
    }
    let new = plan.expr(expr, plan.type_of(id).clone())?;
    done.insert(id, new);
    Ok(new)
}
