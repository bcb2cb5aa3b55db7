//! Operators whose result depends on where an element is: running sums, triangles and blocks of pixels.

use tenrel_plan::tensor::{Binary, Reduction};
use tenrel_plan::{Error, Result};

use super::Family;
use super::gathering::counting;
use super::padding::pad;
use crate::damaged;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[
    ("CumSum", running_sum),
    ("DepthToSpace", depth_to_space),
    ("Hardmax", hardmax),
    ("SpaceToDepth", space_to_depth),
    ("Trilu", triangle),
];

/// Adds the tensor to itself shifted by 1, 2, 4, ... positions.
fn running_sum(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let axis = node.axis(x, node.single_integer(1)?)?;
    let (is_exclusive, direction) = (node.flag("exclusive", false), if node.flag("reverse", false) { -1 } else { 1 });
    let graph = &mut *node.graph;
    let (shape, zero) = (graph.shape(x.id).to_vec(), graph.scalar(graph.element(x.id), 0.0)?);
    let mut sums = match shape[axis] {
        _ if !is_exclusive => x.id,
        1 => graph.broadcast(zero, &shape)?,
        _ => pad(graph, x.id, axis, [direction, -direction], zero)?,
    };
    for distance in (0..shape[axis].next_power_of_two().ilog2()).map(|power| direction << power) {
        let shifted = pad(graph, sums, axis, [distance, -distance], zero)?;
        sums = graph.binary(Binary::Add, sums, shifted)?;
    }
    one(x.like(sums))
}

fn triangle(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let [down, across] = [node.axis(x, -2)?, node.axis(x, -1)?].map(|axis| node.graph.shape(x.id)[axis]);
    let diagonal = if node.has_input(1) { node.single_integer(1)? } else { 0 } as f64;
    let is_upper = node.flag("upper", true);
    node.map(|graph, x| {
        let (rows, columns) = (counting(graph, down, 0, 2)?, counting(graph, across, 1, 2)?);
        let diagonals = graph.binary(Binary::Subtract, columns, rows)?;
        let is_kept = match is_upper {
            true => graph.number_with(Binary::LessOrEqual, diagonal, diagonals)?,
            false => graph.with_number(Binary::LessOrEqual, diagonals, diagonal)?,
        };
        let zero = graph.scalar(graph.element(x), 0.0)?;
        graph.select(is_kept, x, zero)
    })
}

fn hardmax(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let axes = super::activations::softmax_axes(node, x)?;
    node.map(|graph, x| {
        let peak = graph.reduce_axes(Reduction::ArgMax, x, &axes, true)?;
        let mut shape = graph.shape(x)[axes[0]..].to_vec();
        shape[axes.len()..].fill(1);
        let positions = counting(graph, shape.iter().product(), 0, 1)?;
        let positions = graph.reshape(positions, &shape)?;
        let is_peak = graph.binary(Binary::Equal, positions, peak)?;
        graph.cast(is_peak, graph.element(x))
    })
}

/// The input, its shape, the side of a block, and whether the channel varies more slowly than the place in a block.
fn blocks(node: &mut Node) -> Result<(Tensor, [usize; 4], usize, bool)> {
    let (x, side) = (node.tensor(0)?, node.required("blocksize")?.integer);
    node.axes_from(x, 1)?;
    let (Ok(shape), Ok(side @ 1..)) = (node.graph.shape(x.id).try_into(), u16::try_from(side)) else {
        return Err(damaged(format!("{} cannot be cut into blocks of {side}", node.graph.ty(x.id))));
    };
    match node.word("mode", "DCR").as_str() {
        mode @ ("DCR" | "CRD") => Ok((x, shape, side.into(), mode == "CRD")),
        other => Err(Error::unsupported(format!("the mode `{other}` is not supported"))),
    }
}

fn shuffle(node: &mut Node, x: Tensor, split: [usize; 6], order: [usize; 6], merged: [usize; 4]) -> Outputs {
    let split = node.graph.reshape(x.id, &split)?;
    let ordered = node.graph.transpose(split, &order)?;
    one(x.like(node.graph.reshape(ordered, &merged)?))
}

fn depth_to_space(node: &mut Node) -> Outputs {
    let (x, [images, depth, height, width], side, channel_first) = blocks(node)?;
    let channels = depth / (side * side);
    let (split, order) = match channel_first {
        true => ([images, channels, side, side, height, width], [0, 1, 4, 2, 5, 3]),
        false => ([images, side, side, channels, height, width], [0, 3, 4, 1, 5, 2]),
    };
    shuffle(node, x, split, order, [images, channels, height * side, width * side])
}

fn space_to_depth(node: &mut Node) -> Outputs {
    let (x, [images, channels, height, width], side, channel_first) = blocks(node)?;
    let (height, width) = (height / side, width / side);
    let order = if channel_first { [0, 1, 3, 5, 2, 4] } else { [0, 3, 5, 1, 2, 4] };
    shuffle(
        node,
        x,
        [images, channels, height, side, width, side],
        order,
        [images, channels * side * side, height, width],
    )
}
