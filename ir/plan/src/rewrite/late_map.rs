//! Computes tensors above a limit, and above the sort under it, so that only the rows kept are scored.

use crate::*;

pub(super) fn score_after_limit(plan: &mut Plan) -> Result<bool> {
    let mut changed = false;
    for id in plan.operators()? {
        let Rel::Limit { input, skip, fetch: fetch @ Some(_) } = plan[id] else { continue };
        let (below, keys) = match &plan[input] {
            Rel::Sort { input, keys } => (*input, keys.iter().map(|key| key.column).collect()),
            _ => (input, vec![]),
        };
        let Rel::Map { input: source, columns } = plan[below].clone() else { continue };
        let is_tensor = |expr| matches!(plan[expr], Expr::Tensor { .. });
        let scores = |expr| plan.subexpressions([expr]).into_iter().any(is_tensor);
        let (late, early): (Vec<_>, Vec<_>) =
            columns.into_iter().partition(|&(column, expr)| !keys.contains(&column) && scores(expr));
        // Where the sort needs a score anyway, the rest of that model's outputs come almost free.
        if late.is_empty() || early.iter().any(|&(_, expr)| scores(expr)) {
            continue;
        }
        plan.rels[below] = Rel::Map { input: source, columns: early };
        let limit = plan.rel(Rel::Limit { input, skip, fetch })?;
        plan.rels[id] = Rel::Map { input: limit, columns: late };
        changed = true;
    }
    Ok(changed)
}
