//! From one head and one conjunction of a written rule to goals, with every name looked up.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_plan::{Comparison, Result, plural};

use super::alternatives::{self, Conjunction};
use super::*;
use crate::declare::Merging;
use crate::syntax::ast::{Form, Simple, Term};

const MAX_AGGREGATE_DEPTH: usize = 16;

struct Flattener<'a, 'f> {
    declarations: &'a Declarations<'a>,
    functors: &'a mut Functors<'f>,
    scope: &'a Scope,
    variables: Variables,
    /// At first a name is one variable throughout the rule.
    names: HashMap<&'a str, Var>,
    goals: Vec<Goal>,
    aggregate_depth: usize,
}

pub fn rule<'a>(
    declarations: &'a Declarations<'a>,
    functors: &'a mut Functors,
    scope: &'a Scope,
    written: &'a ast::Rule,
    head: &'a ast::Atom,
    conjunction: &Conjunction<'a>,
) -> Result<Rule> {
    let (variables, names, goals) = Default::default();
    let mut flattener = Flattener { declarations, functors, scope, variables, names, goals, aggregate_depth: 0 };
    let mut head_atom = None;
    if let Some(dominant) = &written.dominant {
        let (lesser, greater) = (flattener.atom(head)?, flattener.atom(dominant)?);
        if lesser.relation != greater.relation {
            return Err(dominant.relation.span.invalid("both sides of `<=` must be of one relation"));
        }
        if declarations.relations[lesser.relation].merge != Merging::Set || lesser.arguments.is_empty() {
            return Err(head
                .span
                .invalid("subsumption needs a relation with attributes, and no `eqrel`, choice or lattice"));
        }
        let differ = Goal::Test(Predicate::Differ, [&lesser.arguments[..], &greater.arguments].concat(), written.span);
        flattener.goals.extend([Goal::Present(lesser.clone()), Goal::Present(greater), differ]);
        head_atom = Some(lesser);
    }
    flattener.conjunction(conjunction)?;
    let head = head_atom.map_or_else(|| flattener.atom(head), Ok)?;
    let Flattener { variables, goals: body, .. } = flattener;
    Ok(Rule { variables, head, body, retires: written.dominant.is_some(), span: written.span })
}

/// The `Lub` or `Glb` of a lattice.
pub fn lattice_operator(term: &Term, functors: &mut Functors) -> Result<Operator> {
    use Intrinsic::{BitAnd, BitOr, Max, Min};
    let is_pair =
        |operands: &[Term]| matches!(operands, [Term { form: Form::Wildcard, .. }, Term { form: Form::Wildcard, .. }]);
    match &term.form {
        Form::Call(name, operands) if is_pair(operands) => Ok(Operator::Call(functors.callee(name, 2, false)?)),
        Form::Apply(op @ (Min | Max | BitAnd | BitOr), operands) if is_pair(operands) => Ok(Operator::Intrinsic(*op)),
        _ => Err(term.span.invalid("expected `@name(_, _)`, `min(_, _)`, `max(_, _)`, `_ bor _` or `_ band _`")),
    }
}

pub fn opposite(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Equal | Comparison::NotDistinct => Comparison::NotEqual,
        Comparison::NotEqual => Comparison::Equal,
        Comparison::Less => Comparison::GreaterOrEqual,
        Comparison::LessOrEqual => Comparison::Greater,
        Comparison::Greater => Comparison::LessOrEqual,
        Comparison::GreaterOrEqual => Comparison::Less,
    }
}

impl<'a> Flattener<'a, '_> {
    fn fresh(&mut self, role: Role, span: Span) -> Var {
        self.variables.push(Variable { role, span, kind: Kind::Number })
    }

    fn conjunction(&mut self, conjunction: &Conjunction<'a>) -> Result<()> {
        for &(simple, holds) in conjunction {
            let goal = match simple {
                Simple::Atom(atom) if holds => Goal::Present(self.atom(atom)?),
                Simple::Atom(atom) => Goal::Absent(self.atom(atom)?),
                Simple::Compare(comparison, a, b) => {
                    let comparison = if holds { *comparison } else { opposite(*comparison) };
                    Goal::Compare(comparison, self.term(a)?, self.term(b)?, a.span.to(b.span))
                }
                Simple::Match(a, b) => Goal::Test(Predicate::Match(holds), self.terms([a, b])?, a.span.to(b.span)),
                Simple::Contains(a, b) => {
                    Goal::Test(Predicate::Contains(holds), self.terms([a, b])?, a.span.to(b.span))
                }
                Simple::Truth(truth, _) if *truth == holds => continue,
                Simple::Truth(_, span) => {
                    let zero = self.fresh(Role::Subterm, *span);
                    self.goals.push(Goal::Constant(zero, Constant::Integer(0)));
                    Goal::Compare(Comparison::NotEqual, zero, zero, *span)
                }
            };
            self.goals.push(goal);
        }
        self.meet_lattices()
    }

    fn atom(&mut self, atom: &'a ast::Atom) -> Result<Atom> {
        let relation = self.declarations.relation(&atom.relation, self.scope)?;
        let (wanted, given) = (self.declarations.relations[relation].columns.len(), atom.arguments.len());
        if wanted != given {
            let message = format!("`{}` has {}, not {given}", atom.relation.text, plural(wanted, "attribute"));
            return Err(atom.span.invalid(message));
        }
        Ok(Atom { relation, arguments: self.terms(&atom.arguments)?, span: atom.span })
    }

    fn terms(&mut self, terms: impl IntoIterator<Item = &'a Term>) -> Result<Vec<Var>> {
        terms.into_iter().map(|term| self.term(term)).collect()
    }

    fn term(&mut self, term: &'a Term) -> Result<Var> {
        alternatives::check_length(self.variables.len(), term.span)?;
        let (types, span) = (&self.declarations.types, term.span);
        let var = match &term.form {
            Form::Variable(name) if self.names.contains_key(name.as_str()) => return Ok(self.names[name.as_str()]),
            Form::Variable(name) => self.fresh(Role::Named(name.as_str().into()), span),
            Form::Wildcard => self.fresh(Role::Wildcard, span),
            _ => self.fresh(Role::Subterm, span),
        };
        let goal = match &term.form {
            Form::Variable(name) => return Ok(*self.names.entry(name).or_insert(var)),
            Form::Wildcard => return Ok(var),
            Form::Constant(constant) => Goal::Constant(var, constant.clone()),
            Form::Record(fields) => Goal::Construct(var, None, self.terms(fields)?),
            Form::Branch(name, fields) => {
                let branch = self.scope.resolve(&types.branch_names, &name.text, name.span, "branch")?;
                let wanted = types.branches[branch].fields.len();
                if wanted != fields.len() {
                    return Err(span.invalid(format!(
                        "`${}` has {}, not {}",
                        name.text,
                        plural(wanted, "field"),
                        fields.len()
                    )));
                }
                Goal::Construct(var, Some(branch), self.terms(fields)?)
            }
            Form::Cast(value, ty) => {
                Goal::Apply(var, Operator::Cast(types.named(ty, self.scope)?), vec![self.term(value)?])
            }
            Form::Apply(intrinsic, operands) => {
                Goal::Apply(var, Operator::Intrinsic(*intrinsic), self.terms(operands)?)
            }
            Form::Call(name, operands) => Goal::Apply(
                var,
                Operator::Call(self.functors.callee(name, operands.len(), false)?),
                self.terms(operands)?,
            ),
            Form::Aggregate(aggregate) => Goal::Aggregate(Box::new(self.aggregate(var, aggregate, span)?)),
        };
        self.goals.push(goal);
        Ok(var)
    }

    fn aggregate(&mut self, result: Var, written: &'a ast::Aggregate, span: Span) -> Result<Aggregate> {
        let [conjunction] = &alternatives::of(&written.body, span)?[..] else {
            let error = span.unsupported("the body of an aggregate cannot be a disjunction");
            return Err(error.with_help("define a relation by the alternatives, and aggregate that"));
        };
        if self.aggregate_depth == MAX_AGGREGATE_DEPTH {
            return Err(span.limit(format!("aggregates pass the limit of {MAX_AGGREGATE_DEPTH} inside each other")));
        }
        let initial = written.initial.as_ref().map(|initial| self.term(initial)).transpose()?;
        let reducer = match &written.reducer {
            Reducer::Count => Reducer::Count,
            Reducer::Sum => Reducer::Sum,
            Reducer::Mean => Reducer::Mean,
            Reducer::Min => Reducer::Min,
            Reducer::Max => Reducer::Max,
            Reducer::Functor(name) => {
                Reducer::Functor(self.functors.callee(name, 1 + initial.iter().len(), initial.is_none())?)
            }
        };
        let outer_goals = std::mem::take(&mut self.goals);
        self.aggregate_depth += 1;
        self.conjunction(conjunction)?;
        let before_target = self.goals.len();
        let target = written.target.as_ref().map(|target| self.term(target)).transpose()?;
        self.aggregate_depth -= 1;
        let outer = self.goals[before_target..].iter().flat_map(Goal::vars).chain(target).collect();
        let body = std::mem::replace(&mut self.goals, outer_goals);
        Ok(Aggregate { result, reducer, target, initial, body, outer })
    }

    /// Elements of a lattice that has a `Glb` agree if their meet is not the bottom, and a variable is then that meet.
    fn meet_lattices(&mut self) -> Result<()> {
        let mut places = vec![];
        for (position, goal) in self.goals.iter().enumerate() {
            let Goal::Present(atom) = goal else { continue };
            let relation = &self.declarations.relations[atom.relation];
            let Merging::Lattice(first) = relation.merge else { continue };
            let columns = first..atom.arguments.len();
            places
                .extend(columns.map(|column| (atom.arguments[column], relation.columns[column].ty, position, column)));
        }
        places.sort_unstable();
        for same in places.chunk_by(|a, b| a.0 == b.0) {
            let (var, lattice) = (same[0].0, &self.declarations.lattices[&same[0].1]);
            let Variable { role, span, .. } = self.variables[var].clone();
            let is_pattern = self.goals.iter().any(|goal| matches!(goal, Goal::Construct(own, ..) if *own == var));
            let is_computed = role == Role::Subterm && !is_pattern;
            let Some(meet) = lattice.meet.filter(|_| same.len() > 1 || is_computed) else { continue };
            let operator = lattice_operator(meet, self.functors)?;
            let mut elements = is_computed.then_some(var).into_iter().collect_vec();
            for &(_, _, position, column) in same {
                elements.push(self.fresh(Role::Subterm, span));
                if let Goal::Present(atom) = &mut self.goals[position] {
                    atom.arguments[column] = elements[elements.len() - 1];
                }
            }
            let mut met = elements[0];
            for &element in &elements[1..] {
                let next = self.fresh(Role::Subterm, span);
                self.goals.push(Goal::Apply(next, operator.clone(), vec![met, element]));
                met = next;
            }
            if !is_computed {
                self.goals.push(Goal::Compare(Comparison::Equal, var, met, span));
            }
            if let Some(bottom) = lattice.bottom {
                let own = std::mem::replace(&mut self.scope, lattice.scope);
                let bottom = self.term(bottom)?;
                self.scope = own;
                self.goals.push(Goal::Compare(Comparison::NotEqual, met, bottom, span));
            }
        }
        Ok(())
    }
}
