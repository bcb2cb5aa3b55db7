//! A step of training. Its graph has the axis of the rows written out, so it runs as the tensors of a single row do:
//! the lanes hold neighbouring elements.
//!
//! ```text
//! sums:    copy the fields of each example into their tensors
//!          for each stored tensor: call its function, and prefetch a few of the next examples
//! update:  for each vector of the weights: add the gradients of the parts; store the next state
//! ```
//!
//! A tensor's function is told where its operands are, so the layers of a network and the turns of a loop share one.

use std::collections::HashMap;
use std::mem::offset_of;

use itertools::Itertools;
use tenrel_kernels::{Pinned, StepHeader, state_stride, sums_stride};
use tenrel_loops::{Callee, FunctionId, Scalar, Value};
use tenrel_plan::tensor::{Op, RATES, Step, TensorId, Update};

use super::element::{Elements, Place};
use super::loops::{Nest, Shape};
use super::scalar_of;
use super::schedule::{Schedule, behind_reshapes};
use crate::emitter::{CACHE_LINE, Context, Emitter};
use crate::entry_name;

/// Of a longer example, the processor fetches the rest by itself.
const PREFETCHED_BYTES: usize = 4 * CACHE_LINE;
/// The calls in one function. LLVM takes more than linear time over a long one.
const MOST_CALLS: usize = 64;

/// Where a tensor is. Each holds an offset in bytes.
#[derive(Clone, Copy, PartialEq)]
enum Home {
    Frame(usize),
    /// From the address that this place of the frame holds.
    Behind(usize, usize),
}

/// A function, and the tensors that it writes and reads.
struct Call(FunctionId, Vec<Home>);

struct Sums<'a> {
    cx: &'a Context<'a>,
    step: &'a Step,
    schedule: Schedule,
    homes: HashMap<TensorId, Home>,
    /// The places of the fields, and of the shares.
    fields: Vec<usize>,
    shares: usize,
    /// The place of the addresses that a function is given.
    arguments: usize,
}

pub(crate) fn generate(cx: &Context, step: &Step) {
    Sums::new(cx, step).generate();
    if let Some(update) = &step.update {
        cx.function(&entry_name(1), |e, count| generate_update(e, step, update, count));
    }
}

/// The offset of each of some things that lie end to end.
fn offsets(sizes: impl Iterator<Item = usize>) -> impl Iterator<Item = usize> {
    sizes.scan(0, |end, size| Some(std::mem::replace(end, *end + size)))
}

impl<'a> Sums<'a> {
    fn new(cx: &'a Context<'a>, step: &'a Step) -> Self {
        let (graph, schedule) = (&step.graph, Schedule::of_step(&step.graph, &step.sums));
        let fields = step.fields.iter().map(|field| cx.reserve(step.rows * field.bytes())).collect_vec();
        let shares = cx.reserve(step.rows * step.element.bytes());
        let weights = offsets(step.weights.iter().map(|size| size * step.element.bytes()));
        let inputs = fields.iter().chain([&shares]).map(|&place| Home::Frame(place));
        let inputs = inputs.chain(weights.map(|at| Home::Behind(offset_of!(StepHeader, state), at))).collect_vec();

        let scratch = cx.reserve(schedule.row_bytes);
        let tasks = schedule.tasks.iter().map(|task| (task.node, Home::Frame(scratch + task.offset)));
        let mut homes: HashMap<_, _> = tasks.collect();
        for (sum, home) in Self::results(step) {
            homes.entry(sum).and_modify(|own| *own = home);
        }
        for node in graph.reachable(&step.sums) {
            match &graph[node] {
                Op::Input(number) => _ = homes.insert(node, inputs[*number]),
                Op::Constant(constant) => {
                    let place = cx.pin(Pinned::new(constant.data().clone(), |data| data.bytes()));
                    homes.insert(node, Home::Behind(place, 0));
                }
                _ => {}
            }
        }
        let arguments = cx.reserve(8 * (2 + schedule.tasks.iter().map(|task| task.reads.len()).max().unwrap_or(0)));
        Self { cx, step, schedule, homes, fields, shares, arguments }
    }

    /// The stored tensor of each sum, and where it is wanted.
    fn results(step: &Step) -> impl Iterator<Item = (TensorId, Home)> {
        let offsets = offsets(step.sums.iter().map(|&sum| step.graph.ty(sum).bytes()));
        let homes = offsets.map(|at| Home::Behind(offset_of!(StepHeader, sums), at));
        step.sums.iter().map(|&sum| behind_reshapes(&step.graph, sum)).zip(homes)
    }

    fn generate(&self) {
        let mut calls = vec![];
        for task in &self.schedule.tasks {
            let nodes = [task.node].into_iter().chain(task.reads.iter().copied()).collect_vec();
            let function = self.function(&nodes, |nest, _| nest.run(task));
            calls.push(Call(function, nodes.iter().map(|node| self.homes[node]).collect()));
        }
        // A tensor that is given, or that is several of the sums, has not been written to where it is wanted.
        for (sum, home) in Self::results(self.step).filter(|(sum, home)| self.homes[sum] != *home) {
            let function = self.function(&[sum, sum], |nest, places| nest.copy(sum, places[0]));
            calls.push(Call(function, vec![home, self.homes[&sum]]));
        }
        let each = self.step.rows.div_ceil(calls.len());
        let prefetch = self.cx.function("prefetch", |e, first| self.prefetch(e, first, each));
        let mut firsts = (0..self.step.rows).step_by(each);
        let mut stretch = |(number, calls): (usize, &[Call])| {
            self.cx.function(&format!("stretch{number}"), |e, _| {
                for call in calls {
                    if let Some(first) = firsts.next() {
                        e.call(Callee::Local(prefetch), &[e.frame, e.index(first.min(self.step.rows - each))]);
                    }
                    self.call(e, call);
                }
            })
        };
        let stretches = calls.chunks(MOST_CALLS).enumerate().map(&mut stretch).collect_vec();
        self.cx.function(&entry_name(0), |e, count| {
            self.gather(e, count);
            stretches.iter().for_each(|&stretch| e.check(e.call(Callee::Local(stretch), &[e.frame, count])));
        });
    }

    /// A function of the addresses of `nodes`. Of a node that is named twice, the nest knows the later place.
    fn function(&self, nodes: &[TensorId], body: impl FnOnce(&Nest, &[Place])) -> FunctionId {
        self.cx.shared_function("tensor", |e, _| {
            let graph = &self.step.graph;
            let place = |(number, &node): (usize, &TensorId)| {
                let address = e.fixed(Scalar::Ptr, self.arguments + 8 * number);
                Place { address, stride: graph.element(node).bytes(), shared: false }
            };
            let given = nodes.iter().enumerate().map(place).collect_vec();
            let places = &nodes.iter().copied().zip(given.iter().copied()).collect();
            body(&Nest { e, graph, schedule: &self.schedule, places, shape: Shape::ONE_ROW, complete: None }, &given);
        })
    }

    fn call(&self, e: &Emitter, Call(function, homes): &Call) {
        for (number, &home) in homes.iter().enumerate() {
            let address = match home {
                Home::Frame(place) => e.at(place),
                Home::Behind(place, offset) => e.offset(e.load(Scalar::Ptr, e.at(place)), offset),
            };
            e.store(e.at(self.arguments + 8 * number), address);
        }
        e.check(e.call(Callee::Local(*function), &[e.frame, e.index(0)]));
    }

    fn gather(&self, e: &Emitter, count: Value) {
        let (examples, scalar) = (e.fixed(Scalar::Ptr, offset_of!(StepHeader, examples)), scalar_of(self.step.element));
        let share = e.convert(e.fixed(Scalar::F64, offset_of!(StepHeader, share)), scalar);
        e.times(self.step.rows, |row| {
            let example = e.load(Scalar::Ptr, e.item(examples, row, 8));
            let starts = offsets(self.step.fields.iter().map(|field| field.bytes()));
            for ((field, &place), start) in self.step.fields.iter().zip(&self.fields).zip(starts) {
                e.copy(e.offset(example, start), e.item(e.at(place), row, field.bytes()), field.bytes());
            }
            e.store(e.item(e.at(self.shares), row, scalar.bytes()), e.select(e.lt(row, count), share, 0.0));
        });
    }

    fn prefetch(&self, e: &Emitter, first: Value, count: usize) {
        let upcoming = e.fixed(Scalar::Ptr, offset_of!(StepHeader, upcoming));
        let bytes = self.step.example_bytes().clamp(1, PREFETCHED_BYTES);
        e.times(count, |row| {
            let example = e.load(Scalar::Ptr, e.item(upcoming, e.add(first, row), 8));
            (0..bytes - 1).step_by(CACHE_LINE).chain([bytes - 1]).for_each(|at| e.prefetch(e.offset(example, at)));
        });
    }
}

fn generate_update(e: &Emitter, step: &Step, update: &Update, count: Value) {
    let scalar = scalar_of(step.element);
    let lanes = if e.cx.vectorize { e.cx.vectors.bits / scalar.bits() as usize } else { 1 };
    let [state, sums] =
        [offset_of!(StepHeader, state), offset_of!(StepHeader, sums)].map(|at| e.fixed(Scalar::Ptr, at));
    let rate = |number: usize| e.convert(e.fixed(Scalar::F64, offset_of!(StepHeader, rates) + 8 * number), scalar);
    let (rates, first) = ((0..RATES).map(rate).collect_vec(), e.fixed(Scalar::I64, offset_of!(StepHeader, first)));
    e.for_step(first, e.add(first, count), lanes, |index, _| {
        let at = |start: Value, bytes: usize| e.item(e.offset(start, bytes), index, scalar.bytes());
        let parts = (0..step.parts).map(|part| e.load(scalar.by(lanes), at(sums, part * sums_stride(step))));
        let gradient = parts.reduce(|sum, part| e.add(sum, part));
        let slots = (0..update.state.len()).map(|slot| at(state, slot * state_stride(step))).collect_vec();
        let current = slots.iter().map(|&slot| e.load(scalar.by(lanes), slot));
        let inputs = rates.iter().copied().chain(gradient).chain(current).collect_vec();
        slots.iter().zip(next_state(e, update, &inputs)).for_each(|(&slot, next)| e.store(slot, e.splat(next, lanes)));
    });
}

/// From the values of the update's inputs.
pub(super) fn next_state(e: &Emitter, Update { graph, state }: &Update, inputs: &[Value]) -> Vec<Value> {
    let places = HashMap::new();
    let mut elements = Elements::new(e, &places, e.index(0), 1, None).in_graph(graph);
    for node in graph.reachable(state) {
        if let Op::Input(number) = graph[node] {
            elements.define(node, e.index(0), inputs[number]);
        }
    }
    state.iter().map(|&next| elements.get(next, e.index(0))).collect()
}
