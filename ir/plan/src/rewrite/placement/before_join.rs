//! `score_before_join`: a model whose arguments all come from one side of a join that multiplies rows runs on that side.

use std::collections::HashSet;

use itertools::Itertools;

use super::traits::Judge;
use super::{CARRY_WORK, HEAVY_WORK, add_columns, pads};
use crate::rewrite::MEMO_ELEMENTS;
use crate::rewrite::calls::{Call, Substitution, output};
use crate::*;

/// Moving must divide the work by this, since estimates are rough.
const LEAST_FACTOR: f64 = 1.5;
/// The share of rows that is taken to reach a call in a branch.
const BRANCH_SHARE: f64 = 0.33;
/// The most numbers that a join is made to keep.
pub(super) const MOST_CARRIED: f64 = (1 << 25) as f64;

/// An input of a join at which an argument can be computed.
pub(super) struct Destination {
    pub rel: RelId,
    /// The argument in terms of its columns.
    pub expr: ExprId,
    /// An outer join on the way may turn what is computed there into NULL.
    pub is_padded: bool,
    /// The share of its rows that are expected to have a match in each join on the way.
    pub matched: f64,
}

/// A call in an operator.
pub(super) struct Site<'a> {
    pub plan: &'a mut Plan,
    pub judge: &'a mut Judge,
    pub estimator: &'a mut Estimator,
    pub call: &'a Call,
    pub input: RelId,
    /// That the call is made on.
    pub rows: f64,
}

/// Offers each call to `rewrite`, which may return expressions to take the place of its outputs.
pub(super) fn for_each_call(plan: &mut Plan, rewrite: fn(Site) -> Result<Option<Vec<ExprId>>>) -> Result<bool> {
    let operators = plan.operators()?;
    if !operators.iter().any(|&rel| matches!(plan[rel], Rel::Join { .. })) {
        return Ok(false);
    }
    let (mut judge, mut estimator, mut changed) = (Judge::new(plan)?, Estimator::default(), false);
    let stopped = stopped_early(plan, &operators);
    for rel in operators.into_iter().filter(|rel| !stopped.contains(rel)) {
        let (Rel::Map { input, .. } | Rel::Filter { input, .. } | Rel::Aggregate { input, .. }) = plan[rel] else {
            continue;
        };
        let mut calls = Call::within(plan, plan[rel].exprs()).into_iter();
        while let Some(call) = calls.next() {
            let rows = estimator.rows(plan, input) * share_reaching(plan, &mut estimator, rel, &call);
            let site = Site { plan, judge: &mut judge, estimator: &mut estimator, call: &call, input, rows };
            let Some(exprs) = rewrite(site)? else { continue };
            let mut replaced = Substitution::default();
            call.outputs.iter().zip(exprs).for_each(|(&(old, _), new)| replaced.set(old, new));
            replaced.apply_to_operator(plan, rel)?;
            (calls, estimator, changed) =
                (Call::within(plan, plan[rel].exprs()).into_iter(), Estimator::default(), true);
        }
    }
    Ok(changed)
}

/// The operators that run only until a limit has its rows.
fn stopped_early(plan: &Plan, operators: &[RelId]) -> HashSet<RelId> {
    let mut stopped = HashSet::new();
    for rel in operators.iter().rev() {
        match plan[*rel] {
            Rel::Limit { input, fetch: Some(_), .. } => _ = stopped.insert(input),
            Rel::Filter { input, .. } | Rel::Map { input, .. } if stopped.contains(rel) => _ = stopped.insert(input),
            Rel::Aggregate { .. } => _ = stopped.remove(rel),
            _ => {}
        }
    }
    stopped
}

fn share_reaching(plan: &Plan, estimator: &mut Estimator, rel: RelId, call: &Call) -> f64 {
    let has_call = |calls: Vec<Call>| calls.iter().any(|other| other.is_same(call));
    let (mut exprs, mut share) = (plan[rel].exprs(), 1.0);
    if let Rel::Filter { predicate, .. } = plan[rel] {
        exprs = plan.conjuncts(predicate);
        let before = exprs.iter().take_while(|&&conjunct| !has_call(Call::within(plan, [conjunct])));
        share = before.map(|&conjunct| estimator.selectivity(plan, conjunct)).product();
    }
    if has_call(Call::certain(plan, exprs)) { share } else { share * BRANCH_SHARE }
}

/// Whether anything under `rel` picks rows by a condition, leaving aside the input `except`.
fn filters(plan: &Plan, rel: RelId, except: RelId) -> bool {
    let picks = matches!(plan[rel], Rel::Filter { .. } | Rel::Join { kind: JoinKind::Semi | JoinKind::Anti, .. });
    rel != except && (picks || plan[rel].inputs().into_iter().any(|input| filters(plan, input, except)))
}

impl Site<'_> {
    /// From the top down. There are none for an argument that can fail, or that reads no column.
    pub fn destinations(&mut self, mut expr: ExprId) -> Result<Vec<Destination>> {
        let (mut rel, mut is_padded, mut matched, mut found) = (self.input, false, 1.0, vec![]);
        loop {
            let (traits, read) = (self.judge.traits(self.plan, expr), self.plan.columns_read([expr]));
            if !traits.is_total || !traits.is_pure {
                return Ok(found);
            }
            rel = match self.plan[rel].clone() {
                Rel::Filter { input, .. } | Rel::Sort { input, .. } => input,
                Rel::Map { input, columns } => {
                    let mut definitions = Substitution::default();
                    for (column, definition) in columns.into_iter().filter(|column| read.contains(&column.0)) {
                        if !Call::within(self.plan, [definition]).is_empty() {
                            return Ok(found);
                        }
                        definitions.set(self.plan.read(column), definition);
                    }
                    expr = definitions.apply(self.plan, expr)?;
                    input
                }
                Rel::Join { kind, left, right, condition, .. } => {
                    let left_columns = self.plan.columns_of(left).into_iter().collect();
                    let side = self.plan.side_of(expr, &left_columns).filter(|&side| {
                        (side == Side::Left || kind.keeps_right_columns()) && (traits.is_strict || !pads(kind, side))
                    });
                    let Some(side) = side else { return Ok(found) };
                    let (own, other) = if side == Side::Left { (left, right) } else { (right, left) };
                    if matches!(kind, JoinKind::Inner | JoinKind::Semi) || kind == JoinKind::Left && side == Side::Right
                    {
                        let (mut keys, _) = self.plan.split_condition(condition, &left_columns);
                        for key in keys.iter_mut().filter(|_| side == Side::Right) {
                            std::mem::swap(&mut key.left, &mut key.right);
                        }
                        let other_rows = self.estimator.rows(self.plan, other);
                        matched *= self.estimator.match_share(self.plan, &keys, other_rows);
                    }
                    is_padded |= pads(kind, side);
                    found.push(Destination { rel: own, expr, is_padded, matched });
                    own
                }
                _ => return Ok(found),
            };
        }
    }

    /// Computes outputs of a model at `rel`, and returns the expressions that read them.
    pub fn compute_at(&mut self, rel: RelId, outputs: Vec<ExprId>) -> Result<Vec<ExprId>> {
        let columns = outputs.into_iter().map(|expr| (self.plan.column_for(&*self.call.model, expr), expr));
        let columns = columns.collect_vec();
        let reads = columns.iter().map(|column| self.plan.read(column.0)).collect();
        add_columns(self.plan, rel, columns).map(|()| reads)
    }
}

pub(super) fn sink(mut site: Site) -> Result<Option<Vec<ExprId>>> {
    let call = site.call;
    let traits = call.outputs.iter().map(|output| site.judge.traits(site.plan, output.0)).collect_vec();
    if !traits.iter().all(|traits| traits.is_total && traits.is_pure) {
        return Ok(None);
    }
    let mut arguments = call.arguments(site.plan);
    arguments.retain(|&argument| !site.plan.columns_read([argument]).is_empty());
    let ways: Vec<_> = arguments.iter().map(|&argument| site.destinations(argument)).try_collect()?;
    let Some(first) = ways.first() else { return Ok(None) };

    let (work, outputs) = (call.work(site.plan), call.outputs.len() as f64);
    let width: usize = call.values().into_iter().map(|value| site.plan.tensors.ty(value).size()).sum();
    let mut best = (site.rows * (work + CARRY_WORK * arguments.len() as f64) / LEAST_FACTOR, None);
    let is_guarded = site.rows < site.estimator.rows(site.plan, site.input);
    for (depth, place) in first.iter().enumerate() {
        let rows = site.estimator.rows(site.plan, place.rel);
        // What a filter keeps is a guess, which is worth the risk only if no memo could hold the results.
        let is_guess = is_guarded || filters(site.plan, site.input, place.rel);
        let is_wanted = place.matched >= 0.5 && (!is_guess || rows * (width + arguments.len()) as f64 > MEMO_ELEMENTS);
        let cost = rows * (work + CARRY_WORK * arguments.len() as f64) + site.rows * CARRY_WORK * outputs;
        if ways.iter().all(|way| way.get(depth).is_some_and(|other| other.rel == place.rel))
            && (traits[0].is_strict || !place.is_padded)
            && (work < HEAVY_WORK || is_wanted)
            && rows * width as f64 <= MOST_CARRIED
            && cost < best.0
        {
            best = (cost, Some(depth));
        }
    }
    let Some(depth) = best.1 else { return Ok(None) };
    let mut moved = Substitution::default();
    arguments.iter().zip(&ways).for_each(|(&argument, way)| moved.set(argument, way[depth].expr));
    let feeds = moved.feeds(site.plan, &call.feeds)?;
    let values = call.values_from(site.plan, &feeds)?;
    let outputs = values.into_iter().map(|value| output(site.plan, &call.model, &feeds, value)).try_collect()?;
    site.compute_at(first[depth].rel, outputs).map(Some)
}
