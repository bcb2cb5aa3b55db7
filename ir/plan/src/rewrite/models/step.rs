//! Arithmetic with a constant, rounded as the engines round it, and the search for where it crosses a value.

use super::cell::Cell;
use crate::tensor::{Binary, Element, Graph, Op, Unary};

/// A function of one float that is monotone, and NaN only for NaN.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Step {
    pub action: Action,
    /// Of the result.
    pub element: Element,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Add(f64),
    SubtractFrom(f64),
    Multiply(f64),
    Divide(f64),
    Convert,
}

/// A double has over twice the digits, so this gives what arithmetic on singles does.
pub(super) fn round(element: Element, value: f64) -> f64 {
    if element == Element::F32 { f64::from(value as f32) } else { value }
}

impl Step {
    /// `x op constant`, or `constant op x` if the constant comes `first`.
    pub fn of(op: Binary, constant: f64, first: bool, element: Element) -> Option<Self> {
        let action = match op {
            Binary::Add => Action::Add(constant),
            Binary::Subtract if first => Action::SubtractFrom(constant),
            Binary::Subtract => Action::Add(-constant),
            Binary::Multiply if constant != 0.0 => Action::Multiply(constant),
            Binary::Divide if constant != 0.0 && !first => Action::Divide(constant),
            _ => return None,
        };
        (constant.is_finite() && element.is_float()).then_some(Self { action, element })
    }

    /// The step that computes an element, and the origin of what it is applied to.
    pub fn behind(graph: &Graph, cell: Cell) -> Option<(Self, Cell)> {
        let cell = cell.origin(graph);
        let element = Some(graph.element(cell.node)).filter(|element| element.is_float())?;
        let (step, operand) = match graph[cell.node] {
            Op::Cast(from) if graph.element(from).is_float() => (Self { action: Action::Convert, element }, from),
            Op::Unary(Unary::Negate, from) => (Self { action: Action::Multiply(-1.0), element }, from),
            Op::Binary(op, a, b) => match [a, b].map(|operand| cell.of(operand).number(graph)) {
                [_, Some(constant)] => (Self::of(op, constant, false, element)?, a),
                [Some(constant), _] => (Self::of(op, constant, true, element)?, b),
                _ => return None,
            },
            _ => return None,
        };
        Some((step, cell.of(operand).origin(graph)))
    }

    pub fn apply(self, x: f64) -> f64 {
        let exact = match self.action {
            Action::Add(constant) => x + constant,
            Action::SubtractFrom(constant) => constant - x,
            Action::Multiply(constant) => x * constant,
            Action::Divide(constant) => x / constant,
            Action::Convert => x,
        };
        round(self.element, exact)
    }

    /// Its slope and its value at zero.
    pub fn line(self) -> (f64, f64) {
        match self.action {
            Action::Add(constant) => (1.0, constant),
            Action::SubtractFrom(constant) => (-1.0, constant),
            Action::Multiply(constant) => (constant, 0.0),
            Action::Divide(constant) => (1.0 / constant, 0.0),
            Action::Convert => (1.0, 0.0),
        }
    }

    pub fn rises(self) -> bool {
        self.line().0 > 0.0
    }
}

/// `steps` are listed from the last that is taken to the first.
pub(super) fn apply_all(steps: &[Step], x: f64) -> f64 {
    steps.iter().rfold(x, |x, step| step.apply(x))
}

/// The floats of one element by their ranks. Zero has rank 0, and the infinities are the ends.
#[derive(Clone, Copy)]
pub(super) struct Floats(pub Element);

impl Floats {
    pub fn last(self) -> i64 {
        if self.0 == Element::F32 { f32::INFINITY.to_bits().into() } else { f64::INFINITY.to_bits() as i64 }
    }

    pub fn at(self, rank: i64) -> f64 {
        let bits = rank.abs().min(self.last());
        let size =
            if self.0 == Element::F32 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits as u64) };
        if rank < 0 { -size } else { size }
    }

    /// The rank from which a test holds, which is past the last if it never does.
    pub fn first(self, holds: impl Fn(f64) -> bool) -> i64 {
        let (mut low, mut high) = (-self.last(), self.last() + 1);
        while low < high {
            let middle = low + (high.abs_diff(low) / 2) as i64;
            if holds(self.at(middle)) { high = middle } else { low = middle + 1 }
        }
        low
    }
}
