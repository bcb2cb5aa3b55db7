//! Support vector machines. They are computed in DOUBLE, since their sums are of large terms that nearly cancel.

use itertools::Itertools;
use tenrel_plan::tensor::{Binary, Data, Element, Graph, MAX_ROW_ELEMENTS, Reduction, TensorId, Unary};
use tenrel_plan::{Error, ErrorKind, Result};

use super::attributes::check_length;
use super::scores::{Transform, best_label, classes, with_complement, with_opposite};
use super::{coupling, feature_matrix, linear, vector};
use crate::damaged;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::operators::Family;
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[("SVMClassifier", classify), ("SVMRegressor", regress)];

const MAX_CLASSES: usize = 128;
/// The most support vectors, or features, times pairs of classes.
const MAX_COEFFICIENTS: usize = 4 * MAX_ROW_ELEMENTS;

fn regress(node: &mut Node) -> Outputs {
    let count = usize::try_from(node.integer("n_supports", 0)).map_err(|_| damaged("`n_supports` is negative"))?;
    let scores = if count == 0 {
        linear::scores(node, "rho", 1)?
    } else {
        let coefficients = node.float_list("coefficients")?;
        check_length("coefficients", coefficients.len(), count)?;
        decisions(node, count, coefficients)?
    };
    if !node.flag("one_class", false) {
        return Ok(vec![Transform::of(node)?.output(node.graph, scores)?]);
    }
    let graph = &mut *node.graph;
    let is_inside = graph.number_with(Binary::Less, 0.0, scores.id)?;
    let (inside, outside) = (graph.scalar(Element::F32, 1.0)?, graph.scalar(Element::F32, -1.0)?);
    one(scores.like(graph.select(is_inside, inside, outside)?))
}

/// There is a decision for each pair of classes, which is positive for the first of the two.
fn classify(node: &mut Node) -> Outputs {
    let counts = node.integer_list("vectors_per_class")?;
    if counts.iter().all(|&count| count == 0) {
        return linear::classify_with(node, "rho");
    }
    let classes = classes(node)?;
    check_length("vectors_per_class", counts.len(), classes.len())?;
    if !(2..=MAX_CLASSES).contains(&classes.len()) {
        return Err(Error::new(ErrorKind::Limit, format!("the number of classes is not within 2 to {MAX_CLASSES}")));
    }
    let counts = counts.iter().map(|&count| u32::try_from(count).map(|count| count as usize));
    let counts: Vec<_> = counts.try_collect().map_err(|_| damaged("a number of support vectors is out of range"))?;
    let pairs = (0..classes.len()).tuple_combinations().collect_vec();
    let coefficients = coefficients_by_pair(&node.float_list("coefficients")?, &counts, &pairs)?;
    let decisions = decisions(node, counts.iter().sum(), coefficients)?;
    let votes = decisions.like(votes(node.graph, decisions.id, &pairs, classes.len())?);

    let (slopes, offsets, transform) = (node.float_list("prob_a")?, node.float_list("prob_b")?, Transform::of(node)?);
    let graph = &mut *node.graph;
    let (scores, transform) = match (slopes.is_empty(), pairs.len(), transform) {
        (false, ..) => {
            check_length("prob_a", slopes.len(), pairs.len())?;
            check_length("prob_b", offsets.len(), pairs.len())?;
            let (slopes, offsets) = (vector(graph, Data::F64(slopes))?, vector(graph, Data::F64(offsets))?);
            let scaled = graph.binary(Binary::Multiply, decisions.id, slopes)?;
            let against = graph.binary(Binary::Add, scaled, offsets)?;
            (coupling::probabilities(graph, against, &pairs, classes.len())?, transform)
        }
        (true, 1, Transform::None) => (with_opposite(graph, decisions.id)?, transform),
        (true, 1, _) => (with_complement(graph, decisions.id)?, Transform::None),
        (true, ..) => (decisions.id, transform),
    };
    Ok(vec![best_label(graph, classes, votes)?, transform.output(graph, decisions.like(scores))?])
}

/// A row for each support vector and a column for each pair. The file has a row for each class but the vector's own.
fn coefficients_by_pair(stored: &[f64], counts: &[usize], pairs: &[(usize, usize)]) -> Result<Vec<f64>> {
    let total: usize = counts.iter().sum();
    check_length("coefficients", stored.len(), total * (counts.len() - 1))?;
    check_size(total, pairs.len())?;
    let owners = counts.iter().enumerate().flat_map(|(class, &count)| std::iter::repeat_n(class, count));
    let coefficient = |((vector, class), &(first, second)): ((usize, usize), &(usize, usize))| match class {
        _ if class == first => stored[(second - 1) * total + vector],
        _ if class == second => stored[first * total + vector],
        _ => 0.0,
    };
    Ok(owners.enumerate().cartesian_product(pairs).map(coefficient).collect())
}

fn check_size(rows: usize, pairs: usize) -> Result<()> {
    let message =
        || format!("{rows} weights for each of {pairs} pairs of classes pass the limit of {MAX_COEFFICIENTS}");
    if rows * pairs > MAX_COEFFICIENTS { Err(Error::new(ErrorKind::Limit, message())) } else { Ok(()) }
}

fn votes(graph: &mut Graph, decisions: TensorId, pairs: &[(usize, usize)], classes: usize) -> Result<TensorId> {
    // Class `c` is the second of `c` pairs, so it has that many votes until a first one wins.
    let moves = pairs.iter().cartesian_product(0..classes);
    let moves = moves.map(|(&(first, second), class)| f32::from(class == first) - f32::from(class == second));
    let moves = graph.constant(Data::F32(moves.collect()), &[pairs.len(), classes])?;
    let start = vector(graph, Data::F32((0..classes).map(|class| class as f32).collect()))?;
    let wins = graph.number_with(Binary::Less, 0.0, decisions)?;
    let wins = graph.cast(wins, Element::F32)?;
    let moved = graph.matmul(wins, moves)?;
    graph.binary(Binary::Add, moved, start)
}

/// `kernel(x, vectors) @ coefficients + rho`, for `count` support vectors.
fn decisions(node: &mut Node, count: usize, coefficients: Vec<f64>) -> Result<Tensor> {
    let x = feature_matrix(node)?;
    let (features, outputs) = (node.graph.shape(x.id)[1], coefficients.len() / count);
    let (vectors, rho) = (node.float_list("support_vectors")?, node.float_list("rho")?);
    check_length("support_vectors", vectors.len(), count * features)?;
    check_length("rho", rho.len(), outputs)?;
    check_size(features, outputs)?;
    let parameters = node.float_list("kernel_params")?;
    if !parameters.is_empty() {
        check_length("kernel_params", parameters.len(), 3)?;
    }
    let [gamma, offset, degree] = [0, 1, 2].map(|position| parameters.get(position).copied().unwrap_or(0.0));
    let (kind, graph) = (node.word("kernel_type", "LINEAR"), &mut *node.graph);
    let wide = graph.cast(x.id, Element::F64)?;
    let sums = if kind == "LINEAR" {
        let mut weights = vec![0.0; features * outputs];
        for (vector, coefficients) in vectors.chunks(features).zip(coefficients.chunks(outputs)) {
            for (output, coefficient) in coefficients.iter().enumerate().filter(|(_, c)| **c != 0.0) {
                (0..features).for_each(|feature| weights[feature * outputs + output] += vector[feature] * coefficient);
            }
        }
        let weights = graph.constant(Data::F64(weights), &[features, outputs])?;
        graph.matmul(wide, weights)?
    } else {
        let kernels = match kind.as_str() {
            "RBF" => radial(graph, wide, vectors, gamma)?,
            "POLY" | "SIGMOID" => {
                let products = products(graph, wide, &vectors, gamma)?;
                let shifted = graph.with_number(Binary::Add, products, offset)?;
                let degree = graph.scalar(Element::F64, degree)?;
                if kind == "POLY" { graph.power(shifted, degree)? } else { graph.unary(Unary::Tanh, shifted)? }
            }
            other => return Err(Error::unsupported(format!("the kernel `{other}` is not supported"))),
        };
        let coefficients = graph.constant(Data::F64(coefficients), &[count, outputs])?;
        graph.matmul(kernels, coefficients)?
    };
    let rho = vector(graph, Data::F64(rho))?;
    Ok(x.like(graph.binary(Binary::Add, sums, rho)?))
}

/// `factor * x @ vectors.T`
fn products(graph: &mut Graph, x: TensorId, vectors: &[f64], factor: f64) -> Result<TensorId> {
    let features = graph.shape(x)[1];
    let columns = (0..features).flat_map(|feature| vectors[feature..].iter().step_by(features).map(|v| v * factor));
    let columns = graph.constant(Data::F64(columns.collect()), &[features, vectors.len() / features])?;
    graph.matmul(x, columns)
}

/// `exp(-gamma * |x - v|²)` as a product of matrices. Measuring from the first vector keeps the squares small.
fn radial(graph: &mut Graph, x: TensorId, mut vectors: Vec<f64>, gamma: f64) -> Result<TensorId> {
    let centre = vectors[..graph.shape(x)[1]].to_vec();
    vectors.iter_mut().zip(centre.iter().cycle()).for_each(|(value, centre)| *value -= centre);
    let squares = vectors.chunks(centre.len()).map(|vector| gamma * vector.iter().map(|v| v * v).sum::<f64>());
    let (squares, centre) = (vector(graph, Data::F64(squares.collect()))?, vector(graph, Data::F64(centre))?);
    let x = graph.binary(Binary::Subtract, x, centre)?;
    let (own, products) = (graph.square(x)?, products(graph, x, &vectors, 2.0 * gamma)?);
    let own = graph.reduce(Reduction::Sum, own, 1, true)?;
    let own = graph.scale(own, gamma)?;
    let exponent = graph.binary(Binary::Subtract, products, squares)?;
    let exponent = graph.binary(Binary::Subtract, exponent, own)?;
    graph.unary(Unary::Exp, exponent)
}
