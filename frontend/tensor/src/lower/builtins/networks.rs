//! Activations and normalisations, with PyTorch's defaults.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Graph, TensorId, Unary};

use super::{Arguments, Builtin, Least, map};

pub const ALL: &[Builtin] = &[
    ("relu", "x", |call| map(call, Least::Integer, Graph::relu)),
    ("relu6", "x", |call| {
        map(call, Least::Integer, Graph::relu).and_then(|x| call.graph().with_number(Binary::Min, x, 6.0))
    }),
    ("leaky_relu", "x alpha?", |call| with_alpha(call, 0.01, Graph::leaky_relu)),
    ("elu", "x alpha?", |call| with_alpha(call, 1.0, Graph::elu)),
    ("celu", "x alpha?", |call| with_alpha(call, 1.0, Graph::celu)),
    ("selu", "x", |call| map(call, Least::Float, |graph, x| graph.selu(x, None, None))),
    ("gelu", "x", |call| map(call, Least::Float, Graph::gelu)),
    ("gelu_tanh", "x", |call| map(call, Least::Float, Graph::gelu_tanh)),
    ("sigmoid", "x", |call| map(call, Least::Float, |graph, x| graph.unary(Unary::Sigmoid, x))),
    ("log_sigmoid", "x", |call| map(call, Least::Float, Graph::log_sigmoid)),
    ("hard_sigmoid", "x", |call| map(call, Least::Float, |graph, x| graph.hard_sigmoid(x, 1.0 / 6.0, 0.5))),
    ("silu", "x", |call| map(call, Least::Float, |graph, x| graph.swish(x, 1.0))),
    ("swish", "x", |call| map(call, Least::Float, |graph, x| graph.swish(x, 1.0))),
    ("hard_swish", "x", |call| map(call, Least::Float, Graph::hard_swish)),
    ("mish", "x", |call| map(call, Least::Float, Graph::mish)),
    ("softplus", "x", |call| map(call, Least::Float, Graph::softplus)),
    ("softsign", "x", |call| map(call, Least::Float, Graph::softsign)),
    ("softmax", "x axis?", |call| along(call, Graph::softmax)),
    ("log_softmax", "x axis?", |call| along(call, Graph::log_softmax)),
    ("normalize", "x axis?", |call| along(call, |graph, x, axes| graph.normalize(x, 2.0, axes))),
    ("layer_norm", "x weight? bias? eps? axis?", |call| norm_layer(call, Graph::layer_norm)),
    ("rms_norm", "x weight? eps? axis?", |call| norm_layer(call, Graph::rms_norm)),
];

fn with_alpha(
    call: &mut Arguments,
    default: f64,
    activation: fn(&mut Graph, TensorId, TensorId) -> Result<TensorId>,
) -> Result<TensorId> {
    let ((x, [alpha]), graph) = (call.x_with(["alpha"], Least::Float)?, call.graph());
    let alpha = alpha.map_or_else(|| graph.scalar(graph.element(x), default), Ok)?;
    activation(graph, x, alpha)
}

fn along(call: &mut Arguments, function: fn(&mut Graph, TensorId, &[usize]) -> Result<TensorId>) -> Result<TensorId> {
    let x = call.x(Least::Float)?;
    let axes = call.axes_or_last(x)?;
    function(call.graph(), x, &axes)
}

fn norm_layer(
    call: &mut Arguments,
    norm: fn(&mut Graph, TensorId, &[usize], f64) -> Result<TensorId>,
) -> Result<TensorId> {
    let (x, [weight, bias]) = call.x_with(["weight", "bias"], Least::Float)?;
    let (axes, epsilon, graph) = (call.axes_or_last(x)?, call.number("eps", 1e-5)?, call.graph());
    let normal = norm(graph, x, &axes, epsilon)?;
    let scaled = weight.map_or(Ok(normal), |weight| graph.binary(Binary::Multiply, normal, weight))?;
    bias.map_or(Ok(scaled), |bias| graph.binary(Binary::Add, scaled, bias))
}
