//! The rounds of one stratum.

use std::collections::HashSet;
use std::mem::take;
use std::sync::Arc;

use arrow::array::RecordBatch;
use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_plan::fixpoint::{Action, Body, Contents, Fixpoint, Merge, RelationId, Rule, Stratum, Tombstones};
use tenrel_plan::{Error, Result, Version};

use super::store::Stores;
use super::task::Task;

/// The rows that a task visits if it is short, and that several must visit to be worth a second thread.
const SHORT_VISITS: f64 = 100_000.0;
const FEW_VISITS: f64 = 1000.0;

impl Stores {
    fn tasks_of(&self, fixpoint: &Fixpoint, rule: &Rule) -> impl Iterator<Item = Task> + use<> {
        let (body, line) =
            (Arc::new(Body::new(fixpoint, rule.clone())), self.solver.profile.lock().add_rule(&rule.name));
        body.variants(|atom| self[atom.relation].grows())
            .into_iter()
            .map(move |versions| Task::new(body.clone(), versions, line))
    }

    pub fn tasks(&self, fixpoint: &Fixpoint, rules: &[usize]) -> Vec<Task> {
        rules.iter().flat_map(|&rule| self.tasks_of(fixpoint, &fixpoint.rules[rule])).collect()
    }

    /// The rows of each of the tasks, which run side by side if each is too short to share among threads.
    fn evaluate(
        &mut self,
        fixpoint: &Fixpoint,
        tasks: &mut [&mut Task],
        round: usize,
    ) -> Result<Vec<Vec<RecordBatch>>> {
        let begin = |task: &mut &mut Task| task.begin(self, fixpoint, round).map_err(|error| task.place(error));
        let (jobs, visits): (Vec<_>, Vec<_>) = tasks.iter_mut().map(begin).collect::<Result<_>>()?;
        let (jobs, solver) = (jobs.into_iter().map(|job| Mutex::new(Some(job))).collect_vec(), &self.solver);
        let outcomes = tasks.iter().map(|_| Mutex::new(None)).collect_vec();
        let run = |number: usize, is_serial: bool| {
            let Some(mut job) = jobs[number].lock().take() else { return };
            job.bindings.is_serial = is_serial;
            *outcomes[number].lock() = Some(job.run(&solver.control));
        };
        let short = visits.iter().positions(|&visits| visits < SHORT_VISITS).collect_vec();
        let (all, most) = short.iter().fold((0.0, 0.0), |(all, most), &own| (all + visits[own], visits[own].max(most)));
        if all - most > FEW_VISITS {
            solver.engine.team(solver.options.threads)?.map(short.len(), |_, own| {
                run(short[own], true);
                Ok(())
            })?;
        }
        let finish = |(number, task): (usize, &mut &mut Task)| {
            run(number, false);
            let outcome = outcomes[number].lock().take().unwrap_or_else(|| Err(Error::internal("a rule has not run")));
            outcome.and_then(|outcome| task.finish(self, fixpoint, outcome)).map_err(|error| task.place(error))
        };
        tasks.iter_mut().enumerate().map(finish).collect()
    }

    fn run_tasks(&mut self, fixpoint: &Fixpoint, tasks: &mut [Task], round: usize) -> Result<()> {
        let mut due = tasks.iter_mut().filter(|task| task.is_due(self, round)).collect_vec();
        for (batches, task) in self.evaluate(fixpoint, &mut due, round)?.into_iter().zip(due) {
            let head = task.rule().head;
            if task.enters() { self[head].derive(batches)? } else { self.give(fixpoint, head, batches)? }
        }
        Ok(())
    }

    /// An index that no order wants any more would only take memory.
    fn drop_abandoned(&mut self, relations: &[RelationId], tasks: &mut [Task]) {
        if tasks.iter_mut().map(|task| take(&mut task.has_switched)).filter(|&has_switched| has_switched).count() > 0 {
            let wanted: HashSet<_> = tasks.iter().flat_map(Task::indexes).collect();
            relations.iter().for_each(|&relation| self[relation].keep_indexes(|key| wanted.contains(key)));
        }
    }
}

pub(super) struct Rounds {
    stratum: Stratum,
    tombstones: Vec<Tombstones>,
    /// The lattices that have none.
    keeping_best: Vec<RelationId>,
    /// Those that add rows, and then those that retire some.
    tasks: Vec<Task>,
    adding: usize,
    /// The one that runs next.
    round: usize,
}

impl Rounds {
    /// The relations take in their facts.
    pub fn begin(
        stores: &mut Stores,
        fixpoint: &Fixpoint,
        stratum: Stratum,
        tombstones: Vec<Tombstones>,
        facts: &mut Contents,
    ) -> Result<Self> {
        let relations = stratum.relations.iter().copied();
        stores.begin(fixpoint, relations.clone().chain(tombstones.iter().map(|own| own.retired)));
        let is_lattice = |&relation: &RelationId| matches!(fixpoint.relations[relation].merge, Merge::Lattice(_));
        let has_none = |&relation: &RelationId| tombstones.iter().all(|own| own.relation != relation);
        let keeping_best = relations.clone().filter(is_lattice).filter(has_none).collect_vec();
        keeping_best.iter().try_for_each(|&relation| stores.keep_only_best(fixpoint, relation))?;
        relations.into_iter().try_for_each(|relation| stores.give(fixpoint, relation, take(&mut facts[relation])))?;

        let retires = |task: &Task| matches!(task.rule().action, Action::Retire);
        let tasks = stores.tasks(fixpoint, &stratum.rules).into_iter().sorted_by_key(retires).collect_vec();
        let adding = tasks.partition_point(|task| !retires(task));
        let mut rounds = Self { stratum, tombstones, keeping_best, tasks, adding, round: 1 };
        rounds.commit(stores, fixpoint).map(|()| rounds)
    }

    fn retired_of(&self, relation: RelationId) -> Option<RelationId> {
        self.tombstones.iter().find(|own| own.relation == relation).map(|own| own.retired)
    }

    fn commit(&mut self, stores: &mut Stores, fixpoint: &Fixpoint) -> Result<()> {
        for &relation in &self.stratum.relations {
            let replaced = stores.commit(relation)?;
            self.retired_of(relation).map_or(Ok(()), |retired| stores.give(fixpoint, retired, replaced))?;
        }
        let bury =
            |stores: &mut Stores| self.tombstones.iter().try_for_each(|own| stores.commit(own.retired).map(drop));
        bury(stores)?;
        stores.run_tasks(fixpoint, &mut self.tasks[self.adding..], self.round)?;
        bury(stores)
    }

    /// Runs a round, and returns whether another must follow.
    pub fn advance(&mut self, stores: &mut Stores, fixpoint: &Fixpoint) -> Result<bool> {
        stores.solver.control.check()?;
        stores.run_tasks(fixpoint, &mut self.tasks[..self.adding], self.round)?;
        stores.drop_abandoned(&self.stratum.relations, &mut self.tasks);
        self.round += 1;
        self.commit(stores, fixpoint)?;

        let count = |relation: RelationId| stores[relation].rows.count();
        let live = |relation| count(relation).saturating_sub(self.retired_of(relation).map_or(0, count));
        let is_full = |&own: &RelationId| fixpoint.relations[own].limit.is_some_and(|limit| live(own) >= limit);
        let has_grown = |&relation: &RelationId| !stores[relation].rows.span(Version::New).is_empty();
        Ok(self.stratum.relations.iter().any(has_grown) && !self.stratum.relations.iter().any(is_full))
    }

    /// Leaves the relations with only the rows that they keep.
    pub fn end(self, stores: &mut Stores, fixpoint: &Fixpoint) -> Result<Stratum> {
        drop(self.tasks);
        for relation in self.keeping_best {
            let best = stores.best_of(relation, stores[relation].rows.all())?;
            stores.replace(fixpoint, relation, best)?;
        }
        self.stratum.relations.iter().for_each(|&relation| stores.complete(fixpoint, relation));
        for Tombstones { relation, retired, survivors } in self.tombstones {
            stores.complete(fixpoint, retired);
            if stores[retired].rows.count() > 0 {
                let mut tasks = stores.tasks_of(fixpoint, &survivors).collect_vec();
                let batches = stores.evaluate(fixpoint, &mut tasks.iter_mut().collect_vec(), 1)?.concat();
                stores.replace(fixpoint, relation, batches)?;
            }
            stores.release(retired, false);
        }
        Ok(self.stratum)
    }
}
