//! The table of operators. Each family has a file, which lists its members.

mod activations;
mod attention;
mod casts;
mod convolution;
mod elementwise;
mod encoded;
mod folding;
mod gathering;
mod indexing;
mod layout;
mod linear;
mod ml;
mod normalization;
mod padding;
mod pooling;
mod positional;
mod ranking;
mod reductions;
mod resize;
mod sources;
mod windows;

use tenrel_plan::Error;

pub use self::gathering::counting;
pub use self::indexing::{cut, cuts, takes_all};
pub use self::padding::pad;
pub use self::reductions::reduced_axes;
use super::node::{Node, Outputs};
use super::proto;
use super::value::Value;

type Importer = fn(&mut Node) -> Outputs;
type Family = &'static [(&'static str, Importer)];

const STANDARD: &[Family] = &[
    activations::OPERATORS,
    attention::OPERATORS,
    convolution::OPERATORS,
    elementwise::OPERATORS,
    gathering::OPERATORS,
    indexing::OPERATORS,
    layout::OPERATORS,
    linear::OPERATORS,
    normalization::OPERATORS,
    padding::OPERATORS,
    pooling::OPERATORS,
    positional::OPERATORS,
    ranking::OPERATORS,
    reductions::OPERATORS,
    resize::OPERATORS,
    sources::OPERATORS,
];

const ML_DOMAIN: &str = "ai.onnx.ml";

pub fn is_standard(domain: &str) -> bool {
    matches!(domain, "" | "ai.onnx")
}

pub fn is_elementwise(operator: &str) -> bool {
    elementwise::OPERATORS.iter().any(|(name, _)| *name == operator)
}

pub fn full_name(node: &proto::Node) -> String {
    match node.domain.as_str() {
        domain if is_standard(domain) || domain == ML_DOMAIN => node.operator.clone(),
        domain => format!("{domain}.{}", node.operator),
    }
}

pub fn find(node: &proto::Node) -> Option<Importer> {
    let families = match node.domain.as_str() {
        ML_DOMAIN => ml::FAMILIES,
        domain if is_standard(domain) => STANDARD,
        _ => return None,
    };
    families.iter().copied().flatten().find(|(name, _)| *name == node.operator).map(|&(_, importer)| importer)
}

pub fn import(node: &mut Node) -> Outputs {
    let operator = node.proto.operator.as_str();
    let importer = find(node.proto).ok_or_else(|| Error::internal(format!("{operator} has no importer")))?;
    if let Some(known) = folding::fold(node) {
        return Ok(vec![Value::Known(known)]);
    }
    if let Some(items) = node.items
        && let Some(outputs) = super::sequence::import(node, items)?
    {
        return Ok(outputs);
    }
    encoded::import(node, importer)
}
