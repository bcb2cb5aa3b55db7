//! The loops that compute a stored tensor for one block of rows.

use std::collections::HashMap;

use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::{Graph, Op, Reduction, TensorId};

use super::element::{Elements, Place, strides};
use super::schedule::{Schedule, Task};
use super::sweep::Sweep;
use crate::emitter::Emitter;

/// The rows of a block.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub lanes: usize,
    /// The vectors that a product keeps in registers together.
    pub vectors: usize,
    /// How many times that many there are.
    pub groups: usize,
}

impl Shape {
    pub const ONE_ROW: Self = Self { lanes: 1, vectors: 1, groups: 1 };

    pub fn rows(self) -> usize {
        self.lanes * self.vectors * self.groups
    }
}

pub(super) struct Nest<'a> {
    pub e: &'a Emitter<'a>,
    pub graph: &'a Graph,
    pub schedule: &'a Schedule,
    pub places: &'a HashMap<TensorId, Place>,
    pub shape: Shape,
    pub complete: Option<Value>,
}

impl<'a> Nest<'a> {
    pub fn elements(&self, row: Value) -> Elements<'a> {
        Elements::new(self.e, self.places, row, self.shape.lanes, self.complete)
    }

    /// The first row of each vector of a group.
    pub fn vectors_of(&self, group: Value) -> Vec<Value> {
        let (e, Shape { lanes, vectors, .. }) = (self.e, self.shape);
        (0..vectors).map(|vector| e.mul(e.add(e.mul(group, vectors), vector), lanes)).collect()
    }

    /// Calls `body` with the first row of each vector.
    fn each_vector(&self, body: impl FnOnce(Value)) {
        self.e.times(self.shape.vectors * self.shape.groups, |vector| body(self.e.mul(vector, self.shape.lanes)));
    }

    pub fn each_element(&self, count: usize, body: impl FnOnce(&mut Elements, Value)) {
        self.each_vector(|row| self.e.times(count, |index| body(&mut self.elements(row), index)));
    }

    pub fn has_complete_row(&self) -> Value {
        let e = self.e;
        let Some(complete) = self.complete else { return e.bool(true) };
        // The first row nearly always settles it.
        e.replace_if(e.not(e.load(Scalar::Bool, complete)), e.bool(true), || {
            let found = e.var(e.bool(false));
            e.times(self.shape.rows(), |row| {
                e.update(found, |found| e.or(found, e.load(Scalar::Bool, e.offset(complete, row))))
            });
            e.get(found)
        })
    }

    pub fn run(&self, task: &Task) {
        let node = task.node;
        match (task.product, &self.graph[node]) {
            (Some(product), _) => self.product(product, node),
            (_, &Op::Reduce { reduction, input, axis }) => {
                let swept = Sweep::new(self, node).and_then(|sweep| sweep.reduce(reduction, input, axis));
                swept.unwrap_or_else(|| self.reduce(reduction, input, axis, self.places[&node]));
            }
            (_, Op::Forest(forest, input)) => self.forest(forest, *input, node),
            (_, Op::Concat { inputs, axis }) => self.concat(inputs, *axis, node),
            (_, &Op::Gather { table, indices }) => {
                self.gather_items(table, indices, node).unwrap_or_else(|| self.compute(node, None));
            }
            (_, &Op::Scatter { values, indices }) => self.scatter(values, indices, node),
            _ => self.compute(node, None),
        }
    }

    /// Computes `node` element by element. `in_place` is a product that it follows, and that waits in its place.
    pub fn compute(&self, node: TensorId, in_place: Option<TensorId>) {
        if Sweep::new(self, node).and_then(|sweep| sweep.compute(in_place)).is_some() {
            return;
        }
        self.each_element(self.graph.ty(node).size(), |elements, index| {
            if let Some(product) = in_place {
                elements.define(product, index, elements.load(node, index));
            }
            let value = elements.compute(node, index);
            elements.store(self.places[&node], index, value);
        });
    }

    pub fn copy(&self, node: TensorId, to: Place) {
        self.each_element(self.graph.ty(node).size(), |elements, index| {
            let value = elements.get(node, index);
            elements.store(to, index, value);
        });
    }

    fn concat(&self, inputs: &[TensorId], axis: usize, node: TensorId) {
        let (e, graph) = (self.e, self.graph);
        let run = |node: TensorId| graph.shape(node)[axis..].iter().product::<usize>();
        let mut start = 0;
        for &input in inputs {
            if Sweep::new(self, node).and_then(|sweep| sweep.insert(input, start)).is_none() {
                e.times(graph.ty(node).size() / run(node), |outer| {
                    self.each_element(run(input), |elements, index| {
                        let value = elements.get(input, e.add(e.mul(outer, run(input)), index));
                        elements.store(self.places[&node], e.add(e.mul(outer, run(node)), e.add(index, start)), value);
                    });
                });
            }
            start += run(input);
        }
    }

    fn reduce(&self, reduction: Reduction, input: TensorId, axis: usize, place: Place) {
        let (e, lanes) = (self.e, self.shape.lanes);
        let (length, inner) = (self.graph.shape(input)[axis], strides(self.graph.shape(input))[axis] as usize);
        self.each_vector(|row| {
            e.times(self.graph.ty(input).size() / length, |index| {
                let first = e.add(e.mul(e.udiv(index, inner), length * inner), e.urem(index, inner));
                let state =
                    [self.elements(row).get(input, first), e.index(0)].map(|start| e.var(e.splat(start, lanes)));
                e.for_step(1, length, 1, |position, _| {
                    let mut elements = self.elements(row);
                    let next = elements.get(input, e.add(first, e.mul(position, inner)));
                    let reduced = elements.reduce(reduction, state.map(|var| e.get(var)), next, position);
                    state.into_iter().zip(reduced).for_each(|(var, value)| e.set(var, value));
                });
                let result = state[usize::from(matches!(reduction, Reduction::ArgMin | Reduction::ArgMax))];
                self.elements(row).store(place, index, e.get(result));
            });
        });
    }
}
