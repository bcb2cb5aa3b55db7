//! Where in a plan each model is scored.
//!
//! No rewrite here lets anything that can fail see a row that it did not see before.

mod before_join;
mod first_layer;
mod later;
mod layer;
mod once;
mod outlook;
mod pending;
mod traits;

use super::attempt::attempt;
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
