//! A step of training: a tensor program over a batch of examples, and the weights that it reads and updates.
//!
//! Unlike a model's graph, a step's has the axis of the rows written out, since gradients are sums along it.

use std::sync::Arc;

use super::*;
use crate::Result;

/// The numbers that an update takes anew at each step, such as a learning rate.
pub const RATES: usize = 2;

#[derive(Debug)]
pub struct Step {
    /// Its inputs are the fields, each with a first axis of `rows`; the share of each row in the sums, which is 0 for
    /// a row that only fills a place; and the weights.
    pub graph: Graph,
    /// The examples that the graph takes at a time. A batch may have any number.
    pub rows: usize,
    /// The parts that a batch is cut into, each for a thread. They decide the order of additions.
    pub parts: usize,
    /// An example is the bytes of these tensors, end to end.
    pub fields: Vec<TensorType>,
    /// Of the shares, the weights and the sums.
    pub element: Element,
    /// The number of elements in each of the weights, which are vectors and lie end to end.
    pub weights: Vec<usize>,
    /// What is added up over a batch. With an update, these are the gradient of each of the weights, and the loss.
    pub sums: Vec<TensorId>,
    pub update: Option<Update>,
}

/// What happens to each element of the weights after a batch.
#[derive(Debug)]
pub struct Update {
    /// Its inputs are scalars: the [`RATES`], the gradient, and the state.
    pub graph: Graph,
    /// The next state: the weight, and then what the optimiser keeps for it, which starts as 0.
    pub state: Vec<TensorId>,
}

impl Step {
    pub fn example_bytes(&self) -> usize {
        self.fields.iter().map(TensorType::bytes).sum()
    }

    pub fn weight_count(&self) -> usize {
        self.weights.iter().sum()
    }

    /// The elements of all the sums.
    pub fn sum_count(&self) -> usize {
        self.sums.iter().map(|&sum| self.graph.ty(sum).size()).sum()
    }

    /// The positions in a batch of `length` examples that are one part's.
    pub fn part_of(&self, length: usize, part: usize) -> std::ops::Range<usize> {
        let each = length.div_ceil(self.parts);
        length.min(part * each)..length.min((part + 1) * each)
    }
}

/// A step that is ready to run, with its weights. They start as zeros.
pub trait Stepper {
    fn weights(&self) -> Data;

    fn set_weights(&mut self, weights: &Data);

    /// The elements of the sums over `examples`, each of which has a share of 1.
    fn sum(&mut self, examples: &[&[u8]]) -> Result<Vec<f64>>;

    /// Updates the weights from the mean gradient of each `batch` of examples in turn, with one of `rates` for each.
    /// Returns the mean loss of each batch, from before its update.
    fn descend(&mut self, examples: &[&[u8]], batch: usize, rates: &[[f64; RATES]]) -> Result<Vec<f64>>;
}

/// A back end, as training sees it.
pub trait Runner {
    fn prepare(&self, step: Arc<Step>) -> Result<Box<dyn Stepper>>;
}
