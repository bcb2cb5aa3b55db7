//! Operators that change the shape of a tensor. They are the ones that move the batch axis.

use itertools::Itertools;
use tenrel_plan::tensor::{Graph, MAX_RANK, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use super::Family;
use crate::damaged;
use crate::onnx::batch::{interleaves_rows, mixes_rows};
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Length, Tensor};

pub const OPERATORS: Family = &[
    ("Expand", expand),
    ("Flatten", flatten),
    ("Reshape", reshape),
    ("Squeeze", squeeze),
    ("Tile", tile),
    ("Transpose", transpose),
    ("Unsqueeze", unsqueeze),
];

fn product(lengths: &[usize]) -> usize {
    lengths.iter().fold(1, |product, &length| product.saturating_mul(length))
}

/// One row's share of a shape, and the axis whose length counts the rows, if one does.
pub fn row_shape(lengths: &[Length]) -> Result<(Vec<usize>, Option<usize>)> {
    if lengths.len() > MAX_RANK {
        return Err(Error::new(ErrorKind::Limit, format!("a shape passes the limit of {MAX_RANK} axes")));
    }
    let batch = lengths.iter().positions(|length| matches!(length, Length::PerRow(_))).at_most_one();
    let shape = lengths.iter().map(|&(Length::Fixed(length) | Length::PerRow(length))| {
        usize::try_from(length).ok().filter(|&n| n > 0).ok_or_else(|| damaged(format!("an axis has length {length}")))
    });
    Ok((shape.try_collect()?, batch.map_err(|_| mixes_rows())?))
}

fn reshape(node: &mut Node) -> Outputs {
    let (x, mut target) = (node.tensor(0)?, node.lengths(1)?);
    if !node.flag("allowzero", false) {
        target
            .iter_mut()
            .zip(node.full_shape(x))
            .filter(|(to, _)| **to == Length::Fixed(0))
            .for_each(|(to, from)| *to = from);
    }
    let open = target.iter().position(|&length| length == Length::Fixed(-1));
    if let Some(open) = open {
        target[open] = Length::Fixed(1);
    }
    let (mut shape, counting) = row_shape(&target)?;
    let fixed_rows = x.batch.and(node.fixed_rows);
    if let Some(open) = open {
        shape[open] = (node.graph.ty(x.id).size() * fixed_rows.unwrap_or(1) / product(&shape)).max(1);
    }
    let Some(from) = x.batch else {
        return if counting.is_some() { Err(mixes_rows()) } else { one(x.like(node.graph.reshape(x.id, &shape)?)) };
    };
    // Rows stay apart only if the axes before theirs hold as much as they did.
    let outer = product(&node.graph.shape(x.id)[..from]);
    let batch = match fixed_rows {
        Some(rows) => (0..shape.len()).find(|&axis| product(&shape[..axis]) == outer && shape[axis] % rows == 0),
        None => counting.or(open).filter(|&axis| product(&shape[..axis]) == outer),
    };
    let batch = batch.ok_or_else(if outer > 1 { interleaves_rows } else { mixes_rows })?;
    shape[batch] /= fixed_rows.unwrap_or(1);
    one(Tensor { id: node.graph.reshape(x.id, &shape)?, batch: Some(batch) })
}

fn flatten(node: &mut Node) -> Outputs {
    let (x, axis) = (node.tensor(0)?, node.integer("axis", 1));
    let split = if axis < 0 { node.graph.axis(x.id, axis)? } else { node.graph.new_axis(x.id, axis)? };
    let shape = node.graph.shape(x.id).to_vec();
    let batch = x.batch.map(|batch| {
        let (side, first) = if batch < split { (0, 0) } else { (1, split) };
        if product(&shape[first..batch]) == 1 { Ok(side) } else { Err(mixes_rows()) }
    });
    let id = node.graph.reshape(x.id, &[product(&shape[..split]), product(&shape[split..])])?;
    one(Tensor { id, batch: batch.transpose()? })
}

fn squeeze(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let axes = match node.integers("axes", 1)? {
        Some(axes) => node.axes(x, axes)?,
        None => node.full_shape(x).iter().positions(|&length| length == Length::Fixed(1)).collect(),
    };
    one(x.without(&axes, node.graph.squeeze(x.id, &axes)?))
}

fn unsqueeze(node: &mut Node) -> Outputs {
    let mut x = node.tensor(0)?;
    let axes = node.integers("axes", 1)?.ok_or_else(|| damaged("the axes are missing"))?;
    let rank = (node.rank(x) + axes.len()) as i64;
    for axis in axes.into_iter().map(|axis| if axis < 0 { axis + rank } else { axis }).sorted() {
        let axis = node.graph.new_axis(x.id, if axis < 0 { axis - rank } else { axis })?;
        let batch = x.batch.map(|batch| batch + usize::from(axis <= batch));
        x = Tensor { id: node.graph.unsqueeze(x.id, axis)?, batch };
    }
    one(x)
}

fn transpose(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let order = match node.attribute("perm") {
        Some(order) => order.integers.iter().map(|&axis| node.graph.axis(x.id, axis)).try_collect()?,
        None => (0..node.rank(x)).rev().collect_vec(),
    };
    one(permute(node, x, &order)?)
}

pub fn permute(node: &mut Node, x: Tensor, order: &[usize]) -> Result<Tensor> {
    Ok(Tensor { id: node.graph.transpose(x.id, order)?, batch: order.iter().position(|&axis| Some(axis) == x.batch) })
}

fn expand(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let (mut shape, mut batch) = row_shape(&node.lengths(1)?)?;
    if let (Some(count), Some(rows)) = (node.fixed_rows, node.placement(x))
        && let Some(axis) = shape.len().checked_sub(rows.from_end)
        && shape[axis] == count * rows.per_row
    {
        (shape[axis], batch) = (rows.per_row, Some(axis));
    }
    // The result has the shape of `x` combined with a tensor of the target's shape.
    let zero = node.graph.scalar(node.graph.element(x.id), 0.0)?;
    let target = Tensor { id: node.graph.broadcast(zero, &shape)?, batch };
    let widen = |graph: &mut Graph, ids: &[TensorId]| {
        let pairs = graph.shape(ids[0]).iter().rev().zip_longest(graph.shape(ids[1]).iter().rev());
        let mut shape =
            pairs.map(|pair| *pair.reduce(|own, wanted| if *wanted == 1 { own } else { wanted })).collect_vec();
        shape.reverse();
        graph.broadcast(ids[0], &shape)
    };
    one(node.combine(&[x, target], widen)?)
}

fn tile(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let (repeats, counting) = row_shape(&node.lengths(1)?)?;
    let id = node.graph.tile(x.id, &repeats)?;
    match (x.batch, counting) {
        (None, None) => one(x.like(id)),
        (Some(axis), None) if repeats[axis] == 1 => one(x.like(id)),
        // A copy for each row.
        (None, Some(_)) => one(Tensor { id, batch: counting }),
        _ => Err(mixes_rows()),
    }
}
