//! The domain `ai.onnx.ml`: the preprocessing steps and linear models of scikit-learn.

use tenrel_plan::tensor::{Binary, Data, Element, Graph, Reduction, TensorId, Unary};
use tenrel_plan::{Error, Result};

use super::Family;
use super::indexing::gather;
use super::linear::matmul;
use crate::damaged;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Tensor, Value};

pub const OPERATORS: Family = &[
    ("ArrayFeatureExtractor", extract_features),
    ("Binarizer", binarize),
    ("Imputer", impute),
    ("LinearClassifier", linear_classifier),
    ("LinearRegressor", linear_regressor),
    ("Normalizer", normalize),
    ("OneHotEncoder", encode_categories),
    ("Scaler", scale),
    // A map from class to probability is a list in the order of the classes.
    ("ZipMap", |node| one(node.tensor(0)?)),
];

/// Takes positions of the last axis. It also looks up the label of each row, in a vector of classes.
fn extract_features(node: &mut Node) -> Outputs {
    let (mut table, indices) = (node.tensor(0)?, node.tensor(1)?);
    if node.rank(table) == 1 && table.batch.is_none() {
        table.id = node.graph.unsqueeze(table.id, 0)?;
    }
    node.axes(indices, 0..indices.batch.unwrap_or(0) as i64)?;
    let flat = node.graph.reshape(indices.id, &[node.graph.ty(indices.id).size()])?;
    one(gather(node, table, Tensor { id: flat, batch: indices.batch.map(|_| 0) }, -1)?)
}

fn binarize(node: &mut Node) -> Outputs {
    let threshold = node.float("threshold", 0.0);
    node.map(|graph, x| {
        let wide = graph.cast(x, float_for(graph, x))?;
        let above = graph.number_with(Binary::Less, threshold, wide)?;
        graph.cast(above, graph.element(x))
    })
}

fn impute(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let element = node.graph.element(x.id);
    let (missing, fill) = if let Some(fill) = node.vector("imputed_value_floats", element)? {
        match node.float("replaced_value_float", 0.0) {
            marker if marker.is_nan() => (node.graph.is_nan(x.id)?, fill),
            marker => (node.graph.with_number(Binary::Equal, x.id, marker)?, fill),
        }
    } else {
        let marker = integers(node.graph, &[node.integer("replaced_value_int64", 0)])?;
        let fill = &node.required("imputed_value_int64s")?.integers;
        (node.graph.binary(Binary::Equal, x.id, marker)?, integers(node.graph, fill)?)
    };
    let operands = [x.like(missing), Tensor::unbatched(fill), x];
    one(node.combine(&operands, |graph, ids| graph.select(ids[0], ids[1], ids[2]))?)
}

fn encode_categories(node: &mut Node) -> Outputs {
    let (categories, allows_unknown) = (&node.required("cats_int64s")?.integers, node.flag("zeros", true));
    node.map(|graph, x| {
        let (last, categories) = (graph.ty(x).rank(), integers(graph, categories)?);
        let x = graph.cast(x, Element::I64)?;
        let x = graph.unsqueeze(x, last)?;
        let hits = graph.binary(Binary::Equal, x, categories)?;
        let hits = graph.cast(hits, Element::F32)?;
        if allows_unknown {
            return Ok(hits);
        }
        // An unknown category must fail, as a look-up out of range does.
        let found = graph.reduce(Reduction::Max, hits, last, true)?;
        let unknown = graph.with_number(Binary::Equal, found, 0.0)?;
        let (unknown, table) = (graph.cast(unknown, Element::I64)?, graph.constant(Data::F32(vec![1.0]), &[1])?);
        let checked = graph.gather(table, unknown)?;
        graph.binary(Binary::Multiply, hits, checked)
    })
}

/// `(x - offset) * scale`
fn scale(node: &mut Node) -> Outputs {
    let mut x = node.tensor(0)?;
    let element = float_for(node.graph, x.id);
    x.id = node.graph.cast(x.id, element)?;
    for (attribute, binary) in [("offset", Binary::Subtract), ("scale", Binary::Multiply)] {
        if let Some(vector) = node.vector(attribute, element)? {
            x = node.binary(binary, x, Tensor::unbatched(vector))?;
        }
    }
    one(x.like(node.graph.cast(x.id, Element::F32)?))
}

fn normalize(node: &mut Node) -> Outputs {
    let order = match node.word("norm", "MAX").as_str() {
        "L1" => 1.0,
        "L2" => 2.0,
        "MAX" => f64::INFINITY,
        other => return Err(Error::unsupported(format!("the norm `{other}` is not supported"))),
    };
    let x = node.tensor(0)?;
    let axis = node.axis(x, -1)?;
    node.map(|graph, x| {
        let x = graph.cast(x, Element::F32)?;
        graph.normalize(x, order, &[axis])
    })
}

fn linear_regressor(node: &mut Node) -> Outputs {
    let scores = linear_scores(node)?;
    one(post_transform(node, scores)?)
}

fn linear_classifier(node: &mut Node) -> Outputs {
    let mut scores = linear_scores(node)?;
    let names = node.attribute("classlabels_strings").map(|labels| &labels.strings).filter(|names| !names.is_empty());
    let classes = if let Some(names) = names { names.len() } else { node.required("classlabels_ints")?.integers.len() };
    match node.graph.shape(scores.id)[1] {
        1 if classes == 2 => {
            let against = node.graph.unary(Unary::Negate, scores.id)?;
            scores.id = node.graph.concat(&[against, scores.id], 1)?;
        }
        count if count != classes => return Err(damaged(format!("there are {count} scores for {classes} classes"))),
        _ => {}
    }
    let best = scores.like(node.graph.reduce(Reduction::ArgMax, scores.id, 1, false)?);
    let label = match names {
        Some(names) => Value::Text(best, Value::labels(names)?),
        None => {
            let labels = integers(node.graph, &node.required("classlabels_ints")?.integers)?;
            Value::Tensor(gather(node, Tensor::unbatched(labels), best, 0)?)
        }
    };
    Ok(vec![label, Value::Tensor(post_transform(node, scores)?)])
}

/// `x @ coefficients.T + intercepts`, with an axis for the rows and one for the scores.
fn linear_scores(node: &mut Node) -> Result<Tensor> {
    let mut x = node.tensor(0)?;
    let features = node.graph.shape(x.id)[node.axis(x, -1)?];
    x.id = match node.rank(x) {
        1 => node.graph.unsqueeze(x.id, 0)?,
        2 => x.id,
        _ => return Err(damaged(format!("{} is not a matrix of features", node.graph.ty(x.id)))),
    };
    x.id = node.graph.cast(x.id, Element::F32)?;
    let weights = node.vector("coefficients", Element::F32)?.ok_or_else(|| damaged("the coefficients are missing"))?;
    let weights = node.graph.reshape(weights, &[node.graph.ty(weights).size().div_ceil(features), features])?;
    let weights = node.graph.transpose(weights, &[1, 0])?;
    let scores = matmul(node, x, Tensor::unbatched(weights))?;
    match node.vector("intercepts", Element::F32)? {
        Some(intercepts) => node.binary(Binary::Add, scores, Tensor::unbatched(intercepts)),
        None => Ok(scores),
    }
}

fn post_transform(node: &mut Node, scores: Tensor) -> Result<Tensor> {
    Ok(scores.like(match node.word("post_transform", "NONE").as_str() {
        "NONE" => scores.id,
        "LOGISTIC" => node.graph.unary(Unary::Sigmoid, scores.id)?,
        "SOFTMAX" => node.graph.softmax(scores.id, &[1])?,
        other => return Err(Error::unsupported(format!("the transform `{other}` is not supported"))),
    }))
}

/// Attributes are FLOAT. Only DOUBLE data is worked on in more precision than theirs.
fn float_for(graph: &Graph, x: TensorId) -> Element {
    if graph.element(x) == Element::F64 { Element::F64 } else { Element::F32 }
}

fn integers(graph: &mut Graph, values: &[i64]) -> Result<TensorId> {
    graph.constant(Data::I64(values.to_vec()), &[values.len()])
}
