//! Finding what to train in an imported network, whose file does not say which of its constants were learnt.
//!
//! The matrices of products and the tables of embeddings were. So were the vectors that are added to, or multiply,
//! what comes of those: biases, and the scales of norms. What precedes the first of them, such as a scaler, stays.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_plan::tensor::{Binary, Constant, Data, Element, Function, Graph, Level, Op, TensorId};
use tenrel_plan::{Error, Result};

use super::logits::{logarithms, logits_behind};
use super::{ClassType, Classes, Network, Target};
use crate::examples::whole_key;

/// A constant beyond this is a mask, not a weight.
const LARGEST_WEIGHT: f64 = 1e4;

/// The latest layer before a tensor, and the vectors since.
type Stage = (usize, usize);

/// The constant that a tensor is a view of.
fn behind_views(graph: &Graph, node: TensorId) -> Option<&Constant> {
    match graph[node] {
        Op::Constant(ref constant) => Some(constant).filter(|constant| constant.data().element().is_float()),
        Op::Reshape(input) | Op::Broadcast(input) | Op::Transpose(input, _) | Op::Slice { input, .. } => {
            behind_views(graph, input)
        }
        _ => None,
    }
}

/// The same view, of a parameter.
fn of_param(graph: &mut Graph, view: TensorId, name: &str) -> Result<TensorId> {
    let (mut op, ty) = (graph[view].clone(), graph.ty(view).clone());
    if let Op::Constant(values) = &op {
        return graph.given_param(name, values, &ty.shape);
    }
    for operand in op.operands_mut() {
        *operand = of_param(graph, *operand, name)?;
    }
    graph.add(op, ty)
}

fn is_product(graph: &Graph, node: TensorId) -> bool {
    if let Op::Reshape(input) = graph[node] { is_product(graph, input) } else { matches!(graph[node], Op::MatMul(..)) }
}

fn is_learnt_vector(graph: &Graph, op: Binary, [vector, other]: [TensorId; 2], values: &Constant) -> bool {
    let unrepeated = if let Op::Broadcast(input) = graph[vector] { input } else { vector };
    let axes = graph.shape(unrepeated).iter().filter(|&&length| length > 1).count();
    let is_one_bias = axes == 0 && op == Binary::Add && is_product(graph, other);
    (axes == 1 || is_one_bias) && values.data().numbers().all(|value| value.abs() < LARGEST_WEIGHT)
}

/// Equal matrices are one parameter, as in a recurrent network. Equal vectors are one only at the same stage.
fn with_params(network: &Network) -> Result<Network> {
    let (from, mut layers, mut stages) = (&network.function.graph, HashMap::new(), HashMap::<TensorId, Stage>::new());
    network.translated(|graph, node, mut op| {
        let operands = from[node].operands();
        let mut stage =
            operands.iter().rev().filter_map(|operand| Some((operand, *stages.get(operand)?))).max().map(|(_, s)| s);
        for (position, operand) in op.operands_mut().into_iter().enumerate() {
            let Some(values) = behind_views(from, operands[position]).filter(|_| from.level(node) != Level::Shared)
            else {
                continue;
            };
            let is_matrix = from.ty(operands[position]).rank() > 1;
            let name = match (&from[node], &mut stage) {
                (Op::MatMul(..) | Op::Gather { .. }, _) if is_matrix => {
                    let next = layers.len() + 1;
                    let layer = *layers.entry(values.clone()).or_insert(next);
                    stage = Some((layer, 0));
                    format!("layer{layer}.weights")
                }
                (&Op::Binary(op @ (Binary::Add | Binary::Multiply), ..), Some((layer, vectors)))
                    if is_learnt_vector(from, op, [operands[position], operands[1 - position]], values) =>
                {
                    *vectors += 1;
                    let number = if *vectors > 1 { vectors.to_string() } else { String::new() };
                    format!("layer{layer}.{}{number}", if op == Binary::Add { "bias" } else { "scale" })
                }
                _ => continue,
            };
            *operand = of_param(graph, *operand, &name)?;
        }
        stages.extend(stage.map(|stage| (node, stage)));
        graph.add(op, from.ty(node).clone())
    })
}

/// The classes that an output chooses among, if it is the label of a classifier of `count`.
fn classes_of(function: &Function, output: &tenrel_plan::tensor::Output, count: usize) -> Option<Classes> {
    if let Some(labels) = &output.labels {
        return Some(Classes {
            keys: labels.iter().map(|label| label.as_bytes().into()).collect(),
            ty: ClassType::Text,
        });
    }
    let graph = &function.graph;
    (graph.element(output.value) == Element::I64 && graph.ty(output.value).size() == 1).then(|| {
        let table = |node: TensorId| match graph[node] {
            Op::Gather { table, .. } if let Some(Data::I64(classes)) = graph.constant_data(table) => Some(classes),
            _ => None,
        };
        match graph
            .reachable(&[output.value])
            .into_iter()
            .rev()
            .filter_map(table)
            .find(|classes| classes.len() == count)
        {
            Some(classes) => {
                Classes { keys: classes.iter().map(|&class| whole_key(class).into()).collect(), ty: ClassType::Whole }
            }
            None => Classes::below(count),
        }
    })
}

/// The network with parameters. Its target is known if its outputs are those of a classifier.
pub fn open_up(function: &Function) -> Result<Network> {
    let (graph, name) = (&function.graph, &function.name);
    let is_numbers = |value: &TensorId| graph.element(*value).is_float() && graph.level(*value) != Level::Item;
    let widest = function.values().into_iter().rev().filter(is_numbers).max_by_key(|&value| graph.ty(value).size());
    let prediction = widest.ok_or_else(|| Error::invalid(format!("`{name}` has no output of floats to train")))?;
    let mut network = Network { function: function.clone(), prediction, target: Target::Given, terms: None };
    let count = graph.ty(prediction).size();
    let classes = function.outputs.iter().filter_map(|output| classes_of(function, output, count)).collect_vec();
    if let Some(classes) = classes.into_iter().find(|classes| classes.keys.len() == count && count > 1) {
        let graph = &mut network.function.graph;
        let logits = logits_behind(graph, prediction, false)?;
        network.prediction = logits.map_or_else(|| logarithms(graph, prediction), Ok)?;
        network.target = Target::Classes(classes);
    }
    with_params(&network)
}
