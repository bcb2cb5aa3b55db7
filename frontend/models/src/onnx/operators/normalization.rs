//! Normalisation layers, as they act once trained.

use tenrel_plan::tensor::{Binary, Data, Graph, TensorId, Unary};
use tenrel_plan::{Error, Result};

use super::Family;
use crate::damaged;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Tensor, Value};

pub const OPERATORS: Family = &[
    ("BatchNormalization", batch_norm),
    ("GroupNormalization", group_norm),
    ("InstanceNormalization", instance_norm),
    ("LayerNormalization", layer_norm),
    ("LpNormalization", lp_norm),
    ("MeanVarianceNormalization", standardize),
    ("RMSNormalization", |node| trailing_norm(node, Graph::rms_norm)),
];

fn batch_norm(node: &mut Node) -> Outputs {
    if node.flag("training_mode", false) || node.proto.outputs.iter().skip(1).any(|name| !name.is_empty()) {
        return Err(
            Error::unsupported("it is in training mode").with_help("call `eval()` on the model before exporting")
        );
    }
    let (x, epsilon) = (node.tensor(0)?, node.float("epsilon", 1e-5));
    let (scale, variance) = (node.stored_floats(1)?, node.stored_floats(4)?);
    if scale.len() != variance.len() {
        return Err(damaged("the scale and the variance differ in length"));
    }
    let factors = scale.iter().zip(variance).map(|(scale, variance)| scale / (variance + epsilon).sqrt());
    let factors = node.graph.constant(Data::from_f64(node.graph.element(x.id), factors), &[scale.len()])?;
    let (bias, mean) = (node.tensor(2)?, node.tensor(3)?);
    let steps = [(Binary::Subtract, mean), (Binary::Multiply, Tensor::unbatched(factors)), (Binary::Add, bias)];
    one(by_channel(node, x, &steps)?)
}

fn instance_norm(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let (axes, epsilon) = (node.axes_from(x, 2)?, node.float("epsilon", 1e-5));
    let normal = x.like(node.graph.layer_norm(x.id, &axes, epsilon)?);
    let steps = [(Binary::Multiply, node.tensor(1)?), (Binary::Add, node.tensor(2)?)];
    one(by_channel(node, normal, &steps)?)
}

fn group_norm(node: &mut Node) -> Outputs {
    let (x, count, epsilon) = (node.tensor(0)?, node.required("num_groups")?.integer, node.float("epsilon", 1e-5));
    node.axes_from(x, 1)?;
    let (shape, groups) = (node.graph.shape(x.id).to_vec(), usize::try_from(count).unwrap_or(0));
    if !shape[1].is_multiple_of(groups) {
        return Err(damaged(format!("{} channels do not make {count} groups", shape[1])));
    }
    let grouped = node.graph.reshape(x.id, &[shape[0], groups, shape[1..].iter().product::<usize>() / groups])?;
    let normal = node.graph.layer_norm(grouped, &[2], epsilon)?;
    let steps = [(Binary::Multiply, node.tensor(1)?), (Binary::Add, node.tensor(2)?)];
    // Before version 21, there is a scale and a bias for each group.
    let normal = if node.opset < 21 { normal } else { node.graph.reshape(normal, &shape)? };
    let scaled = by_channel(node, x.like(normal), &steps)?;
    one(x.like(node.graph.reshape(scaled.id, &shape)?))
}

fn standardize(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let axes = node.axes(x, node.attribute("axes").map_or(vec![0, 2, 3], |axes| axes.integers.clone()))?;
    let epsilon = node.float("epsilon", 1e-9);
    node.map(|graph, x| {
        let (mean, variance) = (graph.mean(x, &axes, true)?, graph.variance(x, &axes, true, 0)?);
        let (deviations, spread) = (graph.binary(Binary::Subtract, x, mean)?, graph.unary(Unary::Sqrt, variance)?);
        let spread = graph.with_number(Binary::Add, spread, epsilon)?;
        graph.binary(Binary::Divide, deviations, spread)
    })
}

/// Its further outputs are the mean, and the factor that scales the deviations from it.
fn layer_norm(node: &mut Node) -> Outputs {
    let mut outputs = trailing_norm(node, Graph::layer_norm)?;
    if node.proto.outputs.len() > 1 {
        let x = node.tensor(0)?;
        let (axes, epsilon) = (node.axes_from(x, node.integer("axis", -1))?, node.float("epsilon", 1e-5));
        let graph = &mut *node.graph;
        let variance = graph.variance(x.id, &axes, true, 0)?;
        let spread = graph.with_number(Binary::Add, variance, epsilon)?;
        let spread = graph.unary(Unary::Sqrt, spread)?;
        let statistics = [graph.mean(x.id, &axes, true)?, graph.number_with(Binary::Divide, 1.0, spread)?];
        outputs.extend(statistics.map(|id| Value::Tensor(x.like(id))));
    }
    Ok(outputs)
}

/// Applies vectors that have a value for each position of axis 1.
pub fn by_channel(node: &mut Node, mut x: Tensor, steps: &[(Binary, Tensor)]) -> Result<Tensor> {
    let channels = node.graph.shape(x.id)[node.axis(x, 1)?];
    let shape = [vec![channels], vec![1; node.rank(x) - 2]].concat();
    for &(binary, vector) in steps {
        node.axes_from(vector, 0)?;
        let vector = node.graph.convert(vector.id, node.graph.element(x.id))?;
        let vector = node.graph.reshape(vector, &shape)?;
        x = node.binary(binary, x, Tensor::unbatched(vector))?;
    }
    Ok(x)
}

fn trailing_norm(node: &mut Node, norm: fn(&mut Graph, TensorId, &[usize], f64) -> Result<TensorId>) -> Outputs {
    let x = node.tensor(0)?;
    let (axes, epsilon) = (node.axes_from(x, node.integer("axis", -1))?, node.float("epsilon", 1e-5));
    let mut x = x.like(norm(node.graph, x.id, &axes, epsilon)?);
    for (number, binary) in [(1, Binary::Multiply), (2, Binary::Add)] {
        if let Some(operand) = node.optional_tensor(number)? {
            x = node.binary(binary, x, operand)?;
        }
    }
    one(x)
}

fn lp_norm(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let (axis, order) = (node.axis(x, node.integer("axis", -1))?, node.integer("p", 2));
    node.map(|graph, x| graph.normalize(x, order as f64, &[axis]))
}
