//! Kernels for a GPU, from a graph that has the axis of its rows written out. Each stored tensor is one launch, with
//! the element-wise operations before it fused in:
//!
//! ```text
//! kernel(status, first, result, operands...):
//!     index = block * THREADS + thread
//!     if index < size: result[index] = compute(index)
//! ```
//!
//! A kernel is told where its tensors are, so equal layers share one. One that fails leaves its fault's number at `status`.
//! No kernel has atomics, so results do not depend on how threads are scheduled.

mod forest;
mod math;
mod products;
mod reductions;
mod training;

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_loops::{FunctionId, Grid, Module, Scalar, Value};
use tenrel_plan::tensor::{Constant, Graph, Op, TensorId};
use tenrel_plan::{Error, Result};

pub use self::training::{StepPrograms, generate_recode, generate_update};
use super::element::{Elements, Place};
use super::loops::{Nest, Shape};
use super::scalar_of;
use super::schedule::{Schedule, Task, behind_reshapes, stored_behind};
use crate::emitter::{Context, Emitter};

/// Of every block.
pub const THREADS: usize = 256;
/// A kernel's parameters take at most 4 KB.
const MOST_TENSORS: usize = 500;

/// Where a tensor is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Buffer {
    Input(usize),
    Output(usize),
    Constant(usize),
    /// So many bytes into the scratch space.
    Scratch(usize),
}

/// The kernel's parameters are the address of the status, `first`, and the address of each of `buffers`.
#[derive(Debug)]
pub struct Launch {
    pub kernel: FunctionId,
    pub blocks: usize,
    pub first: usize,
    pub buffers: Vec<Buffer>,
}

/// Launches that run one after another.
#[derive(Debug)]
pub struct Program {
    pub module: Module,
    pub launches: Vec<Launch>,
    pub constants: Vec<Constant>,
    pub scratch_bytes: usize,
    /// The status is an `i64` that starts as 0, and counts these from 1.
    pub faults: Vec<Error>,
}

struct Generator<'a> {
    cx: &'a Context<'a>,
    graph: &'a Graph,
    schedule: &'a Schedule,
    homes: HashMap<TensorId, Buffer>,
    launches: Vec<Launch>,
    constants: Vec<Constant>,
}

/// What the body of a kernel works with.
struct Kernel<'a> {
    nest: &'a Nest<'a>,
    first: Value,
    /// In the order of the launch's buffers.
    addresses: &'a [Value],
}

impl Kernel<'_> {
    fn elements(&self) -> Elements<'_> {
        self.nest.elements(self.nest.e.index(0))
    }
}

/// Gives each of `count` indices to a thread.
fn each_thread(e: &Emitter, count: usize, body: impl FnOnce(Value)) {
    let index = e.add(e.mul(e.place_in(Grid::Block), THREADS), e.place_in(Grid::Thread));
    e.if_then(e.lt(index, count), || body(index));
}

fn finish(cx: Context, launches: Vec<Launch>, constants: Vec<Constant>, scratch_bytes: usize) -> Result<Program> {
    let (module, layout) = cx.finish()?;
    if launches.iter().any(|launch| launch.buffers.len() > MOST_TENSORS) {
        return Err(Error::unsupported(format!("a GPU kernel cannot read over {MOST_TENSORS} tensors")));
    }
    Ok(Program { module, launches, constants, scratch_bytes, faults: layout.faults })
}

/// Input `i` of the graph is [`Buffer::Input`] `i`, and likewise for `outputs`.
pub fn generate(graph: &Graph, outputs: &[TensorId]) -> Result<Program> {
    let (cx, schedule) = (Context::of_device(graph), Schedule::of_step(graph, outputs));
    let homes = schedule.tasks.iter().map(|task| (task.node, Buffer::Scratch(task.offset))).collect();
    let mut generator = Generator { cx: &cx, graph, schedule: &schedule, homes, launches: vec![], constants: vec![] };
    let results = outputs.iter().enumerate().map(|(at, &output)| (behind_reshapes(graph, output), Buffer::Output(at)));
    for (node, buffer) in results.clone() {
        generator.homes.entry(node).and_modify(|home| *home = buffer);
    }
    for node in graph.reachable(outputs) {
        let home = match &graph[node] {
            &Op::Input(number) => Buffer::Input(number),
            Op::Constant(constant) => generator.constant(constant.clone()),
            _ => continue,
        };
        generator.homes.insert(node, home);
    }
    schedule.tasks.iter().for_each(|task| generator.task(task));
    // A tensor that is given, or that is several of the outputs, has not been written to where it is wanted.
    for (node, buffer) in results {
        if generator.homes[&node] != buffer {
            generator.copy(node, buffer);
        }
    }
    let Generator { launches, constants, .. } = generator;
    finish(cx, launches, constants, schedule.row_bytes)
}

impl Generator<'_> {
    fn constant(&mut self, constant: Constant) -> Buffer {
        self.constants.push(constant);
        Buffer::Constant(self.constants.len() - 1)
    }

    /// The kernel has the places of `nodes`, and the addresses of `others` after those.
    fn launch(
        &mut self,
        (name, blocks): (&str, usize),
        nodes: &[TensorId],
        others: &[Buffer],
        body: impl FnOnce(&Kernel),
    ) -> &mut Launch {
        let (graph, schedule) = (self.graph, self.schedule);
        let buffers = nodes.iter().map(|node| self.homes[node]).chain(others.iter().copied()).collect_vec();
        let kernel = self.cx.shared_function(name, |e, first| {
            let addresses = &buffers.iter().map(|_| e.parameter(Scalar::Ptr)).collect_vec();
            let place = |(&node, &address): (&TensorId, &Value)| {
                (node, Place { address, stride: graph.element(node).bytes(), shared: false })
            };
            let places = &nodes.iter().zip(addresses).map(place).collect();
            let nest = &Nest { e, graph, schedule, places, shape: Shape::ONE_ROW, complete: None };
            body(&Kernel { nest, first, addresses });
        });
        self.launches.push_mut(Launch { kernel, blocks, first: 0, buffers })
    }

    /// A kernel with a thread for each of `count` indices.
    fn map(
        &mut self,
        (name, count): (&str, usize),
        nodes: &[TensorId],
        others: &[Buffer],
        body: impl FnOnce(&Kernel, Value),
    ) -> &mut Launch {
        self.launch((name, count.div_ceil(THREADS)), nodes, others, |kernel| {
            each_thread(kernel.nest.e, count, |index| body(kernel, index));
        })
    }

    fn task(&mut self, task: &Task) {
        let (graph, node) = (self.graph, task.node);
        let nodes = [node].into_iter().chain(task.reads.iter().copied()).collect_vec();
        match (task.product, &graph[node]) {
            (Some(fused), _) => self.product(fused, &nodes),
            (_, &Op::Reduce { reduction, input, axis }) => self.reduce(reduction, input, axis, &nodes),
            (_, &Op::Scatter { values, indices }) => self.scatter(values, indices, &nodes),
            (_, Op::Forest(forest, input)) => self.forest(forest, *input, &nodes),
            (_, Op::Concat { inputs, axis }) => self.concat(inputs, *axis, node),
            (_, op) => {
                let name = if let Op::Gather { .. } = op { "gather" } else { "map" };
                self.map((name, graph.ty(node).size()), &nodes, &[], |kernel, index| {
                    let mut elements = kernel.elements();
                    let value = elements.compute(node, index);
                    elements.store(kernel.nest.places[&node], index, value);
                });
            }
        }
    }

    fn copy(&mut self, node: TensorId, to: Buffer) {
        self.map(("copy", self.graph.ty(node).size()), &[node], &[to], |kernel, index| {
            let place = Place { address: kernel.addresses[1], ..kernel.nest.places[&node] };
            kernel.elements().store(place, index, kernel.elements().get(node, index));
        });
    }

    /// A launch for each input, since there may be thousands.
    fn concat(&mut self, inputs: &[TensorId], axis: usize, node: TensorId) {
        let (graph, mut start) = (self.graph, 0);
        let run = |node: TensorId| graph.shape(node)[axis..].iter().product::<usize>();
        for &input in inputs {
            let nodes = [vec![node], stored_behind(graph, |node| self.homes.contains_key(node), vec![input])].concat();
            let launch = self.map(("concat", graph.ty(input).size()), &nodes, &[], |kernel, index| {
                let e = kernel.nest.e;
                let at = e.add(e.mul(e.udiv(index, run(input)), run(node)), e.urem(index, run(input)));
                let value = kernel.elements().get(input, index);
                kernel.elements().store(kernel.nest.places[&node], e.add(at, kernel.first), value);
            });
            launch.first = start;
            start += run(input);
        }
    }

    /// A thread owns one element of every item of the table, and takes the indices in order.
    fn scatter(&mut self, values: TensorId, indices: TensorId, nodes: &[TensorId]) {
        let (graph, node) = (self.graph, nodes[0]);
        let (size, length) = (graph.ty(node).size(), graph.shape(node)[0]);
        self.map(("clear", size), &[node], &[], |kernel, index| {
            let zero = kernel.nest.e.float(scalar_of(graph.element(node)), 0.0);
            kernel.elements().store(kernel.nest.places[&node], index, zero);
        });
        self.map(("scatter", size / length), nodes, &[], |kernel, element| {
            let e = kernel.nest.e;
            e.times(graph.ty(indices).size(), |index| {
                let mut elements = kernel.elements();
                let at = e.add(e.mul(elements.position(indices, index, length), size / length), element);
                let value = elements.get(values, e.add(e.mul(index, size / length), element));
                elements.store(kernel.nest.places[&node], at, e.add(elements.load(node, at), value));
            });
        });
    }
}
