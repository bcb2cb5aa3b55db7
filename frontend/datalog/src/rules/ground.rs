//! Which variables a body gives values to, and in what order its goals can run.

use std::collections::HashMap;

use tenrel_plan::{Comparison, Result};

use super::*;

pub struct Grounding {
    pub bound: Vars,
    /// The positions of the goals that can run, each after those that it needs.
    pub order: Vec<usize>,
    /// The goal that first binds each variable.
    binders: HashMap<Var, usize>,
}

impl Grounding {
    pub fn of(goals: &[Goal], given: &Vars, variables: &Variables) -> Self {
        Self::with(goals, given, variables, |_, aggregate, bound| aggregate.outer.is_subset(bound))
    }

    /// `can_run` decides for the aggregate at a position.
    pub fn with(
        goals: &[Goal],
        given: &Vars,
        variables: &Variables,
        can_run: impl Fn(usize, &Aggregate, &Vars) -> bool,
    ) -> Self {
        let mut grounding = Self { bound: given.clone(), order: vec![], binders: HashMap::new() };
        // Atoms go first, so that nothing is computed that an atom gives.
        let (mut waiting, others): (Vec<_>, Vec<_>) =
            (0..goals.len()).partition(|&at| matches!(goals[at], Goal::Present(_)));
        waiting.extend(others);
        loop {
            let before = waiting.len();
            waiting.retain(|&position| {
                let (goal, bound) = (&goals[position], &mut grounding.bound);
                let all = |vars: &[Var]| vars.iter().all(|var| bound.contains(var));
                let is_ready = match goal {
                    Goal::Present(_) | Goal::Constant(..) | Goal::Value(..) => true,
                    Goal::Absent(atom) => {
                        atom.arguments.iter().all(|var| bound.contains(var) || variables[*var].role == Role::Wildcard)
                    }
                    Goal::Compare(Comparison::Equal, a, b, _) => all(&[*a]) || all(&[*b]),
                    Goal::Compare(_, a, b, _) => all(&[*a, *b]),
                    Goal::Test(_, operands, _) | Goal::Apply(_, _, operands) => all(operands),
                    Goal::Construct(var, _, fields) => all(&[*var]) || all(fields),
                    Goal::Aggregate(aggregate) => can_run(position, aggregate, bound),
                };
                if is_ready {
                    grounding.order.push(position);
                    let binds = match goal {
                        Goal::Absent(_) => vec![],
                        Goal::Aggregate(aggregate) => vec![aggregate.result],
                        other => other.vars(),
                    };
                    grounding
                        .binders
                        .extend(binds.into_iter().filter(|&var| bound.insert(var)).map(|var| (var, position)));
                }
                !is_ready
            });
            if waiting.is_empty() || waiting.len() == before {
                return grounding;
            }
        }
    }
}

impl Goal {
    /// Whether it may fail or be costly, so that it must not see rows that other goals would have dropped.
    pub fn is_risky(&self) -> bool {
        use Intrinsic::*;
        matches!(
            self,
            Self::Aggregate(_)
                | Self::Apply(_, Operator::Call(_), _)
                | Self::Apply(
                    _,
                    Operator::Intrinsic(Divide | Remainder | Power | Counter | ToNumber | ToUnsigned | ToFloat),
                    _
                )
        )
    }
}

/// Enough of `goals` to bind `wanted`, if they can, with all others that only narrow those values and cost little.
pub fn slice(goals: &[Goal], wanted: &Vars, variables: &Variables) -> Option<Vec<Goal>> {
    let whole = Grounding::of(goals, &Vars::new(), variables);
    let is_optional =
        |goal: &Goal| goal.is_risky() || matches!(goal, Goal::Apply(_, Operator::Intrinsic(Intrinsic::Range), _));
    let (mut is_needed, mut pending) = (vec![false; goals.len()], Vec::from_iter(wanted.iter().copied()));
    while let Some(var) = pending.pop() {
        let binder = *whole.binders.get(&var)?;
        if !std::mem::replace(&mut is_needed[binder], true) {
            pending.extend(goals[binder].vars());
        }
    }
    let kept = goals.iter().zip(is_needed).filter(|(goal, is_needed)| *is_needed || !is_optional(goal));
    let kept: Vec<_> = kept.map(|(goal, _)| goal.clone()).collect();
    let mut order = Grounding::of(&kept, &Vars::new(), variables).order;
    order.sort_unstable();
    Some(order.into_iter().map(|position| kept[position].clone()).collect())
}

impl Rule {
    pub fn check_grounded(&self) -> Result<()> {
        check(&self.body, &Vars::new(), &self.head.arguments, &self.variables)
    }
}

fn check(goals: &[Goal], given: &Vars, results: &[Var], variables: &Variables) -> Result<()> {
    let Grounding { bound, .. } = Grounding::of(goals, given, variables);
    let needs = |goal: &Goal| {
        let is_free = |var: &Var| matches!(goal, Goal::Absent(_)) && variables[*var].role == Role::Wildcard;
        goal.vars().into_iter().filter(|var| !is_free(var)).collect::<Vec<_>>()
    };
    let unbound = goals.iter().flat_map(needs).chain(results.iter().copied()).filter(|var| !bound.contains(var));
    // One that nothing could define is the cause, and the others only wait for it.
    let left_side = |goal: &Goal| if let Goal::Compare(Comparison::Equal, var, ..) = *goal { Some(var) } else { None };
    let defined: Vars = goals.iter().filter_map(left_side).collect();
    let culprit = unbound.min_by_key(|&var| (variables[var].role == Role::Subterm, defined.contains(&var), var));
    if let Some(var) = culprit {
        let Variable { role, span, .. } = &variables[var];
        let is_aggregated = |goal: &Goal| matches!(goal, Goal::Aggregate(aggregate) if aggregate.outer.contains(&var));
        let help = match role {
            Role::Wildcard => return Err(span.invalid("`_` has no value, so it cannot stand here")),
            _ if goals.iter().any(is_aggregated) => {
                "bind it outside the aggregate; only `min` and `max` bind what is outside them"
            }
            _ => "it must be an argument of an atom that is not negated, or equal to a value that is grounded",
        };
        return Err(span.invalid(format!("the variable {} is not grounded", variables[var].title())).with_help(help));
    }
    goals.iter().try_for_each(|goal| match goal {
        Goal::Aggregate(aggregate) => check(&aggregate.body, &aggregate.outer, aggregate.target.as_slice(), variables),
        _ => Ok(()),
    })
}
