//! Definitions and tests that are held back from the plan, and the order in which they enter it.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::traits::Traits;
use crate::rewrite::calls::Call;
use crate::*;

/// A column of a map, or a conjunct of a filter.
pub(super) struct Item {
    /// Its place in the order of evaluation that the plan had.
    pub number: usize,
    /// `None` for a conjunct.
    pub column: Option<ColumnId>,
    pub expr: ExprId,
    pub traits: Traits,
    pub reads: BTreeSet<ColumnId>,
    /// The models that it runs, each with its operations for a row.
    pub calls: Vec<(Call, f64)>,
    /// Its operations for a row, without those of the models.
    pub work: f64,
    /// The share of rows that it keeps.
    pub share: f64,
}

impl Item {
    pub fn is_test(&self) -> bool {
        self.column.is_none()
    }
}

/// The rows of `rel`, to which `items` are yet to be applied.
pub(super) struct Pending {
    pub rel: RelId,
    /// In the order of their numbers.
    pub items: Vec<Item>,
    /// The calls that `rel` has made.
    made: Vec<Call>,
    /// Whether a test has gone ahead of a model that came before it.
    pub has_overtaken: bool,
}

impl Pending {
    pub fn new(rel: RelId, items: Vec<Item>) -> Self {
        Self { rel, items, made: vec![], has_overtaken: false }
    }

    /// The positions of an item and of all that must come before it, rising: the definitions that it reads, and, if
    /// it can fail, the tests that may be its guards.
    pub fn needs(&self, position: usize) -> Vec<usize> {
        let (mut needs, mut reads, mut can_fail) = (vec![], BTreeSet::new(), false);
        for (at, item) in self.items[..=position].iter().enumerate().rev() {
            if at == position || item.column.map_or(can_fail, |column| reads.contains(&column)) {
                needs.push(at);
                reads.extend(item.reads.iter().copied());
                can_fail |= !item.traits.is_total;
            }
        }
        needs.reverse();
        needs
    }

    fn is_made(&self, call: &Call) -> bool {
        self.made.iter().any(|made| made.is_same(call))
    }

    /// Whether an item runs a model that has not run yet.
    pub fn scores(&self, item: &Item) -> bool {
        item.calls.iter().any(|(call, _)| !self.is_made(call))
    }

    /// The operations for a row that an item takes with all that it needs, and the share of rows that they keep.
    pub fn weigh(&self, position: usize) -> (f64, f64) {
        let (mut calls, mut work, mut share) = (Vec::<&Call>::new(), 0.0, 1.0);
        for item in self.needs(position).into_iter().map(|at| &self.items[at]) {
            work += share * item.work;
            for (call, call_work) in &item.calls {
                if !self.is_made(call) && !calls.iter().any(|known| known.is_same(call)) {
                    calls.push(call);
                    work += share * call_work;
                }
            }
            share *= item.share;
        }
        (work, share)
    }

    /// The work for each row that a test drops. Tests run in the order of this.
    fn rank(&self, position: usize) -> f64 {
        let (work, share) = self.weigh(position);
        work / (1.0 - share).max(0.01)
    }

    /// Applies the items that are `due`, with those that they need and those that then cost next to nothing.
    pub fn settle(&mut self, plan: &mut Plan, due: impl Fn(&Self, usize) -> bool) -> Result<()> {
        loop {
            let is_free = |&at: &usize| {
                let item = &self.items[at];
                !item.is_test() && !self.scores(item) && self.needs(at).len() == 1
            };
            let positions = 0..self.items.len();
            let next = positions.clone().find(is_free).or_else(|| {
                let (tests, definitions): (Vec<_>, Vec<_>) =
                    positions.filter(|&at| due(self, at)).partition(|&at| self.items[at].is_test());
                let tests = tests.into_iter().map(|at| (self.rank(at), at));
                tests.min_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1).or(definitions.first().copied())
            });
            // Only the first of its needs, since that may make others free.
            let Some(next) = next else { return Ok(()) };
            let needs = self.needs(next);
            let tests = needs.iter().filter(|&&at| self.items[at].is_test()).map(|&at| (self.rank(at), at));
            let first = tests.min_by(|a, b| a.0.total_cmp(&b.0)).filter(|best| best.1 != next);
            self.apply(plan, first.map_or(needs[0], |(_, test)| self.needs(test)[0]))?;
        }
    }

    pub fn apply(&mut self, plan: &mut Plan, position: usize) -> Result<()> {
        let item = self.items.remove(position);
        self.made.extend(item.calls.iter().map(|(call, _)| call.clone()));
        self.has_overtaken |= item.is_test() && self.items[..position].iter().any(|earlier| self.scores(earlier));
        let input = self.rel;
        match (item.column, &mut plan.rels[input]) {
            (Some(column), Rel::Map { columns, .. }) if columns.iter().all(|own| !item.reads.contains(&own.0)) => {
                columns.push((column, item.expr));
            }
            (Some(column), _) => self.rel = plan.rel(Rel::Map { input, columns: vec![(column, item.expr)] })?,
            (None, &mut Rel::Filter { input: below, predicate }) => {
                let conjuncts = plan.conjuncts(predicate).into_iter().chain([item.expr]).collect_vec();
                plan.rels[input] = Rel::Filter { input: below, predicate: plan.conjunction(&conjuncts)? };
            }
            (None, _) => self.rel = plan.rel(Rel::Filter { input, predicate: item.expr })?,
        }
        Ok(())
    }
}
