//! The first layer of a model, and which features each element of its input is computed from.

use std::collections::HashMap;
use std::sync::Arc;

use itertools::Itertools;

use crate::Result;
use crate::tensor::{Data, Graph, Level, Op, TensorId};

/// Following each element of larger tensors would take longer than it can gain.
const MOST_ELEMENTS: usize = 1 << 14;

/// The features that an element depends on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    None,
    Moved,
    Kept,
    Both,
}

impl Origin {
    fn with(self, other: Self) -> Self {
        match (self, other) {
            (Self::None, only) | (only, Self::None) => only,
            _ if self == other => self,
            _ => Self::Both,
        }
    }
}

/// The product of a vector, which is computed from the features and cannot fail, with constant weights.
pub(super) struct Layer {
    pub product: TensorId,
    pub values: TensorId,
    pub units: usize,
    weights: Arc<Data>,
    /// In the weights, from one element of the vector to the next, and from one unit to the next.
    strides: [usize; 2],
}

impl Layer {
    pub fn first(graph: &Graph, outputs: &[TensorId]) -> Option<Self> {
        let is_product = |&node: &TensorId| matches!(graph[node], Op::MatMul(..)) && graph.level(node) == Level::Row;
        let product = graph.reachable(outputs).into_iter().find(is_product)?;
        let Op::MatMul(a, b) = graph[product] else { return None };
        let (values, matrix, on_left) = if graph.level(a) == Level::Shared { (b, a, true) } else { (a, b, false) };
        let (&[rows, columns], units) = (graph.shape(matrix), graph.ty(product).size()) else { return None };
        let (constant, mut strides) = match &graph[matrix] {
            Op::Transpose(input, _) => (*input, [1, rows]),
            _ => (matrix, [columns, 1]),
        };
        let Op::Constant(weights) = &graph[constant] else { return None };
        if on_left {
            strides.reverse();
        }
        let is_small = |node| graph.level(node) != Level::Item && graph.ty(node).size() <= MOST_ELEMENTS;
        let fits = graph.ty(values).size() * units == rows * columns
            && units == if on_left { rows } else { columns }
            && graph.reachable(&[values]).into_iter().all(is_small)
            && graph.hazards(&[values]).is_empty();
        fits.then(|| Self { product, values, units, weights: weights.data().clone(), strides })
    }

    /// The rows of the weights for these elements of the vector.
    pub fn weights_of(&self, graph: &mut Graph, elements: &[usize]) -> Result<TensorId> {
        let places = elements.iter().cartesian_product(0..self.units);
        let data = self.weights.take(places.map(|(element, unit)| element * self.strides[0] + unit * self.strides[1]));
        graph.constant(data, &[elements.len(), self.units])
    }

    /// For each element of the vector. `is_moved` is asked about each element of each input.
    pub fn origins(&self, graph: &Graph, is_moved: impl Fn(usize, usize) -> bool) -> Vec<Origin> {
        let mut known = HashMap::<TensorId, Vec<Origin>>::new();
        for node in graph.reachable(&[self.values]) {
            let (shape, operands, all) = (graph.shape(node), graph[node].operands(), 0..graph.ty(node).size());
            let is_vector_on = |id: TensorId, axis: usize| graph.shape(id)[axis] == graph.ty(id).size();
            let origins = match graph[node] {
                Op::Input(number) => {
                    all.map(|at| if is_moved(number, at) { Origin::Moved } else { Origin::Kept }).collect()
                }
                Op::Unary(..) | Op::Binary(..) | Op::Select(_) | Op::Cast(_) | Op::Reshape(_) => all
                    .map(|at| operands.iter().map(|operand| known[operand][at]).fold(Origin::None, Origin::with))
                    .collect(),
                Op::Slice { input, axis, start, step } if is_vector_on(input, axis) => {
                    all.map(|at| known[&input][start.wrapping_add_signed(at as isize * step)]).collect()
                }
                Op::Concat { axis, .. } if shape[..axis].iter().all(|&length| length == 1) => {
                    operands.iter().flat_map(|operand| &known[operand]).copied().collect()
                }
                Op::Gather { table, indices }
                    if is_vector_on(table, 0)
                        && let Some(Data::I64(at)) = graph.constant_data(indices) =>
                {
                    let items = &known[&table];
                    at.iter().map(|at| items[at.rem_euclid(items.len() as i64) as usize]).collect()
                }
                _ => vec![
                    operands.iter().flat_map(|operand| &known[operand]).copied().fold(Origin::None, Origin::with);
                    all.len()
                ],
            };
            known.insert(node, origins);
        }
        known.remove(&self.values).unwrap_or_default()
    }
}

/// A vector of some elements of `values`, whose positions rise.
pub(super) fn pick_elements(graph: &mut Graph, values: TensorId, elements: &[usize]) -> Result<TensorId> {
    let flat = graph.reshape(values, &[graph.ty(values).size()])?;
    let runs = elements.chunk_by(|a, b| a + 1 == *b).map(|run| graph.slice(flat, 0, run[0], 1, run.len()));
    let runs: Vec<_> = runs.try_collect()?;
    graph.concat(&runs, 0)
}
