//! k-means: greedy k-means++ on a sample, and then Lloyd's passes over all rows.

use itertools::Itertools;
use tenrel_plan::tensor::{Binary, Data, Element, Graph, Output, Reduction, Start, TensorId, TensorType};
use tenrel_plan::{Control, Error, ErrorKind, Result};

use super::{History, USUAL_PASSES, WHOLE_BATCH};
use crate::Environment;
use crate::examples::Examples;
use crate::networks::{Features, Network, Term, check_weight_count};
use crate::objective::Objective;
use crate::options::Options;

const DEFAULT_CLUSTERS: usize = 8;
const DEFAULT_ITERATIONS: usize = 100;
const MAX_WIDTH: usize = 1 << 14;
/// The sample has this many rows, or 8 for each cluster if that is more.
const SAMPLE_ROWS: usize = 4096;
/// The best of up to this many seedings is kept. Fewer are tried if each takes over this many multiplications.
const SEEDINGS: (usize, usize) = (8, 1 << 27);
/// Passes end once one lessens the loss by under this share.
const TOLERANCE: f64 = 1e-6;

pub struct Clusters {
    /// Its output is the cluster, and its prediction the squared distance from that.
    pub network: Network,
    pub terms: Vec<Term>,
}

/// For each centre, the squared distance of `x` from it, less the squared length of `x`.
fn nearness(graph: &mut Graph, x: TensorId, centres: TensorId) -> Result<TensorId> {
    let (products, lengths) = (graph.matmul(x, centres)?, graph.sum_of_squares(centres, &[0], false)?);
    let products = graph.scale(products, -2.0)?;
    graph.binary(Binary::Add, products, lengths)
}

fn squared_distance(graph: &mut Graph, x: TensorId, nearness: TensorId) -> Result<TensorId> {
    let last = graph.ty(x).rank() - 1;
    let (length, least) =
        (graph.sum_of_squares(x, &[last], false)?, graph.reduce(Reduction::Min, nearness, last, false)?);
    graph.binary(Binary::Add, length, least).and_then(|distance| graph.relu(distance))
}

pub fn cluster(
    name: &str,
    mut features: Features,
    [examples, held_out]: &mut [Examples; 2],
    options: &Options,
    history: &mut History,
    environment: &Environment,
) -> Result<Clusters> {
    let (all, rows, control) = ((0..features.all.len()).collect_vec(), examples.count(), &*environment.control);
    let terms = all.iter().flat_map(|&feature| features.terms(feature)).collect_vec();
    let (width, count) = (terms.len(), options.clusters.unwrap_or(DEFAULT_CLUSTERS.min(rows)));
    if count > rows {
        return Err(Error::new(ErrorKind::Data, format!("{rows} rows cannot make {count} clusters"))
            .with_help("lower num_clusters"));
    }
    if width > MAX_WIDTH {
        let message = format!("the features are {width} numbers, which passes the limit of {MAX_WIDTH} for k-means");
        return Err(Error::new(ErrorKind::Limit, message).with_help("each value of a string is one number"));
    }
    check_weight_count(width * count)?;
    let (x, graph) = (features.vector(&all, Element::F64)?, &mut features.graph);
    let centres = graph.param("centres", Start::Given, &TensorType::new(Element::F64, [width, count]))?;
    let near = nearness(graph, x, centres)?;
    let (nearest, distance) = (graph.reduce(Reduction::ArgMin, near, 0, false)?, squared_distance(graph, x, near)?);
    let mut network = Network::new(name, features, distance);
    network.function.outputs.push(Output { name: "cluster".into(), value: nearest, labels: None });

    let points = Objective::of(&network.function, x, 0)?;
    let sample = sample(&points, examples, SAMPLE_ROWS.max(8 * count), environment)?;
    let mut weights = seed(&sample, count, options.seed, control)?;
    // The sums are `[width, count]`, the sizes of the clusters, and the loss.
    let (params, course) = (network.params(), (rows.min(WHOLE_BATCH), rows as f64 * USUAL_PASSES as f64));
    let mut step = points.prepare(&params, course, environment, |division| {
        points.step(&params, Element::F64, division, |graph, x, shares, inputs| {
            let near = graph.reshape(inputs[0], &[width, count]).and_then(|centres| nearness(graph, x, centres))?;
            let is_nearest =
                graph.reduce(Reduction::ArgMin, near, 1, false).and_then(|nearest| graph.one_hot(nearest, count))?;
            let members = graph.in_front(shares, 2).and_then(|shares| graph.or_number(is_nearest, shares, 0.0))?;
            let losses = squared_distance(graph, x, near)
                .and_then(|distances| graph.binary(Binary::Multiply, distances, shares))?;
            let sums = graph.transpose_matrices(x).and_then(|columns| graph.matmul(columns, members))?;
            Ok(vec![
                sums,
                graph.reduce(Reduction::Sum, members, 0, false)?,
                graph.reduce(Reduction::Sum, losses, 0, false)?,
            ])
        })
    })?;
    let (iterations, mut last) = (options.epochs.unwrap_or(DEFAULT_ITERATIONS), f64::NAN);
    for iteration in 1..=iterations {
        step.stepper.set_weights(&Data::F64(weights.clone()))?;
        let means =
            step.means(examples, control, |within| control.report_epoch(iteration, iterations, within, last))?;
        let (sizes, loss) = (&means[width * count..][..count], means[means.len() - 1]);
        let goes_on = history.record(loss, step.loss(held_out, control)?, || Ok(Data::F64(weights.clone())))?;
        // An empty cluster stays where it is.
        for ((weight, sum), size) in
            weights.iter_mut().zip(&means).zip(sizes.iter().cycle()).filter(|(_, size)| **size > 0.0)
        {
            *weight = sum / size;
        }
        if !goes_on || last - loss <= TOLERANCE * loss {
            break;
        }
        last = loss;
    }
    Ok(Clusters { network: network.with_weights(&history.best_or(Data::F64(weights)))?, terms })
}

/// The features of up to `count` examples, evenly spread over them.
fn sample(
    points: &Objective,
    examples: &mut Examples,
    count: usize,
    environment: &Environment,
) -> Result<Vec<Vec<f64>>> {
    let mut one =
        environment.runner.prepare(points.step(&[], Element::F64, (1, 1), |_, x, _, _| Ok(vec![x]))?.into())?;
    let (every, mut positions, mut sample) = (examples.count().div_ceil(count), 0.., vec![]);
    let pass = crate::examples::Pass { control: &environment.control, batch: 1, chunk: 1 << 16, shuffle: None };
    examples.each(pass, &mut |examples| {
        for (&example, _) in
            examples.iter().zip(positions.by_ref()).filter(|(_, position): &(_, usize)| position % every == 0)
        {
            sample.push(one.sum(&[example])?);
        }
        Ok(())
    })?;
    Ok(sample)
}

/// `[width, count]`. Each next centre is the best of a few points, drawn by their squared distance from the others.
fn seed(points: &[Vec<f64>], count: usize, seed: u64, control: &Control) -> Result<Vec<f64>> {
    let (mut random, trials, width) = (fastrand::Rng::with_seed(seed), 2 + count.ilog2() as usize, points[0].len());
    let with_centre = |distances: &[f64], centre: usize| {
        let distance =
            |point: &Vec<f64>| point.iter().zip(&points[centre]).map(|(a, b)| (a - b) * (a - b)).sum::<f64>();
        let nearer = points.iter().zip(distances).map(|(point, &old)| distance(point).min(old)).collect_vec();
        (nearer.iter().sum::<f64>(), centre, nearer)
    };
    let mut seedings = vec![];
    for _ in 0..(SEEDINGS.1 / (points.len() * width * count * trials)).clamp(1, SEEDINGS.0) {
        let (mut total, first, mut distances) =
            with_centre(&vec![f64::INFINITY; points.len()], random.usize(..points.len()));
        let mut centres = vec![first];
        while centres.len() < count {
            control.check()?;
            let draw = |_| {
                let mut left = random.f64() * total;
                distances.iter().position(|distance| (left -= distance, left < 0.0).1).unwrap_or(first)
            };
            let candidates =
                (0..trials).map(draw).collect_vec().into_iter().map(|centre| with_centre(&distances, centre));
            let Some(best) = candidates.min_by(|a, b| a.0.total_cmp(&b.0)) else { break };
            (total, distances) = (best.0, best.2);
            centres.push(best.1);
        }
        seedings.push((total, centres));
    }
    let centres =
        seedings.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, centres)| centres).unwrap_or_default();
    Ok((0..width).flat_map(|term| centres.iter().map(move |&centre| points[centre][term])).collect())
}
