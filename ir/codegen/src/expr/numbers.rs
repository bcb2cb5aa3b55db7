//! Arithmetic and casts on SQL's numbers.

use tenrel_flow::{Form, Rescale};
use tenrel_kernels::numeric::Function;
use tenrel_loops::{Scalar, Unary, Value};
use tenrel_plan::{Arithmetic, Builtin, ExprId, Range, Repr, Wrapping, sql_type};

use super::whole::{Checks, WIDEST, Whole};
use crate::datum::{Datum, scalar_of};
use crate::row::Row;

impl Row<'_> {
    fn whole(&self, expr: ExprId, datum: Datum) -> Whole {
        let facts = self.facts(expr);
        let value = if facts.form == Form::Bool { self.e.convert(datum.value, Scalar::I32) } else { datum.value };
        Whole { value, range: facts.range }
    }

    /// Computes a whole number that must fit the type of `expr`, which `compute` is given the bounds of.
    fn checked(
        &self,
        expr: ExprId,
        valid: Value,
        active: Value,
        compute: impl FnOnce(&Checks, Range) -> Value,
    ) -> Datum {
        let (e, plan) = (self.e, &self.e.cx.flow().plan);
        let bounds = if let Repr::Int(bounds) = plan.repr_of(expr) { bounds } else { WIDEST };
        let subject =
            || format!("{}: the result does not fit {}", plan.source_text(expr), sql_type(plan.type_of(expr)));
        let value = compute(&Checks { e, active: e.and(active, valid), subject: &subject }, bounds);
        Datum::new(e.convert(value, scalar_of(self.facts(expr).form)), valid)
    }

    pub(super) fn arithmetic(&mut self, expr: ExprId, op: Arithmetic, [a, b]: [ExprId; 2], active: Value) -> Datum {
        let e = self.e;
        let (x, y) = (self.eval_where(a, active), self.eval_where(b, active));
        let valid = e.and(x.valid, y.valid);
        if !self.facts(expr).is_whole() {
            let value = match op {
                Arithmetic::Add => e.add(x.value, y.value),
                Arithmetic::Subtract => e.sub(x.value, y.value),
                Arithmetic::Multiply => e.mul(x.value, y.value),
                Arithmetic::Divide => e.div(x.value, y.value),
                Arithmetic::Remainder => e.library_math(Function::Remainder, x.value, y.value),
            };
            return Datum::new(value, valid);
        }
        let [left, right] = Rescale::of_operands(&e.cx.flow().plan, op, a, b, expr).map(Rescale::Multiply);
        self.checked(expr, valid, active, |checks, bounds| {
            let (x, y) =
                (checks.rescale(self.whole(a, x), left, WIDEST), checks.rescale(self.whole(b, y), right, WIDEST));
            checks.apply(op, x, y, bounds).value
        })
    }

    pub(super) fn wrapping(&mut self, expr: ExprId, op: Wrapping, operands: &[ExprId], active: Value) -> Datum {
        let (e, data_type) = (self.e, self.e.cx.flow().plan.type_of(expr));
        let (word, is_signed) = (Scalar::int(data_type.primitive_width().unwrap_or(8)), data_type.is_signed_integer());
        let [first, last] = [0, operands.len() - 1].map(|operand| self.eval_where(operands[operand], active));
        let [x, y] = [first, last].map(|operand| e.convert(operand.value, word));
        let places = || e.and(y, word.bits() - 1);
        let value = match op {
            Wrapping::Add => e.add(x, y),
            Wrapping::Subtract => e.sub(x, y),
            Wrapping::Multiply => e.mul(x, y),
            Wrapping::And => e.and(x, y),
            Wrapping::Or => e.or(x, y),
            Wrapping::Xor => e.xor(x, y),
            Wrapping::ShiftLeft => e.shl(x, places()),
            Wrapping::ShiftRight if is_signed => e.shr(x, places()),
            Wrapping::ShiftRight => e.ushr(x, places()),
            Wrapping::Convert => x,
        };
        let held = scalar_of(self.facts(expr).form);
        let value = if is_signed { e.convert(value, held) } else { e.convert_unsigned(value, held) };
        Datum::new(value, e.and(first.valid, last.valid))
    }

    pub(super) fn sign(&mut self, expr: ExprId, builtin: Builtin, operand: ExprId, active: Value) -> Datum {
        let datum = self.eval_where(operand, active);
        let negates = builtin == Builtin::Negate;
        if !self.facts(expr).is_whole() {
            return datum.map(|value| self.e.unary(if negates { Unary::Negate } else { Unary::Abs }, value));
        }
        let number = self.whole(operand, datum);
        self.checked(expr, datum.valid, active, |checks, bounds| {
            if negates { checks.negate(number, bounds).value } else { checks.abs(number, bounds) }
        })
    }

    pub(super) fn cast(&mut self, expr: ExprId, operand: ExprId, active: Value) -> Datum {
        let (e, plan) = (self.e, &self.e.cx.flow().plan);
        let datum = self.eval_where(operand, active);
        let (from, to) = (plan.type_of(operand), plan.type_of(expr));
        let unit = |data_type| 10f64.powi(Repr::scale(data_type).unwrap_or(0) as i32);
        match (Repr::of(from), Repr::of(to)) {
            (Repr::String, _) => datum,
            (Repr::F32 | Repr::F64, Repr::Int(_)) => self.checked(expr, datum.valid, active, |checks, bounds| {
                let scaled = || e.unary(Unary::RoundHalfAway, e.mul(e.convert(datum.value, Scalar::F64), unit(to)));
                checks.whole_from_float(if to.is_integer() { datum.value } else { scaled() }, bounds).value
            }),
            (_, Repr::Int(_)) => self.checked(expr, datum.valid, active, |checks, bounds| {
                checks.rescale(self.whole(operand, datum), Rescale::of_cast(from, to), bounds).value
            }),
            (_, Repr::Bool) => datum.map(|value| e.convert(value, Scalar::Bool)),
            _ => datum.map(|value| {
                let value = if from.is_decimal() { e.div(e.to_float(value, Scalar::F64), unit(from)) } else { value };
                e.to_float(value, scalar_of(self.facts(expr).form))
            }),
        }
    }
}
