//! The rounds of one stratum.

use std::collections::HashSet;
use std::mem::take;
use std::sync::Arc;

use itertools::Itertools;
use tenrel_plan::fixpoint::{Action, Body, Contents, Fixpoint, RelationId, Rule, Stratum, Tombstones};
use tenrel_plan::{Result, Version};

use super::store::Stores;
use super::task::Task;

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

    fn run_tasks(&mut self, fixpoint: &Fixpoint, tasks: &mut [Task], round: usize) -> Result<()> {
        for task in tasks {
            if task.is_due(self, round) {
                let (batches, head) = (task.run(self, fixpoint, round)?, task.rule().head);
                if task.enters() { self[head].derive(batches)? } else { self.give(fixpoint, head, batches)? }
            }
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
        relations.iter().try_for_each(|&relation| self.give(fixpoint, relation, take(&mut facts[relation])))?;
        let retires = |task: &Task| matches!(task.rule().action, Action::Retire);
        let mut tasks = self.tasks(fixpoint, &stratum.rules).into_iter().sorted_by_key(retires).collect_vec();
        let adding = tasks.partition_point(|task| !retires(task));

        for round in 1.. {
            for &relation in relations {
                let replaced = self[relation].commit()?;
                retired_of(relation).map_or(Ok(()), |retired| self.give(fixpoint, retired, replaced))?;
            }
            tombstones.iter().try_for_each(|own| self[own.retired].commit().map(drop))?;
            self.run_tasks(fixpoint, &mut tasks[adding..], round)?;
            tombstones.iter().try_for_each(|own| self[own.retired].commit().map(drop))?;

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
        relations.iter().for_each(|&relation| self.complete(fixpoint, relation));
        for Tombstones { relation, retired, survivors } in tombstones {
            self.complete(fixpoint, *retired);
            if self[*retired].rows.count() > 0 {
                let batches = self
                    .tasks_of(fixpoint, survivors)
                    .map(|mut task| task.run(self, fixpoint, 1))
                    .flatten_ok()
                    .try_collect()?;
                self.replace(fixpoint, *relation, batches)?;
            }
            self.release(*retired, false);
        }
        Ok(())
    }
}
