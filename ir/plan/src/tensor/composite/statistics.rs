//! Reductions over several axes, and the normalisations that are made of them.

use itertools::Itertools;

use crate::tensor::{Binary, Graph, Op, Reduction, TensorId, Unary};
use crate::{Error, Result};

impl Graph {
    /// Reduces `axes` together, and leaves them with length 1 if `keep_axes`.
    ///
    /// The position that `ArgMin` and `ArgMax` give counts through those axes in row-major order.
    pub fn reduce_axes(
        &mut self,
        reduction: Reduction,
        x: TensorId,
        axes: &[usize],
        keep_axes: bool,
    ) -> Result<TensorId> {
        let shape = self.shape(x).to_vec();
        if !axes.iter().all_unique() || axes.iter().any(|&axis| axis >= shape.len()) {
            return Err(Error::invalid(format!("{axes:?} are not different axes of {}", self.ty(x))));
        }
        // The reduced axes gather where the first of them is, so that neighbours need no transpose.
        let first = axes.iter().copied().min().unwrap_or(0);
        let (reduced, after): (Vec<_>, Vec<_>) = (first..shape.len()).partition(|axis| axes.contains(axis));
        let gathered = self.transpose(x, &(0..first).chain(reduced).chain(after.iter().copied()).collect_vec())?;
        let merged = shape[..first].iter().copied().chain([self.count(x, axes)]).chain(after.iter().map(|&a| shape[a]));
        let merged = self.reshape(gathered, &merged.collect_vec())?;
        let result = self.reduce(reduction, merged, first, false)?;
        if !keep_axes {
            return Ok(result);
        }
        let kept = (0..shape.len()).map(|axis| if axes.contains(&axis) { 1 } else { shape[axis] });
        self.reshape(result, &kept.collect_vec())
    }

    pub fn mean(&mut self, x: TensorId, axes: &[usize], keep_axes: bool) -> Result<TensorId> {
        let sum = self.reduce_axes(Reduction::Sum, x, axes, keep_axes)?;
        self.with_number(Binary::Divide, sum, self.count(x, axes) as f64)
    }

    /// The squared deviations from the mean, divided by their number less `correction`.
    pub fn variance(&mut self, x: TensorId, axes: &[usize], keep_axes: bool, correction: usize) -> Result<TensorId> {
        let deviations = self.centre(x, axes)?;
        let sum = self.sum_of_squares(deviations, axes, keep_axes)?;
        self.with_number(Binary::Divide, sum, self.count(x, axes).saturating_sub(correction) as f64)
    }

    pub fn sum_of_squares(&mut self, x: TensorId, axes: &[usize], keep_axes: bool) -> Result<TensorId> {
        let squares = self.square(x)?;
        self.reduce_axes(Reduction::Sum, squares, axes, keep_axes)
    }

    /// `sum(abs(x) ** order) ** (1 / order)`, or the largest magnitude if `order` is infinite.
    pub fn norm(&mut self, x: TensorId, order: f64, axes: &[usize], keep_axes: bool) -> Result<TensorId> {
        if order == 2.0 {
            let sum = self.sum_of_squares(x, axes, keep_axes)?;
            return self.unary(Unary::Sqrt, sum);
        }
        let magnitudes = self.unary(Unary::Abs, x)?;
        match order {
            1.0 => self.reduce_axes(Reduction::Sum, magnitudes, axes, keep_axes),
            f64::INFINITY => self.reduce_axes(Reduction::Max, magnitudes, axes, keep_axes),
            _ if order > 0.0 => {
                let powers = self.with_number(Binary::Power, magnitudes, order)?;
                let sum = self.reduce_axes(Reduction::Sum, powers, axes, keep_axes)?;
                self.with_number(Binary::Power, sum, 1.0 / order)
            }
            _ => Err(Error::invalid(format!("the order of a norm must be positive, not {order}"))),
        }
    }

    /// `x / norm(x)`, or zeros where the norm is zero.
    pub fn normalize(&mut self, x: TensorId, order: f64, axes: &[usize]) -> Result<TensorId> {
        let norm = self.norm(x, order, axes, true)?;
        let vanishes = self.with_number(Binary::Equal, norm, 0.0)?;
        let one = self.scalar(self.element(x), 1.0)?;
        let divisor = self.select(vanishes, one, norm)?;
        self.binary(Binary::Divide, x, divisor)
    }

    pub fn softmax(&mut self, x: TensorId, axes: &[usize]) -> Result<TensorId> {
        let shifted = self.below_peak(x, axes)?;
        let weights = self.unary(Unary::Exp, shifted)?;
        let total = self.reduce_axes(Reduction::Sum, weights, axes, true)?;
        self.binary(Binary::Divide, weights, total)
    }

    /// The operand and the axis, if `node` is what [`Self::softmax`] makes along one axis.
    pub fn softmax_of(&self, node: TensorId) -> Option<(TensorId, usize)> {
        let Op::Binary(Binary::Divide, weights, total) = self[node] else { return None };
        let Op::Unary(Unary::Exp, shifted) = self[weights] else { return None };
        let Op::Binary(Binary::Subtract, x, peak) = self[shifted] else { return None };
        let axis = self.spread_reduction(total, Reduction::Sum, weights)?;
        (self.spread_reduction(peak, Reduction::Max, x)? == axis).then_some((x, axis))
    }

    /// The axis, if `node` is a reduction of `of` that is repeated along the axis that it removed.
    fn spread_reduction(&self, node: TensorId, wanted: Reduction, of: TensorId) -> Option<usize> {
        let Op::Broadcast(kept) = self[node] else { return None };
        let Op::Reshape(reduced) = self[kept] else { return None };
        let Op::Reduce { reduction, input, axis } = self[reduced] else { return None };
        let lengths = self.shape(of).iter().enumerate().map(|(other, length)| if other == axis { &1 } else { length });
        (reduction == wanted && input == of && lengths.eq(self.shape(kept))).then_some(axis)
    }

    pub fn log_softmax(&mut self, x: TensorId, axes: &[usize]) -> Result<TensorId> {
        let shifted = self.below_peak(x, axes)?;
        // The peak's own 1 is left out of the sum, where it would round away what the others add.
        let (is_peak, exponentials) =
            (self.with_number(Binary::Equal, shifted, 0.0)?, self.unary(Unary::Exp, shifted)?);
        let peaks = self.cast(is_peak, self.element(x))?;
        let others = self.binary(Binary::Subtract, exponentials, peaks)?;
        let [peaks, others] = [peaks, others].map(|terms| self.reduce_axes(Reduction::Sum, terms, axes, true));
        let ties = self.with_number(Binary::Subtract, peaks?, 1.0)?;
        let excess = self.binary(Binary::Add, ties, others?)?;
        let total = self.unary(Unary::Log1p, excess)?;
        self.binary(Binary::Subtract, shifted, total)
    }

    pub fn log_sum_exp(&mut self, x: TensorId, axes: &[usize], keep_axes: bool) -> Result<TensorId> {
        let shifted = self.below_peak(x, axes)?;
        let exponentials = self.unary(Unary::Exp, shifted)?;
        let total = self.reduce_axes(Reduction::Sum, exponentials, axes, keep_axes)?;
        let excess = self.unary(Unary::Log, total)?;
        let peak = self.reduce_axes(Reduction::Max, x, axes, keep_axes)?;
        let sum = self.binary(Binary::Add, peak, excess)?;
        // An infinite peak is the answer, but shifting by it gives NaN.
        let unbounded = self.is_infinite(peak)?;
        self.select(unbounded, peak, sum)
    }

    /// `(x - mean(x)) / sqrt(variance(x) + epsilon)`
    pub fn layer_norm(&mut self, x: TensorId, axes: &[usize], epsilon: f64) -> Result<TensorId> {
        let deviations = self.centre(x, axes)?;
        self.rms_norm(deviations, axes, epsilon)
    }

    /// `x / sqrt(mean(x * x) + epsilon)`
    pub fn rms_norm(&mut self, x: TensorId, axes: &[usize], epsilon: f64) -> Result<TensorId> {
        let squares = self.square(x)?;
        let spread = self.mean(squares, axes, true)?;
        let spread = self.with_number(Binary::Add, spread, epsilon)?;
        let spread = self.unary(Unary::Sqrt, spread)?;
        // One division for the whole axis.
        let factor = self.number_with(Binary::Divide, 1.0, spread)?;
        self.binary(Binary::Multiply, x, factor)
    }

    fn count(&self, x: TensorId, axes: &[usize]) -> usize {
        axes.iter().map(|&axis| self.shape(x)[axis]).product()
    }

    fn centre(&mut self, x: TensorId, axes: &[usize]) -> Result<TensorId> {
        let mean = self.mean(x, axes, true)?;
        self.binary(Binary::Subtract, x, mean)
    }

    /// `x - max(x)`, whose exponential cannot overflow.
    fn below_peak(&mut self, x: TensorId, axes: &[usize]) -> Result<TensorId> {
        let peak = self.reduce_axes(Reduction::Max, x, axes, true)?;
        self.binary(Binary::Subtract, x, peak)
    }
}
