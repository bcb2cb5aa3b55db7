//! Reductions, of which softmax and the norms are made. A long axis is shared by a team of threads:
//!
//! ```text
//! partial[thread] = the reduction of every team-th element, from this thread's own on
//! while the team has several: (barrier) its first half takes in the partials of the second
//! ```

use tenrel_loops::{Grid, Value};
use tenrel_plan::tensor::{Reduction, TensorId};

use super::{Generator, Kernel, THREADS};
use crate::tensor::element::strides;
use crate::tensor::scalar_of;

/// The fewest elements for each thread of a team.
const LEAST_SHARE: usize = 4;
/// So many results keep a device busy by themselves, and neighbours among them read neighbouring elements.
const MANY_RESULTS: usize = 1 << 13;

struct Axis {
    reduction: Reduction,
    input: TensorId,
    length: usize,
    stride: usize,
}

impl Axis {
    /// Of the positions `first`, `first + step`, ... for one result.
    fn fold(&self, kernel: &Kernel, result: Value, first: Value, step: usize) -> Value {
        let (e, &Self { reduction, input, length, stride }) = (kernel.nest.e, self);
        let start = e.add(e.mul(e.udiv(result, stride), length * stride), e.urem(result, stride));
        let element = |position: Value| kernel.elements().get(input, e.add(start, e.mul(position, stride)));
        let state = [element(first), first].map(|value| e.var(value));
        e.for_step(e.add(first, step), length, step, |position, _| {
            let reduced = kernel.elements().reduce(reduction, state.map(|var| e.get(var)), element(position), position);
            state.into_iter().zip(reduced).for_each(|(var, value)| e.set(var, value));
        });
        e.get(state[usize::from(matches!(reduction, Reduction::ArgMin | Reduction::ArgMax))])
    }
}

impl Generator<'_> {
    /// The first of `nodes` is the result.
    pub(super) fn reduce(&mut self, reduction: Reduction, input: TensorId, axis: usize, nodes: &[TensorId]) {
        let (graph, node) = (self.graph, nodes[0]);
        let (length, stride) = (graph.shape(input)[axis], strides(graph.shape(input))[axis] as usize);
        let (axis, results) = (Axis { reduction, input, length, stride }, graph.ty(node).size());
        // For integers the order decides what overflows, and for positions which of equals wins.
        let is_shared = graph.element(node).is_float() && (stride == 1 || results < MANY_RESULTS);
        let team = if is_shared { THREADS.min(1 << (length / LEAST_SHARE).max(1).ilog2()) } else { 1 };
        if team == 1 {
            self.map(("reduce", results), nodes, &[], |kernel, result| {
                let value = axis.fold(kernel, result, kernel.nest.e.index(0), 1);
                kernel.elements().store(kernel.nest.places[&node], result, value);
            });
            return;
        }
        self.launch(("reduce", results.div_ceil(THREADS / team)), nodes, &[], |kernel| {
            let (e, scalar) = (kernel.nest.e, scalar_of(graph.element(node)));
            let (thread, unused) = (e.place_in(Grid::Thread), e.index(0));
            let (member, partials) = (e.urem(thread, team), e.shared_slot(THREADS * scalar.bytes()));
            let result = e.add(e.mul(e.place_in(Grid::Block), THREADS / team), e.udiv(thread, team));
            let (exists, own) = (e.lt(result, results), e.item(partials, thread, scalar.bytes()));
            e.if_then(exists, || e.store(own, axis.fold(kernel, result, member, team)));
            for half in (0..team.ilog2()).rev().map(|power| 1usize << power) {
                e.barrier();
                e.if_then(e.and(exists, e.lt(member, half)), || {
                    let [a, b] = [0, half].map(|distance| e.load(scalar, e.offset(own, distance * scalar.bytes())));
                    e.store(own, kernel.elements().reduce(reduction, [a, unused], b, unused)[0]);
                });
            }
            e.if_then(e.and(exists, e.eq(member, 0)), || {
                kernel.elements().store(kernel.nest.places[&node], result, e.load(scalar, own));
            });
        });
    }
}
