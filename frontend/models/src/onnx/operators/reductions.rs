//! Reductions along axes.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element, Graph, Reduction, TensorId, Unary};

use super::Family;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[
    ("ArgMax", |node| position(node, Reduction::ArgMax)),
    ("ArgMin", |node| position(node, Reduction::ArgMin)),
    ("ReduceL1", |node| reduce(node, |graph, x, axes, keep| graph.norm(x, 1.0, axes, keep))),
    ("ReduceL2", |node| reduce(node, |graph, x, axes, keep| graph.norm(x, 2.0, axes, keep))),
    ("ReduceLogSum", |node| {
        reduce(node, |graph, x, axes, keep| {
            let sum = graph.reduce_axes(Reduction::Sum, x, axes, keep)?;
            graph.unary(Unary::Log, sum)
        })
    }),
    ("ReduceLogSumExp", |node| reduce(node, Graph::log_sum_exp)),
    ("ReduceMax", |node| primitive(node, Reduction::Max)),
    ("ReduceMean", |node| reduce(node, Graph::mean)),
    ("ReduceMin", |node| primitive(node, Reduction::Min)),
    ("ReduceProd", |node| primitive(node, Reduction::Product)),
    ("ReduceSum", |node| primitive(node, Reduction::Sum)),
    ("ReduceSumSquare", |node| reduce(node, Graph::sum_of_squares)),
];

fn primitive(node: &mut Node, reduction: Reduction) -> Outputs {
    reduce(node, |graph, x, axes, keep| {
        let element = graph.element(x);
        let numbers = if element == Element::Bool { graph.cast(x, Element::I64)? } else { x };
        let reduced = graph.reduce_axes(reduction, numbers, axes, keep)?;
        graph.cast(reduced, element)
    })
}

fn reduce(
    node: &mut Node,
    reduction: impl FnOnce(&mut Graph, TensorId, &[usize], bool) -> Result<TensorId>,
) -> Outputs {
    let x = node.tensor(0)?;
    let (axes, keep) = (node.axes(x, reduced_axes(node, x)?)?, node.flag("keepdims", true));
    finish(x, reduction(node.graph, x.id, &axes, keep)?, &axes, keep)
}

pub fn reduced_axes(node: &Node, x: Tensor) -> Result<Vec<i64>> {
    let mut axes = node.integers("axes", 1)?.unwrap_or_default();
    if axes.is_empty() && !node.flag("noop_with_empty_axes", false) {
        axes.extend(0..node.rank(x) as i64);
    }
    Ok(axes)
}

fn position(node: &mut Node, reduction: Reduction) -> Outputs {
    let x = node.tensor(0)?;
    let (axis, keep) = (node.axis(x, node.integer("axis", 0))?, node.flag("keepdims", true));
    if !node.flag("select_last_index", false) {
        return finish(x, node.graph.reduce(reduction, x.id, axis, keep)?, &[axis], keep);
    }
    let last = node.graph.shape(x.id)[axis] - 1;
    let reversed = node.graph.slice_range(x.id, axis, None, None, -1)?;
    let from_end = node.graph.reduce(reduction, reversed, axis, keep)?;
    finish(x, node.graph.number_with(Binary::Subtract, last as f64, from_end)?, &[axis], keep)
}

fn finish(input: Tensor, result: TensorId, axes: &[usize], keep: bool) -> Outputs {
    one(input.without(if keep { &[] } else { axes }, result))
}
