//! What an objective does to the margin.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Data, Graph, Reduction, TensorId, Unary};

/// XGBoost's `kRtEps`.
pub const EPSILON: f32 = 1e-6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Identity,
    Sigmoid,
    Exp,
    Softplus,
    /// Undoes a square root that kept the sign.
    Square,
    /// 1 above zero, otherwise 0.
    Step,
    Softmax,
    /// The position of the largest, as a float.
    Class,
    /// In ascending order, so that quantiles do not cross.
    Sorted,
    /// Each margin after the first is the softplus of a step up from the one before.
    Ascending,
}

impl Link {
    /// From a vector with a margin for each output.
    pub fn apply(self, graph: &mut Graph, margin: TensorId) -> Result<TensorId> {
        let (element, outputs) = (graph.element(margin), graph.ty(margin).size());
        match self {
            Self::Identity => Ok(margin),
            Self::Sorted | Self::Ascending if outputs == 1 => Ok(margin),
            Self::Sigmoid => graph.unary(Unary::Sigmoid, margin),
            Self::Exp => graph.unary(Unary::Exp, margin),
            Self::Softplus => graph.softplus(margin),
            Self::Square => {
                let magnitude = graph.unary(Unary::Abs, margin)?;
                graph.binary(Binary::Multiply, margin, magnitude)
            }
            Self::Step => {
                let is_positive = graph.number_with(Binary::Less, 0.0, margin)?;
                graph.cast(is_positive, element)
            }
            Self::Softmax => graph.softmax(margin, &[0]),
            Self::Class => {
                let class = graph.reduce(Reduction::ArgMax, margin, 0, false)?;
                graph.cast(class, element)
            }
            Self::Sorted => sorted(graph, margin, outputs),
            Self::Ascending => {
                let steps = graph.softplus(margin)?;
                let steps = graph.with_number(Binary::Add, steps, EPSILON.into())?;
                let mut levels = vec![graph.pick(margin, 0, 0)?];
                for output in 1..outputs {
                    let step = graph.pick(steps, 0, output)?;
                    levels.push(graph.binary(Binary::Add, levels[output - 1], step)?);
                }
                graph.stack(&levels, 0)
            }
        }
    }
}

/// The value at place `i` is the least of those that more than `i` values are at most equal to.
fn sorted(graph: &mut Graph, values: TensorId, count: usize) -> Result<TensorId> {
    let element = graph.element(values);
    let column = graph.unsqueeze(values, 1)?;
    let is_below = graph.binary(Binary::LessOrEqual, values, column)?;
    let is_below = graph.cast(is_below, element)?;
    let ranks = graph.reduce(Reduction::Sum, is_below, 1, false)?;
    let places = Data::from_f64(element, (0..count).map(|place| place as f64));
    let places = graph.constant(places, &[count, 1])?;
    let qualifies = graph.binary(Binary::Less, places, ranks)?;
    let never = graph.scalar(element, f64::INFINITY)?;
    let candidates = graph.select(qualifies, values, never)?;
    graph.reduce(Reduction::Min, candidates, 1, false)
}
