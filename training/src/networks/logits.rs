//! Cross-entropy reads logits, and a model may end in logits or in probabilities. This tells which from its graph.

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Graph, Op, Reduction, TensorId, Unary};

/// Keeps the logarithm of a probability finite, and its slope.
const LEAST_PROBABILITY: f64 = 1e-30;
/// How many operations from the end a softmax or a sigmoid is looked for.
const DEPTH: usize = 10;

fn behind_casts(graph: &Graph, node: TensorId) -> TensorId {
    match graph[node] {
        Op::Reshape(input) | Op::Cast(input) if graph.element(input).is_float() => behind_casts(graph, input),
        _ => node,
    }
}

/// The least and the greatest element, if `node` is a constant.
fn bounds(graph: &Graph, node: TensorId) -> Option<(f64, f64)> {
    match graph[behind_casts(graph, node)] {
        Op::Broadcast(input) => bounds(graph, input),
        _ => graph.constant_data(behind_casts(graph, node))?.numbers().minmax().into_option(),
    }
}

fn is_probability(graph: &Graph, node: TensorId, depth: usize) -> bool {
    let all = |nodes: &[TensorId]| depth > 0 && nodes.iter().all(|&node| is_probability(graph, node, depth - 1));
    let within = |node, least, most| bounds(graph, node).is_some_and(|(low, high)| low >= least && high <= most);
    let is_positive = |node| matches!(graph[node], Op::Unary(Unary::Exp, _)) || within(node, 0.0, f64::MAX);
    let node = behind_casts(graph, node);
    match graph[node] {
        _ if within(node, 0.0, 1.0) || graph.softmax_of(node).is_some() => true,
        Op::Unary(Unary::Sigmoid, _) => true,
        Op::Slice { input, .. } | Op::Transpose(input, _) | Op::Broadcast(input) => all(&[input]),
        Op::Concat { ref inputs, .. } => all(inputs),
        Op::Select([_, a, b]) | Op::Binary(Binary::Multiply | Binary::Max, a, b) => all(&[a, b]),
        Op::Binary(Binary::Subtract, one, a) => within(one, 1.0, 1.0) && all(&[a]),
        // As `clip` makes it.
        Op::Binary(Binary::Min, a, most) if let Op::Binary(Binary::Max, _, least) = graph[a] => all(&[least, most]),
        // A sigmoid or a softmax that is written out.
        Op::Binary(Binary::Divide, part, whole) if is_positive(part) => {
            let whole = if let Op::Broadcast(input) = graph[whole] { input } else { whole };
            match graph[behind_casts(graph, whole)] {
                Op::Binary(Binary::Add, a, b) => (a == part || b == part) && is_positive(a) && is_positive(b),
                Op::Reduce { reduction: Reduction::Sum, input, .. } => input == part,
                _ => false,
            }
        }
        _ => false,
    }
}

/// The operand, if `node` is a softmax along the last of its axes that has a length.
fn softmax_operand(graph: &Graph, node: TensorId) -> Option<TensorId> {
    let (x, axis) = graph.softmax_of(behind_casts(graph, node))?;
    graph.shape(x)[axis + 1..].iter().all(|&length| length == 1).then_some(x)
}

/// Whether each element of `prediction` is a probability of its own, and not one among classes.
pub(super) fn has_separate_probabilities(graph: &Graph, prediction: TensorId) -> bool {
    let last = behind_casts(graph, prediction);
    let is_sigmoid = |node: &TensorId| matches!(graph[*node], Op::Unary(Unary::Sigmoid, _));
    let is_written_out =
        matches!(graph[last], Op::Binary(Binary::Divide, _, whole) if matches!(graph[whole], Op::Binary(..)));
    is_probability(graph, last, DEPTH)
        && (is_written_out || [last].iter().chain(&graph[last].operands()).any(is_sigmoid))
}

pub(super) fn logarithms(graph: &mut Graph, probabilities: TensorId) -> Result<TensorId> {
    let positive = graph.with_number(Binary::Max, probabilities, LEAST_PROBABILITY)?;
    graph.unary(Unary::Log, positive)
}

/// The logits that `prediction` is made of, in its shape, or `None` unless it is probabilities. They are for a sigmoid
/// if `is_separate` or if there is only one, and otherwise for a softmax.
pub(super) fn logits_behind(graph: &mut Graph, prediction: TensorId, is_separate: bool) -> Result<Option<TensorId>> {
    let is_separate = is_separate || graph.ty(prediction).size() == 1;
    let logits = match (&graph[behind_casts(graph, prediction)], softmax_operand(graph, prediction)) {
        (&Op::Unary(Unary::Sigmoid, logits), _) if is_separate => logits,
        (_, Some(logits)) if !is_separate => logits,
        _ if !is_probability(graph, prediction, DEPTH) => return Ok(None),
        _ if is_separate => {
            let against = graph.number_with(Binary::Subtract, 1.0, prediction)?;
            let (of, against) = (logarithms(graph, prediction)?, logarithms(graph, against)?);
            graph.binary(Binary::Subtract, of, against)?
        }
        _ => logarithms(graph, prediction)?,
    };
    graph.reshape_like(logits, prediction).map(Some)
}
