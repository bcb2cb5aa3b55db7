//! Rewrites of joins: which are really inner, in what order they run, and which side each keeps in memory.

mod graph;
mod search;

use std::collections::{BTreeSet, HashSet};

use self::graph::JoinGraph;
use crate::*;

/// Turns an outer join into a lesser kind where what is above it drops the rows that it pads with NULLs.
pub(super) fn simplify_outer(plan: &mut Plan) -> Result<bool> {
    Ok(simplify_below(plan, plan.result()?.0, BTreeSet::new()))
}

/// `required` are the columns in which a NULL dooms the row.
fn simplify_below(plan: &mut Plan, rel: RelId, mut required: BTreeSet<ColumnId>) -> bool {
    let mut changed = false;
    match plan[rel].clone() {
        Rel::Filter { predicate, .. } => required.extend(strict_columns(plan, predicate, true)),
        Rel::Map { .. } => {}
        Rel::Join { kind, left, right, condition, build } => {
            let is_required = |input| plan.columns_of(input).iter().any(|column| required.contains(column));
            let (kind, left, right) = match (kind, is_required(left), is_required(right)) {
                (JoinKind::Left, _, true) | (JoinKind::Full, true, true) => (JoinKind::Inner, left, right),
                (JoinKind::Full, true, false) => (JoinKind::Left, left, right),
                (JoinKind::Full, false, true) => (JoinKind::Left, right, left),
                _ => (kind, left, right),
            };
            if !matches!(plan[rel], Rel::Join { kind: old, .. } if old == kind) {
                plan.rels[rel] = Rel::Join { kind, left, right, condition, build };
                changed = true;
            }
            if matches!(plan[rel], Rel::Join { kind: JoinKind::Inner | JoinKind::Semi, .. }) {
                required.extend(strict_columns(plan, condition, true));
            }
        }
        _ => required.clear(),
    }
    plan[rel]
        .inputs()
        .into_iter()
        .fold(changed, |changed, input| simplify_below(plan, input, required.clone()) | changed)
}

/// Columns whose NULL makes `expr` NULL, or, if it is a `conjunct`, anything but true.
fn strict_columns(plan: &Plan, expr: ExprId, conjunct: bool) -> Vec<ColumnId> {
    let of_operands = |conjunct| {
        plan.operands(expr).into_iter().flat_map(|operand| strict_columns(plan, operand, conjunct)).collect()
    };
    match plan[expr] {
        Expr::Column(column) => vec![column],
        Expr::And(..) if conjunct => of_operands(true),
        Expr::Not(inner) if conjunct && matches!(plan[inner], Expr::IsNull(_)) => {
            strict_columns(plan, plan.operands(inner)[0], false)
        }
        Expr::Compare(Comparison::NotDistinct, ..) => vec![],
        Expr::Compare(..) | Expr::Arithmetic(..) | Expr::Cast(_) | Expr::Not(_) | Expr::Builtin(..) => {
            of_operands(false)
        }
        _ => vec![],
    }
}

/// Orders each connected group of inner, semi and anti joins by cost, and picks the build side of every join.
pub(super) fn order(plan: &mut Plan) -> Result<bool> {
    let operators = plan.operators()?;
    let in_graph = |rel: &RelId| JoinGraph::continues_into(&plan[*rel]);
    let absorbed: HashSet<_> = operators.iter().flat_map(in_graph).filter(|rel| !in_graph(rel).is_empty()).collect();
    let (mut estimator, mut changed) = (Estimator::default(), false);
    for rel in operators.into_iter().filter(|rel| !absorbed.contains(rel)) {
        if let Some(graph) = JoinGraph::collect(plan, rel) {
            let best = search::best_order(plan, &mut estimator, graph)?;
            plan.rels[rel] = plan[best].clone();
            changed = true;
        } else if let Rel::Join { kind, left, right, condition, build } = plan[rel] {
            let (_, best) = search::join_cost(kind, [left, right].map(|input| estimator.rows(plan, input)), true);
            plan.rels[rel] = Rel::Join { kind, left, right, condition, build: best };
            changed |= best != build;
        }
    }
    Ok(changed)
}
