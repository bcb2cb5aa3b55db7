//! Products of a vector and constant weights: finding them, and making them again of other terms.

use std::collections::HashSet;

use super::cell::{Cell, assemble, cells, number_at, vector_of};
use super::replace::rebuild;
use super::step::round;
use crate::Result;
use crate::tensor::{Binary, Constant, Data, Element, Graph, Level, Op, TensorId};

/// Weights are copied for each query, so only this many.
pub(super) const MOST_WEIGHTS: usize = 1 << 18;

pub(super) struct Layer {
    /// It has an element for each row of the weights.
    pub input: TensorId,
    pub rows: usize,
    pub columns: usize,
    pub element: Element,
    weights: Constant,
    is_transposed: bool,
}

/// An element, times `factor` and a row of a layer's weights.
#[derive(Clone, Copy)]
pub(super) struct Term {
    pub cell: Cell,
    pub row: usize,
    pub factor: f64,
}

impl Layer {
    /// `x @ w` or `w @ x`.
    pub fn of(graph: &Graph, node: TensorId) -> Option<Self> {
        let Op::MatMul(a, b) = graph[node] else { return None };
        let (input, matrix, is_left) = match (graph.shape(a), graph.shape(b)) {
            _ if graph.level(node) != Level::Row => return None,
            ([1, _], [_, _]) if graph.level(b) == Level::Shared => (a, b, false),
            ([_, _], [_, 1]) => (b, a, true),
            _ => return None,
        };
        let (stored, is_transposed) = match graph[matrix] {
            Op::Transpose(stored, ref order) if order[..] == [1, 0] => (stored, !is_left),
            _ => (matrix, is_left),
        };
        let Op::Constant(weights) = graph[stored].clone() else { return None };
        let (rows, columns) = (graph.ty(input).size(), graph.ty(node).size());
        Some(Self { input, rows, columns, element: graph.element(node), weights, is_transposed })
    }

    /// One that no other layer comes before, and that is small enough to copy.
    pub fn first(graph: &Graph, node: TensorId) -> Option<Self> {
        let layer = Self::of(graph, node).filter(|layer| layer.rows * layer.columns <= MOST_WEIGHTS)?;
        let is_layer = |&node: &TensorId| matches!(graph[node], Op::MatMul(..) | Op::Forest(..));
        (!graph.reachable(&[layer.input]).iter().any(is_layer)).then_some(layer)
    }

    pub fn weight(&self, row: usize, column: usize) -> f64 {
        let index = if self.is_transposed { column * self.rows + row } else { row * self.columns + column };
        number_at(self.weights.data(), index).expect("a product is of floats")
    }

    pub fn row(&self, row: usize) -> impl Iterator<Item = f64> {
        (0..self.columns).map(move |column| self.weight(row, column))
    }

    /// The terms that it has, from the origins of its input.
    pub fn terms(&self, graph: &Graph) -> Vec<Term> {
        cells(graph, self.input).map(|cell| Term { cell: cell.origin(graph), row: cell.index, factor: 1.0 }).collect()
    }

    /// The sum of `terms`, as a vector of some of the columns.
    pub fn product(&self, graph: &mut Graph, terms: &[Term], columns: &[usize]) -> Result<TensorId> {
        if terms.is_empty() {
            return vector_of(graph, self.element, vec![0.0; columns.len()]);
        }
        let weights = terms.iter().flat_map(|term| columns.iter().map(|&at| term.factor * self.weight(term.row, at)));
        let weights = graph.constant(Data::from_f64(self.element, weights), &[terms.len(), columns.len()])?;
        let input = assemble(graph, &terms.iter().map(|term| term.cell).collect::<Vec<_>>())?;
        graph.matmul(input, weights)
    }

    pub fn whole_product(&self, graph: &mut Graph, terms: &[Term]) -> Result<TensorId> {
        self.product(graph, terms, &(0..self.columns).collect::<Vec<_>>())
    }

    /// What rows of the weights add to each column, when each is taken so many times. `None` if that is not finite.
    pub fn bias(&self, multiples: &[(usize, f64)]) -> Option<Vec<f64>> {
        let sum = |column| multiples.iter().map(|&(row, times)| times * self.weight(row, column)).sum::<f64>();
        (0..self.columns).map(|column| Some(sum(column)).filter(|&sum| round(self.element, sum).is_finite())).collect()
    }
}

/// A vector and the bias to add to it, which may be empty.
pub(super) type Folded = (TensorId, Vec<f64>);

/// Lets `fold` replace first layers. Its bias and the one that follows the layer become one.
pub(super) fn fold_layers(
    graph: &mut Graph,
    roots: &[TensorId],
    mut fold: impl FnMut(&mut Graph, &Layer) -> Result<Option<Folded>>,
) -> Result<Vec<TensorId>> {
    let mut biased = HashSet::new();
    rebuild(graph, roots, |graph, node| {
        if let Some(layer) = Layer::first(graph, node) {
            let Some((product, bias)) = fold(graph, &layer)? else { return Ok(None) };
            let sum = add_bias(graph, product, bias)?;
            biased.extend((sum != product).then_some(sum));
            return Ok(Some(sum));
        }
        let Op::Binary(Binary::Add, a, b) = graph[node] else { return Ok(None) };
        for (sum, other) in [(a, b), (b, a)] {
            let sum = if let Op::Reshape(inner) = graph[sum] { inner } else { sum };
            if let (true, &Op::Binary(_, product, bias)) = (biased.contains(&sum), &graph[sum]) {
                let both = |cell: Cell| Some(cell.number(graph)? + cell.of(other).number(graph)?);
                let Some(bias) = cells(graph, bias).map(both).collect() else { continue };
                let sum = add_bias(graph, product, bias)?;
                biased.extend((sum != product).then_some(sum));
                return Ok(Some(sum));
            }
        }
        Ok(None)
    })
}

fn add_bias(graph: &mut Graph, product: TensorId, bias: Vec<f64>) -> Result<TensorId> {
    if bias.iter().all(|&bias| bias == 0.0) {
        return Ok(product);
    }
    let bias = vector_of(graph, graph.element(product), bias)?;
    graph.binary(Binary::Add, product, bias)
}
