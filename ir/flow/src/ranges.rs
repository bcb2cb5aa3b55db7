//! Interval arithmetic on whole numbers. It picks the narrowest width for an operation, and proves checks away.

use tenrel_plan::{Arithmetic, DatePart, Plan, Range, Repr};

use arrow::datatypes::DataType;
use tenrel_plan::ExprId;

pub(crate) const WIDEST: Range = Range::signed(128);

/// The range of a result before any check, or `None` if it may pass 128 bits.
#[derive(Clone, Copy, Debug)]
pub struct Exact(pub Option<Range>);

impl Exact {
    pub fn fits(self, bounds: Range) -> bool {
        self.0.is_some_and(|range| bounds.contains(range))
    }

    /// The range of the results that pass a check against `bounds`.
    pub fn within(self, bounds: Range) -> Range {
        self.0.map_or(bounds, |range| range.clamp(bounds))
    }

    pub fn of(op: Arithmetic, a: Range, b: Range) -> Self {
        // A quotient or remainder is no larger than the dividend, but the smallest number has no opposite.
        let toward_zero =
            |magnitude: i128, signs: bool| Range { min: if signs { -magnitude } else { 0 }, max: magnitude };
        Self(match op {
            Arithmetic::Add => a.combine(b, i128::checked_add),
            Arithmetic::Subtract => a.combine(b, i128::checked_sub),
            Arithmetic::Multiply => a.combine(b, i128::checked_mul),
            Arithmetic::Divide if b.min > 0 || b.max < 0 => a.combine(b, i128::checked_div),
            Arithmetic::Divide => (a.min > i128::MIN).then(|| toward_zero(a.magnitude(), a.min < 0 || b.min < 0)),
            Arithmetic::Remainder => Some(toward_zero(a.magnitude().min((b.magnitude() - 1).max(0)), a.min < 0)),
        })
    }
}

/// A change of scale by a power of ten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rescale {
    Multiply(i128),
    Truncate(i128),
    RoundHalfAway(i128),
}

impl Rescale {
    /// What a cast between whole-number types does. A boolean has no scale, as an integer has none.
    pub fn of_cast(from: &DataType, to: &DataType) -> Self {
        let [from_scale, to_scale] = [from, to].map(|data_type| Repr::scale(data_type).unwrap_or(0));
        let factor = 10i128.pow(from_scale.abs_diff(to_scale));
        match (to_scale >= from_scale, to.is_integer()) {
            (true, _) => Self::Multiply(factor),
            (false, true) => Self::Truncate(factor),
            (false, false) => Self::RoundHalfAway(factor),
        }
    }

    /// The factors that bring the operands of decimal arithmetic to the scales that it needs.
    pub fn of_operands(plan: &Plan, op: Arithmetic, a: ExprId, b: ExprId, result: ExprId) -> [i128; 2] {
        let [a, b, result] = [a, b, result].map(|expr| Repr::scale(plan.type_of(expr)).unwrap_or(0));
        let digits = match op {
            Arithmetic::Add | Arithmetic::Subtract | Arithmetic::Remainder => [result - a, result - b],
            Arithmetic::Multiply => [0, 0],
            Arithmetic::Divide => [result + b - a, 0],
        };
        digits.map(|digits| 10i128.pow(digits))
    }

    pub fn apply(self, range: Range) -> Exact {
        match self {
            Self::Multiply(factor) => Exact::of(Arithmetic::Multiply, range, Range::point(factor)),
            Self::Truncate(factor) => Exact::of(Arithmetic::Divide, range, Range::point(factor)),
            Self::RoundHalfAway(factor) => {
                let round = |value: i128| value / factor + (value % factor) / (factor / 2);
                Exact(Some(Range { min: round(range.min), max: round(range.max) }))
            }
        }
    }
}

pub(crate) fn absolute(range: Range) -> Exact {
    Exact((range.min > i128::MIN).then(|| Range { min: 0, max: range.magnitude() }))
}

pub(crate) fn date_part(part: DatePart, days: Range) -> Range {
    // Four centuries have 146,097 days, and no new year is as much as a year off that mean.
    let year = |days: i128| 1970 + (days * 400).div_euclid(146_097);
    match part {
        DatePart::Year => Range { min: year(days.min) - 1, max: year(days.max) + 1 },
        DatePart::Quarter => Range { min: 1, max: 4 },
        DatePart::Month => Range { min: 1, max: 12 },
        DatePart::Day => Range { min: 1, max: 31 },
    }
}
