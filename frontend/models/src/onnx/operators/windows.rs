//! The windows that convolutions and pools slide over the axes after the batch and the channels.

use itertools::{Itertools, izip};
use tenrel_plan::tensor::{Graph, MAX_ROW_ELEMENTS, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use super::padding::pad;
use crate::damaged;
use crate::onnx::node::Node;
use crate::onnx::value::Tensor;

/// Along one axis. Every number is small enough for its products to fit.
#[derive(Clone, Copy)]
pub struct Window {
    pub axis: usize,
    /// Of the axis, without padding.
    pub length: i64,
    pub size: i64,
    pub step: i64,
    pub dilation: i64,
    pub pads: [i64; 2],
    /// How far the last window passes the padding, in `ceil_mode`.
    pub overhang: i64,
}

impl Window {
    /// From the first position of a window to just past its last.
    pub fn reach(&self) -> i64 {
        (self.size - 1) * self.dilation + 1
    }

    fn room(&self) -> i64 {
        self.length + self.pads[0] + self.pads[1] + self.overhang - self.reach()
    }

    pub fn count(&self) -> i64 {
        self.room().div_euclid(self.step) + 1
    }

    pub fn pad(&self, graph: &mut Graph, x: TensorId, fill: f64) -> Result<TensorId> {
        let fill = graph.scalar(graph.element(x), fill)?;
        pad(graph, x, self.axis, [self.pads[0], self.pads[1] + self.overhang], fill)
    }

    /// Turns the padded axis into two: the windows, and the positions of each.
    pub fn slide(&self, graph: &mut Graph, x: TensorId) -> Result<TensorId> {
        graph.windows(x, self.axis, self.size as usize, self.step as usize, self.dilation as usize)
    }
}

/// An attribute of `count` numbers, each at least `least`, which is also their default.
pub fn numbers(node: &Node, name: &str, count: usize, least: i64) -> Result<Vec<i64>> {
    let Some(attribute) = node.attribute(name) else { return Ok(vec![least; count]) };
    if attribute.integers.len() != count {
        return Err(damaged(format!("`{name}` has {} numbers, but needs {count}", attribute.integers.len())));
    }
    match attribute.integers.iter().find(|number| !(least..=MAX_ROW_ELEMENTS as i64).contains(number)) {
        None => Ok(attribute.integers.clone()),
        Some(&number) if number < least => Err(damaged(format!("`{name}` has {number}, but the least is {least}"))),
        Some(number) => {
            Err(Error::new(ErrorKind::Limit, format!("{number} in `{name}` passes the limit of {MAX_ROW_ELEMENTS}")))
        }
    }
}

/// The windows as the attributes state them, without `auto_pad`.
pub fn stated(node: &Node, x: Tensor, sizes: &[i64]) -> Result<Vec<Window>> {
    let axes = node.axes_from(x, 2)?;
    let (steps, dilations) = (numbers(node, "strides", axes.len(), 1)?, numbers(node, "dilations", axes.len(), 1)?);
    let pads = numbers(node, "pads", 2 * axes.len(), 0)?;
    let pads = pads.iter().zip(&pads[axes.len()..]).map(|(&before, &after)| [before, after]);
    let windows = izip!(axes, sizes, steps, dilations, pads).map(|(axis, &size, step, dilation, pads)| Window {
        axis,
        length: node.graph.shape(x.id)[axis] as i64,
        size,
        step,
        dilation,
        pads,
        overhang: 0,
    });
    Ok(windows.collect())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AutoPad {
    NotSet,
    Valid,
    SameUpper,
    SameLower,
}

impl AutoPad {
    pub fn of(node: &Node) -> Result<Self> {
        match node.word("auto_pad", "").as_str() {
            "" | "NOTSET" => Ok(Self::NotSet),
            "VALID" => Ok(Self::Valid),
            "SAME_UPPER" => Ok(Self::SameUpper),
            "SAME_LOWER" => Ok(Self::SameLower),
            other => Err(damaged(format!("`{other}` is not a kind of `auto_pad`"))),
        }
    }

    /// Shares a width between the two ends.
    pub fn split(self, total: i64) -> [i64; 2] {
        let half = total.div_euclid(2);
        if self == Self::SameUpper { [half, total - half] } else { [total - half, half] }
    }
}

/// The windows of a convolution or a pool, of which at least one fits each axis.
pub fn windows(node: &Node, x: Tensor, sizes: &[i64]) -> Result<Vec<Window>> {
    let (mut windows, auto_pad) = (stated(node, x, sizes)?, AutoPad::of(node)?);
    for window in &mut windows {
        let Window { axis, length, step, .. } = *window;
        match auto_pad {
            AutoPad::NotSet => {}
            AutoPad::Valid => window.pads = [0, 0],
            _ => window.pads = auto_pad.split(((length - 1) / step * step + window.reach() - length).max(0)),
        }
        if node.flag("ceil_mode", false) {
            window.overhang = (-window.room()).rem_euclid(step);
            // No window starts in the padding at the end.
            if (window.count() - 1) * step >= length + window.pads[0] {
                window.overhang -= step;
            }
        }
        if window.count() < 1 {
            let (reach, ty) = (window.reach(), node.graph.ty(x.id));
            return Err(damaged(format!("a window that spans {reach} positions does not fit axis {axis} of {ty}")));
        }
    }
    Ok(windows)
}

/// From `[n, c, padded axes..]` to `[n, c, a window's positions.., windows..]`.
pub fn patches(graph: &mut Graph, padded: TensorId, windows: &[Window]) -> Result<TensorId> {
    let slid = windows.iter().rev().try_fold(padded, |x, window| window.slide(graph, x))?;
    let every_other = |first| (first..2 + 2 * windows.len()).step_by(2);
    graph.transpose(slid, &(0..2).chain(every_other(3)).chain(every_other(2)).collect_vec())
}

/// A vector as a tensor that broadcasts along `axis` of one with `rank` axes.
pub fn along(graph: &mut Graph, vector: TensorId, axis: usize, rank: usize) -> Result<TensorId> {
    let shape = [vec![graph.ty(vector).size()], vec![1; rank - axis - 1]].concat();
    graph.reshape(vector, &shape)
}
