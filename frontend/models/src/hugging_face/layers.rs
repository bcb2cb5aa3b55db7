//! The two layers with weights that the networks are made of.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Graph, TensorId};

use super::config::Config;
use super::weights::{Weight, Weights};

pub struct Linear {
    /// `[outputs, inputs]`
    weight: Weight,
    bias: Option<Weight>,
}

impl Linear {
    pub fn read(weights: &Weights, name: &str, inputs: usize, outputs: usize) -> Result<Self> {
        let unbiased = Self::read_unbiased(weights, name, inputs, outputs)?;
        Ok(Self { bias: Some(weights.read(&format!("{name}.bias"), &[outputs])?), ..unbiased })
    }

    pub fn read_unbiased(weights: &Weights, name: &str, inputs: usize, outputs: usize) -> Result<Self> {
        Ok(Self { weight: weights.read(&format!("{name}.weight"), &[outputs, inputs])?, bias: None })
    }

    pub fn apply(&self, graph: &mut Graph, x: TensorId) -> Result<TensorId> {
        let weight = self.weight.add_to(graph)?;
        let weight = graph.transpose(weight, &[1, 0])?;
        let product = graph.matmul(x, weight)?;
        let Some(bias) = &self.bias else { return Ok(product) };
        let bias = bias.add_to(graph)?;
        graph.binary(Binary::Add, product, bias)
    }
}

pub struct Norm {
    scale: Weight,
    shift: Weight,
    epsilon: f64,
}

impl Norm {
    pub fn read(weights: &Weights, name: &str, config: &Config) -> Result<Self> {
        let read = |part| weights.read(&format!("{name}.{part}"), &[config.width]);
        Ok(Self { scale: read("weight")?, shift: read("bias")?, epsilon: config.epsilon })
    }

    /// Normalises the sum of `a` and `b`.
    pub fn apply(&self, graph: &mut Graph, a: TensorId, b: TensorId) -> Result<TensorId> {
        let sum = graph.binary(Binary::Add, a, b)?;
        let standard = graph.layer_norm(sum, &[0], self.epsilon)?;
        let (scale, shift) = (self.scale.add_to(graph)?, self.shift.add_to(graph)?);
        let scaled = graph.binary(Binary::Multiply, standard, scale)?;
        graph.binary(Binary::Add, scaled, shift)
    }
}
