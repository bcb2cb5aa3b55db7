//! A device that scores models beside the CPU, as a pipeline sees it.
//!
//! A worker sends it rows and goes on. The CPU's code for the model stays in the pipeline: it checks a sample of the
//! device's results, and scores whatever the device gives back undone.

use std::fmt::Debug;
use std::sync::Arc;

use super::*;
use crate::{Control, Result};

/// Sequences are padded to a power of two, from this on.
const FEWEST_ITEMS: usize = 16;
/// A device takes as many rows at a time as keep their largest tensor within this many elements.
const BATCH_ELEMENTS: usize = 1 << 25;
const MOST_ROWS: usize = 1 << 16;
/// How far a device may stray from the CPU, as a share of the largest value. Only the order of additions differs.
const TOLERANCE: f64 = 1e-3;

/// What a model would have to do.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub rows: f64,
    /// For a row, in the operations of a product.
    pub work: usize,
    /// Of the inputs and the outputs of a row.
    pub row_bytes: usize,
    pub weight_bytes: usize,
    pub is_double: bool,
}

impl Workload {
    pub fn new(graph: &Graph, roots: &[TensorId], rows: f64, work: usize, row_bytes: usize) -> Self {
        let nodes = graph.reachable(roots);
        let weights = nodes.iter().filter(|&&node| matches!(graph[node], Op::Constant(_)));
        let is_double =
            nodes.iter().any(|&node| matches!(graph[node], Op::MatMul(..)) && graph.element(node) == Element::F64);
        Self { rows, work, row_bytes, weight_bytes: weights.map(|&node| graph.ty(node).bytes()).sum(), is_double }
    }
}

/// One call of a model in a plan.
#[derive(Debug)]
pub struct Call {
    pub model: Arc<str>,
    pub graph: Graph,
    /// The number of each, its type, and whether it is a sequence.
    pub inputs: Vec<(usize, TensorType, bool)>,
    pub values: Vec<TensorId>,
}

impl Call {
    /// Its fields are what [`Scorer::send`] asks for.
    pub fn padded(&self, items: usize) -> Result<Batch> {
        Batch::padded(&self.graph, &self.values, self.inputs.iter().cloned(), items)
    }
}

pub trait Accelerator: Debug + Send + Sync {
    fn takes(&self, workload: &Workload) -> bool;

    fn scorer(&self, call: Call) -> Arc<dyn Scorer>;
}

/// Writes so many rows, given the room for them in each field.
pub type Writer<'a> = &'a mut dyn FnMut(usize, &mut [&mut [u8]]);

pub trait Scorer: Debug + Send + Sync {
    /// Takes from one up to `rows` rows, whose sequences are padded to `items`. `None` leaves them to the CPU.
    fn send(&self, items: usize, rows: usize, control: &Control, write: Writer) -> Result<Option<Box<dyn Parcel>>>;

    /// Says that what has been sent need not wait for more rows.
    fn flush(&self);
}

/// Rows that have been sent. Dropping it withdraws them.
pub trait Parcel: Send {
    fn is_back(&self) -> bool;

    fn wait(&self, control: &Control) -> Result<()>;

    /// Once it is back: one output of its rows, end to end. `None` leaves them to the CPU.
    fn output(&self, number: usize) -> Option<&[u8]>;

    /// Whether the kernels that scored it have been compared with the CPU's code.
    fn is_checked(&self) -> bool;

    fn report_check(&self, agrees: bool);
}

pub fn padded_items(items: usize) -> usize {
    items.next_power_of_two().max(FEWEST_ITEMS)
}

/// The rows that a device takes at a time, if the largest tensor of one has so many elements. A power of two.
pub fn device_rows(largest: usize) -> usize {
    1 << (BATCH_ELEMENTS / largest.max(1)).clamp(1, MOST_ROWS).ilog2()
}

/// The positions at which a device's numbers are further from the CPU's than rounding explains.
pub fn differences<'a>(cpu: &'a [f64], device: &'a [f64], element: Element) -> impl Iterator<Item = usize> + 'a {
    let largest = cpu.iter().filter(|number| number.is_finite()).fold(0.0, |most: f64, number| most.max(number.abs()));
    let allowed = if element.is_float() { TOLERANCE * largest } else { 0.0 };
    let agrees = move |a: f64, b: f64| a == b || (a - b).abs() <= allowed || a.is_nan() && b.is_nan();
    (0..cpu.len()).filter(move |&at| device.get(at).is_none_or(|&number| !agrees(cpu[at], number)))
}
