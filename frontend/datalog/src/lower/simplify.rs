//! Tidying a body: equal variables become one, constant records are built now, and what nothing reads is dropped.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_plan::{Comparison, Result};

use crate::rules::{Classes, Goal, Operator, Role, Var, Variables, Vars};
use crate::syntax::ast::Intrinsic;
use crate::values::{Values, Word};

pub fn value(goal: &Goal) -> Option<(Var, Word)> {
    if let Goal::Value(var, word) = *goal { Some((var, word)) } else { None }
}

/// How often each variable stands in the goals and the results.
pub fn occurrences(results: &[Var], body: &[Goal]) -> HashMap<Var, usize> {
    body.iter().flat_map(Goal::vars).chain(results.iter().copied()).counts()
}

/// No two of `keys` are made one.
pub fn simplify(
    results: &mut [Var],
    body: &mut Vec<Goal>,
    keys: &Vars,
    variables: &Variables,
    values: &Values,
) -> Result<()> {
    let mut classes = Classes::new(variables);
    body.retain(|goal| {
        let Goal::Compare(Comparison::Equal, a, b, _) = *goal else { return true };
        let mut pair = [classes.find(a), classes.find(b)];
        pair.sort_by_key(|var| {
            (!keys.contains(var), variables[*var].role == Role::Wildcard, variables[*var].role == Role::Subterm)
        });
        let are_keys = keys.contains(&pair[1]) && pair[0] != pair[1];
        if !are_keys {
            classes.merge(pair[0], pair[1]);
        }
        are_keys
    });
    body.iter_mut().for_each(|goal| goal.rename(&mut |var| classes.find(var)));
    results.iter_mut().for_each(|var| *var = classes.find(*var));

    let mut constants: HashMap<_, _> = body.iter().filter_map(value).collect();
    for goal in body.iter_mut() {
        if let Goal::Construct(var, branch, fields) = goal
            && let Some(words) = fields.iter().map(|field| constants.get(field).copied()).collect::<Option<Vec<_>>>()
        {
            let kinds = fields.iter().map(|&field| variables[field].kind);
            let record = values.write().pack(*branch, words.into_iter().zip(kinds))?;
            constants.insert(*var, record);
            *goal = Goal::Value(*var, record);
        }
    }
    let mut counts = occurrences(results, body);
    for position in (0..body.len()).rev() {
        let is_total = match &body[position] {
            Goal::Apply(_, Operator::Intrinsic(Intrinsic::Range), _) => false,
            goal @ (Goal::Value(..) | Goal::Apply(..)) => !goal.is_risky(),
            _ => false,
        };
        let vars = body[position].vars();
        if is_total && counts[&vars[0]] == 1 {
            vars.iter().for_each(|var| *counts.entry(*var).or_default() -= 1);
            body.remove(position);
        }
    }
    Ok(())
}

/// The row of a rule that has only constants.
pub fn as_row(results: &[Var], body: &[Goal]) -> Option<Vec<Word>> {
    let constants = body.iter().map(value).collect::<Option<HashMap<_, _>>>().filter(|all| all.len() == body.len())?;
    results.iter().map(|var| constants.get(var).copied()).collect()
}
