//! Rough sizes of logical plans, for the choices that are made before the compiler sees them.

use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{FetchType, Join, JoinType, LogicalPlan};

use crate::plans::{conditions_of, key_of, leftward};

/// The rows that `plan` returns, if the sizes of its sources are known.
pub fn estimated_rows(plan: &LogicalPlan) -> Option<usize> {
    rows(plan, usize::max)
}

/// Likewise, if the keys of joins repeat on both sides. This is for choices in which too few would cost dearly.
pub fn cautious_rows(plan: &LogicalPlan) -> Option<usize> {
    rows(plan, |a, b| a.max(b).saturating_mul(a.min(b).isqrt().max(1)))
}

fn rows(plan: &LogicalPlan, joined: fn(usize, usize) -> usize) -> Option<usize> {
    let mut inputs = plan.inputs().into_iter().map(|input| rows(input, joined));
    Some(match plan {
        LogicalPlan::TableScan(scan) => match source_as_provider(&scan.source).ok()? {
            table if table.is::<CteWorkTable>() => 1,
            table => *table.statistics()?.num_rows.get_value()?,
        },
        LogicalPlan::Values(values) => values.values.len(),
        LogicalPlan::EmptyRelation(empty) => empty.produce_one_row.into(),
        LogicalPlan::Filter(_) => inputs.next()??.div_ceil(2),
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => 1,
        LogicalPlan::Aggregate(_) => inputs.next()??.div_ceil(10),
        LogicalPlan::Join(join) => match leftward(join) {
            (JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark, left, _) => rows(left, joined)?,
            _ if has_keys(join) => joined(inputs.next()??, inputs.next()??),
            _ => inputs.next()??.saturating_mul(inputs.next()??),
        },
        LogicalPlan::Union(_) => inputs.try_fold(0, |total: usize, rows| Some(total.saturating_add(rows?)))?,
        LogicalPlan::Limit(limit) if let Ok(FetchType::Literal(Some(fetch))) = limit.get_fetch_type() => {
            inputs.next()?.map_or(fetch, |rows| rows.min(fetch))
        }
        _ => inputs.try_fold(0, |most: usize, rows| Some(most.max(rows?)))?,
    })
}

/// The rows that an operator reads, or the pairs that a join with no keys tests.
pub fn estimated_work(operator: &LogicalPlan) -> Option<usize> {
    let mut inputs = operator.inputs().into_iter().map(estimated_rows).peekable();
    match operator {
        _ if inputs.peek().is_none() => estimated_rows(operator),
        LogicalPlan::Join(join) if !has_keys(join) => Some(inputs.next()??.saturating_mul(inputs.next()??)),
        _ => inputs.try_fold(0, |total: usize, rows| Some(total.saturating_add(rows?))),
    }
}

fn has_keys(join: &Join) -> bool {
    let is_key = |condition| key_of(condition, join.left.schema(), join.right.schema()).is_some();
    !join.on.is_empty() || conditions_of(join).iter().any(is_key)
}
