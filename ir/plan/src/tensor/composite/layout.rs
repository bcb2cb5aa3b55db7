//! Moving elements about.

use itertools::Itertools;

use crate::tensor::{Data, Graph, Op, TensorId};
use crate::{Error, Result};

/// The most slices that stand in for a gather by constants.
const MAX_SLICES: usize = 16;

impl Graph {
    /// An axis of `input`, which counts from the end if it is negative.
    pub fn axis(&self, input: TensorId, axis: i64) -> Result<usize> {
        from_either_end(axis, self.ty(input).rank())
            .ok_or_else(|| Error::invalid(format!("{} has no axis {axis}", self.ty(input))))
    }

    /// Where a new axis of `input` goes. A negative one counts from the end of the result.
    pub fn new_axis(&self, input: TensorId, axis: i64) -> Result<usize> {
        from_either_end(axis, self.ty(input).rank() + 1)
            .ok_or_else(|| Error::invalid(format!("{} has no place for a new axis {axis}", self.ty(input))))
    }

    /// A position on `axis`, which counts from the end if it is negative.
    pub fn position(&self, input: TensorId, axis: usize, index: i64) -> Result<usize> {
        from_either_end(index, self.shape(input)[axis]).ok_or_else(|| {
            Error::invalid(format!("index {index} is out of range for axis {axis} of {}", self.ty(input)))
        })
    }

    pub fn reshape_like(&mut self, input: TensorId, other: TensorId) -> Result<TensorId> {
        let shape = self.shape(other).to_vec();
        self.reshape(input, &shape)
    }

    /// Inserts an axis of length 1.
    pub fn unsqueeze(&mut self, input: TensorId, axis: usize) -> Result<TensorId> {
        let mut shape = self.shape(input).to_vec();
        shape.insert(axis, 1);
        self.reshape(input, &shape)
    }

    /// Removes axes of length 1.
    pub fn squeeze(&mut self, input: TensorId, axes: &[usize]) -> Result<TensorId> {
        let shape = self.shape(input);
        if let Some(axis) = axes.iter().find(|&&axis| shape[axis] != 1) {
            return Err(Error::invalid(format!(
                "cannot squeeze axis {axis} of {}: its length is not 1",
                self.ty(input)
            )));
        }
        let kept = (0..shape.len()).filter(|axis| !axes.contains(axis)).map(|axis| shape[axis]).collect_vec();
        self.reshape(input, &kept)
    }

    /// Joins tensors of one type along a new axis.
    pub fn stack(&mut self, inputs: &[TensorId], axis: usize) -> Result<TensorId> {
        if let Some((&a, &b)) = inputs.iter().tuple_windows().find(|&(&a, &b)| self.ty(a) != self.ty(b)) {
            return Err(Error::invalid(format!("cannot stack {} with {}", self.ty(a), self.ty(b))));
        }
        let inputs: Vec<_> = inputs.iter().map(|&input| self.unsqueeze(input, axis)).try_collect()?;
        self.concat(&inputs, axis)
    }

    /// Repeats the whole of each axis, as many times as `repeats` says for it.
    pub fn tile(&mut self, input: TensorId, repeats: &[usize]) -> Result<TensorId> {
        if repeats.len() != self.ty(input).rank() {
            return Err(Error::invalid(format!("{repeats:?} is not one count for each axis of {}", self.ty(input))));
        }
        repeats.iter().enumerate().filter(|&(_, &times)| times != 1).try_fold(input, |input, (axis, &times)| {
            let mut shape = self.shape(input).to_vec();
            let spread = self.unsqueeze(input, axis)?;
            let spread = self.broadcast(spread, &[&shape[..axis], &[times], &shape[axis..]].concat())?;
            shape[axis] *= times;
            self.reshape(spread, &shape)
        })
    }

    /// Python's `start:stop:step` on one axis: negative bounds count from the end, and all are clamped.
    pub fn slice_range(
        &mut self,
        input: TensorId,
        axis: usize,
        start: Option<i64>,
        stop: Option<i64>,
        step: i64,
    ) -> Result<TensorId> {
        if step == 0 {
            return Err(Error::invalid("the step of a slice cannot be zero"));
        }
        let length = self.shape(input)[axis] as i64;
        let (low, high) = if step > 0 { (0, length) } else { (-1, length - 1) };
        let clamp = |bound: i64| (if bound < 0 { bound + length } else { bound }).clamp(low, high);
        let (first, end) = if step > 0 { (low, high) } else { (high, low) };
        let (start, stop) = (start.map_or(first, clamp), stop.map_or(end, clamp));
        let count = (((stop - start) * step.signum()).max(0) as u64).div_ceil(step.unsigned_abs());
        if count == 0 {
            return Err(Error::invalid(format!("the slice takes nothing from axis {axis} of {}", self.ty(input))));
        }
        self.slice(input, axis, start as usize, step as isize, count as usize)
    }

    /// `table[:, .., indices]` on any axis. Constant indices are checked now, and become slices if there are few runs.
    pub fn gather_axis(&mut self, table: TensorId, indices: TensorId, axis: usize) -> Result<TensorId> {
        let (rank, index_rank) = (self.ty(table).rank(), self.ty(indices).rank());
        if let Some(Data::I64(constants)) = self.constant_data(indices) {
            let positions: Vec<_> = constants.iter().map(|&index| self.position(table, axis, index)).try_collect()?;
            let runs = positions.chunk_by(|a, b| a + 1 == *b);
            if runs.clone().count() <= MAX_SLICES {
                let slices: Vec<_> = runs.map(|run| self.slice(table, axis, run[0], 1, run.len())).try_collect()?;
                let joined = self.concat(&slices, axis)?;
                let shape = self.shape(table);
                return self.reshape(joined, &[&shape[..axis], self.shape(indices), &shape[axis + 1..]].concat());
            }
        }
        let fronted = self.transpose(table, &[axis].into_iter().chain(0..axis).chain(axis + 1..rank).collect_vec())?;
        let gathered = self.gather(fronted, indices)?;
        self.move_front_axes(gathered, index_rank, axis)
    }

    /// Moves the first `count` axes, so that the first of them becomes axis `to`.
    pub fn move_front_axes(&mut self, input: TensorId, count: usize, to: usize) -> Result<TensorId> {
        let order = (count..count + to).chain(0..count).chain(count + to..self.ty(input).rank());
        self.transpose(input, &order.collect_vec())
    }

    /// Swaps the last two axes.
    pub fn transpose_matrices(&mut self, input: TensorId) -> Result<TensorId> {
        let rank = self.ty(input).rank();
        self.transpose(input, &(0..rank - 2).chain([rank - 1, rank - 2]).collect_vec())
    }

    /// Whether `input` is a constant, perhaps rearranged.
    pub fn is_weights(&self, mut input: TensorId) -> bool {
        while let Op::Reshape(from) | Op::Transpose(from, _) | Op::Slice { input: from, .. } = self[input] {
            input = from;
        }
        matches!(self[input], Op::Constant(_))
    }
}

fn from_either_end(index: i64, length: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + length as i64 } else { index }).ok().filter(|&index| index < length)
}
