//! The primitive tensor operations.
//!
//! Floats follow IEEE 754, unlike SQL's: NaN is unequal to everything. Integer arithmetic is checked.
//! A row whose result is NULL raises no error.

use serde::{Deserialize, Serialize};

use super::forest::Forest;
use super::{Constant, Element};

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TensorId(u32);
cranelift_entity::entity_impl!(TensorId, "t");

/// What an operation leaves unsaid, such as the target of a cast or a reshape, is in its node's type.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Op {
    /// A parameter of a function, or a feed of a plan.
    Input(usize),
    Constant(Constant),
    Unary(Unary, TensorId),
    /// On operands of one type and shape.
    Binary(Binary, TensorId, TensorId),
    /// `[condition, if true, if false]`, all of one shape. Both sides are computed.
    Select([TensorId; 3]),
    /// A float truncates into an integer, and overflows if it is NaN or does not fit. Anything but zero is true.
    Cast(TensorId),
    Reshape(TensorId),
    /// Repeats axes of length 1. The rank stays.
    Broadcast(TensorId),
    /// Axis `i` of the result is axis `permutation[i]` of the operand.
    Transpose(TensorId, Vec<usize>),
    /// Positions `start`, `start + step`, ... of one axis.
    Slice {
        input: TensorId,
        axis: usize,
        start: usize,
        step: isize,
    },
    /// Sliding windows along one axis, which becomes two: element `j` of window `i` is at `i * step + j * dilation`.
    Windows {
        input: TensorId,
        axis: usize,
        step: usize,
        dilation: usize,
    },
    Concat {
        inputs: Vec<TensorId>,
        axis: usize,
    },
    /// `table[indices]` on the first axis. A negative index counts from the end; one out of range is a data error.
    Gather {
        table: TensorId,
        indices: TensorId,
    },
    /// Zeros, to which each of `values` is added at its index on the first axis: the gradient of a gather. For floats.
    Scatter {
        values: TensorId,
        indices: TensorId,
    },
    /// Removes one axis of numbers.
    Reduce {
        reduction: Reduction,
        input: TensorId,
        axis: usize,
    },
    /// `[.., m, k] @ [.., k, n]` on floats, where the leading axes are equal.
    MatMul(TensorId, TensorId),
    /// From a vector of floats to one of the same element: for each output, the sum of the leaves that the features
    /// reach, in any order. NaN is a missing value.
    Forest(Forest, TensorId),
    /// The position of an item in its sequence, from 0.
    Position(TensorId),
    /// For each head, the mean of `value` over the items of the row, weighted by the softmax of the products of this
    /// item's `query` with each one's `key`, plus each one's scalar `bias`. The first three are `[heads, width]`.
    Attention {
        query: TensorId,
        key: TensorId,
        value: TensorId,
        bias: Option<TensorId>,
    },
    /// From the items of a row to one tensor of their type.
    Pool(Pooling, TensorId),
}

/// `Sum` and `Max` are for floats, and NaN wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Pooling {
    First,
    Sum,
    Max,
}

/// `Not` is for booleans, `Negate` and `Abs` for numbers, and the rest for floats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Unary {
    Not,
    Negate,
    Abs,
    Sqrt,
    Floor,
    Ceil,
    /// Halves go to the even neighbour.
    Round,
    Exp,
    Log,
    Log1p,
    Tanh,
    Sigmoid,
    Erf,
    Sin,
    Cos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Binary {
    Add,
    Subtract,
    Multiply,
    /// Integers truncate.
    Divide,
    /// Takes the sign of the dividend. The smallest integer modulo -1 is 0.
    Remainder,
    /// Of floats.
    Power,
    /// NaN if either operand is.
    Min,
    /// NaN if either operand is.
    Max,
    Equal,
    Less,
    LessOrEqual,
    And,
    Or,
}

/// NaN wins each of the last four, and the first of equal elements does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Reduction {
    Sum,
    Product,
    Min,
    Max,
    ArgMin,
    ArgMax,
}

impl Op {
    pub fn operands_mut(&mut self) -> Vec<&mut TensorId> {
        match self {
            Self::Input(_) | Self::Constant(_) => vec![],
            Self::Unary(_, input)
            | Self::Cast(input)
            | Self::Reshape(input)
            | Self::Broadcast(input)
            | Self::Transpose(input, _)
            | Self::Slice { input, .. }
            | Self::Windows { input, .. }
            | Self::Reduce { input, .. }
            | Self::Forest(_, input)
            | Self::Position(input)
            | Self::Pool(_, input) => vec![input],
            Self::Attention { query, key, value, bias } => [query, key, value].into_iter().chain(bias).collect(),
            Self::Binary(_, a, b)
            | Self::MatMul(a, b)
            | Self::Gather { table: a, indices: b }
            | Self::Scatter { values: a, indices: b } => vec![a, b],
            Self::Select(inputs) => inputs.iter_mut().collect(),
            Self::Concat { inputs, .. } => inputs.iter_mut().collect(),
        }
    }

    pub fn operands(&self) -> Vec<TensorId> {
        self.clone().operands_mut().into_iter().map(|operand| *operand).collect()
    }
}

impl Unary {
    pub(super) fn accepts(self, element: Element) -> bool {
        match self {
            Self::Not => element == Element::Bool,
            Self::Negate | Self::Abs => element != Element::Bool,
            _ => element.is_float(),
        }
    }
}

impl Binary {
    /// The result's element, if the operation applies to operands of this one.
    pub(super) fn result(self, element: Element) -> Option<Element> {
        match self {
            Self::Equal => Some(Element::Bool),
            Self::And | Self::Or => (element == Element::Bool).then_some(element),
            Self::Less | Self::LessOrEqual => (element != Element::Bool).then_some(Element::Bool),
            Self::Power => element.is_float().then_some(element),
            _ => (element != Element::Bool).then_some(element),
        }
    }
}

impl Reduction {
    pub(super) fn result(self, element: Element) -> Option<Element> {
        let result = if matches!(self, Self::ArgMin | Self::ArgMax) { Element::I64 } else { element };
        (element != Element::Bool).then_some(result)
    }
}
