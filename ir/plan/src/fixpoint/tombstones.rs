//! Removing rows without removing them, so that relations and their indexes only ever grow.
//!
//! A relation that loses rows gets a second one, of *tombstones*. The rules of its stratum skip the rows that are
//! there, and once the stratum is solved, one more rule copies the rest.

use itertools::Itertools;

use super::{Action, Atom, Clause, Fixpoint, Merge, Relation, RelationId, Rule, Stratum};
use crate::{IndexKind, Plan};

pub struct Tombstones {
    pub relation: RelationId,
    pub retired: RelationId,
    /// Its head is a bag of the relation's schema.
    pub survivors: Rule,
}

impl Fixpoint {
    /// Rules that retire rows get the tombstones as their head.
    pub fn add_tombstones(&mut self, stratum: &Stratum) -> Vec<Tombstones> {
        let own = || stratum.rules.iter().map(|&rule| &self.rules[rule]);
        let retiring = own().filter(|rule| matches!(rule.action, Action::Retire)).map(|rule| rule.head);
        let lattices = stratum.relations.iter().filter(|&&own| matches!(self.relations[own].merge, Merge::Lattice(_)));
        let lattices = lattices.filter(|&&own| !self.is_seen_only_when_best(stratum, own));
        let losing = retiring.chain(lattices.copied()).unique().collect_vec();
        losing.into_iter().map(|relation| self.add_tombstones_for(stratum, relation)).collect()
    }

    /// Whether the rules of its stratum see only new rows of a lattice, whose own index knows the best values. Then it
    /// needs no tombstones: the index tells which rows to keep, of each round and at the end.
    fn is_seen_only_when_best(&self, stratum: &Stratum, lattice: RelationId) -> bool {
        let sees_old_rows = |rule: &Rule| {
            let growing = rule.reads().filter(|read| stratum.relations.contains(read));
            rule.reads().contains(&lattice) && growing.count() > 1
        };
        self.own_index(lattice).is_some_and(|own| own.kind != IndexKind::Keys)
            && self.relations[lattice].limit.is_none()
            && !stratum.rules.iter().any(|&rule| sees_old_rows(&self.rules[rule]))
    }

    fn add_tombstones_for(&mut self, stratum: &Stratum, relation: RelationId) -> Tombstones {
        let Relation { name, schema, .. } = self.relations[relation].clone();
        let [retired, head] = [("retired", Merge::Set), ("remaining", Merge::Bag)].map(|(word, merge)| {
            let (name, schema) = (format!("{word} {name}"), schema.clone());
            self.relations.push(Relation { name, schema, merge, limit: None, is_result: false })
        });
        let skip_retired = |rule: &mut Rule| {
            let mut checks = vec![];
            for clause in &mut rule.body {
                if let Clause::Present(atom) = clause
                    && atom.relation == relation
                {
                    for (argument, field) in atom.arguments.iter_mut().zip(schema.fields()) {
                        argument.get_or_insert_with(|| rule.plan.column("_", field.data_type().clone()));
                    }
                    checks.push(Clause::Absent(Atom { relation: retired, arguments: atom.arguments.clone() }));
                }
            }
            rule.body.extend(checks);
        };
        for &rule in &stratum.rules {
            let rule = &mut self.rules[rule];
            skip_retired(rule);
            if matches!(rule.action, Action::Retire) && rule.head == relation {
                rule.head = retired;
            }
        }

        let mut plan = Plan::default();
        let variables =
            schema.fields().iter().map(|field| plan.column(field.name(), field.data_type().clone())).collect_vec();
        let values = variables.iter().map(|&variable| plan.read(variable)).collect();
        let body = vec![Clause::Present(Atom { relation, arguments: variables.into_iter().map(Some).collect() })];
        let mut survivors = Rule {
            name: format!("the rows that {name} keeps"),
            span: None,
            plan,
            head,
            values,
            body,
            action: Action::Derive,
        };
        skip_retired(&mut survivors);
        Tombstones { relation, retired, survivors }
    }
}
