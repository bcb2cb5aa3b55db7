//! What each clause of a rule needs and gives, worked out once for all the orders that are tried.

use std::collections::{BTreeSet, HashMap};

use itertools::Itertools;

use super::{Action, Atom, Clause, Fixpoint, Merge, RelationId, Rule};
use crate::{Arithmetic, Assurance, ColumnId, Expr, ExprId, Plan, Repr, Version};

/// A rule that is ready to be ordered.
pub struct Body {
    /// A variable that nothing else mentions has become a wildcard.
    pub rule: Rule,
    pub(super) parts: Vec<Part>,
    /// The clauses that mention each variable.
    pub(super) mentions: HashMap<ColumnId, Vec<usize>>,
    pub(super) constants: BTreeSet<ColumnId>,
    pub(super) counts_rows: bool,
    pub(super) is_cyclic: bool,
}

/// One clause.
pub(super) struct Part {
    /// None for an atom that must be present, and for a series.
    pub ways: Vec<Way>,
    pub risk: Risk,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Risk {
    None,
    /// It may overflow, which is rare.
    Slight,
    /// It may well fail, or take long.
    Late,
    /// It gives another value each time.
    Last,
}

pub(super) struct Way {
    pub steps: Vec<Clause>,
    pub needs: Vec<ColumnId>,
    pub binds: Vec<ColumnId>,
}

impl Way {
    fn new(plan: &Plan, steps: Vec<Clause>) -> Self {
        let (mut needs, mut binds) = (vec![], vec![]);
        for step in &steps {
            let read =
                plan.columns_read(step.exprs()).into_iter().chain(step.atom().into_iter().flat_map(Atom::variables));
            needs.extend(read.filter(|variable| !binds.contains(variable)));
            if let Clause::Equal(variable, _) = step {
                binds.push(*variable);
            }
        }
        Self { steps, needs, binds }
    }
}

impl Atom {
    pub fn variables(&self) -> impl Iterator<Item = ColumnId> {
        self.arguments.iter().flatten().copied()
    }
}

impl Clause {
    fn exprs(&self) -> Vec<ExprId> {
        match self {
            Self::Present(_) | Self::Absent(_) => vec![],
            Self::Test(expr) | Self::Equal(_, expr) | Self::Series { count: expr, .. } => vec![*expr],
            Self::Either(ways) => ways.iter().flatten().flat_map(Self::exprs).collect(),
        }
    }

    /// With repeats.
    fn variables(&self, plan: &Plan) -> Vec<ColumnId> {
        let own = match self {
            Self::Present(atom) | Self::Absent(atom) => atom.variables().collect(),
            Self::Equal(variable, _) | Self::Series { variable, .. } => vec![*variable],
            Self::Either(ways) => ways.iter().flatten().flat_map(|step| step.variables(plan)).collect(),
            Self::Test(_) => vec![],
        };
        own.into_iter().chain(plan.columns_read(self.exprs())).collect()
    }
}

pub(super) fn risk(plan: &Plan, exprs: impl IntoIterator<Item = ExprId>) -> Risk {
    let of = |expr| match &plan[expr] {
        Expr::Library(function, _) if !plan[*function].is_pure() => Risk::Last,
        Expr::Library(function, operands) if plan[*function].assurance(operands.len()) != Assurance::Total => {
            Risk::Late
        }
        Expr::Arithmetic(Arithmetic::Divide | Arithmetic::Remainder, _, divisor) => {
            let is_safe = matches!(plan[*divisor], Expr::Literal(crate::Literal::Int(1..)));
            if is_safe || plan.repr_of(expr).is_float() { Risk::None } else { Risk::Late }
        }
        Expr::Cast(_) if matches!(plan.repr_of(expr), Repr::Int(_)) && plan.may_fail_itself(expr) => Risk::Late,
        Expr::Tensor { .. } => Risk::Late,
        Expr::Arithmetic(..) | Expr::Builtin(..) if plan.may_fail_itself(expr) => Risk::Slight,
        _ => Risk::None,
    };
    plan.subexpressions(exprs).into_iter().map(of).max().unwrap_or(Risk::None)
}

/// Whether anything is left after removing, again and again, variables of one atom and atoms inside another.
fn is_cyclic(mut atoms: Vec<BTreeSet<ColumnId>>) -> bool {
    loop {
        let counts = atoms.iter().flatten().copied().counts();
        atoms.iter_mut().for_each(|atom| atom.retain(|variable| counts[variable] > 1));
        let is_inside =
            |&own: &usize| (0..atoms.len()).any(|other| other != own && atoms[own].is_subset(&atoms[other]));
        match (0..atoms.len()).find(is_inside) {
            Some(inside) => _ = atoms.swap_remove(inside),
            None => return atoms.len() > 2,
        }
    }
}

impl Body {
    pub fn new(fixpoint: &Fixpoint, mut rule: Rule) -> Self {
        let plan = &mut rule.plan;
        let all = rule.body.iter().flat_map(|clause| clause.variables(plan));
        let uses = all.chain(plan.columns_read(rule.values.iter().copied())).counts();
        let (mut parts, mut mentions, mut constants) = (vec![], HashMap::<_, Vec<_>>::new(), BTreeSet::new());
        for (position, clause) in rule.body.iter_mut().enumerate() {
            if let Clause::Present(atom) = clause {
                atom.arguments.iter_mut().for_each(|argument| _ = argument.take_if(|variable| uses[variable] == 1));
            }
            clause
                .variables(plan)
                .into_iter()
                .unique()
                .for_each(|variable| mentions.entry(variable).or_default().push(position));
            let ways = match clause.clone() {
                Clause::Present(_) | Clause::Series { .. } => vec![],
                Clause::Either(ways) => ways,
                Clause::Equal(a, value) if let Expr::Column(b) = plan[value] => {
                    vec![vec![clause.clone()], vec![Clause::Equal(b, plan.read(a))]]
                }
                other => vec![vec![other]],
            };
            let ways = ways.into_iter().map(|steps| Way::new(plan, steps)).collect_vec();
            constants.extend(ways.iter().filter(|way| way.needs.is_empty()).flat_map(|way| way.binds.clone()));
            let risk = if let Clause::Either(_) = clause { Risk::None } else { risk(plan, clause.exprs()) };
            parts.push(Part { ways, risk });
        }
        let counts_rows = rule.counts_rows(fixpoint);
        let atoms =
            rule.present().map(|(_, atom)| atom.variables().filter(|variable| !constants.contains(variable)).collect());
        Self { is_cyclic: is_cyclic(atoms.collect()), rule, parts, mentions, constants, counts_rows }
    }

    /// The version that each clause reads, for each way to evaluate the rule on what is new. Together they see each
    /// combination of rows once. A rule that reads nothing that `grows` has one, which runs once.
    pub fn variants(&self, grows: impl Fn(&Atom) -> bool) -> Vec<Vec<Version>> {
        let growing = self.rule.present().filter(|(_, atom)| grows(atom)).map(|(position, _)| position);
        let growing = growing.sorted_by_key(|&clause| self.rule.rank(clause)).collect_vec();
        let variant = |count: usize| {
            let mut versions = vec![Version::All; self.parts.len()];
            growing.iter().take(count).for_each(|&earlier| versions[earlier] = Version::Old);
            growing.get(count).into_iter().for_each(|&new| versions[new] = Version::New);
            versions
        };
        (0..growing.len().max(1)).map(variant).collect()
    }
}

impl Rule {
    /// Whether each combination of rows has an effect, so that it is not enough to know that there is one.
    pub(super) fn counts_rows(&self, fixpoint: &Fixpoint) -> bool {
        risk(&self.plan, self.body.iter().flat_map(Clause::exprs).chain(self.values.iter().copied())) == Risk::Last
            || matches!(self.action, Action::Aggregate(_))
            || matches!(fixpoint.relations[self.head].merge, Merge::Bag)
    }

    /// Breaks ties between clauses in a way that does not depend on where they were written.
    pub(super) fn rank(&self, clause: usize) -> Option<(RelationId, Vec<&str>)> {
        let atom = self.body[clause].atom()?;
        Some((atom.relation, atom.variables().map(|variable| self.plan[variable].name.as_str()).collect()))
    }

    /// The atoms that must be present, with their positions in the body.
    pub fn present(&self) -> impl Iterator<Item = (usize, &Atom)> {
        self.body.iter().enumerate().filter_map(|(position, clause)| match clause {
            Clause::Present(atom) => Some((position, atom)),
            _ => None,
        })
    }
}
