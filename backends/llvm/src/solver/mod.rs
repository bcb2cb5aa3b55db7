//! Solving a fixpoint semi-naively: each round runs each rule on only the rows that the last one added.
//!
//! A rule in one order is an ordinary plan, compiled and run like any other. What is special is its state: the rows
//! and indexes of relations stay from run to run.

mod profile;
mod reduce;
mod rows;
mod statistics;
mod store;
mod stratum;
mod task;

use std::sync::Arc;
use std::time::Instant;

use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_plan::fixpoint::{Contents, Fixpoint, IndexKey, Lowered, Scanned, Solver};
use tenrel_plan::{Control, Error, ErrorKind, Result};

use self::profile::Profile;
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

pub struct CompiledSolver {
    engine: Arc<Engine>,
    options: Options,
    control: Arc<Control>,
    profile: Mutex<Profile>,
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
        CompiledSolver { engine: self.clone(), options: options.clone(), control, profile: Mutex::default() }
    }
}

impl CompiledSolver {
    fn prepare(&self, lowered: Lowered) -> Result<Prepared> {
        Prepared::new(&self.engine, &self.options, lowered)
    }

    /// The time, rows and orders of each rule in the last solution, even if that has failed.
    pub fn profile(&self) -> String {
        self.profile.lock().to_string()
    }

    /// The code of each rule, in the order that it would get if all relations were alike.
    pub fn explain(&self, fixpoint: &Fixpoint, level: Level) -> Result<String> {
        let (mut fixpoint, mut texts) = (fixpoint.clone(), vec![]);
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
    fn solve(&self, fixpoint: &Fixpoint, mut facts: Contents) -> Result<Contents> {
        *self.profile.lock() = Profile::default();
        let (mut fixpoint, strata) = (fixpoint.clone(), fixpoint.strata());
        let given = fixpoint.relations.keys().collect_vec();
        let tombstones = strata.iter().map(|stratum| fixpoint.add_tombstones(stratum)).collect_vec();
        let reads = |number: usize| strata[number].rules.iter().flat_map(|&rule| fixpoint.rules[rule].reads());
        let mut last_use = vec![0; fixpoint.relations.len()];
        for (number, stratum) in strata.iter().enumerate() {
            reads(number)
                .chain(stratum.relations.iter().copied())
                .for_each(|used| last_use[used.as_u32() as usize] = number);
        }
        let mut stores = Stores::new(self, &fixpoint);
        for (number, stratum) in strata.iter().enumerate() {
            let solved = stores.solve(&fixpoint, stratum, &tombstones[number], &mut facts);
            solved.map_err(|error| explained(error, &fixpoint, &stores))?;
            for used in reads(number).chain(stratum.relations.iter().copied()) {
                if last_use[used.as_u32() as usize] == number {
                    stores.release(used, fixpoint.relations[used].is_result);
                }
            }
        }
        let results = given.into_iter().filter(|&relation| fixpoint.relations[relation].is_result);
        Ok(results.map(|relation| (relation, stores[relation].rows.all())).collect())
    }
}

/// Says where the memory has gone.
fn explained(error: Error, fixpoint: &Fixpoint, stores: &Stores) -> Error {
    let is_of_memory = error.kind == ErrorKind::Limit && stores.solver.control.check().is_err();
    let largest = fixpoint.relations.iter().map(|(id, relation)| (stores[id].rows.count(), &relation.name)).max();
    match largest.filter(|_| is_of_memory) {
        Some((rows, name)) => error
            .with_help(format!("`{name}` has {rows} rows so far; check that its rules converge, or raise the limit")),
        None => error,
    }
}
