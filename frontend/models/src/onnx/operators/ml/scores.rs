//! What models do with their scores, which have an axis for the rows and one for the classes or targets.

use std::f64::consts::{PI, SQRT_2};

use tenrel_plan::tensor::{Binary, Element, Graph, Reduction, TensorId, Unary};
use tenrel_plan::{Error, Result};

use super::attributes::List;
use super::vector;
use crate::onnx::node::Node;
use crate::onnx::value::{Tensor, Value};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transform {
    None,
    Softmax,
    Logistic,
    SoftmaxZero,
    Probit,
}

impl Transform {
    /// In the order of the numbers that `TreeEnsemble` gives them.
    pub const ALL: [(&str, Self); 5] = [
        ("NONE", Self::None),
        ("SOFTMAX", Self::Softmax),
        ("LOGISTIC", Self::Logistic),
        ("SOFTMAX_ZERO", Self::SoftmaxZero),
        ("PROBIT", Self::Probit),
    ];

    pub fn of(node: &Node) -> Result<Self> {
        let word = node.word("post_transform", "NONE");
        let found = Self::ALL.iter().find(|(name, _)| *name == word).map(|&(_, transform)| transform);
        found.ok_or_else(|| Error::unsupported(format!("the transform `{word}` is not supported")))
    }

    pub fn apply(self, graph: &mut Graph, scores: TensorId) -> Result<TensorId> {
        match self {
            Self::None => Ok(scores),
            Self::Logistic => graph.unary(Unary::Sigmoid, scores),
            Self::Softmax => graph.softmax(scores, &[1]),
            Self::SoftmaxZero => softmax_of_others_than_zero(graph, scores),
            Self::Probit => probit(graph, scores),
        }
    }

    /// The older operators give FLOAT, whatever they compute in.
    pub fn output(self, graph: &mut Graph, scores: Tensor) -> Result<Value> {
        let transformed = self.apply(graph, scores.id)?;
        Ok(Value::Tensor(scores.like(graph.cast(transformed, Element::F32)?)))
    }
}

fn softmax_of_others_than_zero(graph: &mut Graph, scores: TensorId) -> Result<TensorId> {
    let magnitude = graph.unary(Unary::Abs, scores)?;
    let is_zero = graph.with_number(Binary::LessOrEqual, magnitude, 1e-7)?;
    let nothing = graph.scalar(graph.element(scores), f64::NEG_INFINITY)?;
    let scores = graph.select(is_zero, nothing, scores)?;
    graph.softmax(scores, &[1])
}

/// By Winitzki's approximation of the inverse error function, as in ONNX Runtime and in ONNX's reference.
fn probit(graph: &mut Graph, probability: TensorId) -> Result<TensorId> {
    const A: f64 = 0.147;
    let doubled = graph.scale(probability, 2.0)?;
    let x = graph.with_number(Binary::Subtract, doubled, 1.0)?;
    let square = graph.square(x)?;
    let negated = graph.unary(Unary::Negate, square)?;
    let log = graph.unary(Unary::Log1p, negated)?;
    let (half, ratio) = (graph.scale(log, 0.5)?, graph.scale(log, 1.0 / A)?);
    let middle = graph.with_number(Binary::Add, half, 2.0 / (PI * A))?;
    let middle_squared = graph.square(middle)?;
    let inner = graph.binary(Binary::Subtract, middle_squared, ratio)?;
    let root = graph.unary(Unary::Sqrt, inner)?;
    let outer = graph.binary(Binary::Subtract, root, middle)?;
    // Near one half, rounding may leave a little less than zero.
    let outer = graph.unary(Unary::Abs, outer)?;
    let (magnitude, sign) = (graph.unary(Unary::Sqrt, outer)?, graph.sign(x)?);
    let inverse = graph.binary(Binary::Multiply, sign, magnitude)?;
    graph.scale(inverse, SQRT_2)
}

/// The scores of two classes, from that of the second.
pub fn with_opposite(graph: &mut Graph, score: TensorId) -> Result<TensorId> {
    let against = graph.unary(Unary::Negate, score)?;
    graph.concat(&[against, score], 1)
}

/// The probabilities of two classes, from that of the second.
pub fn with_complement(graph: &mut Graph, probability: TensorId) -> Result<TensorId> {
    let against = graph.number_with(Binary::Subtract, 1.0, probability)?;
    graph.concat(&[against, probability], 1)
}

pub fn classes(node: &mut Node) -> Result<List> {
    node.one_of(&["classlabels_strings", "classlabels_ints", "classlabels_int64s"])
}

/// The label of the class that has the highest score.
pub fn best_label(graph: &mut Graph, classes: List, scores: Tensor) -> Result<Value> {
    let best = graph.reduce(Reduction::ArgMax, scores.id, 1, false)?;
    label(graph, classes, scores.like(best))
}

pub fn label(graph: &mut Graph, classes: List, positions: Tensor) -> Result<Value> {
    Ok(match classes {
        List::Strings(names) => Value::Text(positions, names),
        List::Numbers(numbers) => {
            let numbers = vector(graph, numbers)?;
            Value::Tensor(positions.like(graph.gather(numbers, positions.id)?))
        }
    })
}
