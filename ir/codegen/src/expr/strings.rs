//! Strings, and the codes that stand for them.

use std::sync::Arc;

use arrow::array::{Array, StringViewArray};
use itertools::Itertools;
use tenrel_kernels::Pinned;
use tenrel_kernels::text::{self, INLINE_BYTES, Text};
use tenrel_loops::{Scalar, Value};
use tenrel_plan::{Builtin, Comparison, Expr, ExprId, LibraryId, Literal, Pattern};

use crate::datum::Datum;
use crate::emitter::Emitter;
use crate::input::load_string;
use crate::row::Row;

impl Emitter<'_> {
    pub fn string(&self, text: &Arc<str>) -> Datum {
        let Text { head, tail } = Text::new(text.as_bytes());
        let tail = match text.len() {
            0..=INLINE_BYTES => self.int(Scalar::I64, tail.into()),
            _ => self.bitcast(self.pin(Pinned::new(Arc::new(text.clone()), |text| text.as_bytes())), Scalar::I64),
        };
        Datum { value: self.int(Scalar::I64, head.into()), tail: Some(tail), valid: self.bool(true) }
    }

    pub fn decode(&self, code: Datum, dictionary: &StringViewArray) -> Datum {
        let position = self.convert_unsigned(self.zero_if_null(code).value, Scalar::I64);
        load_string(self, Pinned::strings(dictionary).map(|part| self.pin(part)), position, code.valid)
    }

    pub fn is_long(&self, head: Value) -> Value {
        self.gt(self.and(head, u32::MAX), INLINE_BYTES)
    }

    /// The two words decide, unless both strings are long and start alike.
    pub(super) fn strings_equal(&self, a: Datum, b: Datum) -> Value {
        let ([head, tail], [other_head, other_tail]) = (a.words(), b.words());
        let same_head = self.eq(head, other_head);
        let undecided = self.and(same_head, self.and(self.is_long(head), self.is_long(other_head)));
        self.replace_if(undecided, self.and(same_head, self.eq(tail, other_tail)), || {
            self.eq(self.kernel(text::COMPARE, &[head, tail, other_head, other_tail]), 0)
        })
    }

    /// Whether `code` is one of those that `passes`.
    fn is_among(&self, code: Value, passes: Vec<bool>) -> Value {
        let codes_where = |wanted| passes.iter().positions(move |&passes| passes == wanted);
        if let Ok(only) = codes_where(true).at_most_one() {
            return only.map_or(self.bool(false), |only| self.eq(code, only));
        }
        if let Ok(only) = codes_where(false).at_most_one() {
            return only.map_or(self.bool(true), |only| self.ne(code, only));
        }
        if passes.len() <= 32 {
            let bits = self.int(Scalar::I32, codes_where(true).map(|code| 1 << code).sum());
            return self.ne(self.and(self.ushr(bits, self.and(code, 31)), 1), 0);
        }
        let position = self.convert_unsigned(self.select(self.ult(code, passes.len()), code, 0), Scalar::I64);
        self.gather(Scalar::Bool, self.pin(Pinned::new(Arc::new(passes), |passes| &passes[..])), position)
    }
}

impl Row<'_> {
    /// A comparison or `LIKE` of a coded string and a literal, decided now for each entry of the dictionary.
    pub(super) fn test_dictionary(&mut self, test: ExprId, coded: ExprId, literal: &str, active: Value) -> Datum {
        let e = self.e;
        let entries = self.facts(coded).dictionary.iter().flatten().map(|entry| entry.unwrap_or(""));
        let code = self.eval_where(coded, active);
        let Expr::Compare(op, left, _) = e.cx.flow().plan[test] else {
            let pattern = Pattern::new(literal);
            return Datum::new(
                e.is_among(code.value, entries.map(|entry| pattern.matches(entry)).collect()),
                code.valid,
            );
        };
        let holds = |entry: &str| op.holds(if left == coded { entry.cmp(literal) } else { literal.cmp(entry) });
        let result = Datum::new(e.is_among(code.value, entries.map(holds).collect()), code.valid);
        if op == Comparison::NotDistinct { Datum::new(e.is_true(result), e.bool(true)) } else { result }
    }

    /// The position of a coded string among categories, from a table that is made now.
    pub(super) fn category(&mut self, function: LibraryId, coded: ExprId, active: Value) -> Datum {
        let e = self.e;
        let (categories, entries) = (e.cx.flow().plan[function].as_categories(), self.facts(coded).dictionary.as_ref());
        let positions =
            categories.zip(entries).and_then(|(categories, entries)| categories.of_dictionary(entries).ok());
        let positions = positions.expect("the flow has looked up each entry");
        let (code, of_null) = (self.eval_where(coded, active), positions.len() - 1);
        let valid = if positions.is_valid(of_null) { e.bool(true) } else { code.valid };
        let is_entry = e.and(code.valid, e.ult(code.value, of_null));
        let entry = e.select(is_entry, code.value, of_null);
        let offset = e.shl(e.convert_unsigned(entry, Scalar::I64), 3);
        let table = e.pin(Pinned::new(Arc::new(positions), |positions| &positions.values()[..]));
        Datum::new(e.gather(Scalar::F64, table, offset), valid)
    }

    pub(super) fn string_function(&mut self, builtin: Builtin, operands: &[ExprId], active: Value) -> Datum {
        let (e, plan) = (self.e, &self.e.cx.flow().plan);
        let string = self.decoded_where(operands[0], active);
        let [head, tail] = string.words();
        let literal = |at: usize| operands.get(at).map(|&operand| &plan[operand]);
        match (builtin, literal(1)) {
            (Builtin::Like, Some(Expr::Literal(Literal::String(pattern)))) => {
                let pattern = e.pin(Pinned::new(Arc::new(Pattern::new(pattern)), |pattern| pattern));
                Datum::new(e.ne(e.kernel(text::LIKE, &[pattern, head, tail]), 0), string.valid)
            }
            (Builtin::Substring, Some(&Expr::Literal(Literal::Int(start)))) => {
                // Positions before the first count toward the length, as in PostgreSQL.
                let skip = (start - 1).max(0);
                let count = match literal(2) {
                    Some(&Expr::Literal(Literal::Int(count))) => (start - 1 + count - skip).max(0),
                    _ => u32::MAX.into(),
                };
                let slot = e.stack_slot(8);
                let value =
                    e.kernel(text::SUBSTRING, &[head, tail, e.int(Scalar::I64, skip), e.int(Scalar::I64, count), slot]);
                Datum { value, tail: Some(e.load(Scalar::I64, slot)), valid: string.valid }
            }
            (Builtin::Length, None) => {
                Datum::new(e.convert(e.kernel(text::LENGTH, &[head, tail]), Scalar::I32), string.valid)
            }
            _ => unreachable!("the plan has checked the operands of {builtin:?}"),
        }
    }
}
