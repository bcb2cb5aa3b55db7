//! Solving a fixpoint semi-naively: each round runs each rule on only the rows that the last one added.
//!
//! A rule in one order is an ordinary plan, compiled and run like any other. What is special is its state: the rows
//! and indexes of relations stay from run to run.

mod profile;
mod reduce;
mod rows;
mod solving;
mod statistics;
mod store;
mod stratum;
mod task;

use std::sync::Arc;
use std::time::Instant;

use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_plan::fixpoint::{Contents, Fixpoint, IndexKey, Lowered, Scanned, Solver};
use tenrel_plan::{Batches, Control, Error, Result};

use self::profile::Profile;
use self::solving::{Solving, Stream};
use self::store::Stores;
use crate::{Engine, Level, Options, Query};

/// When the order of a rule's atoms is chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum JoinOrders {
    /// Again whenever sizes have drifted. The old code runs while the new compiles, unless waiting is quicker.
    #[default]
    Background,
    /// Likewise, but the rule always waits for its new code.
    Blocking,
    /// Once, from the sizes just before the rule first runs.
    Ahead,
    Written,
}

/// Its clones share its profile.
#[derive(Clone, Debug)]
pub struct CompiledSolver {
    engine: Arc<Engine>,
    options: Options,
    control: Arc<Control>,
    profile: Arc<Mutex<Profile>>,
}

/// A [`Lowered`] whose plan is prepared.
struct Prepared {
    query: Arc<Query>,
    sources: Vec<Scanned>,
    indexes: Vec<IndexKey>,
}

impl Prepared {
    fn new(engine: &Arc<Engine>, options: &Options, Lowered { plan, sources, indexes }: Lowered) -> Result<Self> {
        Ok(Self { query: engine.lower(plan, options, vec![], Instant::now())?, sources, indexes })
    }

    /// Whether its rows pass the last of its indexes, which is their relation's own.
    fn enters(&self) -> bool {
        self.query.entering.is_some()
    }
}

impl Engine {
    pub fn solver(self: &Arc<Self>, options: &Options, control: Arc<Control>) -> CompiledSolver {
        CompiledSolver { engine: self.clone(), options: options.clone(), control, profile: Arc::default() }
    }
}

impl CompiledSolver {
    fn prepare(&self, lowered: Lowered) -> Result<Prepared> {
        Prepared::new(&self.engine, &self.options, lowered)
    }

    /// The rows of a fixpoint whose one result is a set or a bag that loses none. Rounds run only as their rows are
    /// asked for, so the fixpoint may be endless.
    pub fn stream(&self, fixpoint: &Fixpoint, facts: Contents) -> Result<Batches> {
        let result = fixpoint.relations.iter().filter(|(_, relation)| relation.is_result).exactly_one();
        let (result, _) = result.map_err(|_| Error::internal("a stream has not just one result"))?;
        Ok(Box::new(Stream::new(Solving::new(self, fixpoint, facts), result)))
    }

    /// The time, rows and orders of each rule in the last solution, even if that has failed.
    pub fn profile(&self) -> String {
        self.profile.lock().to_string()
    }

    /// The code of each rule, in the order that it would get if all relations were alike.
    pub fn explain(&self, fixpoint: &Fixpoint, level: Level) -> Result<String> {
        let (mut fixpoint, mut texts) = (fixpoint.clone(), vec![]);
        fixpoint.replace_equivalences(&mut Contents::new());
        for stratum in fixpoint.strata() {
            let tombstones = fixpoint.add_tombstones(&stratum);
            let mut stores = Stores::new(self, &fixpoint);
            stores.begin(&fixpoint, stratum.relations.iter().copied().chain(tombstones.iter().map(|own| own.retired)));
            for task in stores.tasks(&fixpoint, &stratum.rules) {
                texts.push(task.explain(&stores, &fixpoint, level)?);
            }
        }
        Ok(texts.join("\n"))
    }
}

impl Solver for CompiledSolver {
    fn solve(&self, fixpoint: &Fixpoint, facts: Contents) -> Result<Contents> {
        let mut solving = Solving::new(self, fixpoint, facts);
        while solving.advance()? {}
        let results = fixpoint.relations.iter().filter(|(_, relation)| relation.is_result);
        Ok(results.map(|(relation, _)| (relation, solving.stores[relation].rows.all())).collect())
    }
}
