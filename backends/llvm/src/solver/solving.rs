//! A solution that is under way, one round at a time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use tenrel_plan::fixpoint::{Action, Contents, Fixpoint, Merge, RelationId, Stratum, Tombstones};
use tenrel_plan::{Error, ErrorKind, Result};

use super::CompiledSolver;
use super::profile::Profile;
use super::store::Stores;
use super::stratum::Rounds;

/// A stream gathers the rows of short rounds until it has this many, or for this long.
const STREAMED_ROWS: usize = 1 << 13;
const STREAMED_TIME: Duration = Duration::from_millis(5);

pub(super) struct Solving {
    fixpoint: Fixpoint,
    facts: Contents,
    pub stores: Stores,
    /// Those that have not begun, and the one that has.
    waiting: VecDeque<(Stratum, Vec<Tombstones>)>,
    current: Option<Rounds>,
    /// For each relation, how often the strata that have not ended use it.
    uses: Vec<usize>,
}

fn used_by<'a>(fixpoint: &'a Fixpoint, stratum: &'a Stratum) -> impl Iterator<Item = RelationId> + 'a {
    stratum.rules.iter().flat_map(|&rule| fixpoint.rules[rule].reads()).chain(stratum.relations.iter().copied())
}

impl Solving {
    pub fn new(solver: &CompiledSolver, fixpoint: &Fixpoint, mut facts: Contents) -> Self {
        *solver.profile.lock() = Profile::default();
        let mut fixpoint = fixpoint.clone();
        fixpoint.replace_equivalences(&mut facts);
        let strata = fixpoint.strata();
        let with_tombstones = |stratum| {
            let tombstones = fixpoint.add_tombstones(&stratum);
            (stratum, tombstones)
        };
        let waiting: VecDeque<_> = strata.into_iter().map(with_tombstones).collect();
        let mut uses = vec![0; fixpoint.relations.len()];
        waiting
            .iter()
            .flat_map(|(stratum, _)| used_by(&fixpoint, stratum))
            .for_each(|used| uses[used.as_u32() as usize] += 1);
        Self { stores: Stores::new(solver, &fixpoint), fixpoint, facts, waiting, current: None, uses }
    }

    /// Begins a stratum, or runs one of its rounds. Returns whether there was anything left to do.
    pub fn advance(&mut self) -> Result<bool> {
        self.step().map_err(|error| self.explained(error))
    }

    fn step(&mut self) -> Result<bool> {
        let Self { fixpoint, stores, .. } = self;
        let Some(mut rounds) = self.current.take() else {
            let begin = |(stratum, tombstones)| Rounds::begin(stores, fixpoint, stratum, tombstones, &mut self.facts);
            self.current = self.waiting.pop_front().map(begin).transpose()?;
            return Ok(self.current.is_some());
        };
        if rounds.advance(stores, fixpoint)? {
            self.current = Some(rounds);
            return Ok(true);
        }
        for used in used_by(fixpoint, &rounds.end(stores, fixpoint)?) {
            self.uses[used.as_u32() as usize] -= 1;
            if self.uses[used.as_u32() as usize] == 0 {
                stores.release(used, fixpoint.relations[used].is_result);
            }
        }
        Ok(true)
    }

    /// Says where the memory has gone.
    fn explained(&self, error: Error) -> Error {
        let is_of_memory = error.kind == ErrorKind::Limit && self.stores.solver.control.check().is_err();
        let sizes = self.fixpoint.relations.iter().map(|(id, relation)| (self.stores[id].rows.count(), &relation.name));
        match sizes.max().filter(|_| is_of_memory) {
            Some((rows, name)) => error.with_help(format!(
                "`{name}` has {rows} rows so far; check that its rules converge, or raise the limit"
            )),
            None => error,
        }
    }
}

pub(super) struct Stream {
    solving: Solving,
    result: RelationId,
    /// No rule reads the result's old rows, so those that are delivered can go.
    forgets: bool,
    delivered: usize,
    /// An error comes after the rows of the rounds before it.
    ready: VecDeque<Result<RecordBatch>>,
    has_ended: bool,
}

impl Stream {
    pub fn new(solving: Solving, result: RelationId) -> Self {
        let Fixpoint { relations, rules } = &solving.fixpoint;
        let mut readers = rules.iter().filter(|rule| rule.reads().any(|read| read == result));
        let forgets = matches!(relations[result].merge, Merge::Bag | Merge::Set)
            && readers.all(|rule| matches!(rule.action, Action::Query(_)));
        Self { solving, result, forgets, delivered: 0, ready: VecDeque::new(), has_ended: false }
    }

    fn fill(&mut self) {
        let start = Instant::now();
        let goes_on = loop {
            let goes_on = self.solving.advance();
            let rows = self.solving.stores[self.result].rows.count() - self.delivered;
            if goes_on != Ok(true) || rows >= STREAMED_ROWS || rows > 0 && start.elapsed() > STREAMED_TIME {
                break goes_on;
            }
        };
        let rows = &mut self.solving.stores[self.result].rows;
        self.ready.extend(rows.slice(self.delivered..rows.count()).into_iter().map(Ok));
        self.delivered = rows.count();
        if self.forgets {
            rows.forget_old();
        }
        self.has_ended = goes_on != Ok(true);
        self.ready.extend(goes_on.err().map(Err));
    }
}

impl Iterator for Stream {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ready.is_empty() && !self.has_ended {
            self.fill();
        }
        self.ready.pop_front()
    }
}
