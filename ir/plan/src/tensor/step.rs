//! A step of training: a tensor program over a batch of examples, and the weights that it reads and updates.
//!
//! Unlike a model's graph, a step's has the axis of the rows written out, since gradients are sums along it.

use std::sync::Arc;

use super::*;
use crate::Result;

/// The numbers that an update takes anew at each step, such as a learning rate.
pub const RATES: usize = 2;
/// A device adds up the rows of a run in the step's own precision, so longer runs would lose digits.
const MOST_DEVICE_ROWS: usize = 4096;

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
#[derive(Clone, Debug)]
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

    pub fn weight_bytes(&self) -> usize {
        self.weight_count() * self.element.bytes()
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
    /// How many examples it is best given at a time, if it knows better than its caller.
    fn chunk(&self) -> Option<usize> {
        None
    }

    fn weights(&self) -> Result<Data>;

    fn set_weights(&mut self, weights: &Data) -> Result<()>;

    /// The elements of the sums over `examples`, each of which has a share of 1.
    fn sum(&mut self, examples: &[&[u8]]) -> Result<Vec<f64>>;

    /// Updates the weights from the mean gradient of each `batch` of examples in turn, with one of `rates` for each.
    /// Returns the mean loss of each batch, from before its update.
    fn descend(&mut self, examples: &[&[u8]], batch: usize, rates: &[[f64; RATES]]) -> Result<Vec<f64>>;
}

/// All that a step will be asked to do, from which a back end decides where it runs.
#[derive(Clone, Copy, Debug)]
pub struct Course {
    /// The operations for an example, and the elements of its largest tensor.
    pub work: usize,
    pub largest: usize,
    /// The examples between two updates, or of one sum.
    pub batch: usize,
    /// About how many examples are taken, over all passes.
    pub visits: f64,
}

impl Course {
    /// The examples that each of so many devices takes at a time.
    pub fn device_rows(&self, devices: usize) -> usize {
        let (each, most) = (self.batch.div_ceil(devices), accelerator::device_rows(self.largest).min(MOST_DEVICE_ROWS));
        each.div_ceil(each.div_ceil(most))
    }
}

/// Replaces the codes in one field of each example. NaN stays as it is.
pub struct Recoding {
    pub offset: usize,
    pub element: Element,
    pub table: Vec<f64>,
}

/// A device's copy of the pages that examples lie in, which spares a [`Stepper`] sending them at each pass.
/// It must be dropped before they move, or change in any way but by [`Self::recode`].
pub trait Mirror: Send + Sync {
    /// Takes all the pages so far, each time that there are more.
    fn keep(&mut self, pages: &[Vec<u8>], example_bytes: usize);

    fn recode(&mut self, recodings: &[Recoding]);
}

/// A back end, as training sees it.
pub trait Runner {
    fn prepare(&self, step: Arc<Step>) -> Result<Box<dyn Stepper>>;

    /// For a step that runs long, and may go to a device. `with_rows` makes it for another number of rows.
    fn prepare_course(
        &self,
        step: Arc<Step>,
        _course: Course,
        _with_rows: &dyn Fn(usize) -> Result<Step>,
    ) -> Result<Box<dyn Stepper>> {
        self.prepare(step)
    }

    /// For the examples of a step that is not known yet. `course` is a guess for a single one.
    fn mirror(&self, _course: Course) -> Option<Box<dyn Mirror>> {
        None
    }
}
