//! Trees with a linear model in each leaf. The forest finds each tree's leaf, and gathers fetch the leaves' models.

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::forest::Forest;
use tenrel_plan::tensor::{Binary, Data, Element, Graph, Reduction, TensorId};

use super::text::Section;
use super::tree::Reader;
use crate::boosted::{at_most, each_tree};
use crate::damaged;

/// Every leaf has room for as many terms as the longest.
const MAX_TERMS: usize = 1 << 26;

struct Leaf {
    /// The result if the feature of any term is missing.
    fallback: f64,
    constant: f64,
    /// Features and their coefficients.
    terms: Vec<(i64, f64)>,
}

pub fn is_linear(tree: &Section) -> bool {
    tree.find("is_linear").is_some_and(|flag| flag != b"0")
}

fn leaves(tree: &Section, width: usize) -> Result<Vec<Leaf>> {
    let values = tree.numbers::<f64>("leaf_value", tree.count("num_leaves")?)?;
    if !is_linear(tree) {
        return Ok(values.into_iter().map(|value| Leaf { fallback: value, constant: value, terms: vec![] }).collect());
    }
    let constants = tree.numbers::<f64>("leaf_const", values.len())?;
    let lengths = tree.numbers::<i64>("num_features", values.len())?;
    if let Some(length) = lengths.iter().find(|length| !(0..=width as i64).contains(length)) {
        return Err(damaged(format!("a leaf has {length} terms, but there are {width} features")));
    }
    let total = lengths.iter().sum::<i64>() as usize;
    let (features, coefficients) = (tree.numbers::<i64>("leaf_features", total)?, tree.numbers("leaf_coeff", total)?);
    if let Some(feature) = features.iter().find(|feature| !(0..width as i64).contains(feature)) {
        return Err(damaged(format!("a leaf reads feature {feature}, but there are {width} features")));
    }
    let mut terms = features.into_iter().zip(coefficients);
    let leaves = itertools::izip!(values, constants, lengths).map(|(fallback, constant, length)| Leaf {
        fallback,
        constant,
        terms: terms.by_ref().take(length as usize).collect(),
    });
    Ok(leaves.collect())
}

/// The sum of the trees of each output, times `scale`.
pub fn margin(
    graph: &mut Graph,
    input: TensorId,
    reader: &Reader,
    sections: &[Section],
    outputs: usize,
    scale: f64,
) -> Result<TensorId> {
    let width = graph.ty(input).size();
    let leaves = each_tree(sections, |_, section| leaves(section, width))?;
    let starts = leaves.iter().scan(0, |next, own| Some(std::mem::replace(next, *next + own.len()))).collect_vec();
    let trees = each_tree(sections, |number, section| {
        reader.read(section, number, leaves[number].len(), |leaf| (starts[number] + leaf) as f64)
    })?;
    let columns = reader.columns(graph, input)?;
    let reached = graph.forest(Forest::new(trees, graph.ty(columns).size(), sections.len())?, columns)?;
    let reached = graph.cast(reached, Element::I64)?;

    let leaves = leaves.iter().flatten().collect_vec();
    let longest = leaves.iter().map(|leaf| leaf.terms.len()).fold(1, usize::max);
    at_most(MAX_TERMS, leaves.len() * longest, "terms of linear leaves")?;
    // A term that pads a leaf reads a zero, which follows the features.
    let padding = std::iter::repeat((width as i64, 0.0));
    let terms = leaves.iter().flat_map(|leaf| leaf.terms.iter().copied().chain(padding.clone()).take(longest));
    let (features, coefficients) = terms.map(|(feature, coefficient)| (feature, coefficient * scale)).unzip();
    let mut of_leaves = |data, shape: &[usize]| {
        let table = graph.constant(data, shape)?;
        graph.gather(table, reached)
    };
    let features = of_leaves(Data::I64(features), &[leaves.len(), longest])?;
    let coefficients = of_leaves(Data::F64(coefficients), &[leaves.len(), longest])?;
    let constants = of_leaves(Data::F64(leaves.iter().map(|leaf| leaf.constant * scale).collect()), &[leaves.len()])?;
    let fallbacks = of_leaves(Data::F64(leaves.iter().map(|leaf| leaf.fallback * scale).collect()), &[leaves.len()])?;

    let zero = graph.constant(Data::F64(vec![0.0]), &[1])?;
    let padded = graph.concat(&[input, zero], 0)?;
    let values = graph.gather(padded, features)?;
    let products = graph.binary(Binary::Multiply, values, coefficients)?;
    let sums = graph.reduce(Reduction::Sum, products, 1, false)?;
    let fitted = graph.binary(Binary::Add, constants, sums)?;
    // NaN wins a maximum.
    let largest = graph.reduce(Reduction::Max, values, 1, false)?;
    let is_incomplete = graph.is_nan(largest)?;
    let results = graph.select(is_incomplete, fallbacks, fitted)?;
    let by_iteration = graph.reshape(results, &[sections.len() / outputs, outputs])?;
    graph.reduce(Reduction::Sum, by_iteration, 0, false)
}
