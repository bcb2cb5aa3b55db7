//! The kind of each variable, and which record or data type it is of. This decides overloads, and what constants are.

use std::collections::HashMap;

use cranelift_entity::SecondaryMap;
use itertools::Itertools;
use tenrel_plan::{Comparison, Result, plural};

use super::*;
use crate::declare::{Parameter, Types};

/// In the order of preference, for a variable that could be of several.
const KINDS: [Kind; 6] = [Kind::Number, Kind::Unsigned, Kind::Float, Kind::Symbol, Kind::Record, Kind::Branch];
const INTEGRAL: &[Kind] = &[Kind::Number, Kind::Unsigned];
const SIGNED: &[Kind] = &[Kind::Number, Kind::Float];
const NUMERIC: &[Kind] = &[Kind::Number, Kind::Unsigned, Kind::Float];
const PRIMITIVE: &[Kind] = &[Kind::Number, Kind::Unsigned, Kind::Float, Kind::Symbol];

/// The type of each variable that is a record or a branch, where the program names it.
pub type Shapes = SecondaryMap<Var, Option<TypeId>>;

#[derive(Clone, Copy)]
struct Known {
    /// A bit for each of `KINDS` that remains possible.
    kinds: u8,
    shape: Option<TypeId>,
}

struct Inference<'a> {
    declarations: &'a Declarations<'a>,
    types: &'a Types,
    variables: &'a Variables,
    classes: Classes,
    known: SecondaryMap<Var, Known>,
}

impl Known {
    fn among(kinds: &[Kind]) -> Self {
        Self { kinds: kinds.iter().map(|&kind| 1 << kind as u8).sum(), shape: None }
    }

    fn of(ty: TypeId, types: &Types) -> Self {
        let kind = types[ty].kind;
        Self { shape: matches!(kind, Kind::Record | Kind::Branch).then_some(ty), ..Self::among(&[kind]) }
    }

    fn possible(self) -> impl Iterator<Item = Kind> {
        KINDS.into_iter().filter(move |&kind| self.kinds >> kind as u8 & 1 == 1)
    }

    fn and(self, other: Self) -> Option<Self> {
        let both = Self { kinds: self.kinds & other.kinds, shape: self.shape.or(other.shape) };
        (both.kinds != 0 && other.shape.is_none_or(|shape| both.shape == Some(shape))).then_some(both)
    }

    fn describe(self, types: &Types) -> String {
        match self.shape {
            Some(ty) => format!("a value of type `{}`", types[ty].name),
            None if self.kinds == Self::among(NUMERIC).kinds => "a number".into(),
            None if self.kinds == Self::among(PRIMITIVE).kinds => "a number or a symbol".into(),
            None => self.possible().map(Kind::noun).join(" or "),
        }
    }
}

pub fn infer(rule: &mut Rule, declarations: &Declarations) -> Result<Shapes> {
    let (variables, types) = (&rule.variables, &*declarations.types);
    let known = SecondaryMap::with_default(Known::among(&KINDS));
    let mut inference = Inference { declarations, types, variables, classes: Classes::new(variables), known };
    // What is declared comes last for a constant and first for a variable, so that messages blame the right one.
    let goals = all_goals(&rule.body);
    let rank = |goal: &&&Goal| !matches!(goal, Goal::Constant(..) | Goal::Present(_));
    goals.iter().sorted_by_key(rank).try_for_each(|goal| inference.goal(goal))?;
    inference.atom(&rule.head)?;
    inference.records(&goals)?;
    for goal in &goals {
        // Otherwise `as(2, float)` would be the bits of the integer.
        if let Goal::Apply(var, Operator::Cast(_), operands) = goal {
            _ = inference.unify(*var, operands[0], Span::default());
        }
    }
    inference.records(&goals)?;
    let known = variables.keys().map(|var| inference.get(var)).collect_vec();
    let mut shapes = Shapes::new();
    for ((var, variable), known) in rule.variables.iter_mut().zip(known) {
        variable.kind = known.possible().next().unwrap_or(Kind::Number);
        shapes[var] = known.shape;
    }
    Ok(shapes)
}

impl Inference<'_> {
    fn get(&mut self, var: Var) -> Known {
        self.known[self.classes.find(var)]
    }

    /// `place` ends the message, as in "but `strlen` takes".
    fn narrow(&mut self, var: Var, wanted: Known, span: Span, place: impl FnOnce() -> String) -> Result<()> {
        let (found, variable) = (self.get(var), &self.variables[var]);
        self.known[self.classes.find(var)] = found.and(wanted).ok_or_else(|| {
            let span = if variable.role == Role::Subterm { variable.span } else { span };
            let [found, wanted] = [found, wanted].map(|known| known.describe(self.types));
            span.invalid(format!("{} is {found}, but {} {wanted}", variable.title(), place()))
        })?;
        Ok(())
    }

    fn operand(&mut self, var: Var, kinds: &[Kind], span: Span) -> Result<()> {
        self.narrow(var, Known::among(kinds), span, || "this operation needs".into())
    }

    fn typed(&mut self, var: Var, ty: TypeId, span: Span, place: impl FnOnce() -> String) -> Result<()> {
        self.narrow(var, Known::of(ty, self.types), span, place)
    }

    fn unify(&mut self, a: Var, b: Var, span: Span) -> Result<()> {
        let (first, second) = (self.get(a), self.get(b));
        let both = first.and(second).ok_or_else(|| {
            let [first, second] = [first, second].map(|known| known.describe(self.types));
            span.invalid(format!("this mixes {first} with {second}"))
        })?;
        self.classes.merge(a, b);
        self.known[self.classes.find(a)] = both;
        Ok(())
    }

    fn atom(&mut self, atom: &Atom) -> Result<()> {
        let relation = &self.declarations.relations[atom.relation];
        atom.arguments.iter().zip(&relation.columns).try_for_each(|(&var, column)| {
            self.typed(var, column.ty, atom.span, || {
                format!("the attribute `{}` of `{}` is", column.name, relation.name)
            })
        })
    }

    fn goal(&mut self, goal: &Goal) -> Result<()> {
        let variables = self.variables;
        match goal {
            Goal::Present(atom) | Goal::Absent(atom) => self.atom(atom),
            Goal::Compare(Comparison::Equal | Comparison::NotEqual, a, b, span) => self.unify(*a, *b, *span),
            Goal::Compare(_, a, b, span) => self.unify(*a, *b, *span).and_then(|()| self.operand(*a, PRIMITIVE, *span)),
            Goal::Test(Predicate::Differ, ..) | Goal::Value(..) => Ok(()),
            Goal::Test(_, operands, span) => {
                operands.iter().try_for_each(|&var| self.operand(var, &[Kind::Symbol], *span))
            }
            Goal::Constant(var, constant) => {
                let kinds = match constant {
                    Constant::Integer(_) | Constant::Bits(_) => NUMERIC,
                    Constant::Unsigned(_) => &[Kind::Unsigned],
                    Constant::Float(_) => &[Kind::Float],
                    Constant::Symbol(_) => &[Kind::Symbol],
                    Constant::Nil => &[Kind::Record],
                };
                self.result(*var, Known::among(kinds))
            }
            Goal::Construct(var, None, _) => self.result(*var, Known::among(&[Kind::Record])),
            Goal::Construct(var, Some(branch), fields) => {
                let branch = &self.types.branches[*branch];
                self.result(*var, Known::of(branch.ty, self.types))?;
                fields.iter().zip(&branch.fields).try_for_each(|(&field, declared)| {
                    let place = || format!("the field `{}` of `${}` is", declared.name, branch.name);
                    self.typed(field, declared.ty, variables[*var].span, place)
                })
            }
            Goal::Apply(var, Operator::Intrinsic(intrinsic), operands) => self.intrinsic(*var, *intrinsic, operands),
            Goal::Apply(var, Operator::Cast(ty), _) => self.result(*var, Known::of(*ty, self.types)),
            Goal::Apply(var, Operator::Call(callee), operands) => self.call(*var, callee, operands),
            Goal::Apply(_, Operator::Convert | Operator::Pack(_), _) => Ok(()),
            Goal::Aggregate(aggregate) => self.aggregate(aggregate),
        }
    }

    /// What a subterm gives.
    fn result(&mut self, var: Var, given: Known) -> Result<()> {
        let (wanted, span) = (self.get(var), self.variables[var].span);
        self.known[self.classes.find(var)] = wanted.and(given).ok_or_else(|| {
            span.invalid(format!("this is {}, but must be {}", given.describe(self.types), wanted.describe(self.types)))
        })?;
        Ok(())
    }

    fn intrinsic(&mut self, var: Var, intrinsic: Intrinsic, operands: &[Var]) -> Result<()> {
        use Intrinsic::*;
        let (span, symbol, number) = (self.variables[var].span, &[Kind::Symbol][..], &[Kind::Number][..]);
        let (taken, given) = match intrinsic {
            Add | Min | Max => (PRIMITIVE, None),
            Subtract | Multiply | Divide | Power | Range => (NUMERIC, None),
            Negate => (SIGNED, None),
            Remainder | BitAnd | BitOr | BitXor | BitNot | ShiftLeft | ShiftRight | ShiftRightUnsigned => {
                (INTEGRAL, None)
            }
            And | Or | Xor | Not => (INTEGRAL, None),
            Concatenate | Substring => (symbol, Some(Kind::Symbol)),
            Length => (symbol, Some(Kind::Number)),
            Ordinal | Counter => (&KINDS[..], Some(Kind::Number)),
            ToNumber => (PRIMITIVE, Some(Kind::Number)),
            ToUnsigned => (PRIMITIVE, Some(Kind::Unsigned)),
            ToFloat => (PRIMITIVE, Some(Kind::Float)),
            ToString => (PRIMITIVE, Some(Kind::Symbol)),
        };
        for (position, &operand) in operands.iter().enumerate() {
            self.operand(operand, if intrinsic == Substring && position > 0 { number } else { taken }, span)?;
            if given.is_none() {
                self.unify(operands[0], operand, span)?;
            }
        }
        let given =
            given.map_or_else(|| (self.get(operands[0]), Some(operands[0])), |kind| (Known::among(&[kind]), None));
        self.result(var, given.0)?;
        given.1.map_or(Ok(()), |same| self.unify(var, same, span))
    }

    fn call(&mut self, var: Var, callee: &Callee, operands: &[Var]) -> Result<()> {
        for (&operand, parameter) in operands.iter().zip(&callee.parameters) {
            let wanted =
                if let Parameter::Typed(ty) = parameter { Known::of(*ty, self.types) } else { Known::among(NUMERIC) };
            self.narrow(operand, wanted, self.variables[var].span, || format!("`@{}` takes", callee.name))?;
        }
        self.result(var, Known::of(callee.result, self.types))
    }

    fn aggregate(&mut self, aggregate: &Aggregate) -> Result<()> {
        let Aggregate { result, initial, .. } = *aggregate;
        let span = self.variables[result].span;
        let Some(target) = aggregate.target else { return self.result(result, Known::among(&[Kind::Number])) };
        if let Reducer::Functor(callee) = &aggregate.reducer {
            self.call(result, callee, &initial.into_iter().chain([target]).collect_vec())?;
            return initial.map_or(Ok(()), |initial| self.unify(initial, result, span));
        }
        self.operand(target, NUMERIC, span)?;
        match aggregate.reducer {
            Reducer::Mean => self.result(result, Known::among(&[Kind::Float])),
            _ => self.unify(target, result, span),
        }
    }

    /// A record gives its fields the types of its declaration, or else those of another record that it may equal.
    fn records(&mut self, goals: &[&Goal]) -> Result<()> {
        let record =
            |goal| if let &Goal::Construct(var, None, ref fields) = goal { Some((var, &fields[..])) } else { None };
        // The outer ones first.
        let mut open = goals.iter().rev().copied().filter_map(record).collect_vec();
        loop {
            let (before, mut examples) = (open.len(), HashMap::new());
            for (var, fields) in std::mem::take(&mut open) {
                let span = self.variables[var].span;
                let fit = |wanted: usize, what: &str| match wanted == fields.len() {
                    true => Ok(()),
                    false => Err(span.invalid(format!("{what} has {}, not {}", plural(wanted, "field"), fields.len()))),
                };
                if let Some(ty) = self.get(var).shape.map(|ty| &self.types[ty]) {
                    fit(ty.fields.len(), &format!("the type `{}`", ty.name))?;
                    for (&field, declared) in fields.iter().zip(&ty.fields) {
                        self.typed(field, declared.ty, span, || {
                            format!("the field `{}` of `{}` is", declared.name, ty.name)
                        })?;
                    }
                } else if let Some(example) = examples.insert(self.classes.find(var), fields) {
                    fit(example.len(), "the record that this is compared with")?;
                    fields.iter().zip(example).try_for_each(|(&a, &b)| self.unify(a, b, span))?;
                } else {
                    open.push((var, fields));
                }
            }
            if open.len() == before {
                return Ok(());
            }
        }
    }
}

/// Gives constants their values, and makes a cast within a kind an equality.
pub fn settle(goals: &mut [Goal], variables: &Variables, values: &Values) -> Result<()> {
    for goal in goals {
        match goal {
            Goal::Constant(var, constant) => {
                let Variable { kind, span, .. } = variables[*var];
                *goal = Goal::Value(*var, values.constant(constant, kind).map_err(|error| error.at(span.range()))?);
            }
            Goal::Apply(var, Operator::Cast(_), operands) if variables[*var].kind == variables[operands[0]].kind => {
                *goal = Goal::Compare(Comparison::Equal, operands[0], *var, variables[*var].span);
            }
            Goal::Aggregate(aggregate) => settle(&mut aggregate.body, variables, values)?,
            _ => {}
        }
    }
    Ok(())
}
