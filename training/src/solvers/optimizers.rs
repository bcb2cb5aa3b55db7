//! The update of one weight from its gradient. The formulas and their constants are PyTorch's.

use tenrel_plan::Result;
use tenrel_plan::tensor::Binary::{Add, Divide, Less, Multiply, Subtract};
use tenrel_plan::tensor::{Element, Graph, RATES, TensorId, TensorType, Unary, Update};

use crate::options::{Optimizer, Options};

const BETAS: [f64; 2] = [0.9, 0.999];
/// A running mean below this becomes 0. Left to decay, it would end as a subnormal number, on which processors stall.
const NEGLIGIBLE: f64 = 1e-32;

/// The learning rate, and for Adam the corrections of its means, at a step that counts from 1.
pub fn rates(options: &Options, step: usize) -> [f64; RATES] {
    let [first, second] = BETAS.map(|beta| 1.0 - beta.powf(step as f64));
    match options.optimizer {
        Optimizer::Sgd | Optimizer::Adagrad => [options.learning_rate, 0.0],
        Optimizer::Adam | Optimizer::AdamW => [options.learning_rate / first, second.sqrt().recip()],
    }
}

/// `a * old + b * new`
fn mix(graph: &mut Graph, (a, old): (f64, TensorId), (b, new): (f64, TensorId)) -> Result<TensorId> {
    let (old, new) = (graph.scale(old, a)?, graph.scale(new, b)?);
    graph.binary(Add, old, new)
}

fn running(graph: &mut Graph, old: (f64, TensorId), new: (f64, TensorId)) -> Result<TensorId> {
    let mean = mix(graph, old, new)?;
    let is_negligible = graph.unary(Unary::Abs, mean).and_then(|size| graph.with_number(Less, size, NEGLIGIBLE))?;
    graph.number_or(is_negligible, 0.0, mean)
}

pub fn update(options: &Options, element: Element) -> Result<Update> {
    let mut graph = Graph::default();
    let [rate, correction, gradient, weight, first, second] =
        [0, 1, 2, 3, 4, 5].map(|number| graph.input(number, TensorType::new(element, [])));
    let (mut gradient, mut weight, g) = (gradient?, weight?, &mut graph);
    let is_decoupled = options.optimizer == Optimizer::AdamW;
    if let l2 @ f64::MIN_POSITIVE.. = options.l2 + if is_decoupled { 0.0 } else { options.weight_decay } {
        gradient = mix(g, (1.0, gradient), (l2, weight))?;
    }
    let (direction, kept) = match options.optimizer {
        Optimizer::Sgd if options.momentum == 0.0 => (gradient, vec![]),
        Optimizer::Sgd => {
            running(g, (options.momentum, first?), (1.0, gradient)).map(|velocity| (velocity, vec![velocity]))?
        }
        Optimizer::Adagrad => {
            let squares = g.square(gradient).and_then(|square| g.binary(Add, first?, square))?;
            let divisor = g.unary(Unary::Sqrt, squares).and_then(|root| g.with_number(Add, root, 1e-10))?;
            (g.binary(Divide, gradient, divisor)?, vec![squares])
        }
        Optimizer::Adam | Optimizer::AdamW => {
            let (mean, square) = (running(g, (BETAS[0], first?), (1.0 - BETAS[0], gradient))?, g.square(gradient)?);
            let squares = running(g, (BETAS[1], second?), (1.0 - BETAS[1], square))?;
            let root = g.unary(Unary::Sqrt, squares).and_then(|root| g.binary(Multiply, root, correction?))?;
            let divisor = g.with_number(Add, root, 1e-8)?;
            (g.binary(Divide, mean, divisor)?, vec![mean, squares])
        }
    };
    if is_decoupled {
        weight = g.scale(weight, 1.0 - options.learning_rate * options.weight_decay)?;
    }
    let weight = g.binary(Multiply, direction, rate?).and_then(|change| g.binary(Subtract, weight, change))?;
    Ok(Update { graph, state: [vec![weight], kept].concat() })
}
