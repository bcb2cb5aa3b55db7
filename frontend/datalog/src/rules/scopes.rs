//! Which variables of an aggregate are its own.
//!
//! A name in an aggregate is the outer variable if the outer scope grounds that, unless it is also in the target. If
//! the outer scope uses the name but cannot ground it, it is a *witness* of a `min` or a `max`: a copy of the body
//! joins the outer scope, for the rows that attain the result. Any other name is local.

use std::collections::HashMap;

use tenrel_plan::{Comparison, Result};

use super::*;

pub fn resolve(rule: &mut Rule) -> Result<()> {
    scope(&mut rule.body, &Vars::new(), &rule.head.arguments, &mut rule.variables, rule.span)
}

fn aggregates(goals: &[Goal]) -> impl Iterator<Item = (usize, &Aggregate)> {
    goals.iter().enumerate().filter_map(|(position, goal)| match goal {
        Goal::Aggregate(found) => Some((position, &**found)),
        _ => None,
    })
}

/// The variables that stand outside every aggregate.
fn mentioned(goals: &[Goal]) -> Vars {
    let own = |goal: &Goal| match goal {
        Goal::Aggregate(aggregate) => aggregate.initial.into_iter().chain([aggregate.result]).collect(),
        other => other.vars(),
    };
    goals.iter().flat_map(own).collect()
}

/// What is bound if each aggregate but `except` has a value.
fn bound(goals: &[Goal], given: &Vars, except: Option<usize>, variables: &Variables) -> Vars {
    Grounding::with(goals, given, variables, |position, _, _| Some(position) != except).bound
}

impl Aggregate {
    fn has_witnesses(&self) -> bool {
        matches!(self.reducer, Reducer::Min | Reducer::Max)
    }

    fn inner_vars(&self) -> Vars {
        all_goals(&self.body)
            .into_iter()
            .flat_map(|goal| mentioned(std::slice::from_ref(goal)))
            .chain(self.target)
            .collect()
    }

    /// Gives a new variable in place of each but those that are `kept`.
    fn refresh(&mut self, kept: &Vars, variables: &mut Variables) {
        let mut fresh = HashMap::new();
        self.rename_inside(&mut |var| match kept.contains(&var) {
            true => var,
            false => *fresh.entry(var).or_insert_with(|| variables.push(variables[var].clone())),
        });
    }
}

fn scope(goals: &mut Vec<Goal>, given: &Vars, results: &[Var], variables: &mut Variables, span: Span) -> Result<()> {
    if aggregates(goals).next().is_none() {
        return Ok(());
    }
    let mut wanted = mentioned(goals);
    wanted.extend(results);
    let wanted = &wanted - &bound(goals, given, None, variables);
    let written = goals.len();
    let lifted = lift_nested(goals, &wanted, variables);
    let positions = aggregates(goals).map(|(position, _)| position);
    let visible: Vec<_> =
        positions.map(|position| (position, bound(goals, given, Some(position), variables))).collect();
    for (position, visible) in visible {
        let Goal::Aggregate(aggregate) = &mut goals[position] else { continue };
        let in_target = std::mem::take(&mut aggregate.outer);
        let binds = bound(&aggregate.body, &(&visible - &in_target), None, variables);
        let (mut outer, mut witnesses) = (Vars::from_iter(aggregate.initial), Vars::new());
        for var in aggregate.inner_vars() {
            let is_wanted = wanted.contains(&var) && (position >= written || !lifted.contains(&var));
            if is_wanted && aggregate.has_witnesses() && binds.contains(&var) {
                witnesses.insert(var);
            } else if (is_wanted || visible.contains(&var)) && !(in_target.contains(&var) && binds.contains(&var)) {
                outer.insert(var);
            }
        }
        scope(&mut aggregate.body, &outer, aggregate.target.as_slice(), variables, span)?;
        let mut copy = (!witnesses.is_empty()).then(|| aggregate.clone());
        aggregate.refresh(&outer, variables);
        aggregate.outer = outer.clone();
        if let Some(copy) = &mut copy {
            copy.refresh(&(&outer | &witnesses), variables);
            goals.append(&mut copy.body);
            goals.extend(copy.target.map(|target| Goal::Compare(Comparison::Equal, target, copy.result, span)));
        }
        alternatives::check_length(variables.len(), span)?;
    }
    Ok(())
}

/// A witness may also come from a `min` or `max` within an aggregate, if that reads nothing of the aggregate around it.
/// Adds a copy of each such, and gives their witnesses.
fn lift_nested(goals: &mut Vec<Goal>, wanted: &Vars, variables: &mut Variables) -> Vars {
    let (mut lifted, mut copies) = (Vars::new(), vec![]);
    for (_, around) in aggregates(goals) {
        for (_, nested) in aggregates(&around.body).filter(|(_, nested)| nested.has_witnesses()) {
            let witnesses = wanted & &bound(&nested.body, &Vars::new(), None, variables);
            if !witnesses.is_empty() && nested.inner_vars().is_disjoint(&mentioned(&around.body)) {
                lifted.extend(witnesses);
                let result = variables.push(variables[nested.result].clone());
                copies.push(Goal::Aggregate(Box::new(Aggregate { result, ..nested.clone() })));
            }
        }
    }
    goals.extend(copies);
    lifted
}
