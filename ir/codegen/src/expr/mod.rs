//! Scalar expressions, for one row or a vector of them.
//!
//! Nothing here branches on the data except to fail or to call a kernel. Both sides of a `CASE` are computed, and
//! what keeps the side not taken from raising an error is `active`: the lanes on which a value is needed.

mod compare;
mod dates;
mod numbers;
mod strings;
mod whole;

use tenrel_flow::Form;
use tenrel_loops::{Unary, Value};
use tenrel_plan::{Builtin, Expr, ExprId, Literal};

pub(crate) use self::whole::{Checks, Whole};
use crate::datum::{Datum, scalar_of};
use crate::row::Row;

impl Row<'_> {
    pub fn eval(&mut self, expr: ExprId) -> Datum {
        self.eval_where(expr, self.mask)
    }

    /// As [`Self::eval`], with a string in place of a code.
    pub fn eval_decoded(&mut self, expr: ExprId) -> Datum {
        self.decoded_where(expr, self.mask)
    }

    fn decoded_where(&mut self, expr: ExprId, active: Value) -> Datum {
        let datum = self.eval_where(expr, active);
        self.facts(expr).dictionary.as_ref().map_or(datum, |dictionary| self.e.decode(datum, dictionary))
    }

    fn eval_where(&mut self, expr: ExprId, active: Value) -> Datum {
        let facts = self.facts(expr);
        let key = (expr, facts.can_fail.then_some(active));
        if let Some(&known) = self.computed.get(&key) {
            return known;
        }
        let mut datum = self.compute(expr, active);
        if !facts.nullable {
            datum.valid = self.e.bool(true);
        }
        self.computed.insert(key, datum);
        datum
    }

    fn compute(&mut self, expr: ExprId, active: Value) -> Datum {
        let (e, flow) = (self.e, self.e.cx.flow());
        if let Some((coded, literal)) = flow.facts.dictionary_test(&flow.plan, expr) {
            return self.test_dictionary(expr, coded, literal, active);
        }
        match &flow.plan[expr] {
            Expr::Column(column) => self.column(*column),
            Expr::Literal(literal) => self.literal(literal, self.facts(expr).form),
            &Expr::Arithmetic(op, a, b) => self.arithmetic(expr, op, [a, b], active),
            &Expr::Compare(op, a, b) => {
                let (a, b) = (self.decoded_where(a, active), self.decoded_where(b, active));
                e.comparison(op, a, b)
            }
            &Expr::And(a, b) => self.short_circuit(false, a, b, active),
            &Expr::Or(a, b) => self.short_circuit(true, a, b, active),
            &Expr::Not(a) => self.eval_where(a, active).map(|value| e.not(value)),
            &Expr::IsNull(a) => Datum::new(e.not(self.eval_where(a, active).valid), e.bool(true)),
            Expr::Case { branches, otherwise } => self.case(branches, *otherwise, self.facts(expr).form, active),
            &Expr::Cast(from) => self.cast(expr, from, active),
            Expr::Builtin(builtin @ (Builtin::Negate | Builtin::Abs), operands) => {
                self.sign(expr, *builtin, operands[0], active)
            }
            Expr::Builtin(Builtin::Sqrt, operands) => {
                self.eval_where(operands[0], active).map(|x| e.unary(Unary::Sqrt, x))
            }
            Expr::Builtin(Builtin::DatePart(part), operands) => {
                let range = self.facts(operands[0]).range;
                self.eval_where(operands[0], active).map(|days| e.date_part(*part, days, range))
            }
            Expr::Builtin(Builtin::Category(function), operands) => self.category(*function, operands[0], active),
            Expr::Builtin(Builtin::Wrapping(op), operands) => self.wrapping(expr, *op, operands, active),
            Expr::Builtin(builtin, operands) => self.string_function(*builtin, operands, active),
            Expr::Library(..) | Expr::Item(..) | Expr::Tensor { .. } => {
                unreachable!("a flow has no call in an expression")
            }
        }
    }

    fn literal(&self, literal: &Literal, form: Form) -> Datum {
        let e = self.e;
        let value = match literal {
            Literal::Null => return e.null(form),
            Literal::String(text) => return e.string(text),
            Literal::Bool(value) => e.bool(*value),
            Literal::Int(value) => e.int(scalar_of(form), *value),
            Literal::Float(bits) => e.float(scalar_of(form), f64::from_bits(*bits)),
        };
        Datum::new(value, e.bool(true))
    }

    /// `AND`, which false decides, or `OR`, which true does.
    fn short_circuit(&mut self, decisive: bool, a: ExprId, b: ExprId, active: Value) -> Datum {
        let e = self.e;
        let decides = |datum: Datum| e.and(datum.valid, e.xor(datum.value, e.bool(!decisive)));
        let a = self.eval_where(a, active);
        let a_decides = decides(a);
        let b = self.eval_where(b, e.and_not(active, a_decides));
        let decided = e.or(a_decides, decides(b));
        Datum::new(e.xor(decided, e.bool(!decisive)), e.or(decided, e.and(a.valid, b.valid)))
    }

    fn case(&mut self, branches: &[(ExprId, ExprId)], otherwise: ExprId, form: Form, mut undecided: Value) -> Datum {
        let e = self.e;
        let value =
            |row: &mut Self, expr, active| row.decoded_where(expr, active).map(|word| e.convert(word, scalar_of(form)));
        let mut choices = vec![];
        for &(when, then) in branches {
            let holds = e.is_true(self.eval_where(when, undecided));
            choices.push((holds, value(self, then, e.and(undecided, holds))));
            undecided = e.and_not(undecided, holds);
        }
        choices.into_iter().rfold(value(self, otherwise, undecided), |rest, (holds, then)| e.choose(holds, then, rest))
    }
}
