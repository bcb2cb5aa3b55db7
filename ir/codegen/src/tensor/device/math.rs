//! The functions that a CPU has the C library for, in double precision. A GPU's own come with its toolkit.

use std::f64::consts::{FRAC_2_PI, FRAC_2_SQRT_PI, FRAC_PI_2};

use tenrel_kernels::numeric::Function;
use tenrel_loops::{Scalar, Unary, Value};
use tenrel_plan::ErrorKind;

use crate::emitter::Emitter;
use crate::tensor::math::factorial;

/// What is left of a quarter turn after its nearest `f64`.
const FRAC_PI_2_LOW: f64 = 6.123_233_995_736_766e-17;
/// Past this, two such parts no longer tell where in its turn an angle is.
const LARGEST_ANGLE: f64 = 1e14;
/// From here on `erf` rounds to 1, and up to here its series needs so many terms.
const ERF_REACH: (f64, usize) = (6.0, 110);

impl Emitter<'_> {
    pub(in crate::tensor) fn device_math(&self, function: Function, a: Value, b: Value) -> Value {
        match function {
            Function::Sin => self.sine(a, 0),
            Function::Cos => self.sine(a, 1),
            Function::Erf => self.erf_by_series(a),
            Function::Power => self.power_by_logarithm(a, b),
            Function::Remainder => self.remainder(a, b),
        }
    }

    fn double(&self, number: f64) -> Value {
        self.float(Scalar::F64, number)
    }

    /// Of `x` and so many quarter turns.
    fn sine(&self, x: Value, quarters: usize) -> Value {
        let size = self.unary(Unary::Abs, x);
        let message = || format!("a GPU takes sin and cos of angles up to {LARGEST_ANGLE:e}");
        self.fail_if(self.and(self.gt(size, LARGEST_ANGLE), self.lt(size, f64::INFINITY)), ErrorKind::Limit, message);
        let turns = self.unary(Unary::RoundHalfEven, self.mul(x, FRAC_2_PI));
        let rest = self.mul_add(turns, -FRAC_PI_2_LOW, self.mul_add(turns, -FRAC_PI_2, x));
        let turns = self.convert(self.select(self.le(size, LARGEST_ANGLE), turns, 0.0), Scalar::I64);
        let has = |bit: usize| self.ne(self.and(self.add(turns, quarters), bit), 0);
        let [cosine, sine] = [0, 1]
            .map(|odd| self.series(self.mul(rest, rest), 10, |n| (-1f64).powi(n as i32) / factorial(2 * n + odd)));
        let value = self.select(has(1), cosine, self.mul(rest, sine));
        self.select(has(2), self.unary(Unary::Negate, value), value)
    }

    /// All terms of this series have one sign, so nothing cancels.
    fn erf_by_series(&self, x: Value) -> Value {
        let x = self.clamp(x, ERF_REACH.0);
        let (square, [term, sum]) = (self.mul(x, x), [x, x].map(|first| self.var(first)));
        self.times(ERF_REACH.1, |n| {
            self.update(term, |term| self.div(self.mul(term, square), self.add(self.convert(n, Scalar::F64), 1.5)));
            self.update(sum, |sum| self.add(sum, self.get(term)));
        });
        let bell = self.mul(self.exp(self.unary(Unary::Negate, square)), FRAC_2_SQRT_PI);
        self.clamp(self.mul(self.get(sum), bell), 1.0)
    }

    fn power_by_logarithm(&self, base: Value, exponent: Value) -> Value {
        let (size, is_whole) = (self.unary(Unary::Abs, base), |x| self.eq(self.unary(Unary::Floor, x), x));
        let is_one = self.or(self.eq(size, 1.0), self.eq(exponent, 0.0));
        let power = self.select(is_one, self.double(1.0), self.exp(self.mul(exponent, self.log(size))));
        let is_odd = self.and_not(is_whole(exponent), is_whole(self.mul(exponent, 0.5)));
        let has_no_root = self.and_not(self.and(self.lt(base, 0.0), self.lt(size, f64::INFINITY)), is_whole(exponent));
        self.select(has_no_root, self.double(f64::NAN), self.select(is_odd, self.with_sign_of(power, base), power))
    }

    /// Long division, in which every subtraction is exact.
    fn remainder(&self, a: Value, b: Value) -> Value {
        let [size, divisor] = [a, b].map(|operand| self.unary(Unary::Abs, operand));
        let is_defined = self.and(self.lt(size, f64::INFINITY), self.gt(divisor, 0.0));
        self.replace_if(is_defined, self.double(f64::NAN), || {
            let [rest, multiple] = [size, divisor].map(|start| self.var(start));
            self.repeat(|doubling| {
                let twice = self.mul(self.get(multiple), 2.0);
                self.if_then(self.gt(twice, size), || self.break_loop(doubling));
                self.set(multiple, twice);
            });
            self.repeat(|halving| {
                let (left, part) = (self.get(rest), self.get(multiple));
                self.if_then(self.lt(left, divisor), || self.break_loop(halving));
                self.set(rest, self.select(self.ge(left, part), self.sub(left, part), left));
                self.set(multiple, self.mul(part, 0.5));
            });
            self.with_sign_of(self.get(rest), a)
        })
    }
}
