//! The domain `ai.onnx.ml`: the preprocessing steps and the models of scikit-learn, XGBoost and LightGBM.
//!
//! The specification leaves much open. There, these follow ONNX Runtime, which the exporters are tested against.

mod attributes;
mod coupling;
mod encoders;
mod linear;
pub mod lookup;
mod preprocessing;
mod scores;
mod svm;
mod trees;

use tenrel_plan::Result;
use tenrel_plan::tensor::{Data, Element, Graph, TensorId};

use super::Family;
use crate::damaged;
use crate::onnx::node::Node;
use crate::onnx::value::{Tensor, Value};

pub const FAMILIES: &[Family] =
    &[encoders::OPERATORS, linear::OPERATORS, preprocessing::OPERATORS, svm::OPERATORS, trees::OPERATORS];

/// An input as floats. Attributes are FLOAT, so only DOUBLE data is worked on in more precision than that.
fn floats(node: &mut Node, number: usize) -> Result<Tensor> {
    let x = match node.value(number)? {
        Value::Whole(x) => x,
        _ => match node.tensor(number)? {
            x if node.graph.element(x.id) == Element::F64 => return Ok(x),
            x => x,
        },
    };
    Ok(x.like(node.graph.cast(x.id, Element::F32)?))
}

/// The first input as floats, with an axis for the rows and one for the features.
fn feature_matrix(node: &mut Node) -> Result<Tensor> {
    let x = floats(node, 0)?;
    node.axis(x, -1)?;
    match node.rank(x) {
        1 => Ok(x.like(node.graph.unsqueeze(x.id, 0)?)),
        2 => Ok(x),
        _ => Err(damaged(format!("{} is not a matrix of features", node.graph.ty(x.id)))),
    }
}

fn vector(graph: &mut Graph, data: Data) -> Result<TensorId> {
    let length = data.size();
    graph.constant(data, &[length])
}
