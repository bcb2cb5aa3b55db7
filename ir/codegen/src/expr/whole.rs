//! Checked arithmetic on whole numbers, at the narrowest width that their ranges allow.
//!
//! A check is emitted only where the ranges cannot prove it needless.

use tenrel_flow::{Exact, Form, Rescale};
use tenrel_kernels::{Kernel, numeric};
use tenrel_loops::{Binary, Scalar, Unary, Value};
use tenrel_plan::{Arithmetic, ErrorKind, Range};

use crate::datum::scalar_of;
use crate::emitter::Emitter;

pub(crate) const WIDEST: Range = Range::signed(128);

/// The range holds on the lanes that matter. The others hold anything, and must still not trap.
#[derive(Clone, Copy)]
pub(crate) struct Whole {
    pub value: Value,
    pub range: Range,
}

pub(crate) struct Checks<'a> {
    pub e: &'a Emitter<'a>,
    /// The lanes on which an error counts.
    pub active: Value,
    /// What is being computed, to end the sentence "overflow in ...".
    pub subject: &'a dyn Fn() -> String,
}

fn width(range: Range) -> Scalar {
    scalar_of(Form::holding(range))
}

impl Checks<'_> {
    fn overflow_if(&self, condition: Value) {
        let message = || format!("overflow in {}", (self.subject)());
        self.e.fail_if(self.e.and(condition, self.active), ErrorKind::Overflow, message);
    }

    fn constant(&self, value: i128) -> Whole {
        Whole { value: self.e.int(width(Range::point(value)), value), range: Range::point(value) }
    }

    /// Fails where a number is outside `bounds`.
    pub fn confine(&self, Whole { value, range }: Whole, bounds: Range) -> Whole {
        let e = self.e;
        let narrowed = range.clamp(bounds);
        let value = e.convert(value, e.scalar_of(value).max(width(narrowed)));
        let below = if range.min < bounds.min { e.lt(value, narrowed.min) } else { e.bool(false) };
        let above = if range.max > bounds.max { e.gt(value, narrowed.max) } else { e.bool(false) };
        self.overflow_if(e.or(below, above));
        Whole { value: e.convert(value, width(narrowed)), range: narrowed }
    }

    /// `a op b`, which must lie in `bounds`.
    pub fn apply(&self, op: Arithmetic, a: Whole, b: Whole, bounds: Range) -> Whole {
        let e = self.e;
        let exact = Exact::of(op, a.range, b.range);
        let scalar = width(a.range.union(b.range).union(exact.within(bounds)));
        let machine = Range::signed(scalar.bits());
        let may_wrap = !exact.fits(machine);
        let [x, y] = [a, b].map(|operand| e.convert(operand.value, scalar));
        let plain = |op| {
            if may_wrap {
                self.overflow_if(e.overflows(op, x, y));
            }
            e.binary(op, x, y)
        };
        let value = match op {
            Arithmetic::Add => plain(Binary::Add),
            Arithmetic::Subtract => plain(Binary::Subtract),
            Arithmetic::Multiply if may_wrap && scalar == Scalar::I128 => self.multiply_wide(x, y),
            Arithmetic::Multiply => plain(Binary::Multiply),
            Arithmetic::Divide | Arithmetic::Remainder => {
                if b.range.contains(Range::point(0)) {
                    e.fail_if(e.and(e.eq(y, 0), self.active), ErrorKind::DivisionByZero, || "division by zero".into());
                }
                // The one quotient that wraps also traps. Dividing by 1 instead gives its remainder, which is 0.
                let wraps = e.and(e.eq(y, -1), e.eq(x, machine.min));
                if may_wrap && op == Arithmetic::Divide {
                    self.overflow_if(wraps);
                }
                let divisor = e.select(e.or(wraps, e.eq(y, 0)), e.int(scalar, 1), y);
                e.divide(x, divisor)[usize::from(op == Arithmetic::Remainder)]
            }
        };
        self.confine(Whole { value, range: exact.within(machine) }, bounds)
    }

    fn multiply_wide(&self, a: Value, b: Value) -> Value {
        let e = self.e;
        let is_wide = |value| e.ne(e.convert(e.convert(value, Scalar::I64), Scalar::I128), value);
        e.if_rarely(e.or(is_wide(a), is_wide(b)), || {
            self.overflow_if(e.ne(e.wide_kernel(numeric::MULTIPLY_WIDE, [a, b]).0, 0))
        });
        e.mul(a, b)
    }

    pub fn negate(&self, number: Whole, bounds: Range) -> Whole {
        self.apply(Arithmetic::Subtract, self.constant(0), number, bounds)
    }

    pub fn abs(&self, number: Whole, bounds: Range) -> Value {
        let e = self.e;
        if number.range.min >= 0 {
            return number.value;
        }
        let is_negative = e.lt(number.value, 0);
        let negative = Whole { range: Range { max: number.range.max.min(0), ..number.range }, ..number };
        let negated = Checks { active: e.and(self.active, is_negative), ..*self }.negate(negative, bounds);
        let scalar = width(number.range.union(negated.range));
        e.select(is_negative, e.convert(negated.value, scalar), e.convert(number.value, scalar))
    }

    pub fn rescale(&self, number: Whole, rescale: Rescale, bounds: Range) -> Whole {
        let e = self.e;
        match rescale {
            Rescale::Multiply(1) => self.confine(number, bounds),
            Rescale::Multiply(factor) => self.apply(Arithmetic::Multiply, number, self.constant(factor), bounds),
            Rescale::Truncate(factor) => self.apply(Arithmetic::Divide, number, self.constant(factor), bounds),
            Rescale::RoundHalfAway(factor) => {
                let scalar = width(number.range.union(Range::point(factor)));
                let [quotient, rest] = e.divide(e.convert(number.value, scalar), e.int(scalar, factor));
                let [up, down] = [e.ge(rest, factor / 2), e.le(rest, -factor / 2)].map(|step| e.convert(step, scalar));
                let range = rescale.apply(number.range).within(WIDEST);
                self.confine(Whole { value: e.sub(e.add(quotient, up), down), range }, bounds)
            }
        }
    }

    /// Truncates a float.
    pub fn whole_from_float(&self, float: Value, bounds: Range) -> Whole {
        let (e, scalar) = (self.e, width(bounds));
        let machine = Range::signed(scalar.bits());
        let whole = e.unary(Unary::Truncate, float);
        // Both limits are powers of two, which a float holds exactly.
        let fits = e.and(e.ge(whole, machine.min as f64), e.lt(whole, -(machine.min as f64)));
        self.overflow_if(e.not(fits));
        let safe = e.select(fits, whole, 0.0);
        let value = if scalar == Scalar::I128 {
            let slot = e.stack_slot(32);
            e.kernel(numeric::FLOAT_TO_WIDE, &[slot, e.bitcast(e.convert(safe, Scalar::F64), Scalar::I64)]);
            e.load(scalar, slot)
        } else {
            e.convert(safe, scalar)
        };
        self.confine(Whole { value, range: machine }, bounds)
    }
}

impl Emitter<'_> {
    /// Returns the kernel's result, and the address of the operands that it may have replaced.
    fn wide_kernel(&self, kernel: Kernel, [a, b]: [Value; 2]) -> (Value, Value) {
        let slot = self.stack_slot(32);
        self.store(slot, a);
        self.store(self.offset(slot, 16), b);
        (self.kernel(kernel, &[slot]), slot)
    }

    /// The quotient and the remainder.
    fn divide(&self, a: Value, b: Value) -> [Value; 2] {
        if self.scalar_of(a) != Scalar::I128 {
            return [self.div(a, b), self.binary(Binary::Remainder, a, b)];
        }
        let (_, slot) = self.wide_kernel(numeric::DIVIDE_WIDE, [a, b]);
        [0, 16].map(|result| self.load(Scalar::I128, self.offset(slot, result)))
    }

    pub fn to_float(&self, number: Value, to: Scalar) -> Value {
        if self.scalar_of(number) != Scalar::I128 {
            return self.convert(number, to);
        }
        self.convert(self.bitcast(self.wide_kernel(numeric::WIDE_TO_FLOAT, [number, number]).0, Scalar::F64), to)
    }
}
