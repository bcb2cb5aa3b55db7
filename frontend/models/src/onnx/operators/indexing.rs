//! Joining tensors, and taking parts of them.

use itertools::{Itertools, izip};
use tenrel_plan::Result;

use super::Family;
use crate::damaged;
use crate::onnx::batch::mixes_rows;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Length, Tensor, Value};

pub const OPERATORS: Family = &[
    ("Concat", concat),
    ("Gather", |node| {
        let (table, indices) = (node.tensor(0)?, node.tensor(1)?);
        one(gather(node, table, indices, node.integer("axis", 0))?)
    }),
    ("Slice", slice),
    ("Split", split),
];

fn concat(node: &mut Node) -> Outputs {
    let (operands, axis) = (node.tensors()?, node.required("axis")?.integer);
    let axes: Vec<_> = operands.iter().map(|&operand| node.axis(operand, axis)).try_collect()?;
    one(node.combine(&operands, |graph, ids| graph.concat(ids, axes[0]))?)
}

pub fn gather(node: &mut Node, table: Tensor, indices: Tensor, axis: i64) -> Result<Tensor> {
    let axis = node.axis(table, axis)?;
    let batch = match (table.batch, indices.batch) {
        (Some(_), Some(_)) => return Err(mixes_rows()),
        (Some(batch), None) => Some(if batch < axis { batch } else { batch + node.rank(indices) - 1 }),
        (None, batch) => batch.map(|batch| axis + batch),
    };
    Ok(Tensor { id: node.graph.gather_axis(table.id, indices.id, axis)?, batch })
}

/// The start, end, axis and step of each cut of a `Slice` node.
pub fn cuts(node: &Node) -> Result<Vec<(i64, Length, i64, i64)>> {
    let starts = node.integers("starts", 1)?.ok_or_else(|| damaged("the starts are missing"))?;
    let ends = match node.attribute("ends") {
        Some(ends) => ends.integers.iter().map(|&end| Length::Fixed(end)).collect(),
        None => node.lengths(2)?,
    };
    let axes = node.integers("axes", 3)?.unwrap_or_else(|| (0..starts.len() as i64).collect());
    let steps = node.integers("steps", 4)?.unwrap_or_else(|| vec![1; starts.len()]);
    if ![starts.len(), ends.len(), axes.len(), steps.len()].iter().all_equal() {
        return Err(damaged("the starts, ends, axes and steps differ in number"));
    }
    Ok(izip!(starts, ends, axes, steps).collect())
}

fn slice(node: &mut Node) -> Outputs {
    let mut x = node.tensor(0)?;
    for (start, end, axis, step) in cuts(node)? {
        let takes_all = match (node.full_shape(x)[node.graph.axis(x.id, axis)?], end) {
            (Length::Fixed(length), Length::Fixed(end)) | (Length::PerRow(length), Length::PerRow(end)) => {
                end >= length
            }
            // Exporters write "to the end" as a huge number.
            (Length::PerRow(_), Length::Fixed(end)) => end >= 1_000_000_000,
            (Length::Fixed(_), Length::PerRow(_)) => false,
        };
        if !(takes_all && (start, step) == (0, 1)) {
            x.id = node.graph.slice_range(x.id, node.axis(x, axis)?, Some(start), Some(end.fixed()?), step)?;
        }
    }
    one(x)
}

fn split(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let axis = node.axis(x, node.integer("axis", 0))?;
    let (length, parts) = (node.graph.shape(x.id)[axis], node.proto.outputs.len().max(1));
    let sizes = match node.integers("split", 1)? {
        Some(sizes) => sizes.into_iter().map(|size| size.clamp(0, length as i64 + 1) as usize).collect_vec(),
        None => {
            let most = length.div_ceil(parts);
            (0..parts).map(|part| length.saturating_sub(part * most).min(most)).collect()
        }
    };
    if sizes.iter().sum::<usize>() != length {
        return Err(damaged(format!("the parts do not add up to axis {axis} of {}", node.graph.ty(x.id))));
    }
    let mut end = 0;
    let parts = sizes.into_iter().map(|size| {
        end += size;
        Ok(Value::Tensor(x.like(node.graph.slice(x.id, axis, end - size, 1, size)?)))
    });
    parts.collect()
}
