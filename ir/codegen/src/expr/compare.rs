//! SQL's order, in which NaN equals itself and is larger than every number.

use tenrel_kernels::text;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::Comparison;

use crate::datum::Datum;
use crate::emitter::Emitter;

impl Emitter<'_> {
    pub fn comparison(&self, op: Comparison, a: Datum, b: Datum) -> Datum {
        let value = match op {
            Comparison::Equal => self.equal(a, b),
            Comparison::NotEqual => self.not(self.equal(a, b)),
            Comparison::Less => self.less(a, b),
            Comparison::LessOrEqual => self.not(self.less(b, a)),
            Comparison::Greater => self.less(b, a),
            Comparison::GreaterOrEqual => self.not(self.less(a, b)),
            Comparison::NotDistinct => return Datum::new(self.not_distinct(a, b), self.bool(true)),
        };
        Datum::new(value, self.and(a.valid, b.valid))
    }

    pub fn not_distinct(&self, a: Datum, b: Datum) -> Value {
        self.select(self.and(a.valid, b.valid), self.equal(a, b), self.not(self.or(a.valid, b.valid)))
    }

    /// Whole numbers may be held at different widths.
    fn same_width(&self, a: Datum, b: Datum) -> [Value; 2] {
        let scalar = self.scalar_of(a.value).max(self.scalar_of(b.value));
        [a, b].map(|datum| self.convert(datum.value, scalar))
    }

    fn equal(&self, a: Datum, b: Datum) -> Value {
        if a.tail.is_some() {
            return self.strings_equal(a, b);
        }
        let [a, b] = self.same_width(a, b);
        let both_nan =
            if self.scalar_of(a).is_float() { self.and(self.is_nan(a), self.is_nan(b)) } else { self.bool(false) };
        self.or(self.eq(a, b), both_nan)
    }

    /// Ignores validity.
    pub fn less(&self, a: Datum, b: Datum) -> Value {
        if a.tail.is_some() {
            return self.lt(self.kernel(text::COMPARE, &[a.words(), b.words()].concat()), 0);
        }
        let [a, b] = self.same_width(a, b);
        match self.scalar_of(a) {
            Scalar::Bool => self.and_not(b, a),
            Scalar::F32 | Scalar::F64 => self.or(self.lt(a, b), self.and_not(self.is_nan(b), self.is_nan(a))),
            _ => self.lt(a, b),
        }
    }
}
