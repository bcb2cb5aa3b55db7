//! The table of operators. Each family has a file, which lists its members.

mod activations;
mod elementwise;
mod encoded;
mod folding;
mod indexing;
mod layout;
mod linear;
mod ml;
mod normalization;
mod reductions;
mod sources;

use tenrel_plan::Error;

use super::node::{Node, Outputs};
use super::proto;
use super::value::Value;

type Importer = fn(&mut Node) -> Outputs;
type Family = &'static [(&'static str, Importer)];

const STANDARD: &[Family] = &[
    activations::OPERATORS,
    elementwise::OPERATORS,
    indexing::OPERATORS,
    layout::OPERATORS,
    linear::OPERATORS,
    normalization::OPERATORS,
    reductions::OPERATORS,
    sources::OPERATORS,
];

const ML_DOMAIN: &str = "ai.onnx.ml";

pub fn is_standard(domain: &str) -> bool {
    matches!(domain, "" | "ai.onnx")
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
    encoded::import(node, importer)
}
