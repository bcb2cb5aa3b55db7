//! Elementary functions in SIMD lanes, from range reduction and a series. Each is within a few units of the last
//! place, and gives IEEE's results for zeros, infinities and NaN.

use std::f64::consts::{FRAC_2_SQRT_PI, LN_2, LOG2_E, SQRT_2};

use tenrel_kernels::numeric::{self, Function};
use tenrel_loops::{Scalar, Unary, Value};

use crate::emitter::Emitter;

struct Format {
    int: Scalar,
    fraction_bits: u32,
    bias: i32,
    /// The terms of each series that the precision needs.
    exp_terms: usize,
    log_terms: usize,
}

const SINGLE: Format = Format { int: Scalar::I32, fraction_bits: 23, bias: 127, exp_terms: 7, log_terms: 5 };
const DOUBLE: Format = Format { int: Scalar::I64, fraction_bits: 52, bias: 1023, exp_terms: 13, log_terms: 11 };

/// The first part of ln 2 is short enough for its multiples to be exact.
const LN_2_HIGH: f64 = 0.693_359_375;
const LN_2_LOW: f64 = -2.121_944_400_546_905_8e-4;

pub(super) fn factorial(n: usize) -> f64 {
    (1..=n).map(|factor| factor as f64).product()
}

impl Emitter<'_> {
    fn format(&self, x: Value) -> &'static Format {
        if self.scalar_of(x) == Scalar::F32 { &SINGLE } else { &DOUBLE }
    }

    fn like(&self, x: Value, constant: f64) -> Value {
        self.float(self.scalar_of(x), constant)
    }

    /// The sum of `coefficient(n) * x^n` for `n` below `terms`.
    pub(super) fn series(&self, x: Value, terms: usize, coefficient: impl Fn(usize) -> f64) -> Value {
        (0..terms - 1).rfold(self.like(x, coefficient(terms - 1)), |sum, n| self.mul_add(sum, x, coefficient(n)))
    }

    /// NaN stays.
    pub(super) fn clamp(&self, x: Value, limit: f64) -> Value {
        let capped = self.select(self.gt(x, limit), self.like(x, limit), x);
        self.select(self.lt(capped, -limit), self.like(x, -limit), capped)
    }

    pub(super) fn with_sign_of(&self, magnitude: Value, x: Value) -> Value {
        let is_negative = self.lt(self.bitcast_lanes(x, self.format(x).int), 0);
        self.select(is_negative, self.unary(Unary::Negate, magnitude), magnitude)
    }

    fn power_of_two(&self, exponent: Value, like: Value) -> Value {
        let format = self.format(like);
        self.bitcast_lanes(self.shl(self.add(exponent, format.bias), format.fraction_bits), self.scalar_of(like))
    }

    /// `n` and `q` such that `exp(x) = 2^n * (1 + q)`.
    fn exp_parts(&self, x: Value) -> (Value, Value) {
        let format = self.format(x);
        // Adding this pushes the fraction out, and leaves the nearest integer in the low bits.
        let shifter = self.like(x, 1.5 * 2f64.powi(format.fraction_bits as i32));
        let shifted = self.mul_add(x, LOG2_E, shifter);
        let n = self.sub(shifted, shifter);
        let rest = self.mul_add(n, -LN_2_LOW, self.mul_add(n, -LN_2_HIGH, x));
        let exponent = self.sub(self.bitcast_lanes(shifted, format.int), self.bitcast_lanes(shifter, format.int));
        (exponent, self.mul(rest, self.series(rest, format.exp_terms, |n| 1.0 / factorial(n + 1))))
    }

    pub fn exp(&self, x: Value) -> Value {
        let format = self.format(x);
        let (n, q) = self.exp_parts(self.clamp(x, LN_2 * f64::from(format.bias + format.fraction_bits as i32 + 2)));
        // Two steps reach infinity and the subnormal numbers, which no single power of two does.
        let half = self.shr(n, 1);
        self.mul(self.mul(self.add(q, 1.0), self.power_of_two(half, x)), self.power_of_two(self.sub(n, half), x))
    }

    /// `exp(x)` where `x` is at most 0. It flushes to zero what is too small to be a normal number, since those are slow.
    pub fn exp_of_negative(&self, x: Value) -> Value {
        let (n, q) = self.exp_parts(x);
        let power = self.power_of_two(n, x);
        let vanishes = self.lt(x, LN_2 * f64::from(2 - self.format(x).bias));
        self.select(vanishes, self.like(x, 0.0), self.mul_add(q, power, power))
    }

    pub fn sigmoid(&self, x: Value) -> Value {
        self.div(self.like(x, 1.0), self.add(self.exp(self.unary(Unary::Negate, x)), 1.0))
    }

    pub fn tanh(&self, x: Value) -> Value {
        let (n, q) = self.exp_parts(self.mul(self.clamp(self.unary(Unary::Abs, x), 20.0), 2.0));
        let scale = self.power_of_two(n, x);
        let exp_minus_one = self.mul_add(scale, q, self.sub(scale, 1.0));
        self.with_sign_of(self.div(exp_minus_one, self.add(exp_minus_one, 2.0)), x)
    }

    pub fn log(&self, x: Value) -> Value {
        let Format { int, fraction_bits, bias, log_terms, .. } = *self.format(x);
        let scalar = self.scalar_of(x);
        let is_subnormal = self.lt(x, 2f64.powi(1 - bias));
        let bits = self.bitcast_lanes(self.select(is_subnormal, self.mul(x, 2f64.powi(fraction_bits as i32)), x), int);
        // x = 2^exponent * m, with m between 1/sqrt(2) and sqrt(2).
        let exponent = self.shr(self.sub(bits, self.bitcast_lanes(self.like(x, 1.0 / SQRT_2), int)), fraction_bits);
        let m = self.bitcast_lanes(self.sub(bits, self.shl(exponent, fraction_bits)), scalar);
        let n = self.convert(self.convert(exponent, Scalar::I32), scalar);
        let n = self.select(is_subnormal, self.sub(n, f64::from(fraction_bits)), n);
        let s = self.div(self.sub(m, 1.0), self.add(m, 1.0));
        let log_m = self.mul(s, self.series(self.mul(s, s), log_terms, |n| 2.0 / (2 * n + 1) as f64));
        let result = self.mul_add(n, LN_2_HIGH, self.mul_add(n, LN_2_LOW, log_m));
        let at_edge =
            self.select(self.eq(x, 0.0), self.like(x, f64::NEG_INFINITY), self.select(self.gt(x, 0.0), x, f64::NAN));
        self.select(self.and(self.gt(x, 0.0), self.lt(x, f64::INFINITY)), result, at_edge)
    }

    pub fn log1p(&self, x: Value) -> Value {
        // The ratio makes up for what adding 1 rounded away.
        let sum = self.add(x, 1.0);
        let corrected = self.mul(self.log(sum), self.div(x, self.sub(sum, 1.0)));
        self.select(self.or(self.eq(sum, 1.0), self.eq(x, f64::INFINITY)), x, corrected)
    }

    pub fn erf(&self, x: Value) -> Value {
        if self.scalar_of(x) == Scalar::F64 {
            return self.library_math(Function::Erf, x, x);
        }
        // A minimax fit of erf(x) / x by a ratio of polynomials in x^2, up to where the result rounds to 1.
        const ABOVE: [f64; 6] =
            [FRAC_2_SQRT_PI, 0.190_594_673, 5.276_942_63e-2, 3.772_590_78e-3, 2.848_446_31e-4, 2.046_022_93e-6];
        const BELOW: [f64; 6] = [1.0, 0.502_242_863, 0.114_183_106, 1.498_327_96e-2, 1.163_868e-3, 3.804_778_32e-5];
        let (size, square) = (self.unary(Unary::Abs, x), self.mul(x, x));
        let [above, below] = [ABOVE, BELOW].map(|terms| self.series(square, terms.len(), |n| terms[n]));
        let ratio = self.div(self.mul(size, above), below);
        self.with_sign_of(self.select(self.or(self.gt(size, 3.925), self.gt(ratio, 1.0)), self.like(x, 1.0), ratio), x)
    }

    pub fn power(&self, base: Value, exponent: Value) -> Value {
        match self.as_float(exponent) {
            Some(whole @ (1.0 | 2.0 | 3.0 | 4.0)) => (1..whole as usize).fold(base, |power, _| self.mul(power, base)),
            _ => self.library_math(Function::Power, base, exponent),
        }
    }

    /// Computes each lane in double precision: on a CPU, with the C library.
    pub fn library_math(&self, function: Function, a: Value, b: Value) -> Value {
        if self.cx.is_of_device {
            let [x, y] = [a, b].map(|operand| self.convert(operand, Scalar::F64));
            return self.convert(self.device_math(function, x, y), self.scalar_of(a));
        }
        let lanes = self.type_of(a).lanes.max(self.type_of(b).lanes);
        let slot = self.stack_slot(16 * lanes);
        for (half, operand) in [a, b].into_iter().enumerate() {
            self.store(self.offset(slot, 8 * lanes * half), self.splat(self.convert(operand, Scalar::F64), lanes));
        }
        self.kernel(numeric::APPLY, &[self.index(function as usize), slot, self.index(lanes)]);
        self.convert(self.load(Scalar::F64.by(lanes), slot), self.scalar_of(a))
    }
}
