//! Joining tensors, and taking parts of them.

use itertools::{Itertools, izip};
use tenrel_plan::tensor::{Binary, Data, Element, MAX_NODES};
use tenrel_plan::{Error, ErrorKind, Result};

use super::Family;
use super::sources::MAX_RANGE;
use crate::damaged;
use crate::onnx::batch::mixes_rows;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Known, Length, Tensor, Value};

pub const OPERATORS: Family = &[
    ("Concat", concat),
    ("Gather", |node| {
        let (table, indices) = (node.tensor(0)?, node.tensor(1)?);
        one(gather(node, table, indices, node.integer("axis", 0))?)
    }),
    ("OneHot", one_hot),
    ("SequenceAt", sequence_at),
    ("SequenceConstruct", |node| Ok(vec![Value::Sequence(node.tensors()?.into())])),
    ("Slice", slice),
    ("Split", split),
    ("SplitToSequence", split_to_sequence),
];

fn concat(node: &mut Node) -> Outputs {
    node.inputs.retain(|input| !input.as_ref().is_some_and(Value::is_empty));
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
    let x = node.tensor(0)?;
    one(cuts(node)?.into_iter().try_fold(x, |x, part| cut(node, x, part))?)
}

pub fn takes_all(length: Length, start: i64, end: Length, step: i64) -> bool {
    let reaches_end = match (length, end) {
        (Length::Fixed(length), Length::Fixed(end)) | (Length::PerRow(length), Length::PerRow(end)) => end >= length,
        // Exporters write "to the end" as a huge number.
        (Length::PerRow(_), Length::Fixed(end)) => end >= 1_000_000_000,
        (Length::Fixed(_), Length::PerRow(_)) => false,
    };
    reaches_end && (start, step) == (0, 1)
}

pub fn cut(node: &mut Node, x: Tensor, (start, end, axis, step): (i64, Length, i64, i64)) -> Result<Tensor> {
    if takes_all(node.full_shape(x)[node.graph.axis(x.id, axis)?], start, end, step) {
        return Ok(x);
    }
    Ok(x.like(node.graph.slice_range(x.id, node.axis(x, axis)?, Some(start), Some(end.fixed()?), step)?))
}

fn split(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let axis = node.axis(x, node.integer("axis", 0))?;
    let length = node.graph.shape(x.id)[axis];
    let equal_parts = || chunks(length, length.div_ceil(node.proto.outputs.len().max(1)));
    let sizes = node.integers("split", 1)?.map_or_else(equal_parts, Ok)?;
    let parts = parts(node, x, axis, &sizes)?.into_iter().map(|part| part.map_or(Value::Empty, Value::Tensor));
    let Value::Known(whole) = node.value(0)? else { return Ok(parts.collect()) };
    let mut rest = whole.items.iter().copied();
    let part = |&size: &i64| Known { items: rest.by_ref().take(size.max(0) as usize).collect(), ..whole };
    Ok(sizes.iter().map(part).map(Value::Known).collect())
}

fn split_to_sequence(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let axis = node.axis(x, node.integer("axis", 0))?;
    let length = node.graph.shape(x.id)[axis];
    let sizes = match (node.value(1), node.integers("split", 1)?) {
        (_, None) => chunks(length, 1)?,
        (Ok(Value::Known(known)), Some(size)) if known.is_scalar => chunks(length, size[0].try_into().unwrap_or(0))?,
        (_, Some(sizes)) => sizes,
    };
    // `chunk` can leave empty parts at the end, which nothing then uses.
    let mut parts = parts(node, x, axis, &sizes)?.into_iter().while_some().collect_vec();
    if !node.has_input(1) && !node.flag("keepdims", true) {
        for part in &mut parts {
            *part = part.without(&[axis], node.graph.squeeze(part.id, &[axis])?);
        }
    }
    Ok(vec![Value::Sequence(parts.into())])
}

fn sequence_at(node: &mut Node) -> Outputs {
    let (Value::Sequence(parts), &[Length::Fixed(index)]) = (node.value(0)?, &node.lengths(1)?[..]) else {
        return Err(damaged("the inputs are not a sequence and a position"));
    };
    let position = usize::try_from(if index < 0 { index + parts.len() as i64 } else { index }).ok();
    one(*position
        .and_then(|position| parts.get(position))
        .ok_or_else(|| damaged(format!("there is no part {index}")))?)
}

/// The sizes of parts of `size` positions each, but for a shorter last one.
fn chunks(length: usize, size: usize) -> Result<Vec<i64>> {
    if size == 0 || length.div_ceil(size) > MAX_NODES {
        return Err(damaged(format!("an axis of length {length} cannot be split into parts of {size}")));
    }
    Ok((0..length).step_by(size).map(|start| size.min(length - start) as i64).collect())
}

/// `None` for each part that is empty.
fn parts(node: &mut Node, x: Tensor, axis: usize, sizes: &[i64]) -> Result<Vec<Option<Tensor>>> {
    let length = node.graph.shape(x.id)[axis];
    let sizes = sizes.iter().map(|&size| size.clamp(0, length as i64 + 1) as usize).collect_vec();
    if sizes.iter().sum::<usize>() != length {
        return Err(damaged(format!("the parts do not add up to axis {axis} of {}", node.graph.ty(x.id))));
    }
    let mut end = 0;
    let parts = sizes.into_iter().map(|size| {
        end += size;
        (size > 0).then(|| Ok(x.like(node.graph.slice(x.id, axis, end - size, 1, size)?))).transpose()
    });
    parts.collect()
}

fn one_hot(node: &mut Node) -> Outputs {
    let (indices, values) = (node.tensor(0)?, node.tensor(2)?);
    let depth = match node.stored_floats(1).as_deref() {
        Ok(&[depth]) => depth as i64,
        _ => node.single_integer(1)?,
    };
    if depth < 1 {
        return Err(damaged("the depth is not positive"));
    }
    if depth > i64::from(MAX_RANGE) {
        return Err(Error::new(ErrorKind::Limit, format!("the depth passes the limit of {MAX_RANGE}")));
    }
    node.axes_from(values, 0)?;
    let axis = node.graph.new_axis(indices.id, node.integer("axis", -1))?;
    let graph = &mut *node.graph;
    let wanted = graph.cast(indices.id, Element::I64)?;
    let wanted = graph.unsqueeze(wanted, axis)?;
    let shape = [vec![depth as usize], vec![1; graph.ty(indices.id).rank() - axis]].concat();
    // An index counts from the start, or if it is negative from the end.
    let [from_start, from_end] = [0..depth, -depth..0].map(|positions| {
        let positions = graph.constant(Data::I64(positions.collect()), &shape)?;
        graph.binary(Binary::Equal, wanted, positions)
    });
    let hits = graph.binary(Binary::Or, from_start?, from_end?)?;
    let values = graph.reshape(values.id, &[2])?;
    let (off, on) = (graph.pick(values, 0, 0)?, graph.pick(values, 0, 1)?);
    one(Tensor {
        id: graph.select(hits, on, off)?,
        batch: indices.batch.map(|batch| batch + usize::from(axis <= batch)),
    })
}
