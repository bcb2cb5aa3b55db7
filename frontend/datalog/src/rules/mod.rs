//! Rules in a flat form: one head, and a conjunction of goals over variables. Every subterm has a variable of its own.

mod alternatives;
mod flatten;
mod ground;
mod inline;
mod scopes;
mod strata;
mod subtypes;
mod typing;

use std::collections::BTreeSet;
use std::sync::Arc;

use cranelift_entity::{PrimaryMap, entity_impl};
use tenrel_plan::fixpoint::RelationId;
use tenrel_plan::{Comparison, Result};

pub use self::flatten::lattice_operator;
pub use self::ground::{Grounding, slice};
pub use self::inline::Inliner;
pub use self::strata::{Components, reads, stratify};
use crate::declare::{BranchId, Callee, Declarations, Functors, Scope, TypeId};
use crate::dialect::Kind;
use crate::source::Span;
use crate::syntax::ast::{self, Constant, Intrinsic, Reducer};
use crate::values::{Values, Word};

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Var(u32);
entity_impl!(Var, "v");

pub type Vars = BTreeSet<Var>;
pub type Variables = PrimaryMap<Var, Variable>;

#[derive(Clone)]
pub struct Variable {
    pub role: Role,
    /// Its first occurrence.
    pub span: Span,
    /// Known once the rule is typed.
    pub kind: Kind,
}

#[derive(Clone, PartialEq)]
pub enum Role {
    Named(Arc<str>),
    Wildcard,
    Subterm,
}

#[derive(Clone)]
pub struct Rule {
    pub variables: Variables,
    pub head: Atom,
    pub body: Vec<Goal>,
    /// A rule of subsumption removes its head.
    pub retires: bool,
    pub span: Span,
}

#[derive(Clone)]
pub struct Atom {
    pub relation: RelationId,
    pub arguments: Vec<Var>,
    pub span: Span,
}

#[derive(Clone)]
pub enum Goal {
    Present(Atom),
    Absent(Atom),
    /// Equality binds either side from the other.
    Compare(Comparison, Var, Var, Span),
    Test(Predicate, Vec<Var>, Span),
    /// Typing turns it into a `Value`.
    Constant(Var, Constant),
    Value(Var, Word),
    Apply(Var, Operator, Vec<Var>),
    /// A record or a branch binds its fields, and they bind it.
    Construct(Var, Option<BranchId>, Vec<Var>),
    Aggregate(Box<Aggregate>),
}

/// Each of the first two says whether it must hold or fail.
#[derive(Clone, Copy)]
pub enum Predicate {
    Match(bool),
    Contains(bool),
    /// The first half of the operands differs from the second.
    Differ,
}

#[derive(Clone)]
pub enum Operator {
    Intrinsic(Intrinsic),
    Cast(TypeId),
    Call(Arc<Callee>),
    /// Between numeric kinds, to that of the result.
    Convert,
    /// A `Construct` that can only build.
    Pack(Option<BranchId>),
}

#[derive(Clone)]
pub struct Aggregate {
    pub result: Var,
    pub reducer: Reducer<Arc<Callee>>,
    pub target: Option<Var>,
    /// A variable of the outer scope.
    pub initial: Option<Var>,
    pub body: Vec<Goal>,
    /// The variables of the outer scope that it reads. Until scopes are resolved, those that its target names.
    pub outer: Vars,
}

impl Variable {
    pub fn subterm(span: Span, kind: Kind) -> Self {
        Self { role: Role::Subterm, span, kind }
    }

    /// For a message.
    pub fn title(&self) -> String {
        if let Role::Named(name) = &self.role { format!("`{name}`") } else { "this".into() }
    }
}

impl Rule {
    /// About how many terms it has.
    pub fn size(&self) -> usize {
        self.variables.len().max(self.body.len()) + 1
    }
}

impl Goal {
    /// Those of its own scope, with repeats.
    pub fn vars(&self) -> Vec<Var> {
        match self {
            Self::Present(atom) | Self::Absent(atom) => atom.arguments.clone(),
            Self::Compare(_, a, b, _) => vec![*a, *b],
            Self::Test(_, operands, _) => operands.clone(),
            Self::Constant(var, _) | Self::Value(var, _) => vec![*var],
            Self::Apply(var, _, operands) | Self::Construct(var, _, operands) => [&[*var], &operands[..]].concat(),
            Self::Aggregate(aggregate) => aggregate.outer.iter().copied().chain([aggregate.result]).collect(),
        }
    }

    /// Reaches into aggregates too.
    pub fn rename(&mut self, new: &mut dyn FnMut(Var) -> Var) {
        let (first, rest) = match self {
            Self::Present(Atom { arguments, .. })
            | Self::Absent(Atom { arguments, .. })
            | Self::Test(_, arguments, _) => (None, &mut arguments[..]),
            Self::Compare(_, a, b, _) => (Some(a), std::slice::from_mut(b)),
            Self::Constant(var, _) | Self::Value(var, _) => (Some(var), &mut [][..]),
            Self::Apply(var, _, operands) | Self::Construct(var, _, operands) => (Some(var), &mut operands[..]),
            Self::Aggregate(aggregate) => {
                aggregate.rename_inside(new);
                (Some(&mut aggregate.result), aggregate.initial.as_mut_slice())
            }
        };
        first.into_iter().chain(rest).for_each(|var| *var = new(*var));
    }
}

impl Aggregate {
    fn rename_inside(&mut self, new: &mut dyn FnMut(Var) -> Var) {
        self.body.iter_mut().for_each(|goal| goal.rename(new));
        self.target = self.target.map(&mut *new);
        self.outer = self.outer.iter().copied().map(new).collect();
    }
}

/// The goals, and those in their aggregates.
pub fn all_goals(goals: &[Goal]) -> Vec<&Goal> {
    let mut all = vec![];
    for goal in goals {
        if let Goal::Aggregate(aggregate) = goal {
            all.extend(all_goals(&aggregate.body));
        }
        all.push(goal);
    }
    all
}

pub struct Checker<'a> {
    pub declarations: &'a Declarations<'a>,
    pub functors: Functors<'a>,
    pub values: &'a Values,
    pub checks_subtypes: bool,
    /// Of the rules so far.
    pub total_size: usize,
}

impl Checker<'_> {
    /// Adds a typed rule for each head and each alternative of the body.
    pub fn check(&mut self, written: &ast::Rule, scope: &Scope, rules: &mut Vec<Rule>) -> Result<()> {
        let alternatives = alternatives::of(&written.body, written.span)?;
        for head in written.heads.iter().filter(|head| !scope.hidden.contains(&head.relation.text)) {
            for conjunction in &alternatives {
                let mut rule = flatten::rule(self.declarations, &mut self.functors, scope, written, head, conjunction)?;
                scopes::resolve(&mut rule)?;
                let shapes = typing::infer(&mut rule, self.declarations)?;
                if self.checks_subtypes {
                    subtypes::check(&rule, &shapes, self.declarations)?;
                }
                typing::settle(&mut rule.body, &rule.variables, self.values)?;
                self.total_size += rule.size();
                alternatives::check_total(self.total_size, written.span)?;
                rules.push(rule);
            }
        }
        Ok(())
    }
}

/// Sets of variables that have been found equal.
pub struct Classes(Vec<Var>);

impl Classes {
    pub fn new(variables: &Variables) -> Self {
        Self(variables.keys().collect())
    }

    pub fn find(&mut self, mut var: Var) -> Var {
        while self.0[var.0 as usize] != var {
            self.0[var.0 as usize] = self.0[self.0[var.0 as usize].0 as usize];
            var = self.0[var.0 as usize];
        }
        var
    }

    /// The class of `kept` takes in that of `other`.
    pub fn merge(&mut self, kept: Var, other: Var) {
        let other = self.find(other);
        self.0[other.0 as usize] = self.find(kept);
    }
}
