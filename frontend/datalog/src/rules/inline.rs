//! Putting the rules of an `inline` relation in place of its atoms.
//!
//! Such rules need not be grounded by themselves. Where they are, the relation may as well be computed, and that is
//! done wherever inlining would multiply rules or change what an aggregate counts.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_plan::{Comparison, Result};

use super::alternatives::{check_count, check_total, product};
use super::flatten::opposite;
use super::strata::{components, reads};
use super::*;
use crate::declare::Merging;

/// A grounded relation is computed, if its atoms would make more alternatives of a rule than this.
const FEW_ALTERNATIVES: usize = 16;

pub struct Inliner<'a> {
    declarations: &'a Declarations<'a>,
    definitions: HashMap<RelationId, Definition>,
    /// Of the rules that inlining has made.
    total_size: usize,
}

struct Definition {
    rules: Vec<Rule>,
    is_grounded: bool,
}

impl<'a> Inliner<'a> {
    /// The rules of all relations that can be computed, each grounded.
    pub fn run(rules: Vec<Rule>, declarations: &'a Declarations<'a>) -> Result<Vec<Rule>> {
        let mut inliner = Self { declarations, definitions: HashMap::new(), total_size: 0 };
        let (inlined, plain) = inliner.select(rules);
        let mut all = vec![];
        for (relation, rules) in inlined {
            let mut expanded = vec![];
            rules.into_iter().try_for_each(|rule| inliner.expand(rule, &mut expanded))?;
            let is_grounded = expanded.iter().all(|rule| rule.check_grounded().is_ok());
            if is_grounded || declarations.relations[relation].is_result() {
                all.extend(expanded.iter().cloned());
            }
            inliner.definitions.insert(relation, Definition { rules: expanded, is_grounded });
        }
        plain.into_iter().try_for_each(|rule| inliner.expand(rule, &mut all))?;
        all.iter().try_for_each(Rule::check_grounded)?;
        Ok(all)
    }

    /// The rules of the relations to inline, each relation after those that it reads; and all other rules.
    fn select(&self, rules: Vec<Rule>) -> (Vec<(RelationId, Vec<Rule>)>, Vec<Rule>) {
        let relations = &self.declarations.relations;
        let marked = rules.iter().filter(|rule| relations[rule.head.relation].is_inline);
        let edges = marked
            .clone()
            .flat_map(|rule| reads(&rule.body).into_iter().map(|(atom, _)| (rule.head.relation, atom.relation)));
        let components = components(relations.len(), edges.clone());
        let cyclic = edges.filter(|&(head, read)| components[head] == components[read]).map(|(head, _)| head);
        let refused: BTreeSet<_> =
            cyclic.chain(marked.filter(|rule| rule.retires).map(|rule| rule.head.relation)).collect();
        let (inlined, plain): (Vec<_>, Vec<_>) = rules.into_iter().partition(|rule| {
            let relation = &relations[rule.head.relation];
            let is_plain_set = relation.merge == Merging::Set && relation.inputs.is_empty() && relation.limit.is_none();
            relation.is_inline && is_plain_set && !refused.contains(&rule.head.relation)
        });
        let grouped = inlined.into_iter().into_group_map_by(|rule| rule.head.relation);
        (grouped.into_iter().sorted_by_key(|(relation, _)| components[*relation]).collect(), plain)
    }

    fn expand(&mut self, mut rule: Rule, expanded: &mut Vec<Rule>) -> Result<()> {
        if !reads(&rule.body).iter().any(|(atom, _)| self.definitions.contains_key(&atom.relation)) {
            expanded.push(rule);
            return Ok(());
        }
        let bodies = self.alternatives(std::mem::take(&mut rule.body), &mut rule.variables, false, rule.span)?;
        expanded.extend(
            bodies.into_iter().map(|body| compacted(&rule, body)).inspect(|made| self.total_size += made.size()),
        );
        check_total(self.total_size, rule.span)
    }

    fn alternatives(
        &self,
        goals: Vec<Goal>,
        variables: &mut Variables,
        is_counted: bool,
        span: Span,
    ) -> Result<Vec<Vec<Goal>>> {
        let mut bodies = vec![vec![]];
        for mut goal in goals {
            let replacement = match &mut goal {
                Goal::Present(atom) => self.replace(atom, true, is_counted, bodies.len(), variables)?,
                Goal::Absent(atom) => self.replace(atom, false, is_counted, bodies.len(), variables)?,
                Goal::Aggregate(aggregate) => {
                    let inner = self.alternatives(std::mem::take(&mut aggregate.body), variables, true, span)?;
                    aggregate.body = inner.into_iter().exactly_one().map_err(|_| {
                        let message = "inlining would make the body of this aggregate a disjunction";
                        variables[aggregate.result].span.unsupported(message)
                    })?;
                    None
                }
                _ => None,
            };
            bodies = product(bodies, &replacement.unwrap_or_else(|| vec![vec![goal]]), span)?;
        }
        Ok(bodies)
    }

    /// The alternatives that stand for an atom, unless it stays.
    fn replace(
        &self,
        atom: &Atom,
        holds: bool,
        is_counted: bool,
        so_far: usize,
        variables: &mut Variables,
    ) -> Result<Option<Vec<Vec<Goal>>>> {
        let Some(Definition { rules, is_grounded }) = self.definitions.get(&atom.relation) else {
            return Ok(None);
        };
        let are_facts =
            rules.iter().all(|rule| rule.body.iter().all(|goal| matches!(goal, Goal::Value(..) | Goal::Construct(..))));
        if *is_grounded && (is_counted || are_facts || so_far * rules.len() > FEW_ALTERNATIVES) {
            return Ok(None);
        }
        check_count(rules.len(), atom.span)?;
        let bodies = rules.iter().map(|rule| instance(rule, atom, variables)).collect_vec();
        check_total(variables.len(), atom.span)?;
        if holds {
            return Ok(Some(bodies));
        }
        let given = atom.arguments.iter().copied().filter(|&var| variables[var].role != Role::Wildcard).collect();
        let Some(negations) = bodies.iter().map(|body| negation(body, &given, variables)).collect::<Option<Vec<_>>>()
        else {
            let name = &self.declarations.relations[atom.relation].name;
            let message = format!(
                "`{name}` cannot be negated: its rules are not grounded, and have values that this atom does not give"
            );
            return if *is_grounded { Ok(None) } else { Err(atom.span.invalid(message)) };
        };
        if *is_grounded && negations.iter().map(Vec::len).fold(so_far, usize::saturating_mul) > FEW_ALTERNATIVES {
            return Ok(None);
        }
        negations.iter().try_fold(vec![vec![]], |all, negation| product(all, negation, atom.span)).map(Some)
    }
}

/// The body of `rule` in new variables, with its head made equal to `atom`.
fn instance(rule: &Rule, atom: &Atom, variables: &mut Variables) -> Vec<Goal> {
    let (mut new, mut equal) = (HashMap::new(), vec![]);
    for (&own, &given) in rule.head.arguments.iter().zip(&atom.arguments) {
        let is_free = matches!(rule.variables[own].role, Role::Named(_)) && variables[given].role != Role::Wildcard;
        if is_free && !new.contains_key(&own) { _ = new.insert(own, given) } else { equal.push((given, own)) }
    }
    let mut rename = |var| *new.entry(var).or_insert_with(|| variables.push(rule.variables[var].clone()));
    let mut body = rule.body.clone();
    body.iter_mut().for_each(|goal| goal.rename(&mut rename));
    body.extend(equal.into_iter().map(|(given, own)| Goal::Compare(Comparison::Equal, given, rename(own), atom.span)));
    body
}

/// The ways for a body to fail: each test in turn fails after those before it have passed. `None` if the body searches
/// for values that are not `given`.
fn negation(body: &[Goal], given: &Vars, variables: &Variables) -> Option<Vec<Vec<Goal>>> {
    let (mut bound, mut passed, mut ways, mut waiting) = (given.clone(), vec![], vec![], body.iter().collect_vec());
    while !waiting.is_empty() {
        let knows = |var: &Var| bound.contains(var);
        let is_ready = |goal: &&Goal| match goal {
            Goal::Present(atom) | Goal::Absent(atom) => {
                let is_free = |var: &Var| variables[*var].role == Role::Wildcard;
                atom.arguments.iter().all(|var| knows(var) || is_free(var))
            }
            Goal::Compare(Comparison::Equal, a, b, _) => {
                let can_bind = |var: &Var| variables[*var].role != Role::Subterm;
                knows(a) && (knows(b) || can_bind(b)) || knows(b) && can_bind(a)
            }
            Goal::Compare(..) | Goal::Test(..) => goal.vars().iter().all(knows),
            // These may have no value, or several.
            Goal::Apply(_, Operator::Intrinsic(Intrinsic::Range) | Operator::Call(_), _) | Goal::Aggregate(_) => false,
            _ => goal.vars()[1..].iter().all(knows),
        };
        let goal = waiting.remove(waiting.iter().position(is_ready)?);
        let failure = match goal.clone() {
            Goal::Present(atom) => Some(Goal::Absent(atom)),
            Goal::Absent(atom) => Some(Goal::Present(atom)),
            Goal::Compare(comparison, a, b, span) if knows(&a) && knows(&b) => {
                Some(Goal::Compare(opposite(comparison), a, b, span))
            }
            Goal::Test(Predicate::Match(holds), operands, span) => {
                Some(Goal::Test(Predicate::Match(!holds), operands, span))
            }
            Goal::Test(Predicate::Contains(holds), operands, span) => {
                Some(Goal::Test(Predicate::Contains(!holds), operands, span))
            }
            definition => {
                bound.extend(definition.vars());
                None
            }
        };
        ways.extend(failure.map(|failure| [&passed[..], &[failure]].concat()));
        passed.push(goal.clone());
    }
    Some(ways)
}

/// `rule` with this body, and only the variables that it then uses.
fn compacted(rule: &Rule, mut body: Vec<Goal>) -> Rule {
    let (mut variables, mut new) = (Variables::new(), HashMap::new());
    let mut rename = |var| *new.entry(var).or_insert_with(|| variables.push(rule.variables[var].clone()));
    body.iter_mut().for_each(|goal| goal.rename(&mut rename));
    let head = Atom { arguments: rule.head.arguments.iter().copied().map(rename).collect(), ..rule.head };
    Rule { variables, head, body, ..*rule }
}
