//! Normalisation layers, as they act once trained.

use tenrel_plan::tensor::{Binary, Data, Graph, TensorId};
use tenrel_plan::{Error, Result};

use super::Family;
use crate::damaged;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[
    ("BatchNormalization", batch_norm),
    ("InstanceNormalization", instance_norm),
    ("LayerNormalization", |node| trailing_norm(node, Graph::layer_norm)),
    ("LpNormalization", lp_norm),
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
    by_channel(node, x, &steps)
}

fn instance_norm(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let (axes, epsilon) = (node.axes_from(x, 2)?, node.float("epsilon", 1e-5));
    let normal = x.like(node.graph.layer_norm(x.id, &axes, epsilon)?);
    let steps = [(Binary::Multiply, node.tensor(1)?), (Binary::Add, node.tensor(2)?)];
    by_channel(node, normal, &steps)
}

/// Applies vectors that have a value for each position of axis 1.
fn by_channel(node: &mut Node, mut x: Tensor, steps: &[(Binary, Tensor)]) -> Outputs {
    let channels = node.graph.shape(x.id)[node.axis(x, 1)?];
    let shape = [vec![channels], vec![1; node.rank(x) - 2]].concat();
    for &(binary, vector) in steps {
        node.axes_from(vector, 0)?;
        let vector = node.graph.convert(vector.id, node.graph.element(x.id))?;
        let vector = node.graph.reshape(vector, &shape)?;
        x = node.binary(binary, x, Tensor::unbatched(vector))?;
    }
    one(x)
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
