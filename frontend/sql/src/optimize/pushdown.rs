//! DataFusion's filter pushdown, kept from the conditions that it would move wrongly.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Projection, binary_expr, lit};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::joins::inner_join;
use crate::model::calls_model;
use crate::plans::{columns, conjuncts, equated, filter, named_as, project, reads_only, replace_columns};
use crate::semantics::{Label, as_call, can_fail};

#[derive(Debug)]
pub(super) struct PushDown;

impl OptimizerRule for PushDown {
    fn name(&self) -> &str {
        "push_down"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let (mut input, mut conditions) = (plan, vec![]);
        while let LogicalPlan::Filter(operator) = input {
            conditions.splice(0..0, conjuncts(operator.predicate).into_iter().map(literal_last));
            input = Arc::unwrap_or_clone(operator.input);
        }
        if let LogicalPlan::Join(join) = &mut input
            && let Some(on) = &join.filter
        {
            if join.join_type == JoinType::Inner {
                conditions.splice(0..0, conjuncts(join.filter.take()).into_iter().map(literal_last));
            } else if on.is_volatile() {
                return filter(input, conditions).map(Transformed::yes);
            }
        }
        // What can fail must not pass a condition that may be its guard. These operators keep some conditions back.
        let mut is_guarded = conditions.len() > 1
            && matches!(input, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) | LogicalPlan::Unnest(_));
        let (held, free): (Vec<_>, Vec<_>) = conditions.into_iter().partition(|condition| {
            let stays = must_stay(condition, &input) || is_guarded && can_fail(condition);
            is_guarded |= stays && !matches!(input, LogicalPlan::Join(_));
            stays
        });
        let unchanged = held.is_empty() && free.is_empty();
        let mut pushed = push_in_order(input, free, config)?;
        pushed.transformed |= !unchanged;
        pushed.map_data(|plan| match plan {
            LogicalPlan::Projection(projection) if !held.is_empty() => filter_between(projection, held),
            // They stay one filter, or the two would be visited as one again and again.
            LogicalPlan::Filter(mut rest) => {
                rest.predicate = conjunction([rest.predicate].into_iter().chain(held)).expect("there is one");
                Ok(LogicalPlan::Filter(rest))
            }
            other => filter(other, held),
        })
    }
}

/// DataFusion puts the conditions without a function first, though one on dates may fail. So while it works, each
/// such condition that may have a guard is inside a function.
fn push_in_order(
    input: LogicalPlan,
    mut conditions: Vec<Expr>,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let has_function = |condition: &Expr| condition.exists(|node| Ok(matches!(node, Expr::ScalarFunction(_))));
    let mut is_labelled = false;
    for condition in conditions.iter_mut().filter(|condition| can_fail(condition)).skip(1) {
        if !has_function(condition)? {
            (*condition, is_labelled) = (Label::call("guarded", std::mem::take(condition)), true);
        }
    }
    let pushed = PushDownFilter::new().rewrite(filter(input, conditions)?, config)?;
    if !is_labelled {
        return Ok(pushed);
    }
    let unlabel = |expr: Expr| match as_call::<Label>(&expr) {
        Some((_, inner)) => Ok(Transformed::yes(inner[0].clone())),
        None => Ok(Transformed::no(expr)),
    };
    pushed.map_data(|plan| {
        Ok(plan.transform_down(|operator| operator.map_expressions(|e| e.transform_up(unlabel)))?.data)
    })
}

/// DataFusion takes `x = 1 AND 1 = x` for a contradiction.
fn literal_last(condition: Expr) -> Expr {
    match condition {
        Expr::BinaryExpr(binary) if binary.left.as_literal().is_some() && binary.op.supports_propagation() => {
            match binary.op.swap() {
                Some(op) => binary_expr(*binary.right, op, *binary.left),
                None => Expr::BinaryExpr(binary),
            }
        }
        other => other,
    }
}

/// Whether a value must not be computed twice.
fn is_precious(expr: &Expr) -> bool {
    expr.is_volatile() || calls_model(expr)
}

fn must_stay(condition: &Expr, input: &LogicalPlan) -> bool {
    let reads_precious = |definitions: &[Expr]| {
        let position = |column| input.schema().maybe_index_of_column(column);
        condition.column_refs().into_iter().filter_map(|column| definitions.get(position(column)?)).any(is_precious)
    };
    match input {
        LogicalPlan::TableScan(_) => false,
        LogicalPlan::Projection(projection) => reads_precious(&projection.expr),
        LogicalPlan::SubqueryAlias(_) => false,
        _ if condition.is_volatile() => true,
        // Such an aggregate has a row for no input.
        LogicalPlan::Aggregate(aggregate) => match &aggregate.group_expr[..] {
            [] | [Expr::GroupingSet(_)] => true,
            keys => reads_precious(keys),
        },
        LogicalPlan::Distinct(_) => true,
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
            can_fail(condition) && !is_within_leaf(condition, input) && !is_equation_of_leaves(condition, input)
        }
        _ => false,
    }
}

fn is_within_leaf(expr: &Expr, plan: &LogicalPlan) -> bool {
    match inner_join(plan) {
        Some(join) => is_within_leaf(expr, &join.left) || is_within_leaf(expr, &join.right),
        None => reads_only(expr, plan.schema()),
    }
}

fn is_equation_of_leaves(condition: &Expr, plan: &LogicalPlan) -> bool {
    equated(condition).is_some_and(|(a, _, b)| is_within_leaf(a, plan) && is_within_leaf(b, plan))
}

/// Filters a projection as soon as it has computed the columns that the conditions read, and computes the rest after.
fn filter_between(projection: Projection, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    let position = |column: &_| projection.schema.maybe_index_of_column(column);
    let read: HashSet<_> = conditions.iter().flat_map(Expr::column_refs).filter_map(position).collect();
    let can_wait = |(index, expr): (usize, &Expr)| !read.contains(&index) && can_fail(expr);
    if !projection.expr.iter().enumerate().any(can_wait) {
        return filter(LogicalPlan::Projection(projection), conditions);
    }
    // Every column below gets a new name, so that none clashes.
    let below = projection.input.schema();
    let name = |index: usize| Column::new_unqualified(format!("§early{index}"));
    let early = |index| Expr::Column(name(below.fields().len() + index));
    let (mut first, mut then) = (columns(&projection.input), vec![]);
    for (index, (expr, column)) in projection.expr.iter().zip(projection.schema.columns()).enumerate() {
        let expr = expr.clone().unalias();
        let (before, after) = match read.contains(&index) {
            true => (expr, early(index)),
            false => {
                let after =
                    replace_columns(expr, |column| Some(Expr::Column(name(below.maybe_index_of_column(column)?))));
                (lit(true), after?)
            }
        };
        first.push(before);
        then.push(named_as(after, &column));
    }
    let first = first.into_iter().enumerate().map(|(index, expr)| expr.alias(name(index).name));
    let conditions = conditions.into_iter().map(|condition| replace_columns(condition, |c| position(c).map(early)));
    let rows = project(LogicalPlan::clone(&projection.input), first)?;
    project(filter(rows, conditions.collect::<Result<Vec<_>>>()?)?, then)
}
