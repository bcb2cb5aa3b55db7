//! Single elements of tensors: where they come from, and putting them together again.

use itertools::Itertools;

use super::domain::EXACT;
use crate::Result;
use crate::tensor::{Data, Element, Graph, Op, TensorId};

/// Each slice is a loop of its own in generated code. Past this many, one gather takes their place.
const MOST_SLICES: usize = 48;

/// An element, by its position in row-major order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Cell {
    pub node: TensorId,
    pub index: usize,
}

pub(super) fn cells(graph: &Graph, node: TensorId) -> impl Iterator<Item = Cell> + use<> {
    (0..graph.ty(node).size()).map(move |index| Cell { node, index })
}

pub(super) fn number_at(data: &Data, index: usize) -> Option<f64> {
    match data {
        Data::Bool(values) => Some(values[index].into()),
        Data::I64(values) => Some(values[index] as f64).filter(|value| value.abs() < EXACT),
        Data::F32(values) => Some(values[index].into()),
        Data::F64(values) => Some(values[index]),
    }
}

impl Cell {
    /// The element at the same position of another tensor.
    pub fn of(self, node: TensorId) -> Self {
        Self { node, ..self }
    }

    /// The element of an operand that this one is, if its operation only moves elements.
    pub fn source(self, graph: &Graph) -> Option<Self> {
        let shape = graph.shape(self.node);
        let stride = |shape: &[usize], axis: usize| shape[axis + 1..].iter().product::<usize>();
        let along = |axis: usize| self.index / stride(shape, axis) % shape[axis];
        let moved = |node: TensorId, axis: usize, position: usize| {
            let inner = stride(shape, axis);
            let outer = self.index / inner / shape[axis];
            Self { node, index: (outer * graph.shape(node)[axis] + position) * inner + self.index % inner }
        };
        Some(match graph[self.node] {
            Op::Reshape(input) => self.of(input),
            Op::Broadcast(node) => {
                let axes = graph.shape(node).iter().enumerate();
                Self { node, index: axes.fold(0, |index, (axis, &length)| index * length + along(axis) % length) }
            }
            Op::Transpose(node, ref order) => {
                let terms = order.iter().enumerate().map(|(axis, &from)| along(axis) * stride(graph.shape(node), from));
                Self { node, index: terms.sum() }
            }
            Op::Slice { input, axis, start, step } => {
                moved(input, axis, start.wrapping_add_signed(along(axis) as isize * step))
            }
            Op::Concat { ref inputs, axis } => {
                let mut position = along(axis);
                let holds = |&&input: &&TensorId| {
                    position.checked_sub(graph.shape(input)[axis]).map(|rest| position = rest).is_none()
                };
                let &input = inputs.iter().find(holds)?;
                moved(input, axis, position)
            }
            Op::Gather { table, indices } => {
                let Data::I64(indices) = graph.constant_data(indices)? else { return None };
                let item = stride(graph.shape(table), 0);
                let row = graph.position(table, 0, indices[self.index / item]).ok()?;
                Self { node: table, index: row * item + self.index % item }
            }
            _ => return None,
        })
    }

    /// The element that is computed, given or constant, and then moved to this one.
    pub fn origin(mut self, graph: &Graph) -> Self {
        while let Some(source) = self.source(graph) {
            self = source;
        }
        self
    }

    /// Its value, if it is a constant.
    pub fn number(self, graph: &Graph) -> Option<f64> {
        let origin = self.origin(graph);
        number_at(graph.constant_data(origin.node)?, origin.index)
    }
}

/// Elements that one operation makes.
enum Run {
    Numbers(Vec<f64>),
    Strided { first: Cell, step: isize, length: usize },
}

fn runs(graph: &Graph, cells: &[Cell]) -> Vec<Run> {
    let mut runs = vec![];
    for &cell in cells {
        match (runs.last_mut(), cell.number(graph)) {
            (Some(Run::Numbers(numbers)), Some(number)) => numbers.push(number),
            (_, Some(number)) => runs.push(Run::Numbers(vec![number])),
            (Some(Run::Strided { first, step, length }), None)
                if first.node == cell.node
                    && (*length == 1 || first.index as isize + *step * *length as isize == cell.index as isize) =>
            {
                *step = (cell.index as isize - first.index as isize) / *length as isize;
                *length += 1;
            }
            _ => runs.push(Run::Strided { first: cell, step: 1, length: 1 }),
        }
    }
    runs
}

fn flat(graph: &mut Graph, node: TensorId) -> Result<TensorId> {
    graph.reshape(node, &[graph.ty(node).size()])
}

pub(super) fn vector_of(graph: &mut Graph, element: Element, numbers: Vec<f64>) -> Result<TensorId> {
    let length = numbers.len();
    graph.constant(Data::from_f64(element, numbers), &[length])
}

/// A vector of `cells`, which are at least one, and of one element.
pub(super) fn assemble(graph: &mut Graph, cells: &[Cell]) -> Result<TensorId> {
    let (element, runs) = (graph.element(cells[0].node), runs(graph, cells));
    let nodes = cells.iter().map(|cell| cell.node).unique().collect_vec();
    if runs.len() > MOST_SLICES + nodes.len() {
        let starts = nodes.iter().scan(0, |end, &node| Some(std::mem::replace(end, *end + graph.ty(node).size())));
        let starts: std::collections::HashMap<_, _> = nodes.iter().copied().zip(starts).collect();
        let indices = cells.iter().map(|cell| (starts[&cell.node] + cell.index) as i64).collect();
        let parts: Vec<_> = nodes.iter().map(|&node| flat(graph, node)).try_collect()?;
        let (table, indices) = (graph.concat(&parts, 0)?, graph.constant(Data::I64(indices), &[cells.len()])?);
        return graph.gather(table, indices);
    }
    let mut parts = vec![];
    for run in runs {
        parts.push(match run {
            Run::Numbers(numbers) => vector_of(graph, element, numbers)?,
            Run::Strided { first, step, length } => {
                let all = flat(graph, first.node)?;
                let slice = graph.slice(all, 0, first.index, step, if step == 0 { 1 } else { length })?;
                graph.broadcast(slice, &[length])?
            }
        });
    }
    graph.concat(&parts, 0)
}
