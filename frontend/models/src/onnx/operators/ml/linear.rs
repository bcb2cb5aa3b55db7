//! Linear models.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element};

use super::attributes::check_length;
use super::feature_matrix;
use super::scores::{Transform, best_label, classes, with_opposite};
use crate::damaged;
use crate::onnx::node::{Node, Outputs};
use crate::onnx::operators::Family;
use crate::onnx::operators::linear::matmul;
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[("LinearClassifier", classify), ("LinearRegressor", regress)];

fn regress(node: &mut Node) -> Outputs {
    let scores = scores(node, "intercepts", usize::try_from(node.integer("targets", 1)).unwrap_or(0))?;
    Ok(vec![Transform::of(node)?.output(node.graph, scores)?])
}

fn classify(node: &mut Node) -> Outputs {
    classify_with(node, "intercepts")
}

/// A linear classifier whose constant terms are in the attribute `intercepts`.
pub fn classify_with(node: &mut Node, intercepts: &str) -> Outputs {
    let (classes, x) = (classes(node)?, feature_matrix(node)?);
    let scores_one_of_two = classes.len() == 2 && node.float_list("coefficients")?.len() == node.graph.shape(x.id)[1];
    let mut scores = scores(node, intercepts, if scores_one_of_two { 1 } else { classes.len() })?;
    if scores_one_of_two {
        scores.id = with_opposite(node.graph, scores.id)?;
    }
    Ok(vec![best_label(node.graph, classes, scores)?, Transform::of(node)?.output(node.graph, scores)?])
}

/// `x @ coefficients.T + intercepts`, with `count` scores for each row.
pub fn scores(node: &mut Node, intercepts: &str, count: usize) -> Result<Tensor> {
    let mut x = feature_matrix(node)?;
    x.id = node.graph.cast(x.id, Element::F32)?;
    let features = node.graph.shape(x.id)[1];
    let weights = node.vector("coefficients", Element::F32)?.ok_or_else(|| damaged("the coefficients are missing"))?;
    check_length("coefficients", node.graph.ty(weights).size(), count.saturating_mul(features))?;
    let weights = node.graph.reshape(weights, &[count, features])?;
    let weights = node.graph.transpose(weights, &[1, 0])?;
    let scores = matmul(node, x, Tensor::unbatched(weights))?;
    match node.vector(intercepts, Element::F32)? {
        Some(terms) => {
            // A model that was fitted without intercepts has one zero for all its targets.
            if node.graph.ty(terms).size() > 1 {
                check_length(intercepts, node.graph.ty(terms).size(), count)?;
            }
            node.binary(Binary::Add, scores, Tensor::unbatched(terms))
        }
        None => Ok(scores),
    }
}
