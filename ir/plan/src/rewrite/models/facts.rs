//! What is known of the rows that leave an operator: from the bounds of sources, and the predicates on the way.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, StringViewArray};
use arrow::datatypes::{DataType, Float64Type};
use itertools::Itertools;

use super::domain::{Domain, EXACT, MOST_LISTED};
use super::step::{Step, round};
use crate::tensor::{Binary, Categories, Element, Unknown};
use crate::*;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Column(ColumnId),
    Expr(ExprId),
}

impl Subject {
    pub fn of(plan: &Plan, expr: ExprId) -> Self {
        if let Expr::Column(column) = plan[expr] { Self::Column(column) } else { Self::Expr(expr) }
    }
}

#[derive(Clone, Default)]
pub(super) struct Facts(pub HashMap<Subject, Domain>);

pub(super) fn float_element(repr: Repr) -> Option<Element> {
    match repr {
        Repr::F32 => Some(Element::F32),
        Repr::F64 => Some(Element::F64),
        _ => None,
    }
}

pub(super) fn binary_of(op: Arithmetic) -> Binary {
    match op {
        Arithmetic::Add => Binary::Add,
        Arithmetic::Subtract => Binary::Subtract,
        Arithmetic::Multiply => Binary::Multiply,
        Arithmetic::Divide => Binary::Divide,
        Arithmetic::Remainder => Binary::Remainder,
    }
}

/// What the unscaled value of a type is divided by.
pub(super) fn unit(data_type: &DataType) -> f64 {
    10f64.powi(Repr::scale(data_type).unwrap_or(0) as i32)
}

/// Shows `visit` each expression of each operator, with what holds for the rows on which its value matters.
pub(super) fn walk(plan: &Plan, mut visit: impl FnMut(ExprId, &Facts)) -> Result<()> {
    let mut known: HashMap<RelId, Facts> = HashMap::new();
    for id in plan.operators()? {
        let inputs = plan[id].inputs().into_iter().filter_map(|input| known.remove(&input));
        let mut facts = inputs.reduce(Facts::beside).unwrap_or_default();
        if let Rel::Filter { predicate, .. } = plan[id] {
            for conjunct in plan.conjuncts(predicate) {
                visit(conjunct, &facts);
                facts.assume(plan, conjunct);
            }
        } else {
            plan[id].exprs().into_iter().for_each(|expr| visit(expr, &facts));
            facts = facts.after(plan, &plan[id]);
        }
        known.insert(id, facts);
    }
    Ok(())
}

fn of_source(column: &SourceColumn) -> Domain {
    let repr = Repr::of(&column.data_type);
    let domain = match (&column.encoding, column.range, column.bounds) {
        (Encoding::Dictionary { values, .. }, ..) if values.len() <= MOST_LISTED => {
            Domain::of_texts(values.iter().flatten())
        }
        (_, Some(range), _) => Domain::of_wholes(range.min as f64, range.max as f64),
        (.., Some(Bounds { min, max, has_nan, .. })) if repr.is_float() => {
            Domain { nan: has_nan, ..Domain::between(min, max) }
        }
        (.., Some(Bounds { min, max, .. })) => Domain::of_wholes(min, max),
        _ => Domain::present(),
    };
    Domain { null: column.nullable && column.bounds.is_none_or(|bounds| bounds.has_null), ..domain }
}

impl Facts {
    /// Of two inputs, which have no column in common.
    fn beside(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    fn column(&self, column: ColumnId) -> Domain {
        self.0.get(&Subject::Column(column)).cloned().unwrap_or_else(Domain::any)
    }

    /// Of some columns alone, which a join may fill with NULLs.
    fn only(&self, columns: Vec<ColumnId>, padded: bool) -> Self {
        let fact = |column| {
            let domain = self.column(column);
            (Subject::Column(column), Domain { null: domain.null || padded, ..domain })
        };
        Self(columns.into_iter().map(fact).collect())
    }

    /// From the facts of an operator's inputs to its own.
    fn after(mut self, plan: &Plan, rel: &Rel) -> Self {
        let fact = |column, domain| (Subject::Column(column), Domain { can_fail: false, ..domain });
        match rel {
            Rel::Scan { source, columns } => {
                self.0.extend(columns.iter().zip(&plan[*source].columns).map(|(&id, own)| fact(id, of_source(own))));
            }
            Rel::Map { columns, .. } => {
                let added = columns.iter().map(|&(column, expr)| fact(column, self.domain(plan, expr))).collect_vec();
                self.0.extend(added);
            }
            Rel::Aggregate { keys, .. } => {
                self.0 = keys.iter().map(|&(column, expr)| fact(column, self.domain(plan, expr))).collect();
            }
            Rel::Union { inputs, columns } => {
                let any_of =
                    |at: usize| inputs.iter().fold(Domain::nothing(), |all, own| all.or(&self.column(own.1[at])));
                self.0 = columns.iter().enumerate().map(|(at, &column)| fact(column, any_of(at))).collect();
            }
            &Rel::Join { kind: JoinKind::Inner | JoinKind::Semi, condition, .. } => self.assume(plan, condition),
            &Rel::Join { kind, left, right, condition, .. } => {
                let kept = self.only(plan.columns_of(left), kind == JoinKind::Full);
                if kind == JoinKind::Left {
                    self.assume(plan, condition);
                }
                return kept.beside(self.only(plan.columns_of(right), true));
            }
            Rel::Filter { .. } | Rel::Sort { .. } | Rel::Limit { .. } | Rel::Access { .. } => {}
        }
        self
    }

    pub fn domain(&self, plan: &Plan, expr: ExprId) -> Domain {
        self.remembered(plan, expr, &mut HashMap::new())
    }

    fn remembered(&self, plan: &Plan, expr: ExprId, done: &mut HashMap<ExprId, Domain>) -> Domain {
        if let Some(domain) = done.get(&expr) {
            return domain.clone();
        }
        let mut of = |operand| self.remembered(plan, operand, done);
        let domain = derive(plan, expr, &mut of).unwrap_or_else(|| {
            let can_fail = plan.may_fail_itself(expr) || plan.operands(expr).into_iter().any(|part| of(part).can_fail);
            Domain { can_fail, ..Domain::any() }
        });
        let domain = self.0.get(&Subject::of(plan, expr)).map_or(domain.clone(), |stated| domain.and(stated));
        done.entry(expr).or_insert(domain.within(plan.repr_of(expr))).clone()
    }
}

/// What follows from the operands of an expression, if anything does.
fn derive(plan: &Plan, expr: ExprId, of: &mut dyn FnMut(ExprId) -> Domain) -> Option<Domain> {
    let (repr, data_type) = (plan.repr_of(expr), plan.type_of(expr));
    match plan[expr] {
        Expr::Literal(Literal::Null) => Some(Domain::only_null()),
        Expr::Literal(Literal::Bool(value)) => Some(Domain::point(value.into())),
        Expr::Literal(Literal::Int(value)) => Some(Domain::of_wholes(value as f64, value as f64)),
        Expr::Literal(Literal::Float(bits)) => Some(Domain::point(round(float_element(repr)?, f64::from_bits(bits)))),
        Expr::Literal(Literal::String(ref text)) => Some(Domain::of_texts([&**text])),
        Expr::Cast(from) if repr == Repr::String || plan.plain_column(expr).is_some() => Some(of(from)),
        Expr::Cast(from) if *data_type == DataType::Int64 && plan.repr_of(from).is_float() => {
            Some(of(from)).filter(|from| !from.nan && from.magnitude() < EXACT).map(|from| from.map(f64::trunc))
        }
        Expr::Cast(from) => {
            let (element, unit) = (float_element(repr)?, unit(plan.type_of(from)));
            Some(of(from).map(|x| round(element, x / unit)))
        }
        Expr::Arithmetic(op, a, b) => {
            let (a, b) = (of(a), of(b));
            let result = match repr {
                Repr::Int(range) if data_type.is_integer() => whole_arithmetic(op, &a, &b, range)?,
                _ => {
                    let (x, constant) =
                        b.constant().map(|c| (&a, (c, false))).or(a.constant().map(|c| (&b, (c, true))))?;
                    let step = Step::of(binary_of(op), constant.0, constant.1, float_element(repr)?)?;
                    x.map(|x| step.apply(x))
                }
            };
            Some(Domain { null: a.null || b.null, can_fail: a.can_fail || b.can_fail, ..result })
        }
        Expr::Case { ref branches, otherwise } => {
            let any = branches.iter().fold(of(otherwise), |any, branch| any.or(&of(branch.1)));
            Some(Domain { can_fail: any.can_fail || branches.iter().any(|branch| of(branch.0).can_fail), ..any })
        }
        Expr::Library(function, ref operands) => Some(positions(plan[function].as_categories()?, &of(operands[0]))),
        _ => None,
    }
}

/// `None` if the result may overflow.
fn whole_arithmetic(op: Arithmetic, a: &Domain, b: &Domain, range: Range) -> Option<Domain> {
    let exact = |domain: &Domain| {
        let (low, high) = domain.hull().filter(|_| domain.magnitude() < EXACT)?;
        Some(Range { min: low as i128, max: high as i128 })
    };
    let (a, b) = (exact(a)?, exact(b)?);
    let result = match op {
        Arithmetic::Add => a.combine(b, i128::checked_add),
        Arithmetic::Subtract => a.combine(b, i128::checked_sub),
        Arithmetic::Multiply => a.combine(b, i128::checked_mul),
        Arithmetic::Divide if b.min > 0 => a.combine(b, i128::checked_div),
        _ => None,
    };
    result
        .filter(|&result| range.contains(result))
        .map(|result| Domain::of_wholes(result.min as f64, result.max as f64))
}

/// Every value of a domain, if they are few.
fn listed(domain: &Domain, data_type: &DataType) -> Option<ArrayRef> {
    if *data_type == DataType::Utf8View {
        let texts = domain.texts.as_ref()?.iter().map(|text| Some(&**text));
        return Some(Arc::new(texts.chain(domain.null.then_some(None)).collect::<StringViewArray>()));
    }
    let numbers: Vec<_> =
        domain.spans.iter().map(|&(low, high)| (low == high).then_some(low)).collect::<Option<_>>()?;
    let numbers = numbers.into_iter().chain(domain.nan.then_some(f64::NAN)).map(Some);
    Some(Arc::new(numbers.chain(domain.null.then_some(None)).collect::<Float64Array>()))
}

/// The positions of the values of a domain among `categories`.
fn positions(categories: &Categories, values: &Domain) -> Domain {
    let look_up = |values: &Domain| {
        let values = listed(values, &categories.data_type())?;
        let positions = categories.call(std::slice::from_ref(&values), values.len()).ok()?;
        let each = positions.as_primitive::<Float64Type>().iter();
        Some(each.fold(Domain::nothing(), |all, position| all.or(&position.map_or(Domain::only_null(), Domain::point))))
    };
    let positions = look_up(values).unwrap_or_else(|| {
        let unknown = match categories.unknown() {
            Unknown::Position(position) => Domain::point(position),
            Unknown::Error => Domain { can_fail: true, ..Domain::nothing() },
        };
        let missing = look_up(&Domain { nan: values.nan, null: values.null, ..Domain::nothing() });
        let missing = missing.unwrap_or(Domain { can_fail: true, ..Domain::any() });
        Domain::between(0.0, u32::MAX.into()).or(&unknown).or(&missing)
    });
    Domain { can_fail: positions.can_fail || values.can_fail, ..positions }
}
