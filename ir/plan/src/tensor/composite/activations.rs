//! The activation functions of neural networks. All but `relu` are for floats.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use crate::Result;
use crate::tensor::{Binary, Graph, TensorId, Unary};

impl Graph {
    pub fn relu(&mut self, x: TensorId) -> Result<TensorId> {
        self.with_number(Binary::Max, x, 0.0)
    }

    /// `x`, times `slope` where it is negative.
    pub fn leaky_relu(&mut self, x: TensorId, slope: TensorId) -> Result<TensorId> {
        let leak = self.binary(Binary::Multiply, x, slope)?;
        self.replace_negative(x, leak)
    }

    /// `x`, or `alpha * (exp(x) - 1)` where it is negative.
    pub fn elu(&mut self, x: TensorId, alpha: TensorId) -> Result<TensorId> {
        let curve = self.unary(Unary::Exp, x)?;
        let curve = self.with_number(Binary::Subtract, curve, 1.0)?;
        let curve = self.binary(Binary::Multiply, curve, alpha)?;
        self.replace_negative(x, curve)
    }

    /// `alpha * elu(x / alpha)`
    pub fn celu(&mut self, x: TensorId, alpha: TensorId) -> Result<TensorId> {
        let curve = self.binary(Binary::Divide, x, alpha)?;
        let curve = self.unary(Unary::Exp, curve)?;
        let curve = self.with_number(Binary::Subtract, curve, 1.0)?;
        let curve = self.binary(Binary::Multiply, curve, alpha)?;
        self.replace_negative(x, curve)
    }

    /// `gamma * elu(x, alpha)`, by default with the constants that make a network normalise itself.
    pub fn selu(&mut self, x: TensorId, alpha: Option<f64>, gamma: Option<f64>) -> Result<TensorId> {
        let alpha = self.scalar(self.element(x), alpha.unwrap_or(1.673_263_242_354_377_2))?;
        let elu = self.elu(x, alpha)?;
        self.scale(elu, gamma.unwrap_or(1.050_700_987_355_480_5))
    }

    /// `x * (1 + erf(x / sqrt(2))) / 2`
    pub fn gelu(&mut self, x: TensorId) -> Result<TensorId> {
        let scaled = self.scale(x, FRAC_1_SQRT_2)?;
        let erf = self.unary(Unary::Erf, scaled)?;
        self.gate(x, erf)
    }

    /// `x * (1 + tanh(sqrt(2 / pi) * (x + 0.044715 * x ** 3))) / 2`
    pub fn gelu_tanh(&mut self, x: TensorId) -> Result<TensorId> {
        let inner = self.square(x)?;
        let inner = self.scale(inner, 0.044715)?;
        let inner = self.with_number(Binary::Add, inner, 1.0)?;
        let inner = self.binary(Binary::Multiply, inner, x)?;
        let inner = self.scale(inner, FRAC_2_SQRT_PI * FRAC_1_SQRT_2)?;
        let tanh = self.unary(Unary::Tanh, inner)?;
        self.gate(x, tanh)
    }

    /// `x * sigmoid(sharpness * x)`
    pub fn swish(&mut self, x: TensorId, sharpness: f64) -> Result<TensorId> {
        let scaled = self.scale(x, sharpness)?;
        let gate = self.unary(Unary::Sigmoid, scaled)?;
        self.binary(Binary::Multiply, x, gate)
    }

    /// `log(1 + exp(x))`, as `relu(x) + log1p(exp(-abs(x)))`, which cannot overflow.
    pub fn softplus(&mut self, x: TensorId) -> Result<TensorId> {
        // At 0, the slope of this minimum makes up for that of the ramp, where `abs` has none.
        let negated = self.unary(Unary::Negate, x)?;
        let tail = self.binary(Binary::Min, negated, x)?;
        let tail = [Unary::Exp, Unary::Log1p].into_iter().try_fold(tail, |value, step| self.unary(step, value))?;
        let ramp = self.relu(x)?;
        self.binary(Binary::Add, ramp, tail)
    }

    /// `-softplus(-x)`
    pub fn log_sigmoid(&mut self, x: TensorId) -> Result<TensorId> {
        let negated = self.unary(Unary::Negate, x)?;
        let softplus = self.softplus(negated)?;
        self.unary(Unary::Negate, softplus)
    }

    /// `x / (1 + abs(x))`
    pub fn softsign(&mut self, x: TensorId) -> Result<TensorId> {
        let magnitude = self.unary(Unary::Abs, x)?;
        let divisor = self.with_number(Binary::Add, magnitude, 1.0)?;
        self.binary(Binary::Divide, x, divisor)
    }

    /// `x * tanh(softplus(x))`
    pub fn mish(&mut self, x: TensorId) -> Result<TensorId> {
        let softplus = self.softplus(x)?;
        let gate = self.unary(Unary::Tanh, softplus)?;
        self.binary(Binary::Multiply, x, gate)
    }

    /// `clip(slope * x + offset, 0, 1)`
    pub fn hard_sigmoid(&mut self, x: TensorId, slope: f64, offset: f64) -> Result<TensorId> {
        let line = self.scale(x, slope)?;
        let line = self.with_number(Binary::Add, line, offset)?;
        let raised = self.relu(line)?;
        self.with_number(Binary::Min, raised, 1.0)
    }

    /// `x * clip(x / 6 + 0.5, 0, 1)`
    pub fn hard_swish(&mut self, x: TensorId) -> Result<TensorId> {
        let gate = self.hard_sigmoid(x, 1.0 / 6.0, 0.5)?;
        self.binary(Binary::Multiply, x, gate)
    }

    fn replace_negative(&mut self, x: TensorId, replacement: TensorId) -> Result<TensorId> {
        let negative = self.with_number(Binary::Less, x, 0.0)?;
        self.select(negative, replacement, x)
    }

    /// `x * (1 + curve) / 2`, for a curve that rises from -1 to 1.
    fn gate(&mut self, x: TensorId, curve: TensorId) -> Result<TensorId> {
        let half = self.scale(x, 0.5)?;
        let gate = self.with_number(Binary::Add, curve, 1.0)?;
        self.binary(Binary::Multiply, half, gate)
    }
}
