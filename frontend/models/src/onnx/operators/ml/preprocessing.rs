//! Operators that pick, fill and scale features.

use tenrel_plan::Error;
use tenrel_plan::tensor::{Binary, Data, Element};

use super::attributes::check_length;
use super::{floats, vector};
use crate::damaged;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::operators::Family;
use crate::onnx::operators::indexing::gather;
use crate::onnx::value::{Tensor, Value};

pub const OPERATORS: Family = &[
    ("ArrayFeatureExtractor", extract_features),
    ("Binarizer", binarize),
    ("FeatureVectorizer", vectorize),
    ("Imputer", impute),
    ("Normalizer", normalize),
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
    let (threshold, wide) = (node.float("threshold", 0.0), floats(node, 0)?);
    node.map(|graph, x| {
        let above = graph.number_with(Binary::Less, threshold, wide.id)?;
        graph.cast(above, graph.element(x))
    })
}

/// Joins the inputs, each cut or filled with zeros to its stated width.
fn vectorize(node: &mut Node) -> Outputs {
    let widths = node.integer_list("inputdimensions")?;
    check_length("inputdimensions", widths.len(), node.inputs.len())?;
    let mut parts = vec![];
    for (number, &width) in widths.iter().enumerate() {
        let width = usize::try_from(width).map_err(|_| damaged("a width is negative"))?;
        let x = floats(node, number)?;
        let (rows, axes) = match node.graph.shape(x.id) {
            [_] if x.batch.is_none() => (1, 0..1),
            shape => (shape.first().copied().unwrap_or(1), 1..shape.len() as i64),
        };
        node.axes(x, axes)?;
        let graph = &mut *node.graph;
        let (given, single) = (graph.ty(x.id).size() / rows, graph.cast(x.id, Element::F32)?);
        let flat = graph.reshape(single, &[rows, given])?;
        parts.push(x.like(graph.slice(flat, 1, 0, 1, given.min(width))?));
        if given < width {
            let zero = graph.scalar(Element::F32, 0.0)?;
            parts.push(x.like(graph.broadcast(zero, &[rows, width - given])?));
        }
    }
    one(node.combine(&parts, |graph, ids| graph.concat(ids, 1))?)
}

/// NaN is filled whatever the marker is, since NULL arrives as NaN.
fn impute(node: &mut Node) -> Outputs {
    let fills_floats = node.list("imputed_value_floats")?.is_some();
    let x = match node.value(0)? {
        Value::Whole(x) if !fills_floats => x,
        _ if fills_floats => floats(node, 0)?,
        _ => node.tensor(0)?,
    };
    let element = node.graph.element(x.id);
    let (marker, fill) = match node.vector("imputed_value_floats", element)? {
        Some(fill) => {
            let marker = Some(node.float("replaced_value_float", 0.0)).filter(|marker| !marker.is_nan());
            (marker.map(|marker| node.graph.scalar(element, marker)).transpose()?, fill)
        }
        None => {
            let marker = node.graph.constant(Data::I64(vec![node.integer("replaced_value_int64", 0)]), &[])?;
            let fill = Data::I64(node.required("imputed_value_int64s")?.integers.clone());
            let fill = vector(node.graph, fill)?;
            (Some(node.graph.convert(marker, element)?), node.graph.convert(fill, element)?)
        }
    };
    let mut missing = node.graph.is_nan(x.id)?;
    if let Some(marker) = marker {
        let is_marker = node.graph.binary(Binary::Equal, x.id, marker)?;
        missing = node.graph.binary(Binary::Or, missing, is_marker)?;
    }
    let operands = [x.like(missing), Tensor::unbatched(fill), x];
    let filled = node.combine(&operands, |graph, ids| graph.select(ids[0], ids[1], ids[2]))?;
    one(filled.like(node.graph.cast(filled.id, if fills_floats { element } else { Element::I64 })?))
}

/// `(x - offset) * scale`
fn scale(node: &mut Node) -> Outputs {
    let mut x = floats(node, 0)?;
    for (attribute, binary) in [("offset", Binary::Subtract), ("scale", Binary::Multiply)] {
        if let Some(vector) = node.vector(attribute, node.graph.element(x.id))? {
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
