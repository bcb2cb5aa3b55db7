//! Convolutions, as the product of the weights with a matrix that has a column for each window.

use itertools::{Itertools, izip};
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Graph, MAX_ROW_ELEMENTS, TensorId};

use super::Family;
use super::normalization::by_channel;
use super::padding::pad;
use super::windows::{AutoPad, Window, numbers, patches, stated, windows};
use crate::damaged;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[("Conv", convolution), ("ConvTranspose", transposed)];

/// The most parts in which a convolution is computed, when its windows are too many for one tensor.
const MAX_BANDS: usize = 64;

struct Operands {
    x: Tensor,
    weights: TensorId,
    groups: usize,
    kernel: Vec<i64>,
}

/// `channels` finds the input's number of channels from the first two lengths of the weights and the groups.
fn operands(node: &mut Node, channels: fn(usize, usize, usize) -> usize) -> Result<Operands> {
    let (x, weights, group) = (node.tensor(0)?, node.tensor(1)?, node.integer("group", 1));
    node.axes_from(x, 1)?;
    node.axes_from(weights, 0)?;
    let (input, shape) = (node.graph.ty(x.id), node.graph.shape(weights.id));
    let groups = usize::try_from(group).unwrap_or(0);
    let fits = input.rank() > 2 && shape.len() == input.rank() && shape[0].is_multiple_of(groups);
    if !fits || channels(shape[0], shape[1], groups) != input.shape[1] {
        let weights = node.graph.ty(weights.id);
        return Err(damaged(format!("the weights {weights} in {group} group(s) do not fit the input {input}")));
    }
    let kernel = shape[2..].iter().map(|&size| size as i64).collect_vec();
    if node.attribute("kernel_shape").is_some_and(|stated| stated.integers != kernel) {
        return Err(damaged(format!("`kernel_shape` is not that of the weights, {kernel:?}")));
    }
    Ok(Operands { x, weights: weights.id, groups, kernel })
}

fn convolution(node: &mut Node) -> Outputs {
    let Operands { x, weights, groups, kernel } = operands(node, |_, each, groups| each * groups)?;
    let windows = windows(node, x, &kernel)?;
    let sums = convolve(node.graph, x.id, weights, groups, &windows)?;
    with_bias(node, x.like(sums))
}

/// A plain convolution, with mirrored weights, of the input spread out with zeros.
fn transposed(node: &mut Node) -> Outputs {
    let Operands { x, weights, groups, kernel } = operands(node, |all, _, _| all)?;
    let (mut windows, auto_pad) = (stated(node, x, &kernel)?, AutoPad::of(node)?);
    let extras = numbers(node, "output_padding", kernel.len(), 0)?;
    let wanted = numbers(node, "output_shape", kernel.len(), 1)?;
    let has_shape = node.attribute("output_shape").is_some();
    let graph = &mut *node.graph;

    let mut shape = graph.shape(weights).to_vec();
    let grouped = graph.reshape(weights, &[groups, shape[0] / groups, shape[1], shape[2..].iter().product()])?;
    let swapped = graph.transpose(grouped, &[0, 2, 1, 3])?;
    let mirrored = graph.slice_range(swapped, 3, None, None, -1)?;
    (shape[0], shape[1]) = (shape[1] * groups, shape[0] / groups);
    let weights = graph.reshape(mirrored, &shape)?;

    let (mut spread, zero) = (x.id, graph.scalar(graph.element(x.id), 0.0)?);
    for (window, extra, wanted) in izip!(&mut windows, extras, wanted) {
        let Window { axis, length, step, .. } = *window;
        let whole = (length - 1) * step + window.reach() + extra;
        let [before, after] = match auto_pad {
            _ if has_shape && wanted > whole => [0, whole - wanted],
            _ if has_shape => auto_pad.split(whole - wanted),
            AutoPad::NotSet => window.pads,
            AutoPad::Valid => [0, 0],
            _ => auto_pad.split((whole - length * step).max(0)),
        };
        let mut shape = graph.shape(spread).to_vec();
        shape[axis] *= step as usize;
        spread = graph.unsqueeze(spread, axis + 1)?;
        spread = pad(graph, spread, axis + 1, [0, step - 1], zero)?;
        spread = graph.reshape(spread, &shape)?;
        let pads = [window.reach() - 1 - before, window.reach() - step + extra - after];
        *window = Window { length: length * step, step: 1, pads, ..*window };
        if window.count() < 1 {
            return Err(damaged(format!("the padding leaves nothing of axis {axis}")));
        }
    }
    let sums = convolve(graph, spread, weights, groups, &windows)?;
    with_bias(node, x.like(sums))
}

fn with_bias(node: &mut Node, sums: Tensor) -> Outputs {
    match node.optional_tensor(2)? {
        Some(bias) => one(by_channel(node, sums, &[(Binary::Add, bias)])?),
        None => one(sums),
    }
}

fn convolve(graph: &mut Graph, x: TensorId, weights: TensorId, groups: usize, windows: &[Window]) -> Result<TensorId> {
    let padded = windows.iter().try_fold(x, |x, window| window.pad(graph, x, 0.0))?;
    let lengths = windows.iter().flat_map(|window| [window.size, window.count()]).map(|length| length as usize);
    let elements = lengths.chain(graph.shape(x)[..2].iter().copied()).fold(1, usize::saturating_mul);
    let (first, count) = (windows[0], windows[0].count() as usize);
    let height = (MAX_ROW_ELEMENTS / (elements / count)).max(count.div_ceil(MAX_BANDS));
    let bands = (0..count).step_by(height).map(|start| {
        let span = (height.min(count - start) - 1) * first.step as usize + first.reach() as usize;
        let band = graph.slice(padded, first.axis, start * first.step as usize, 1, span)?;
        multiply(graph, band, weights, groups, windows)
    });
    let bands: Vec<_> = bands.try_collect()?;
    graph.concat(&bands, first.axis)
}

fn multiply(
    graph: &mut Graph,
    padded: TensorId,
    weights: TensorId,
    groups: usize,
    windows: &[Window],
) -> Result<TensorId> {
    let patches = patches(graph, padded, windows)?;
    let (images, counts) = (graph.shape(patches)[0], graph.shape(patches)[2 + windows.len()..].to_vec());
    let channels = graph.shape(weights)[0];
    let inner = graph.ty(weights).size() / channels;
    let columns = graph.reshape(patches, &[images, groups, inner, counts.iter().product()])?;
    let columns = graph.move_front_axes(columns, 1, 2)?;
    let columns = graph.reshape(columns, &[groups, inner, images * counts.iter().product::<usize>()])?;
    let weights = graph.reshape(weights, &[groups, channels / groups, inner])?;
    let sums = graph.matmul(weights, columns)?;
    let sums = graph.reshape(sums, &[&[channels, images], &counts[..]].concat())?;
    graph.move_front_axes(sums, 1, 1)
}
