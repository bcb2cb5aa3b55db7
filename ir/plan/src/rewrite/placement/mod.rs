//! Where in a plan each model is scored.
//!
//! No rewrite here lets anything that can fail see a row that it did not see before.

mod before_join;
mod calls;
mod first_layer;
mod later;
mod layer;
mod once;
mod outlook;
mod pending;
mod traits;

use std::collections::BTreeSet;

use crate::*;

/// What it takes to carry one value through the table of a join, in the operations of a model.
const CARRY_WORK: f64 = 32.0;
/// A model of this many operations is best above a join that may drop rows: its memo makes up for rows that multiply.
const HEAVY_WORK: f64 = 100_000.0;

pub(super) fn score_once(plan: &mut Plan) -> Result<bool> {
    attempt(plan, once::share)
}

pub(super) fn score_after_filters(plan: &mut Plan) -> Result<bool> {
    attempt(plan, |plan| later::lift(plan, later::Goal::Filters))
}

pub(super) fn score_after_limit(plan: &mut Plan) -> Result<bool> {
    attempt(plan, |plan| later::lift(plan, later::Goal::Limit))
}

pub(super) fn score_before_join(plan: &mut Plan) -> Result<bool> {
    attempt(plan, |plan| before_join::for_each_call(plan, before_join::sink))
}

pub(super) fn split_first_layer(plan: &mut Plan) -> Result<bool> {
    attempt(plan, |plan| before_join::for_each_call(plan, first_layer::split))
}

/// Leaves the operators as they were, unless `rewrite` gains something.
fn attempt(plan: &mut Plan, rewrite: impl FnOnce(&mut Plan) -> Result<bool>) -> Result<bool> {
    if !plan.has_models() {
        return Ok(false);
    }
    let (rels, (root, columns)) = (plan.rels.clone(), plan.result().map(|(root, columns)| (root, columns.to_vec()))?);
    drop_unread_columns(plan)?;
    let changed = match rewrite(plan) {
        // A model with other arguments is another copy of its graph, for which there may be no room.
        Err(error) if error.kind == ErrorKind::Limit => false,
        other => other?,
    };
    if !changed {
        plan.rels = rels;
        plan.set_result(root, columns);
    }
    Ok(changed)
}

/// What is never computed must not count as a use of a model.
fn drop_unread_columns(plan: &mut Plan) -> Result<()> {
    let mut read: BTreeSet<_> = plan.result()?.1.iter().copied().collect();
    for rel in plan.operators()?.into_iter().rev() {
        match &mut plan.rels[rel] {
            Rel::Map { columns, .. } => columns.retain(|(column, _)| read.contains(column)),
            Rel::Aggregate { aggregates, .. } => aggregates.retain(|(column, _)| read.contains(column)),
            Rel::Sort { keys, .. } => read.extend(keys.iter().map(|key| key.column)),
            Rel::Union { inputs, .. } => read.extend(inputs.iter().flat_map(|(_, columns)| columns)),
            _ => {}
        }
        read.extend(plan.columns_read(plan[rel].exprs()));
    }
    Ok(())
}

/// Adds `columns` to the rows of `rel`, whose id stays that of the whole.
fn add_columns(plan: &mut Plan, rel: RelId, columns: Vec<(ColumnId, ExprId)>) -> Result<()> {
    let input = plan.rel(plan[rel].clone())?;
    plan.rels[rel] = Rel::Map { input, columns };
    Ok(())
}

/// Whether a join fills the columns of one side with NULLs in some rows.
fn pads(kind: JoinKind, side: Side) -> bool {
    kind == JoinKind::Full || kind == JoinKind::Left && side == Side::Right
}
