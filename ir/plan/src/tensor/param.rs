//! Parameters: constants that training may change. Until it does, they are scored like any other constant.

use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::*;
use crate::Result;

/// What tells a parameter from another with the same values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Param {
    pub name: String,
    pub start: Start,
}

/// The values that training starts from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Start {
    /// Those that the parameter has.
    Given,
    /// Drawn from between this bound and its negative.
    Uniform(f64),
    /// Drawn around 0, with this standard deviation.
    Normal(f64),
}

impl Start {
    /// Keeps the variance of both values and gradients through a product with weights of this shape.
    pub fn glorot(shape: &[usize]) -> Self {
        let [inputs, outputs] = fans(shape);
        Self::Uniform((6.0 / (inputs + outputs)).sqrt())
    }

    /// Keeps the variance of values through such a product and a ReLU.
    pub fn he(shape: &[usize]) -> Self {
        Self::Normal((2.0 / fans(shape)[0]).sqrt())
    }
}

/// The inputs and outputs of `x @ w`. Leading axes are separate matrices.
fn fans(shape: &[usize]) -> [f64; 2] {
    match *shape {
        [] => [1.0, 1.0],
        [inputs] => [inputs as f64, 1.0],
        [.., inputs, outputs] => [inputs as f64, outputs as f64],
    }
}

impl Param {
    /// `None` unless the start is random. The values depend on the name and the seed alone.
    pub fn draw(&self, element: Element, size: usize, seed: u64) -> Option<Data> {
        let key = blake3::Hasher::new().update(&seed.to_le_bytes()).update(self.name.as_bytes()).finalize();
        let mut random = fastrand::Rng::with_seed(bytemuck::pod_read_unaligned(&key.as_bytes()[..8]));
        let mut next = || match self.start {
            Start::Normal(deviation) => {
                deviation * (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
            }
            Start::Uniform(bound) => bound * (2.0 * random.f64() - 1.0),
            Start::Given => 0.0,
        };
        (self.start != Start::Given).then(|| Data::from_f64(element, (0..size).map(|_| next())))
    }
}

impl Graph {
    /// A parameter with the values that seed 0 draws, or with zeros if its start is not random.
    pub fn param(&mut self, name: impl Into<String>, start: Start, ty: &TensorType) -> Result<TensorId> {
        // Before any memory is taken for it.
        self.check_limits(&Op::Constant(Constant::new(Data::F32(vec![]))), ty)?;
        let param = Param { name: name.into(), start };
        let zeros = || Data::from_f64(ty.element, std::iter::repeat_n(0.0, ty.size()));
        let values = Constant::new(param.draw(ty.element, ty.size(), 0).unwrap_or_else(zeros));
        self.add(Op::Constant(values.with_param(Some(Arc::new(param)))), ty.clone())
    }

    /// A parameter that starts from `values`.
    pub fn given_param(&mut self, name: impl Into<String>, values: &Constant, shape: &[usize]) -> Result<TensorId> {
        let param = Arc::new(Param { name: name.into(), start: Start::Given });
        self.add(Op::Constant(values.with_param(Some(param))), TensorType::new(values.data().element(), shape))
    }

    /// The parameters that `roots` depend on, in the order of their first use. One may stand in several shapes.
    pub fn params(&self, roots: &[TensorId]) -> Vec<Constant> {
        let param = |node: TensorId| match &self[node] {
            Op::Constant(constant) => constant.param().map(|_| constant.clone()),
            _ => None,
        };
        self.reachable(roots).into_iter().filter_map(param).unique().collect()
    }
}
