//! The functions that turn a margin into a probability or a rate, to the last bit of what generated code gives.

use std::f64::consts::{LN_2, LOG2_E};

use super::step::round;
use crate::tensor::Element;

/// Each rises, but for its rounding, and is NaN only for NaN.
#[derive(Clone, Copy)]
pub(super) enum Curve {
    Sigmoid,
    Exp,
    /// The share of the first of two classes, by how much its score exceeds the other's.
    Softmax,
}

impl Curve {
    pub fn apply(self, element: Element, x: f64) -> f64 {
        let share = |part: f64, other: f64| round(element, part / round(element, part + other));
        match self {
            Self::Exp => exp(element, x),
            Self::Softmax if x < 0.0 => share(exp(element, x), 1.0),
            Self::Sigmoid | Self::Softmax => share(1.0, exp(element, -x)),
        }
    }
}

fn has_fused_multiply_add() -> bool {
    #[cfg(target_arch = "x86_64")]
    return std::is_x86_feature_detected!("fma");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

/// The steps of `exp` in the code generator. A value that a user has seen and compares with must be found again, and
/// the C library's differs in the last bit. A test holds the two together.
fn exp(element: Element, x: f64) -> f64 {
    let (fraction_bits, bias, terms) = if element == Element::F32 { (23, 127, 7) } else { (52, 1023, 13) };
    let round = |value| round(element, value);
    let mul_add = |a: f64, b: f64, c: f64| match element {
        _ if !has_fused_multiply_add() => round(round(a * round(b)) + round(c)),
        Element::F32 => (a as f32).mul_add(b as f32, c as f32).into(),
        _ => a.mul_add(b, c),
    };
    let limit = round(LN_2 * f64::from(bias + fraction_bits + 2));
    let (x, shifter) = (x.clamp(-limit, limit), 1.5 * 2f64.powi(fraction_bits));
    let n = mul_add(x, LOG2_E, shifter) - shifter;
    let rest = mul_add(n, 2.121_944_400_546_905_8e-4, mul_add(n, -0.693_359_375, x));
    let coefficient = |n: u32| 1.0 / (1..=n + 1).map(f64::from).product::<f64>();
    let series = (0..terms - 1).rfold(round(coefficient(terms - 1)), |sum, n| mul_add(sum, rest, coefficient(n)));
    let (n, half) = (n as i32, n as i32 >> 1);
    round(round(round(round(rest * series) + 1.0) * 2f64.powi(half)) * 2f64.powi(n - half))
}
