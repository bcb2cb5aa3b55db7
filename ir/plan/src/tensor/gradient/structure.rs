//! The gradients of operations that move, repeat or combine elements, where `g` is the gradient of the result.

use itertools::Itertools;

use crate::tensor::Binary::{Divide, Equal, Less, Multiply, Subtract};
use crate::tensor::{Graph, Op, Reduction, TensorId};
use crate::{Error, Result};

impl Graph {
    /// Neighbouring axes are summed together, so that nothing is transposed.
    pub(super) fn through_broadcast(&mut self, x: TensorId, mut g: TensorId) -> Result<TensorId> {
        let repeated = self.shape(x).iter().positions(|&length| length == 1).collect_vec();
        for axes in repeated.chunk_by(|a, b| a + 1 == *b) {
            if axes.iter().any(|&axis| self.shape(g)[axis] > 1) {
                g = self.reduce_axes(Reduction::Sum, g, axes, true)?;
            }
        }
        Ok(g)
    }

    pub(super) fn through_transpose(&mut self, order: &[usize], g: TensorId) -> Result<TensorId> {
        let rank = order.len();
        if let Op::MatMul(a, b) = self[g]
            && order.iter().copied().eq((0..rank - 2).chain([rank - 1, rank - 2]))
        {
            // A product reads its operands at any strides, so it can be made in the order that is wanted.
            let (a, b) = (self.transpose_matrices(a)?, self.transpose_matrices(b)?);
            return self.matmul(b, a);
        }
        self.transpose(g, &(0..rank).sorted_by_key(|&axis| order[axis]).collect_vec())
    }

    /// An axis of `length` with the positions of `g` at `start`, `start + step`, ..., and zeros between.
    pub(super) fn spread_out(
        &mut self,
        mut g: TensorId,
        axis: usize,
        mut start: usize,
        step: isize,
        length: usize,
    ) -> Result<TensorId> {
        let (mut shape, distance) = (self.shape(g).to_vec(), step.unsigned_abs());
        let (count, reach) = (shape[axis], (shape[axis] - 1) * distance);
        if step < 0 {
            (g, start) = (self.slice(g, axis, count - 1, -1, count)?, start - reach);
        }
        if distance > 1 {
            let alone = self.unsqueeze(g, axis + 1)?;
            let padded = self.among_zeros(&[(0, alone)], axis + 1, distance)?;
            shape[axis] *= distance;
            let joined = self.reshape(padded, &shape)?;
            g = self.slice(joined, axis, 0, 1, reach + 1)?;
        }
        self.among_zeros(&[(start, g)], axis, length)
    }

    /// The windows and their elements play the same part, so there is a term for each of whichever are fewer.
    pub(super) fn through_windows(
        &mut self,
        x: TensorId,
        axis: usize,
        distances: [usize; 2],
        g: TensorId,
    ) -> Result<TensorId> {
        let fewer = usize::from(self.shape(g)[axis + 1] <= self.shape(g)[axis]);
        let mut terms = vec![];
        for position in 0..self.shape(g)[axis + fewer] {
            let (part, start) = (self.pick(g, axis + fewer, position)?, position * distances[fewer]);
            terms.push(self.spread_out(part, axis, start, distances[1 - fewer] as isize, self.shape(x)[axis])?);
        }
        self.sum_of(&terms)
    }

    pub(super) fn through_reduction(
        &mut self,
        reduction: Reduction,
        x: TensorId,
        axis: usize,
        y: TensorId,
        g: TensorId,
    ) -> Result<TensorId> {
        let (g, element) = (self.unsqueeze(g, axis)?, self.element(x));
        match reduction {
            Reduction::Sum => self.broadcast(g, &self.ty(x).clone().shape),
            Reduction::Min | Reduction::Max => {
                // Equal winners share it.
                let y = self.unsqueeze(y, axis)?;
                let wins = self.binary(Equal, x, y)?;
                let winners =
                    self.cast(wins, element).and_then(|ones| self.reduce(Reduction::Sum, ones, axis, true))?;
                let each = self.binary(Divide, g, winners)?;
                self.or_number(wins, each, 0.0)
            }
            Reduction::Product => {
                // The product of the others, which `y / x` is not where `x` is 0.
                let is_zero = self.with_number(Equal, x, 0.0)?;
                let (zero, factors) = (self.cast(is_zero, element)?, self.number_or(is_zero, 1.0, x)?);
                let zeros = self.reduce(Reduction::Sum, zero, axis, true)?;
                let product = self.reduce(Reduction::Product, factors, axis, true)?;
                let (meets_zero, others) = (self.binary(Less, zero, zeros)?, self.binary(Divide, product, factors)?);
                let slope = self.number_or(meets_zero, 0.0, others)?;
                self.binary(Multiply, g, slope)
            }
            Reduction::ArgMin | Reduction::ArgMax => Err(Error::internal("a position is differentiated")),
        }
    }

    /// `y * (g - sum(g * y))`, which takes two passes where the parts of a softmax would take six.
    pub(super) fn through_softmax(&mut self, y: TensorId, axis: usize, g: TensorId) -> Result<TensorId> {
        let terms = self.binary(Multiply, g, y)?;
        let mean = self.reduce(Reduction::Sum, terms, axis, true)?;
        let excess = self.binary(Subtract, g, mean)?;
        self.binary(Multiply, y, excess)
    }
}
