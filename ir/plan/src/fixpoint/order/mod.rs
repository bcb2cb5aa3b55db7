//! Choosing the order of a rule's clauses, from the sizes that its relations have now.
//!
//! Only atoms and series are chosen. The search is dynamic programming over the sets of clauses that are done, which
//! keeps only the cheapest sets of a long rule.

mod settle;

use std::collections::HashSet;

use cranelift_entity::EntityRef;
use fixedbitset::FixedBitSet;
use itertools::Itertools;

use super::{Atom, Clause, IndexKey, Move, Range, RelationId, Variant};
use crate::{ColumnId, Entries, Version};

/// Costs are about nanoseconds.
const SCAN_COST: f64 = 0.5;
const VISIT_COST: f64 = 2.0;
const LOOKUP_COST: f64 = 10.0;
/// In an index of more than `CACHED_ROWS`: waiting for memory, and asking for it a tile ahead.
const MISS_COST: f64 = 40.0;
const PREFETCHED_COST: f64 = 20.0;
const CACHED_ROWS: f64 = 100_000.0;
const FEWEST_PREFETCHED: f64 = 2000.0;
const ENTER_COST: f64 = 25.0;
/// A recursion is taken to go on for as many rounds as it has had, and at least these.
const FEWEST_ROUNDS: f64 = 6.0;
/// Below this, an estimate of rows says too little to excuse a product.
const FEWEST_ROWS: f64 = 0.25;
const FEW_ROWS: f64 = 4.0;
/// Nothing tells it in advance, and a long one in an inner loop costs the most.
const SERIES_LENGTH: f64 = 100.0;
const TEST_SHARE: f64 = 0.5;
/// About the number of partial orders that a search looks at.
const SEARCH_BUDGET: usize = 2000;

pub trait Statistics {
    fn rows(&self, relation: RelationId, version: Version) -> f64;

    /// The number of equally common values that would make two rows agree in `columns` as often as they do.
    fn distinct(&self, relation: RelationId, version: Version, columns: &[usize]) -> f64;

    /// Whether the relation is of the stratum that is being solved.
    fn grows(&self, relation: RelationId) -> bool;

    /// The rows before the latest round that an index lacks: all of them, if there is no such index.
    fn rows_to_enter(&self, index: &IndexKey) -> f64;
}

#[derive(Clone, Debug, Default)]
pub struct Order {
    /// The positions of the atoms and series, as they were chosen.
    pub choices: Vec<usize>,
    pub(super) moves: Vec<Move>,
    /// The clauses whose lookups are prefetched.
    pub(super) prefetched: Vec<usize>,
    /// Of running it once, and of the indexes that it needs first.
    pub cost: f64,
    pub setup_cost: f64,
    /// The rows that its first atom has, and those that it visits in all.
    pub scanned: f64,
    pub visits: f64,
}

#[derive(Clone)]
struct Partial {
    order: Order,
    done: FixedBitSet,
    /// The number of values of each variable, or 0 if it is not bound.
    values: Vec<f32>,
    rows: f64,
    has_scanned: bool,
    /// Threads share out the rows of the scan, so if those are too few, work takes this many times as long.
    idleness: f64,
}

impl Partial {
    fn is_bound(&self, variable: ColumnId) -> bool {
        self.values[variable.index()] > 0.0
    }

    fn values(&self, variable: ColumnId) -> f64 {
        self.values[variable.index()].into()
    }

    fn narrow(&mut self, variable: ColumnId, values: f64) {
        let known = if self.is_bound(variable) { self.values(variable) } else { f64::INFINITY };
        self.values[variable.index()] = values.min(known).max(1.0) as f32;
    }

    fn multiply(&mut self, factor: f64) {
        self.rows = (self.rows * factor).clamp(FEWEST_ROWS, 1e30);
    }

    fn visit(&mut self, factor: f64, cost: f64) {
        self.order.visits += self.rows * factor;
        self.order.cost += self.rows * factor * cost * self.idleness;
    }
}

impl Variant<'_> {
    pub fn best_order(&self, round: usize) -> Option<Order> {
        let choices = self.choosable().sorted_by_key(|&clause| self.body.rule.rank(clause)).collect_vec();
        let width = (SEARCH_BUDGET / choices.len().pow(2).max(1)).max(1);
        let uses = if self.versions.contains(&Version::New) { FEWEST_ROUNDS.max(round as f64) } else { 1.0 };
        let price = |partial: &Partial| partial.order.cost + partial.order.setup_cost / uses;
        let (mut frontier, mut finished) = (vec![self.start()], vec![]);
        while !frontier.is_empty() {
            let mut next = vec![];
            for partial in frontier {
                next.extend(choices.iter().filter_map(|&choice| self.after(&partial, choice, None)));
                finished.extend(partial.done.is_full().then_some(partial));
            }
            let outlook = |partial: &Partial| price(partial) + partial.rows * LOOKUP_COST;
            next.sort_by(|a, b| outlook(a).total_cmp(&outlook(b)));
            let mut seen = HashSet::new();
            frontier = next.into_iter().filter(|partial| seen.insert(partial.done.clone())).take(width).collect();
        }
        finished.into_iter().min_by(|a, b| price(a).total_cmp(&price(b))).map(|partial| partial.order)
    }

    pub fn written_order(&self) -> Option<Order> {
        self.order_of(&self.choosable().collect_vec(), None)
    }

    /// The same order, with the costs that it has now.
    pub fn estimate(&self, order: &Order) -> Option<Order> {
        self.order_of(&order.choices, Some(order))
    }

    /// Takes the first of `choices` that can be taken, each time.
    fn order_of(&self, choices: &[usize], model: Option<&Order>) -> Option<Order> {
        let mut partial = self.start();
        while !partial.done.is_full() {
            partial = choices.iter().find_map(|&choice| self.after(&partial, choice, model))?;
        }
        Some(partial.order)
    }

    fn choosable(&self) -> impl Iterator<Item = usize> {
        self.body.parts.iter().positions(|part| part.ways.is_empty())
    }

    fn start(&self) -> Partial {
        let variables = self.body.mentions.keys().map(|variable| variable.index() + 1).max().unwrap_or(0);
        let (order, done) = (Order::default(), FixedBitSet::with_capacity(self.body.parts.len()));
        let mut partial =
            Partial { order, done, values: vec![0.0; variables], rows: 1.0, has_scanned: false, idleness: 1.0 };
        self.settle(&mut partial);
        partial
    }

    /// `None` if the clause is done, or must wait. It prefetches as `model` does, or else where that pays.
    fn after(&self, before: &Partial, clause: usize, model: Option<&Order>) -> Option<Partial> {
        if !self.is_open(before, clause) {
            return None;
        }
        let mut partial = before.clone();
        partial.done.insert(clause);
        partial.order.choices.push(clause);
        match &self.body.rule.body[clause] {
            Clause::Present(atom) if !partial.has_scanned => self.scan(&mut partial, clause, atom),
            Clause::Present(atom) => {
                let pays = || self.is_large(atom.relation) && partial.rows > FEWEST_PREFETCHED;
                let prefetches = model.map_or_else(pays, |model| model.prefetched.contains(&clause));
                self.join(&mut partial, clause, atom, prefetches);
            }
            &Clause::Series { variable, .. } => {
                if !std::mem::replace(&mut partial.has_scanned, true) {
                    (partial.order.scanned, partial.idleness) = (1.0, self.threads as f64);
                }
                partial.visit(SERIES_LENGTH, VISIT_COST);
                partial.multiply(SERIES_LENGTH);
                partial.narrow(variable, SERIES_LENGTH);
                partial.order.moves.push(Move::Series { clause });
            }
            _ => return None,
        }
        self.settle(&mut partial);
        Some(partial)
    }

    fn is_open(&self, partial: &Partial, clause: usize) -> bool {
        !partial.done[clause]
            && match self.body.rule.body[clause] {
                Clause::Series { count, .. } => {
                    self.body.rule.plan.columns_read([count]).into_iter().all(|read| partial.is_bound(read))
                }
                ref other => matches!(other, Clause::Present(_)),
            }
    }

    /// The rows of an atom that agree with one row so far.
    fn matches(&self, partial: &Partial, clause: usize, atom: &Atom) -> f64 {
        let keys = atom.arguments.iter().positions(|own| own.is_some_and(|own| partial.is_bound(own))).collect_vec();
        let values = keys.iter().filter_map(|&key| atom.arguments[key]).map(|variable| partial.values(variable));
        let (product, most) = values.fold((1.0, 1.0), |(product, most), own| (product * own, own.max(most)));
        let version = self.versions[clause];
        let own = self.statistics.distinct(atom.relation, version, &keys);
        let rows = self.statistics.rows(atom.relation, version);
        // Among a few rows, a product looks as good as a join.
        let rows = if keys.is_empty() && partial.order.choices.len() > 1 { rows + FEW_ROWS } else { rows };
        rows / own.max(most).max(partial.rows.min(product))
    }

    fn bind(&self, partial: &mut Partial, clause: usize, atom: &Atom) {
        for (column, argument) in atom.arguments.iter().enumerate() {
            let values = || self.statistics.distinct(atom.relation, self.versions[clause], &[column]);
            argument.iter().for_each(|&variable| partial.narrow(variable, values()));
        }
    }

    fn scan(&self, partial: &mut Partial, clause: usize, atom: &Atom) {
        partial.has_scanned = true;
        partial.order.scanned = self.statistics.rows(atom.relation, self.versions[clause]);
        partial.idleness = (self.threads as f64 / partial.order.scanned).max(1.0);
        // The scan is the outermost loop, so whatever came before is done again for each of its rows.
        partial.order.cost *= partial.order.scanned;
        // A relation that grows is scanned anew in each round, so what counts is its size in those to come.
        let is_growing = self.statistics.grows(atom.relation) && self.versions[clause] != Version::New;
        let added = if is_growing { self.statistics.rows(atom.relation, Version::New) } else { 0.0 };
        let growth = 1.0 + added * FEWEST_ROUNDS / 2.0 / partial.order.scanned;
        partial.visit(partial.order.scanned * growth, SCAN_COST);
        partial.multiply(self.matches(partial, clause, atom) * growth);
        self.bind(partial, clause, atom);
        partial.order.moves.push(Move::Scan { clause });
    }

    fn is_large(&self, relation: RelationId) -> bool {
        self.statistics.rows(relation, Version::All) > CACHED_ROWS
    }

    fn look_up(&self, partial: &mut Partial, index: &IndexKey, times: f64, prefetches: bool) {
        let waiting = if self.is_large(index.relation) { MISS_COST } else { LOOKUP_COST };
        partial.visit(times, if prefetches { PREFETCHED_COST } else { waiting });
        partial.order.setup_cost += ENTER_COST * self.statistics.rows_to_enter(index);
        if self.statistics.grows(index.relation) {
            partial.order.cost += ENTER_COST * self.statistics.rows(index.relation, Version::New);
        }
    }

    fn join(&self, partial: &mut Partial, clause: usize, atom: &Atom, prefetches: bool) {
        if let Some((value, clauses)) = self.intersection(partial, clause) {
            return self.intersect(partial, value, clauses);
        }
        partial.order.prefetched.extend(prefetches.then_some(clause));
        let (matches, is_bound) = (self.matches(partial, clause, atom), |variable| partial.is_bound(variable));
        if self.only_checks(atom, is_bound) {
            let index = self.member_index(clause, atom, is_bound);
            self.look_up(partial, &index, 1.0, prefetches);
            partial.multiply(matches.min(1.0));
            partial.order.moves.push(Move::Check { clause });
        } else {
            let with_entries =
                |range| Range { entries: self.entries_needed(atom, range, partial.done.zeroes()), ..range };
            let range = self.range(atom, is_bound).map(with_entries);
            let (served, tests): (Vec<_>, Vec<_>) =
                self.witness_tests(clause, atom, is_bound).into_iter().flatten().unzip();
            let takes_one = !tests.is_empty() || range.is_some_and(|range| range.entries != Entries::All);
            let matches = if takes_one { matches.min(1.0) } else { matches };
            let index = self.run_index(atom, is_bound, range);
            self.look_up(partial, &index, 1.0, prefetches);
            partial.visit(matches * range.map_or(1.0, |range| TEST_SHARE.powi(range.sides())), VISIT_COST);
            partial.multiply(matches);
            partial.done.extend(served);
            partial.order.moves.push(Move::Seek { clause, range, tests });
        }
        self.bind(partial, clause, atom);
    }

    /// In a cyclic rule: the one variable that an atom lacks, and all the atoms that lack only that, if they are several.
    fn intersection(&self, partial: &Partial, clause: usize) -> Option<(ColumnId, Vec<usize>)> {
        let lacked = |clause: usize| {
            let Clause::Present(atom) = &self.body.rule.body[clause] else { return None };
            let is_whole = atom.arguments.len() > 1 && !atom.arguments.contains(&None) && !self.is_bag(atom);
            atom.variables().filter(|&variable| !partial.is_bound(variable)).exactly_one().ok().filter(|_| is_whole)
        };
        let value = lacked(clause).filter(|_| self.intersects && self.body.is_cyclic)?;
        let clauses = self.body.mentions[&value].iter().copied().filter(|&other| lacked(other) == Some(value));
        Some((value, clauses.collect_vec())).filter(|(_, clauses)| clauses.len() > 1)
    }

    fn intersect(&self, partial: &mut Partial, value: ColumnId, clauses: Vec<usize>) {
        let atoms = || clauses.iter().filter_map(|&clause| Some((clause, self.body.rule.body[clause].atom()?)));
        let fewest = atoms().map(|(clause, atom)| self.matches(partial, clause, atom)).fold(f64::INFINITY, f64::min);
        for (clause, atom) in atoms() {
            let run = self.run_index(atom, |variable| variable != value, None);
            self.look_up(partial, &run, 1.0, false);
            self.look_up(partial, &self.member_index(clause, atom, |_| true), fewest * TEST_SHARE, false);
        }
        for (clause, atom) in atoms() {
            let matches = self.matches(partial, clause, atom);
            partial.multiply(if partial.is_bound(value) { matches.min(1.0) } else { matches });
            self.bind(partial, clause, atom);
            partial.done.insert(clause);
        }
        partial.order.moves.push(Move::Intersect { value, clauses });
    }
}
