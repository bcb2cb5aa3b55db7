//! Linear models.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element};

use super::feature_matrix;
use super::scores::{Transform, best_label, classes, with_opposite};
use crate::damaged;
use crate::onnx::node::{Node, Outputs};
use crate::onnx::operators::Family;
use crate::onnx::operators::linear::matmul;
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[("LinearClassifier", classify), ("LinearRegressor", regress)];

fn regress(node: &mut Node) -> Outputs {
    let scores = scores(node, "intercepts")?;
    Ok(vec![Transform::of(node)?.output(node.graph, scores)?])
}

fn classify(node: &mut Node) -> Outputs {
    classify_with(node, "intercepts")
}

/// A linear classifier whose constant terms are in the attribute `intercepts`.
pub fn classify_with(node: &mut Node, intercepts: &str) -> Outputs {
    let (mut scores, classes) = (scores(node, intercepts)?, classes(node)?);
    match (node.graph.shape(scores.id)[1], classes.len()) {
        (1, 2) => scores.id = with_opposite(node.graph, scores.id)?,
        (count, classes) if count != classes => {
            return Err(damaged(format!("there are {count} scores for {classes} classes")));
        }
        _ => {}
    }
    Ok(vec![best_label(node.graph, classes, scores)?, Transform::of(node)?.output(node.graph, scores)?])
}

/// `x @ coefficients.T + intercepts`
pub fn scores(node: &mut Node, intercepts: &str) -> Result<Tensor> {
    let mut x = feature_matrix(node)?;
    x.id = node.graph.cast(x.id, Element::F32)?;
    let features = node.graph.shape(x.id)[1];
    let weights = node.vector("coefficients", Element::F32)?.ok_or_else(|| damaged("the coefficients are missing"))?;
    let weights = node.graph.reshape(weights, &[node.graph.ty(weights).size().div_ceil(features), features])?;
    let weights = node.graph.transpose(weights, &[1, 0])?;
    let scores = matmul(node, x, Tensor::unbatched(weights))?;
    match node.vector(intercepts, Element::F32)? {
        Some(intercepts) => node.binary(Binary::Add, scores, Tensor::unbatched(intercepts)),
        None => Ok(scores),
    }
}
