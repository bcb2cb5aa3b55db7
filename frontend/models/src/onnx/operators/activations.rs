//! Activation functions.

use tenrel_plan::tensor::{Binary, Element, Graph, TensorId, Unary};
use tenrel_plan::{Error, Result};

use super::Family;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[
    ("Celu", |node| with_alpha(node, 1.0, Graph::celu)),
    ("Elu", |node| with_alpha(node, 1.0, Graph::elu)),
    ("Gelu", gelu),
    ("HardSigmoid", hard_sigmoid),
    ("HardSwish", |node| node.map(Graph::hard_swish)),
    ("LeakyRelu", |node| with_alpha(node, 0.01, Graph::leaky_relu)),
    ("LogSoftmax", |node| softmax(node, Graph::log_softmax)),
    ("Mish", |node| node.map(Graph::mish)),
    ("PRelu", parametric_relu),
    ("Relu", |node| node.map(Graph::relu)),
    ("Selu", selu),
    ("Shrink", shrink),
    ("Sigmoid", |node| node.map(|graph, x| graph.unary(Unary::Sigmoid, x))),
    ("Softmax", |node| softmax(node, Graph::softmax)),
    ("Softplus", |node| node.map(Graph::softplus)),
    ("Softsign", |node| node.map(Graph::softsign)),
    ("Swish", swish),
    ("Tanh", |node| node.map(|graph, x| graph.unary(Unary::Tanh, x))),
    ("ThresholdedRelu", |node| with_alpha(node, 1.0, thresholded_relu)),
];

fn with_alpha(
    node: &mut Node,
    default: f32,
    activation: fn(&mut Graph, TensorId, TensorId) -> Result<TensorId>,
) -> Outputs {
    let alpha = node.float("alpha", default);
    node.map(|graph, x| {
        let alpha = graph.scalar(graph.element(x), alpha)?;
        activation(graph, x, alpha)
    })
}

fn gelu(node: &mut Node) -> Outputs {
    match node.word("approximate", "none").as_str() {
        "none" => node.map(Graph::gelu),
        "tanh" => node.map(Graph::gelu_tanh),
        other => Err(Error::unsupported(format!("the approximation `{other}` is not supported"))),
    }
}

fn hard_sigmoid(node: &mut Node) -> Outputs {
    let (slope, offset) = (node.float("alpha", 0.2), node.float("beta", 0.5));
    node.map(|graph, x| graph.hard_sigmoid(x, slope, offset))
}

fn parametric_relu(node: &mut Node) -> Outputs {
    let operands = [node.tensor(0)?, node.tensor(1)?];
    one(node.combine(&operands, |graph, ids| graph.leaky_relu(ids[0], ids[1]))?)
}

fn selu(node: &mut Node) -> Outputs {
    let (alpha, gamma) = (node.optional_float("alpha"), node.optional_float("gamma"));
    node.map(|graph, x| graph.selu(x, alpha, gamma))
}

fn shrink(node: &mut Node) -> Outputs {
    let (bias, threshold) = (node.float("bias", 0.0), node.float("lambd", 0.5));
    node.map(|graph, input| {
        let x = if graph.element(input).is_float() { input } else { graph.cast(input, Element::F64)? };
        let (below, above) =
            (graph.with_number(Binary::Less, x, -threshold)?, graph.number_with(Binary::Less, threshold, x)?);
        let (raised, lowered) =
            (graph.with_number(Binary::Add, x, bias)?, graph.with_number(Binary::Subtract, x, bias)?);
        let zero = graph.scalar(graph.element(x), 0.0)?;
        let otherwise = graph.select(above, lowered, zero)?;
        let shrunk = graph.select(below, raised, otherwise)?;
        graph.cast(shrunk, graph.element(input))
    })
}

fn swish(node: &mut Node) -> Outputs {
    let sharpness = node.float("alpha", 1.0);
    node.map(|graph, x| graph.swish(x, sharpness))
}

fn thresholded_relu(graph: &mut Graph, x: TensorId, threshold: TensorId) -> Result<TensorId> {
    let (passes, zero) = (graph.binary(Binary::Less, threshold, x)?, graph.scalar(graph.element(x), 0.0)?);
    graph.select(passes, x, zero)
}

/// Before version 13, the axis and all after it count as one.
pub fn softmax_axes(node: &Node, x: Tensor) -> Result<Vec<usize>> {
    match node.opset {
        ..13 => node.axes_from(x, node.integer("axis", 1)),
        _ => node.axes(x, [node.integer("axis", -1)]),
    }
}

fn softmax(node: &mut Node, function: fn(&mut Graph, TensorId, &[usize]) -> Result<TensorId>) -> Outputs {
    let x = node.tensor(0)?;
    let axes = softmax_axes(node, x)?;
    node.map(|graph, x| function(graph, x, &axes))
}
