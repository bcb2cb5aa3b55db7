//! The probabilities of classes from those within each pair, by the second method of Wu, Lin and Weng.
//!
//! It minimises `p' Q p` over the `p` that add up to 1, one class at a time. LIBSVM stops once it is within about
//! 0.005, so only the same steps give its numbers. They are unrolled, and a row that has stopped keeps its result.

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Data, Element, Graph, Reduction, TensorId, Unary};

use super::vector;

const LEAST_PROBABILITY: f64 = 1e-7;

/// Two more passes over the classes than any of many random problems took, from 2 classes to 26.
fn passes(classes: usize) -> usize {
    classes.min(6) + 2
}

/// `against` has a row for each row, and for each pair the log of the odds against its first class.
pub fn probabilities(
    graph: &mut Graph,
    against: TensorId,
    pairs: &[(usize, usize)],
    classes: usize,
) -> Result<TensorId> {
    let q = form(graph, against, pairs, classes)?;
    let uniform = graph.scalar(Element::F64, 1.0 / classes as f64)?;
    let mut p = graph.broadcast(uniform, &[graph.shape(against)[0], classes])?;
    for _ in 0..passes(classes) {
        let across = graph.unsqueeze(p, 1)?;
        let terms = graph.binary(Binary::Multiply, q, across)?;
        let gradient = graph.reduce(Reduction::Sum, terms, 2, false)?;
        let level = weighted_mean(graph, gradient, p)?;
        let errors = graph.binary(Binary::Subtract, gradient, level)?;
        let errors = graph.unary(Unary::Abs, errors)?;
        let worst = graph.reduce(Reduction::Max, errors, 1, true)?;
        let is_done = graph.with_number(Binary::Less, worst, 0.005 / classes as f64)?;
        let improved = improve(graph, q, p, gradient)?;
        p = graph.select(is_done, p, improved)?;
    }
    Ok(p)
}

/// `Q[i, j] = -r[i, j] * r[j, i]` and `Q[i, i] = sum(r[:, i]²)`, where `r[i, j]` is the chance that `i` beats `j`.
fn form(graph: &mut Graph, against: TensorId, pairs: &[(usize, usize)], classes: usize) -> Result<TensorId> {
    let rows = graph.shape(against)[0];
    let loses = graph.unary(Unary::Sigmoid, against)?;
    let loses = graph.with_number(Binary::Max, loses, LEAST_PROBABILITY)?;
    let loses = graph.with_number(Binary::Min, loses, 1.0 - LEAST_PROBABILITY)?;
    let wins = graph.number_with(Binary::Subtract, 1.0, loses)?;
    let zero = graph.scalar(Element::F64, 0.0)?;
    let zero = graph.broadcast(zero, &[rows, 1])?;
    let chances = graph.concat(&[wins, loses, zero], 1)?;
    let mut places = vec![2 * pairs.len() as i64; classes * classes];
    for (pair, &(first, second)) in pairs.iter().enumerate() {
        places[first * classes + second] = pair as i64;
        places[second * classes + first] = (pairs.len() + pair) as i64;
    }
    let places = graph.constant(Data::I64(places), &[classes, classes])?;
    let beats = graph.gather_axis(chances, places, 1)?;
    let beaten = graph.transpose(beats, &[0, 2, 1])?;
    let (products, diagonal) =
        (graph.binary(Binary::Multiply, beats, beaten)?, graph.sum_of_squares(beaten, &[2], true)?);
    let identity = (0..classes).cartesian_product(0..classes).map(|(i, j)| f64::from(i == j));
    let identity = graph.constant(Data::F64(identity.collect()), &[classes, classes])?;
    let diagonal = graph.binary(Binary::Multiply, diagonal, identity)?;
    graph.binary(Binary::Subtract, diagonal, products)
}

/// One pass, where `gradient` is `Q p`. No step depends on the scale of `p`, so it is normalised only at the end.
fn improve(graph: &mut Graph, q: TensorId, mut p: TensorId, mut gradient: TensorId) -> Result<TensorId> {
    let classes = graph.shape(p)[1];
    for class in 0..classes {
        let (row, level) = (graph.pick(q, 1, class)?, weighted_mean(graph, gradient, p)?);
        let (curvature, slope) = (graph.slice(row, 1, class, 1, 1)?, graph.slice(gradient, 1, class, 1, 1)?);
        let gap = graph.binary(Binary::Subtract, level, slope)?;
        let step = graph.binary(Binary::Divide, gap, curvature)?;
        let unit = vector(graph, Data::F64((0..classes).map(|other| f64::from(other == class)).collect()))?;
        for (value, direction) in [(&mut p, unit), (&mut gradient, row)] {
            let change = graph.binary(Binary::Multiply, step, direction)?;
            *value = graph.binary(Binary::Add, *value, change)?;
        }
    }
    let total = graph.reduce(Reduction::Sum, p, 1, true)?;
    graph.binary(Binary::Divide, p, total)
}

fn weighted_mean(graph: &mut Graph, values: TensorId, weights: TensorId) -> Result<TensorId> {
    let terms = graph.binary(Binary::Multiply, values, weights)?;
    let (sum, total) = (graph.reduce(Reduction::Sum, terms, 1, true)?, graph.reduce(Reduction::Sum, weights, 1, true)?);
    graph.binary(Binary::Divide, sum, total)
}
