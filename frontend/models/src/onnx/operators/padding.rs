//! Widening and cropping axes.

use itertools::Itertools;
use tenrel_plan::tensor::{Data, Graph, MAX_ROW_ELEMENTS, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use super::Family;
use crate::damaged;
use crate::onnx::batch::mixes_rows;
use crate::onnx::node::{Node, Outputs, one};

pub const OPERATORS: Family = &[("Pad", pad_node)];

/// The position that a mode reads for one outside an axis of some length.
type Source = fn(i64, i64) -> i64;

fn pad_node(node: &mut Node) -> Outputs {
    let mut x = node.tensor(0)?;
    let source: Option<Source> = match node.word("mode", "constant").as_str() {
        "constant" => None,
        "edge" => Some(|at, length| at.clamp(0, length - 1)),
        "reflect" => Some(|at, length| length - 1 - (at.rem_euclid((2 * length - 2).max(1)) - (length - 1)).abs()),
        "wrap" => Some(i64::rem_euclid),
        other => return Err(Error::unsupported(format!("the mode `{other}` is not supported"))),
    };
    let widths = node.integers("pads", 1)?.unwrap_or_default();
    let axes = node.integers("axes", 3)?.unwrap_or_else(|| (0..node.rank(x) as i64).collect());
    if widths.len() != 2 * axes.len() {
        return Err(damaged("each axis needs two widths"));
    }
    let fill = match node.optional_tensor(2)? {
        Some(fill) if fill.batch.is_some() => return Err(mixes_rows()),
        Some(fill) => node.graph.reshape(fill.id, &[])?,
        None => node.graph.scalar(node.graph.element(x.id), node.float("value", 0.0))?,
    };
    for (number, &axis) in axes.iter().enumerate() {
        let widths = [widths[number], widths[axes.len() + number]];
        if widths != [0, 0] {
            let axis = node.axis(x, axis)?;
            x.id = match source {
                Some(source) => extend(node.graph, x.id, axis, widths, source)?,
                None => pad(node.graph, x.id, axis, widths, fill)?,
            };
        }
    }
    one(x)
}

/// Puts a scalar before and after an axis. A negative width crops.
pub fn pad(graph: &mut Graph, x: TensorId, axis: usize, widths: [i64; 2], fill: TensorId) -> Result<TensorId> {
    let mut shape = graph.shape(x).to_vec();
    let cropped: i64 = widths.iter().map(|&width| width.clamp(i32::MIN.into(), 0)).sum();
    if let (..=0, Some(length @ 1..)) = (
        shape[axis] as i64 + cropped,
        widths[0].checked_add(widths[1]).and_then(|sum| sum.checked_add(shape[axis] as i64)),
    ) {
        shape[axis] = length as usize;
        return graph.broadcast(fill, &shape);
    }
    surround(graph, x, axis, widths, |graph, kept, positions| {
        let mut shape = graph.shape(kept).to_vec();
        shape[axis] = (positions.end - positions.start) as usize;
        graph.broadcast(fill, &shape)
    })
}

fn extend(graph: &mut Graph, x: TensorId, axis: usize, widths: [i64; 2], source: Source) -> Result<TensorId> {
    surround(graph, x, axis, widths, |graph, kept, positions| {
        let positions = positions.map(|at| source(at, graph.shape(kept)[axis] as i64)).collect_vec();
        let count = positions.len();
        let positions = graph.constant(Data::I64(positions), &[count])?;
        graph.gather_axis(kept, positions, axis)
    })
}

/// `margin` gets what cropping has left, and the positions outside it to make.
fn surround(
    graph: &mut Graph,
    x: TensorId,
    axis: usize,
    [before, after]: [i64; 2],
    margin: impl Fn(&mut Graph, TensorId, std::ops::Range<i64>) -> Result<TensorId>,
) -> Result<TensorId> {
    if let Some(width) = [before, after].into_iter().find(|width| width.unsigned_abs() > MAX_ROW_ELEMENTS as u64) {
        return Err(Error::new(
            ErrorKind::Limit,
            format!("a padding of {width} passes the limit of {MAX_ROW_ELEMENTS}"),
        ));
    }
    let length = graph.shape(x)[axis] as i64 + before.min(0) + after.min(0);
    if length < 1 {
        return Err(damaged(format!("the padding leaves nothing of axis {axis} of {}", graph.ty(x))));
    }
    let kept = graph.slice(x, axis, -before.min(0) as usize, 1, length as usize)?;
    let [first, last] = [-before..0, length..length + after]
        .map(|positions| (!positions.is_empty()).then(|| margin(graph, kept, positions)).transpose());
    graph.concat(&[first?, Some(kept), last?].into_iter().flatten().collect_vec(), axis)
}
