//! Reducing the items of a row to one value.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element, Graph, Pooling, TensorId, Unary};

use super::{Imported, itemwise};
use crate::onnx::node::Node;
use crate::onnx::operators::{self, cuts, reduced_axes};
use crate::onnx::value::{Known, Length, Tensor, Value};

type Pool = fn(&mut Graph, TensorId) -> Result<TensorId>;

/// Pools the first input, and leaves the node an axis of length 1 to finish with.
pub fn import(node: &mut Node, items: TensorId) -> Imported {
    if operators::is_elementwise(&node.proto.operator) {
        count_items(node, items)?;
    }
    let Some((x, axis)) = itemwise(node, 0) else { return Ok(None) };
    let Some(pool) = pool_of(node, x, axis)? else { return Ok(None) };
    let each = node.graph.for_each_item(x.id, items)?;
    node.inputs[0] = Some(Value::Tensor(Tensor::unbatched(pool(node.graph, each)?)));
    Ok(None)
}

fn pool_of(node: &Node, x: Tensor, axis: usize) -> Result<Option<Pool>> {
    let is_items = |other: i64| node.graph.axis(x.id, other).is_ok_and(|other| other == axis);
    let first: Pool = |graph, x| graph.pool(Pooling::First, x);
    let sum: Pool = |graph, x| in_floats(graph, Pooling::Sum, x);
    let max: Pool = |graph, x| in_floats(graph, Pooling::Max, x);
    let min: Pool = |graph, x| {
        let flip = if graph.element(x) == Element::Bool { Unary::Not } else { Unary::Negate };
        let flipped = graph.unary(flip, x)?;
        let peak = in_floats(graph, Pooling::Max, flipped)?;
        graph.unary(flip, peak)
    };
    let reduces = || Ok::<_, tenrel_plan::Error>(reduced_axes(node, x)?.into_iter().any(is_items));
    let takes_first = |&(start, end, axis, step): &_| is_items(axis) && (start, end, step) == (0, Length::Fixed(1), 1);
    Ok(Some(match node.proto.operator.as_str() {
        "ReduceSum" if reduces()? => sum,
        "ReduceMean" if reduces()? => Graph::mean_of_items,
        "ReduceMax" if reduces()? => max,
        "ReduceMin" if reduces()? => min,
        "GlobalAveragePool" if axis >= 2 => Graph::mean_of_items,
        "GlobalMaxPool" if axis >= 2 => max,
        "Gather" if is_items(node.integer("axis", 0)) && node.single_integer(1).is_ok_and(|index| index == 0) => first,
        "Slice" if cuts(node)?.iter().any(takes_first) => first,
        _ => return Ok(None),
    }))
}

/// Double precision holds the counts and flags that are pooled as integers.
fn in_floats(graph: &mut Graph, pooling: Pooling, x: TensorId) -> Result<TensorId> {
    let element = graph.element(x);
    let floats = if element.is_float() { x } else { graph.cast(x, Element::F64)? };
    let pooled = graph.pool(pooling, floats)?;
    graph.cast(pooled, element)
}

/// The length of the sequence as an operand, as in `x.sum(1) / x.size(1)`.
fn count_items(node: &mut Node, items: TensorId) -> Result<()> {
    for input in node.inputs.iter_mut().flatten() {
        if let Value::Known(Known { is_scalar, items: lengths, .. }) = input
            && let [Length::PerRow(factor)] = lengths[..]
        {
            let count = node.graph.count_items(items, Element::F32)?;
            let count = node.graph.cast(count, Element::I64)?;
            let count = node.graph.with_number(Binary::Multiply, count, factor as f64)?;
            *input = Value::Tensor(Tensor::unbatched(node.graph.reshape(count, if *is_scalar { &[] } else { &[1] })?));
        }
    }
    Ok(())
}
