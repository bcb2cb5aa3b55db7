//! Linear models and multi-layer perceptrons.

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element, Graph, Start, TensorId, TensorType, Unary};

use super::{Features, Network, Term, check_weight_count};
use crate::options::Activation;

/// A string with more values than this has a table of weights, in which each row looks up its own.
const MOST_ONE_HOT: usize = 32;

pub fn linear(name: &str, mut features: Features, outputs: usize) -> Result<Network> {
    let (prediction, terms) = first_layer(&mut features, outputs, Element::F64, |_| Start::Given)?;
    Ok(Network { terms: Some(terms), ..Network::new(name, features, prediction) })
}

/// `widths` are those of all layers, the last too. Weights start as in PyTorch.
pub fn mlp(name: &str, mut features: Features, widths: &[usize], activation: Activation) -> Result<Network> {
    check_weight_count(widths.iter().tuple_windows().map(|(inputs, outputs)| inputs * outputs).sum())?;
    let start = |inputs: usize| Start::Uniform((inputs as f64).sqrt().recip());
    let (mut x, _) = first_layer(&mut features, widths[0], Element::F32, start)?;
    let graph = &mut features.graph;
    for (layer, (&inputs, &outputs)) in (2..).zip(widths.iter().tuple_windows()) {
        x = match activation {
            Activation::Relu => graph.relu(x),
            Activation::Tanh => graph.unary(Unary::Tanh, x),
            Activation::Sigmoid => graph.unary(Unary::Sigmoid, x),
            Activation::Gelu => graph.gelu(x),
        }?;
        let product = times_weights(graph, x, layer, outputs, start(inputs))?;
        x = plus_bias(graph, product, layer, start(inputs))?;
    }
    Ok(Network::new(name, features, x))
}

fn times_weights(graph: &mut Graph, x: TensorId, layer: usize, outputs: usize, start: Start) -> Result<TensorId> {
    let ty = TensorType::new(graph.element(x), [graph.ty(x).size(), outputs]);
    let weights = graph.param(format!("layer{layer}.weights"), start, &ty)?;
    graph.matmul(x, weights)
}

fn plus_bias(graph: &mut Graph, x: TensorId, layer: usize, start: Start) -> Result<TensorId> {
    let bias = graph.param(format!("layer{layer}.bias"), start, &graph.ty(x).clone())?;
    graph.binary(Binary::Add, x, bias)
}

/// Also returns what each row of its weights multiplies.
fn first_layer(
    features: &mut Features,
    outputs: usize,
    element: Element,
    start: impl Fn(usize) -> Start,
) -> Result<(TensorId, Vec<Term>)> {
    let width = |feature: &usize| features.all[*feature].width();
    check_weight_count((0..features.all.len()).map(|feature| width(&feature) * outputs).sum())?;
    let (looked_up, dense): (Vec<_>, Vec<_>) =
        (0..features.all.len()).partition(|feature| features.all[*feature].is_text() && width(feature) > MOST_ONE_HOT);
    let start = start(dense.iter().map(width).sum::<usize>() + looked_up.len());
    let (mut parts, mut terms) = (vec![], dense.iter().flat_map(|&feature| features.terms(feature)).collect_vec());
    if !dense.is_empty() {
        let x = features.vector(&dense, element)?;
        parts.push(times_weights(&mut features.graph, x, 1, outputs, start)?);
    }
    for feature in looked_up {
        // It starts as zeros, so that the last row, which is that of unknown strings, stays so.
        let (code, ty) =
            (features.code(feature)?, TensorType::new(element, [features.all[feature].width() + 1, outputs]));
        let name = format!("layer1.weights.{}", features.all[feature].name);
        let table = features.graph.param(name, Start::Given, &ty)?;
        let row = features.graph.gather(table, code)?;
        parts.push(features.graph.reshape(row, &[outputs])?);
        terms.extend(features.terms(feature));
        terms.push(Term {
            name: None,
            key: (feature, features.all[feature].width()),
            centre: 0.0,
            factor: 1.0,
            power: 1.0,
        });
    }
    let graph = &mut features.graph;
    let sum = parts[1..].iter().try_fold(parts[0], |sum, &part| graph.binary(Binary::Add, sum, part))?;
    Ok((plus_bias(graph, sum, 1, start)?, terms))
}
