//! Reductions over windows. A window is reduced one axis at a time, which takes fewer steps than all at once.

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Data, Graph, Reduction, TensorId, Unary};

use super::Family;
use super::gathering::take_along;
use super::windows::{Window, along, numbers, patches, windows};
use crate::damaged;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Tensor, Value};

pub const OPERATORS: Family = &[
    ("AveragePool", average_pool),
    ("GlobalAveragePool", |node| global(node, |graph, x, axes| graph.mean(x, axes, true))),
    ("GlobalLpPool", |node| {
        let order = order(node)?;
        global(node, |graph, x, axes| graph.norm(x, order, axes, true))
    }),
    ("GlobalMaxPool", |node| global(node, |graph, x, axes| graph.reduce_axes(Reduction::Max, x, axes, true))),
    ("LRN", local_response),
    ("LpPool", lp_pool),
    ("MaxPool", max_pool),
];

fn global(node: &mut Node, reduce: impl FnOnce(&mut Graph, TensorId, &[usize]) -> Result<TensorId>) -> Outputs {
    let x = node.tensor(0)?;
    let axes = node.axes(x, 2..node.rank(x) as i64)?;
    node.map(|graph, x| reduce(graph, x, &axes))
}

fn order(node: &Node) -> Result<f64> {
    match node.integer("p", 2) {
        order @ 1.. => Ok(order as f64),
        order => Err(damaged(format!("the order of a norm must be positive, not {order}"))),
    }
}

fn operands(node: &mut Node) -> Result<(Tensor, Vec<Window>)> {
    let x = node.tensor(0)?;
    node.required("kernel_shape")?;
    let sizes = numbers(node, "kernel_shape", node.axes_from(x, 2)?.len(), 1)?;
    Ok((x, windows(node, x, &sizes)?))
}

fn reduce(graph: &mut Graph, reduction: Reduction, x: TensorId, windows: &[Window]) -> Result<TensorId> {
    windows.iter().try_fold(x, |x, window| {
        let padded = window.pad(graph, x, if reduction == Reduction::Max { f64::NEG_INFINITY } else { 0.0 })?;
        let slid = window.slide(graph, padded)?;
        graph.reduce(reduction, slid, window.axis + 1, false)
    })
}

fn average_pool(node: &mut Node) -> Outputs {
    let (x, windows) = operands(node)?;
    let (counts_pads, rank) = (node.flag("count_include_pad", false), node.rank(x));
    let graph = &mut *node.graph;
    let sums = reduce(graph, Reduction::Sum, x.id, &windows)?;
    let mut divisor = graph.scalar(graph.element(sums), 1.0)?;
    for &window @ Window { axis, length, size, step, dilation, pads, .. } in &windows {
        // What passes the padding does not count, as in PyTorch. That has no dilated windows, which follow ONNX's
        // reference implementation.
        let end = length + pads[1] + if dilation > 1 { window.overhang.max(0) } else { 0 };
        let counted = if counts_pads { -pads[0]..end } else { 0..length };
        let counts = (0..window.count())
            .map(|number| (0..size).filter(|i| counted.contains(&(number * step - pads[0] + i * dilation))).count());
        let counts = Data::from_f64(graph.element(sums), counts.map(|count| count.max(1) as f64));
        let counts = graph.constant(counts, &[window.count() as usize])?;
        let counts = along(graph, counts, axis, rank)?;
        divisor = graph.binary(Binary::Multiply, divisor, counts)?;
    }
    one(x.like(graph.binary(Binary::Divide, sums, divisor)?))
}

fn lp_pool(node: &mut Node) -> Outputs {
    let ((_, windows), order) = (operands(node)?, order(node)?);
    node.map(|graph, x| {
        let (magnitudes, exponent) = (graph.unary(Unary::Abs, x)?, graph.scalar(graph.element(x), order)?);
        let powers = graph.power(magnitudes, exponent)?;
        let sums = reduce(graph, Reduction::Sum, powers, &windows)?;
        graph.with_number(Binary::Power, sums, 1.0 / order)
    })
}

fn max_pool(node: &mut Node) -> Outputs {
    let (x, windows) = operands(node)?;
    let mut outputs = one(x.like(reduce(node.graph, Reduction::Max, x.id, &windows)?))?;
    // The positions count through the whole batch. PyTorch asks for them even where nothing reads them.
    if node.proto.outputs.len() > 1 && x.batch.is_none() {
        let by_columns = node.flag("storage_order", false);
        outputs.push(Value::Tensor(x.like(positions_of_peaks(node.graph, x.id, &windows, by_columns)?)));
    }
    Ok(outputs)
}

fn positions_of_peaks(graph: &mut Graph, x: TensorId, windows: &[Window], by_columns: bool) -> Result<TensorId> {
    let shape = graph.shape(x).to_vec();
    let mut order = (0..shape.len()).collect_vec();
    if by_columns {
        order[2..].reverse();
    }
    let positions = Data::I64((0..graph.ty(x).size() as i64).collect());
    let positions = graph.constant(positions, &order.iter().map(|&axis| shape[axis]).collect_vec())?;
    let positions = graph.transpose(positions, &order)?;
    let mut members = |x, fill| {
        let padded = windows.iter().try_fold(x, |x, window| window.pad(graph, x, fill))?;
        let patches = patches(graph, padded, windows)?;
        let (sizes, counts) = graph.shape(patches)[2..].split_at(windows.len());
        graph.reshape(patches, &[&shape[..2], &[sizes.iter().product()], counts].concat())
    };
    let (values, positions) = (members(x, f64::NEG_INFINITY)?, members(positions, -1.0)?);
    let peaks = graph.reduce(Reduction::ArgMax, values, 2, true)?;
    let positions = take_along(graph, positions, peaks, 2)?;
    graph.squeeze(positions, &[2])
}

/// Divides by a power of the sum of squares over the neighbouring channels.
fn local_response(node: &mut Node) -> Outputs {
    let (x, size) = (node.tensor(0)?, node.required("size")?.integer);
    let axis = node.axis(x, 1)?;
    if size < 1 {
        return Err(damaged(format!("`size` is {size}, but the least is 1")));
    }
    let (length, pads) = (node.graph.shape(x.id)[axis] as i64, [(size - 1) / 2, size / 2]);
    let window = Window { axis, length, size, step: 1, dilation: 1, pads, overhang: 0 };
    let (alpha, beta, bias) = (node.float("alpha", 1e-4), node.float("beta", 0.75), node.float("bias", 1.0));
    node.map(|graph, x| {
        let squares = graph.square(x)?;
        let sums = reduce(graph, Reduction::Sum, squares, &[window])?;
        let sums = graph.scale(sums, alpha / size as f64)?;
        let sums = graph.with_number(Binary::Add, sums, bias)?;
        let divisor = graph.with_number(Binary::Power, sums, beta)?;
        graph.binary(Binary::Divide, x, divisor)
    })
}
