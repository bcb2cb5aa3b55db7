//! Ensembles of trees. Both ways of storing them are read into [`Nodes`], which become a forest.

mod build;
mod equality;
mod index;
mod nodes;

use itertools::Itertools;
use tenrel_plan::tensor::{Binary, Data, Element, Graph, Reduction, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use self::build::{Combination, NO_SCORE};
use self::nodes::Nodes;
use super::attributes::check_length;
use super::scores::{Transform, best_label, classes, label, with_complement, with_opposite};
use super::{feature_matrix, vector};
use crate::damaged;
use crate::onnx::features::Exporter;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::operators::Family;
use crate::onnx::value::{Tensor, Value};

pub const OPERATORS: Family =
    &[("TreeEnsemble", ensemble), ("TreeEnsembleClassifier", classify), ("TreeEnsembleRegressor", regress)];

const MAX_TARGETS: i64 = 1 << 16;

/// In the order of the numbers that `TreeEnsemble` gives them.
const AGGREGATES: [&str; 4] = ["AVERAGE", "SUM", "MIN", "MAX"];

fn ensemble(node: &mut Node) -> Outputs {
    fn numbered<T: Copy>(node: &Node, name: &str, default: i64, choices: &[T]) -> Result<T> {
        let number = node.integer(name, default);
        let choice = usize::try_from(number).ok().and_then(|number| choices.get(number)).copied();
        choice.ok_or_else(|| damaged(format!("`{name}` cannot be {number}")))
    }
    let aggregate = numbered(node, "aggregate_function", 1, &AGGREGATES)?;
    let (_, transform) = numbered(node, "post_transform", 0, &Transform::ALL)?;
    let nodes = Nodes::by_position(node)?;
    let scores = scores(node, &nodes, node.integer("n_targets", 1), aggregate)?;
    one(scores.like(transform.apply(node.graph, scores.id)?))
}

fn regress(node: &mut Node) -> Outputs {
    let nodes = Nodes::by_id(node, "target")?;
    let mut scores = scores(node, &nodes, node.integer("n_targets", 1), &node.word("aggregate_function", "SUM"))?;
    let base = node.float_list("base_values")?;
    scores.id = add_base(node.graph, scores.id, &base)?;
    Ok(vec![output(node, Transform::of(node)?, scores)?])
}

fn classify(node: &mut Node) -> Outputs {
    let (mut nodes, classes) = (Nodes::by_id(node, "class")?, classes(node)?);
    let (mut base, transform) = (node.float_list("base_values")?, Transform::of(node)?);
    let only_class = nodes.weights.iter().map(|weight| weight.target).all_equal_value().ok();
    let Some(class) = only_class.filter(|&class| classes.len() == 2 && class < 2) else {
        let mut scores = scores(node, &nodes, classes.len() as i64, "SUM")?;
        if classes.len() == 2 && base.len() == 1 {
            base.push(0.0);
        }
        scores.id = add_base(node.graph, scores.id, &base)?;
        return Ok(vec![best_label(node.graph, classes, scores)?, output(node, transform, scores)?]);
    };

    // Of two classes, the trees score one, which stands for the second whatever its number. Leaves that are never
    // negative hold probabilities, unless the logistic function is still to come.
    let holds_probabilities =
        transform != Transform::Logistic && nodes.weights.iter().all(|weight| weight.value >= 0.0);
    nodes.weights.iter_mut().for_each(|weight| weight.target = 0);
    let (own_base, other_base) = match base[..] {
        [first, second] if class == 0 => (vec![first], Some(second)),
        [_, second] => (vec![second], None),
        _ => (base, None),
    };
    let sum = scores(node, &nodes, 1, "SUM")?;
    let graph = &mut *node.graph;
    let score = add_base(graph, sum.id, &own_base)?;
    let is_second = graph.number_with(Binary::Less, if holds_probabilities { 0.5 } else { 0.0 }, score)?;
    let position = graph.cast(is_second, Element::I64)?;
    let position = sum.like(graph.squeeze(position, &[1])?);
    let (both, transform) = match other_base {
        Some(other) => {
            let (other, shape) = (graph.scalar(graph.element(score), other)?, graph.shape(score).to_vec());
            let other = graph.broadcast(other, &shape)?;
            (graph.concat(&[score, other], 1)?, transform)
        }
        None if holds_probabilities => (with_complement(graph, score)?, transform),
        None => (with_opposite(graph, score)?, transform),
    };
    // ONNX Runtime takes no softmax of a score that it has made into two.
    let skips = other_base.is_none() && matches!(transform, Transform::Softmax | Transform::SoftmaxZero);
    let transform = if skips { Transform::None } else { transform };
    Ok(vec![label(graph, classes, position)?, output(node, transform, sum.like(both))?])
}

/// The specification says FLOAT, but scikit-learn's exporter goes on as if trees gave DOUBLE where they take it.
fn output(node: &mut Node, transform: Transform, scores: Tensor) -> Result<Value> {
    let element = match node.value(0)? {
        Value::Tensor(x) if node.features.exporter == Exporter::ScikitLearn => node.graph.element(x.id),
        _ => Element::F32,
    };
    let transformed = transform.apply(node.graph, scores.id)?;
    Ok(Value::Tensor(
        scores.like(node.graph.cast(transformed, if element.is_float() { element } else { Element::F32 })?),
    ))
}

fn add_base(graph: &mut Graph, scores: TensorId, base: &[f64]) -> Result<TensorId> {
    if base.len() > 1 {
        check_length("base_values", base.len(), graph.shape(scores)[1])?;
    }
    if base.iter().all(|&value| value == 0.0) {
        return Ok(scores);
    }
    let base = vector(graph, Data::from_f64(graph.element(scores), base.iter().copied()))?;
    graph.binary(Binary::Add, scores, base)
}

/// The aggregate of the leaves, for each row and target.
fn scores(node: &mut Node, nodes: &Nodes, targets: i64, aggregate: &str) -> Result<Tensor> {
    if !(1..=MAX_TARGETS).contains(&targets) {
        return Err(Error::new(ErrorKind::Limit, format!("the number of targets is not within 1 to {MAX_TARGETS}")));
    }
    let (targets, combination) = match aggregate {
        "SUM" | "AVERAGE" => (targets as usize, Combination::Sum),
        "MAX" => (targets as usize, Combination::Apart { sign: 1.0 }),
        "MIN" => (targets as usize, Combination::Apart { sign: -1.0 }),
        other => return Err(Error::unsupported(format!("the aggregate `{other}` is not supported"))),
    };
    let (mut x, exporter) = (feature_matrix(node)?, node.features.exporter);
    // scikit-learn rounds features to FLOAT, and the thresholds in this attribute are made for that.
    if exporter == Exporter::ScikitLearn && node.attribute("nodes_values").is_some() {
        x.id = node.graph.cast(x.id, Element::F32)?;
    }
    let graph = &mut *node.graph;
    let (rows, trees) = (graph.shape(x.id)[0], nodes.roots.len());
    let ensemble = build::ensemble(nodes, graph.shape(x.id)[1], targets, combination)?;
    let (takes_missing, mut each_row) = (exporter == Exporter::Boosted || nodes.expect_missing_values(), vec![]);
    for row in 0..rows {
        let features = graph.pick(x.id, 0, row)?;
        let sums = ensemble.apply(graph, features)?;
        if takes_missing {
            node.features.absorb(features, sums);
        }
        each_row.push(sums);
    }
    let sums = graph.stack(&each_row, 0)?;
    Ok(x.like(match combination {
        Combination::Sum if aggregate == "SUM" => sums,
        Combination::Sum => graph.with_number(Binary::Divide, sums, trees as f64)?,
        Combination::Apart { sign } => {
            let leaves = graph.reshape(sums, &[rows, trees, targets])?;
            let largest = graph.reduce(Reduction::Max, leaves, 1, false)?;
            let is_absent = graph.with_number(Binary::Equal, largest, NO_SCORE)?;
            let (zero, extreme) = (graph.scalar(graph.element(largest), 0.0)?, graph.scale(largest, sign)?);
            graph.select(is_absent, zero, extreme)?
        }
    }))
}
