//! Looking elements up by tensors of indices.

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Data, Graph, TensorId};

use super::Family;
use super::windows::along;
use crate::damaged;
use crate::onnx::batch::mixes_rows;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[("GatherElements", gather_elements), ("GatherND", gather_by_tuples)];

/// 0, 1, 2, ... along `axis` of a tensor with `rank` axes.
pub fn counting(graph: &mut Graph, length: usize, axis: usize, rank: usize) -> Result<TensorId> {
    let numbers = graph.constant(Data::I64((0..length as i64).collect()), &[length])?;
    along(graph, numbers, axis, rank)
}

/// `table[i, j, ..]` for indices into its first axes, which broadcast. Each is checked against its own axis.
fn look_up(graph: &mut Graph, table: TensorId, indices: &[TensorId]) -> Result<TensorId> {
    let shape = graph.shape(table).to_vec();
    let mut flat = indices[0];
    for (&index, &length) in indices.iter().zip(&shape).skip(1) {
        let positions = counting(graph, length, 0, 1)?;
        let position = graph.gather(positions, index)?;
        flat = graph.scale(flat, length as f64)?;
        flat = graph.binary(Binary::Add, flat, position)?;
    }
    let (indexed, rest) = shape.split_at(indices.len());
    let table = graph.reshape(table, &[&[indexed.iter().product()], rest].concat())?;
    graph.gather(table, flat)
}

/// NumPy's `take_along_axis`, on tensors of one rank.
pub fn take_along(graph: &mut Graph, table: TensorId, indices: TensorId, axis: usize) -> Result<TensorId> {
    let shape = graph.shape(indices).to_vec();
    let others = (0..shape.len()).filter(|&other| other != axis).collect_vec();
    if graph.ty(table).rank() != shape.len() || others.iter().any(|&other| shape[other] > graph.shape(table)[other]) {
        return Err(damaged(format!("the indices {} do not fit {}", graph.ty(indices), graph.ty(table))));
    }
    let table = graph.transpose(table, &[&[axis], &others[..]].concat())?;
    let mut all = vec![indices];
    for other in others {
        all.push(counting(graph, shape[other], other, shape.len())?);
    }
    look_up(graph, table, &all)
}

fn gather_elements(node: &mut Node) -> Outputs {
    let (table, indices) = (node.tensor(0)?, node.tensor(1)?);
    let axis = node.axis(table, node.integer("axis", 0))?;
    if table.batch.is_none() && indices.batch == Some(axis) {
        return one(indices.like(take_along(node.graph, table.id, indices.id, axis)?));
    }
    one(node.combine(&[table, indices], |graph, ids| take_along(graph, ids[0], ids[1], axis))?)
}

fn gather_by_tuples(node: &mut Node) -> Outputs {
    let (table, tuples) = (node.tensor(0)?, node.tensor(1)?);
    let last = node.axis(tuples, -1)?;
    let (shape, lengths) = (node.graph.shape(tuples.id).to_vec(), node.graph.shape(table.id));
    let shared = usize::try_from(node.integer("batch_dims", 0)).unwrap_or(usize::MAX);
    let misfit = || damaged(format!("the indices {} do not fit {}", node.graph.ty(tuples.id), node.graph.ty(table.id)));
    if shared > last || shared + shape[last] > lengths.len() {
        return Err(misfit());
    }
    let indexed = shared + shape[last];
    let batch = match (table.batch, tuples.batch) {
        (None, None) => None,
        (Some(a), Some(b)) if a == b && a < shared => Some(a),
        (Some(axis), None) if axis >= indexed => Some(axis - indexed + last),
        (None, Some(axis)) if axis >= shared => Some(axis),
        _ => return Err(mixes_rows()),
    };
    if shape[..shared] != lengths[..shared] {
        return Err(misfit());
    }
    let graph = &mut *node.graph;
    let mut indices: Vec<_> = (0..shared).map(|axis| counting(graph, shape[axis], axis, last)).try_collect()?;
    for position in 0..shape[last] {
        indices.push(graph.pick(tuples.id, last, position)?);
    }
    // Constant indices into one axis, as in PyTorch's `x[:, columns]`, may become slices.
    let id = match indices[..] {
        [only] => graph.gather_axis(table.id, only, 0)?,
        _ => look_up(graph, table.id, &indices)?,
    };
    one(Tensor { id, batch })
}
