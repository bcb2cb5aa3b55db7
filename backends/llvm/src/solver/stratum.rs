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

impl Stores<'_> {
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
        let (jobs, solver) = (jobs.into_iter().map(|job| Mutex::new(Some(job))).collect_vec(), self.solver);
        let outcomes = tasks.iter().map(|_| Mutex::new(None)).collect_vec();
        let run = |number: usize, is_serial: bool| {
            let Some(mut job) = jobs[number].lock().take() else { return };
            job.bindings.is_serial = is_serial;
            *outcomes[number].lock() = Some(job.run(&solver.control));
        };
        let short = visits.iter().positions(|&visits| visits < SHORT_VISITS).collect_vec();
        let (all, most) = short.iter().fold((0.0, 0.0), |(all, most), &own| (all + visits[own], visits[own].max(most)));
        if all - most > FEW_VISITS {
            solver.engine.team(solver.options.threads)?.map(short.len(), |_, own| Ok(run(short[own], true)))?;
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

    pub fn solve(
        &mut self,
        fixpoint: &Fixpoint,
        stratum: &Stratum,
        tombstones: &[Tombstones],
        facts: &mut Contents,
    ) -> Result<()> {
        let relations = &stratum.relations;
        let retired_of = |relation| tombstones.iter().find(|own| own.relation == relation).map(|own| own.retired);
        self.begin(fixpoint, relations.iter().copied().chain(tombstones.iter().map(|own| own.retired)));
        let is_lattice = |relation: RelationId| matches!(fixpoint.relations[relation].merge, Merge::Lattice(_));
        let keeping_best = relations.iter().copied().filter(|&own| is_lattice(own) && retired_of(own).is_none());
        keeping_best.clone().try_for_each(|relation| self.keep_only_best(fixpoint, relation))?;
        relations.iter().try_for_each(|&relation| self.give(fixpoint, relation, take(&mut facts[relation])))?;
        let retires = |task: &Task| matches!(task.rule().action, Action::Retire);
        let mut tasks = self.tasks(fixpoint, &stratum.rules).into_iter().sorted_by_key(retires).collect_vec();
        let adding = tasks.partition_point(|task| !retires(task));

        for round in 1.. {
            for &relation in relations {
                let replaced = self.commit(relation)?;
                retired_of(relation).map_or(Ok(()), |retired| self.give(fixpoint, retired, replaced))?;
            }
            tombstones.iter().try_for_each(|own| self.commit(own.retired).map(drop))?;
            self.run_tasks(fixpoint, &mut tasks[adding..], round)?;
            tombstones.iter().try_for_each(|own| self.commit(own.retired).map(drop))?;

            let count = |relation: RelationId| self[relation].rows.count();
            let live = |relation| count(relation).saturating_sub(retired_of(relation).map_or(0, count));
            let is_full = |&relation: &RelationId| {
                fixpoint.relations[relation].limit.is_some_and(|limit| live(relation) >= limit)
            };
            let is_settled = |&relation: &RelationId| self[relation].rows.span(Version::New).is_empty();
            if round > 1 && (relations.iter().all(is_settled) || relations.iter().any(is_full)) {
                break;
            }
            self.solver.control.check()?;
            self.run_tasks(fixpoint, &mut tasks[..adding], round)?;
            self.drop_abandoned(relations, &mut tasks);
        }

        drop(tasks);
        for relation in keeping_best {
            let best = self.best_of(relation, self[relation].rows.all())?;
            self.replace(fixpoint, relation, best)?;
        }
        relations.iter().for_each(|&relation| self.complete(fixpoint, relation));
        for Tombstones { relation, retired, survivors } in tombstones {
            self.complete(fixpoint, *retired);
            if self[*retired].rows.count() > 0 {
                let mut tasks = self.tasks_of(fixpoint, survivors).collect_vec();
                let batches = self.evaluate(fixpoint, &mut tasks.iter_mut().collect_vec(), 1)?.concat();
                self.replace(fixpoint, *relation, batches)?;
            }
            self.release(*retired, false);
        }
        Ok(())
    }
}
