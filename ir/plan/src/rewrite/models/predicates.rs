//! What a predicate says of the values in it, in the rows for which it is true.

use std::cmp::Ordering;
use std::collections::hash_map::Entry;

use super::domain::{Domain, EXACT};
use super::facts::{Facts, Subject, unit};
use crate::*;

impl Facts {
    pub fn assume(&mut self, plan: &Plan, predicate: ExprId) {
        for conjunct in plan.conjuncts(predicate) {
            self.add(self.implied(plan, conjunct, true));
        }
    }

    fn add(&mut self, more: Self) {
        for (subject, domain) in more.0 {
            self.narrow(subject, domain);
        }
    }

    fn narrow(&mut self, subject: Subject, domain: Domain) {
        match self.0.entry(subject) {
            Entry::Occupied(mut known) => *known.get_mut() = known.get().and(&domain),
            Entry::Vacant(unknown) => drop(unknown.insert(domain)),
        }
    }

    /// What holds where `predicate` is `truth`, and so not NULL.
    fn implied(&self, plan: &Plan, predicate: ExprId, truth: bool) -> Self {
        let mut implied = Self::default();
        match plan[predicate] {
            Expr::Not(inner) => return self.implied(plan, inner, !truth),
            Expr::And(a, b) | Expr::Or(a, b) => {
                let [a, b] = [a, b].map(|side| self.implied(plan, side, truth));
                if truth == matches!(plan[predicate], Expr::And(..)) {
                    implied = a;
                    implied.add(b);
                } else {
                    implied.0.extend(a.0.iter().filter_map(|(&subject, a)| Some((subject, a.or(b.0.get(&subject)?)))));
                }
            }
            Expr::IsNull(value) => {
                implied.state(plan, value, if truth { Domain::only_null() } else { Domain::present() });
            }
            Expr::Compare(op, a, b) => {
                for (value, other, is_left) in [(a, b, true), (b, a, false)] {
                    if matches!(plan[value], Expr::Literal(_)) || op == Comparison::NotDistinct && !truth {
                        continue;
                    }
                    if let (Comparison::NotDistinct, &Expr::Literal(Literal::Bool(is))) = (op, &plan[other]) {
                        return self.implied(plan, value, is);
                    }
                    let holds = |order: Ordering| op.holds(if is_left { order } else { order.reverse() }) == truth;
                    let other = Domain { can_fail: false, ..self.domain(plan, other) };
                    let null = op == Comparison::NotDistinct && other.null;
                    implied.state(plan, value, Domain { null, ..compared(&other, plan.repr_of(value), holds) });
                }
            }
            _ => implied.state(plan, predicate, Domain::point(truth.into())),
        }
        implied
    }

    /// Records where a value lies, and where the value that it is cast from does.
    fn state(&mut self, plan: &Plan, value: ExprId, domain: Domain) {
        let domain = domain.within(plan.repr_of(value));
        if let Expr::Cast(from) = plan[value] {
            self.state(plan, from, before_cast(&domain, plan, from, value));
        }
        self.narrow(Subject::of(plan, value), domain);
    }
}

/// The values that stand to some value of `other` in an order that `holds`. NaN is the largest.
fn compared(other: &Domain, repr: Repr, holds: impl Fn(Ordering) -> bool) -> Domain {
    let [less, equal, greater] = [Ordering::Less, Ordering::Equal, Ordering::Greater].map(holds);
    if !matches!(repr, Repr::Bool | Repr::Int(_) | Repr::F32 | Repr::F64) {
        return if less || greater { Domain::present() } else { other.clone() };
    }
    // Between two large floats lie more whole numbers.
    let is_sparse = |bound: f64| !repr.is_float() && bound.abs() >= EXACT;
    let mut domain = if equal { other.clone() } else { Domain::nothing() };
    if less && other.nan {
        domain = domain.or(&Domain::between(f64::NEG_INFINITY, f64::INFINITY));
    }
    if let Some((low, high)) = other.hull() {
        if less {
            domain =
                domain.or(&Domain::between(f64::NEG_INFINITY, if is_sparse(high) { high } else { high.next_down() }));
        }
        if greater {
            let above = Domain::between(if is_sparse(low) { low } else { low.next_up() }, f64::INFINITY);
            domain = domain.or(&Domain { nan: true, ..above });
        }
    }
    domain
}

/// The values of `from` whose casts can be in `domain`.
fn before_cast(domain: &Domain, plan: &Plan, from: ExprId, cast: ExprId) -> Domain {
    let factor = unit(plan.type_of(cast)) / unit(plan.type_of(from));
    let spans = domain.spans.iter().copied();
    match (plan.repr_of(from), plan.repr_of(cast)) {
        (Repr::String, _) | (Repr::F32, Repr::F64) => domain.clone(),
        (Repr::Bool, _) | (Repr::Int(_), Repr::Int(_)) if factor == 1.0 => domain.clone(),
        (Repr::Int(_), Repr::Int(_)) if factor > 1.0 => {
            // The slack covers the rounding of the factor and of the quotient.
            let outward = |bound: f64, sign: f64| bound / factor * (1.0 + sign * bound.signum() * 8.0 * f64::EPSILON);
            domain.with_spans(spans.map(|(low, high)| (outward(low, -1.0), outward(high, 1.0))))
        }
        // What rounds to a float lies strictly between the neighbours of that.
        (_, Repr::F32) if factor == 1.0 => {
            let above = |bound: f64| if bound == f64::NEG_INFINITY { bound } else { neighbour_below(bound).next_up() };
            domain.with_spans(spans.map(|(low, high)| (above(low), -above(-high))))
        }
        (_, Repr::F64) if factor == 1.0 => {
            let spans = spans.flat_map(|(low, high)| Domain::of_wholes(low, high).spans);
            domain.with_spans(spans)
        }
        _ => Domain { null: domain.null, ..Domain::present() },
    }
}

/// The greatest `f32` that is below `number`.
fn neighbour_below(number: f64) -> f64 {
    let nearest = number as f32;
    f64::from(if f64::from(nearest) < number { nearest } else { nearest.next_down() })
}
