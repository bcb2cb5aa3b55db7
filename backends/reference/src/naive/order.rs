//! The order in which a rule's clauses run. It is the same in every round.

use std::cmp::Reverse;
use std::collections::HashSet;

use tenrel_plan::fixpoint::{Action, Atom, Clause, Rule};
use tenrel_plan::{Arithmetic, Assurance, Builtin, ColumnId, Error, Expr, ExprId, Plan, Repr, Result};

/// A clause other than [`Clause::Either`].
pub struct Step<'a> {
    pub clause: &'a Clause,
    /// The variables that the steps before it bind.
    pub bound: HashSet<ColumnId>,
}

#[derive(Clone)]
struct Order<'a> {
    plan: &'a Plan,
    bound: HashSet<ColumnId>,
}

pub fn has_domain(rule: &Rule) -> bool {
    matches!(rule.action, Action::Aggregate(_)) && rule.values.len() > 1
}

pub fn steps(rule: &Rule) -> Result<Vec<Step<'_>>> {
    let mut order = Order { plan: &rule.plan, bound: HashSet::new() };
    let (mut pending, mut steps) = (rule.body.iter().collect::<Vec<_>>(), vec![]);
    let ungrounded = || Error::internal(format!("{} reads a variable that nothing binds", rule.name));
    while !pending.is_empty() {
        let next = if steps.is_empty() && has_domain(rule) { Some(0) } else { order.choose(&pending) };
        let clause = pending.remove(next.ok_or_else(ungrounded)?);
        for clause in order.way_to_run(clause).ok_or_else(ungrounded)? {
            steps.push(Step { clause, bound: order.bound.clone() });
            order.bound.extend(binds(clause));
        }
    }
    if rule.values.iter().all(|&value| order.can_evaluate(value)) { Ok(steps) } else { Err(ungrounded()) }
}

fn variables(atom: &Atom) -> impl Iterator<Item = ColumnId> {
    atom.arguments.iter().flatten().copied()
}

fn binds(clause: &Clause) -> Vec<ColumnId> {
    match *clause {
        Clause::Present(ref atom) => variables(atom).collect(),
        Clause::Equal(variable, _) | Clause::Series { variable, .. } => vec![variable],
        Clause::Absent(_) | Clause::Test(_) | Clause::Either(_) => vec![],
    }
}

fn expression(clause: &Clause) -> Option<ExprId> {
    match *clause {
        Clause::Test(expr) | Clause::Equal(_, expr) | Clause::Series { count: expr, .. } => Some(expr),
        Clause::Present(_) | Clause::Absent(_) | Clause::Either(_) => None,
    }
}

impl Order<'_> {
    /// First what is safe and reads only bound variables, then the atom that is bound most, and then what is risky.
    fn choose(&self, pending: &[&Clause]) -> Option<usize> {
        let (mut atoms, mut risky) = (vec![], None);
        for (position, &clause) in pending.iter().enumerate() {
            match clause {
                Clause::Present(atom) => atoms.push((position, atom)),
                _ if self.way_to_run(clause).is_none() => {}
                _ if self.is_risky(clause) => risky = risky.or(Some(position)),
                _ => return Some(position),
            }
        }
        let computed = pending.iter().filter(|clause| matches!(clause, Clause::Equal(..)));
        let computed: HashSet<_> = computed.flat_map(|clause| binds(clause)).collect();
        let count_bound = |atom| variables(atom).filter(|variable| self.bound.contains(variable)).count();
        let best = atoms.iter().max_by_key(|&&(position, atom)| {
            let is_worth_waiting = variables(atom).any(|variable| computed.contains(&variable));
            (count_bound(atom) == variables(atom).count(), count_bound(atom), !is_worth_waiting, Reverse(position))
        });
        // A risky clause may go ahead of the atoms that look its value up, which spares a cross product.
        let awaits = |atom, clause| count_bound(atom) == 0 && variables(atom).any(|v| binds(clause).contains(&v));
        let early = risky.filter(|&risky| atoms.iter().all(|&(_, atom)| awaits(atom, pending[risky])));
        early.or(best.map(|best| best.0))
    }

    /// The simple clauses that stand for `clause`, if all that they read is bound.
    fn way_to_run<'c>(&self, clause: &'c Clause) -> Option<&'c [Clause]> {
        let is_ready = match clause {
            Clause::Either(ways) => return ways.iter().map(Vec::as_slice).find(|way| self.can_run_in_turn(way)),
            Clause::Absent(atom) => variables(atom).all(|variable| self.bound.contains(&variable)),
            _ => expression(clause).is_none_or(|expr| self.can_evaluate(expr)),
        };
        is_ready.then_some(std::slice::from_ref(clause))
    }

    fn can_run_in_turn(&self, clauses: &[Clause]) -> bool {
        let mut trial = self.clone();
        clauses.iter().all(|clause| {
            let is_ready = trial.way_to_run(clause).is_some();
            trial.bound.extend(binds(clause));
            is_ready
        })
    }

    fn can_evaluate(&self, expr: ExprId) -> bool {
        self.plan.columns_read([expr]).iter().all(|variable| self.bound.contains(variable))
    }

    fn is_risky(&self, clause: &Clause) -> bool {
        self.plan.subexpressions(expression(clause)).into_iter().any(|part| match self.plan[part] {
            Expr::Arithmetic(Arithmetic::Divide | Arithmetic::Remainder, ..) | Expr::Tensor { .. } => true,
            Expr::Library(function, ref operands) => {
                !self.plan[function].is_pure() || self.plan[function].assurance(operands.len()) != Assurance::Total
            }
            Expr::Arithmetic(..) | Expr::Cast(_) | Expr::Builtin(Builtin::Negate | Builtin::Abs, _) => {
                matches!(self.plan.repr_of(part), Repr::Int(_))
            }
            _ => false,
        })
    }
}
