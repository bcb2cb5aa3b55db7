//! Magic sets: a relation that is read only with some arguments known is computed only for those.
//!
//! Each pattern of known arguments gets a *version* of the relation, and a *demand* that holds their values. Only
//! constants and atoms make an argument known, and never arithmetic, so a demand is always finite. What is negated,
//! aggregated or merged in any way but as a set is left alone, with all that it depends on.

use std::collections::{HashMap, HashSet};

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::fixpoint::RelationId;

use super::{Lowering, relation, simplify};
use crate::declare::Merging;
use crate::rules::{Atom, Goal, Operator, Rule, Var, Vars, reads};
use crate::syntax::ast::Intrinsic;

/// Once the new rules have this many terms, or there are this many versions, relations are computed whole.
const MAX_SIZE: usize = 200_000;
const MAX_VERSIONS: usize = 1000;

#[derive(Clone)]
struct Version {
    relation: RelationId,
    /// With the columns that it holds. `None` for the whole relation.
    demand: Option<(RelationId, Vec<usize>)>,
}

struct Rewriting<'a, 'l> {
    program: &'l mut Lowering<'a>,
    untouched: HashSet<RelationId>,
    /// Those that may have versions.
    restricted: HashSet<RelationId>,
    versions: HashMap<(RelationId, Vec<usize>), Version>,
    /// Versions whose rules are yet to be made, each after its original.
    pending: Vec<(RelationId, Version)>,
    rules: Vec<Rule>,
    size: usize,
}

impl Lowering<'_> {
    pub fn with_magic_sets(&mut self, mut rules: Vec<Rule>) -> Result<Vec<Rule>> {
        for Rule { head, body, variables, .. } in &mut rules {
            simplify::simplify(&mut head.arguments, body, &Vars::new(), variables, self.values)?;
        }
        let (declared, written) =
            (&self.declarations.relations, rules.iter().into_group_map_by(|rule| rule.head.relation));
        let untouched = self.untouched(&written);
        let restricted = written.iter().filter(|&(&id, rules)| {
            let is_whole =
                declared[id].is_result() || !declared[id].inputs.is_empty() || declared[id].magic == Some(false);
            !is_whole && !untouched.contains(&id) && rules.iter().any(|rule| !reads(&rule.body).is_empty())
        });
        let restricted = restricted.map(|(&id, _)| id).collect();
        let kept = rules.iter().filter(|rule| untouched.contains(&rule.head.relation)).cloned().collect();
        let mut rewriting = Rewriting {
            program: self,
            untouched,
            restricted,
            versions: HashMap::new(),
            pending: vec![],
            rules: kept,
            size: 0,
        };
        for (id, _) in declared.iter().filter(|(_, relation)| relation.is_result()) {
            rewriting.version(id, vec![]);
        }
        while let Some((original, version)) = rewriting.pending.pop() {
            for &rule in written.get(&original).into_iter().flatten() {
                rewriting.program.values.control.check()?;
                rewriting.rewrite(rule.clone(), &version);
            }
        }
        Ok(rewriting.rules)
    }

    fn untouched(&self, written: &HashMap<RelationId, Vec<&Rule>>) -> HashSet<RelationId> {
        let (mut untouched, mut pending) = (HashSet::new(), vec![]);
        for rule in written.values().flatten() {
            let declared = &self.declarations.relations[rule.head.relation];
            let needs_all = |goal: &Goal| {
                matches!(goal, Goal::Aggregate(_) | Goal::Apply(_, Operator::Intrinsic(Intrinsic::Counter), _))
            };
            if rule.retires
                || declared.merge != Merging::Set
                || declared.limit.is_some()
                || rule.body.iter().any(needs_all)
            {
                pending.push(rule.head.relation);
            }
            pending.extend(reads(&rule.body).into_iter().filter_map(|(atom, whole)| whole.map(|_| atom.relation)));
        }
        while let Some(relation) = pending.pop() {
            if untouched.insert(relation) {
                let rules = written.get(&relation).into_iter().flatten();
                pending.extend(rules.flat_map(|rule| reads(&rule.body)).map(|(atom, _)| atom.relation));
            }
        }
        untouched
    }
}

impl Rewriting<'_, '_> {
    fn version(&mut self, original: RelationId, mut known: Vec<usize>) -> Version {
        if !self.restricted.contains(&original) || self.versions.len() > MAX_VERSIONS || self.size > MAX_SIZE {
            known.clear();
        }
        let made = self.versions.entry((original, known)).or_insert_with_key(|(_, known)| {
            let Lowering { declarations, values, fixpoint, .. } = &mut *self.program;
            let (declared, mut version) =
                (&declarations.relations[original], Version { relation: original, demand: None });
            if !known.is_empty() {
                let all = 0..declared.columns.len();
                let pattern: String =
                    all.clone().map(|column| if known.contains(&column) { 'b' } else { 'f' }).collect();
                let mut add = |suffix: &str, columns: &[usize]| {
                    let columns = columns.iter().map(|&column| &declared.columns[column]);
                    let columns = columns.map(|column| (column.name.clone(), values.types[column.ty].kind));
                    fixpoint.relations.push(relation(format!("{}#{pattern}{suffix}", declared.name), columns, values))
                };
                version = Version {
                    relation: add("", &all.collect_vec()),
                    demand: Some((add("_demand", known), known.clone())),
                };
            }
            if !self.untouched.contains(&original) {
                self.pending.push((original, version.clone()));
            }
            version
        });
        made.clone()
    }

    /// Takes the atoms in an order that passes known values along, and demands of each what those before it give.
    fn rewrite(&mut self, mut rule: Rule, version: &Version) {
        rule.head.relation = version.relation;
        let is_present = |position: &usize| matches!(rule.body[*position], Goal::Present(_));
        let mut waiting = (0..rule.body.len()).filter(is_present).collect_vec();
        // A fact stays one, whether it is demanded or not.
        let guard =
            version.demanded(&rule.head).filter(|_| simplify::as_row(&rule.head.arguments, &rule.body).is_none());
        let mut before = guard.iter().cloned().map(Goal::Present).collect_vec();
        before.extend(rule.body.iter().filter(|goal| matches!(goal, Goal::Value(..))).cloned());
        self.size += if version.demand.is_some() { rule.size() } else { 0 };
        let mut known: Vars = before.iter().flat_map(Goal::vars).collect();
        let known_in = |vars: &[Var], known: &Vars| vars.iter().positions(|var| known.contains(var)).collect_vec();
        loop {
            let merit = |&position: &usize| match &rule.body[position] {
                Goal::Present(atom) => {
                    (known_in(&atom.arguments, &known).len(), !self.restricted.contains(&atom.relation))
                }
                _ => (0, false),
            };
            let Some(best) = waiting.iter().position_min_by_key(|position| std::cmp::Reverse(merit(position))) else {
                break;
            };
            let Goal::Present(atom) = &mut rule.body[waiting.remove(best)] else { continue };
            let read = self.version(atom.relation, known_in(&atom.arguments, &known));
            atom.relation = read.relation;
            if let Some(head) = read.demanded(atom) {
                self.size += rule.variables.len();
                self.rules.push(Rule { head, body: before.clone(), variables: rule.variables.clone(), ..rule });
            }
            known.extend(&atom.arguments);
            before.push(Goal::Present(atom.clone()));
        }
        rule.body.splice(..0, guard.map(Goal::Present));
        self.rules.push(rule);
    }
}

impl Version {
    fn demanded(&self, atom: &Atom) -> Option<Atom> {
        let (relation, columns) = self.demand.as_ref()?;
        Some(Atom {
            relation: *relation,
            arguments: columns.iter().map(|&column| atom.arguments[column]).collect(),
            ..*atom
        })
    }
}
