//! Reductions: over every axis, unless `axis` names some.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Element, Graph, Reduction, TensorId, Unary};

use super::{Arguments, Builtin, Least};

const USUAL: &str = "x axis? keepdims?";

pub const ALL: &[Builtin] = &[
    ("sum", USUAL, |call| primitive(call, Reduction::Sum)),
    ("prod", USUAL, |call| primitive(call, Reduction::Product)),
    ("min", USUAL, |call| extreme(call, Reduction::Min, "minimum")),
    ("max", USUAL, |call| extreme(call, Reduction::Max, "maximum")),
    ("argmin", USUAL, |call| primitive(call, Reduction::ArgMin)),
    ("argmax", USUAL, |call| primitive(call, Reduction::ArgMax)),
    ("all", USUAL, |call| logical(call, Reduction::Min)),
    ("any", USUAL, |call| logical(call, Reduction::Max)),
    ("mean", USUAL, |call| reduce(call, Least::Float, Graph::mean)),
    ("logsumexp", USUAL, |call| reduce(call, Least::Float, Graph::log_sum_exp)),
    ("var", "x axis? keepdims? ddof?", variance),
    ("std", "x axis? keepdims? ddof?", |call| variance(call).and_then(|x| call.graph().unary(Unary::Sqrt, x))),
    ("norm", "x ord? axis? keepdims?", norm),
];

fn reduce(
    call: &mut Arguments,
    least: Least,
    reduction: impl FnOnce(&mut Graph, TensorId, &[usize], bool) -> Result<TensorId>,
) -> Result<TensorId> {
    let x = call.x(least)?;
    let (axes, keep) = (call.axes("axis", x)?, call.flag("keepdims")?);
    reduction(call.graph(), x, &axes, keep)
}

fn primitive(call: &mut Arguments, reduction: Reduction) -> Result<TensorId> {
    reduce(call, Least::Integer, |graph, x, axes, keep| graph.reduce_axes(reduction, x, axes, keep))
}

/// Python's `max(a, b)` is a likely slip here, since the second argument is an axis.
fn extreme(call: &mut Arguments, reduction: Reduction, pairwise: &str) -> Result<TensorId> {
    let x = call.value("x")?.id;
    call.axes("axis", x).map_err(|error| error.with_help(format!("to compare two tensors, use {pairwise}(a, b)")))?;
    primitive(call, reduction)
}

fn logical(call: &mut Arguments, reduction: Reduction) -> Result<TensorId> {
    reduce(call, Least::Boolean, |graph, x, axes, keep| {
        let truths = graph.cast(x, Element::Bool)?;
        let bits = graph.cast(truths, Element::I64)?;
        let bit = graph.reduce_axes(reduction, bits, axes, keep)?;
        graph.cast(bit, Element::Bool)
    })
}

fn variance(call: &mut Arguments) -> Result<TensorId> {
    let Ok(correction) = usize::try_from(call.integer("ddof", 0)?) else { return call.must_be("ddof", "zero or more") };
    reduce(call, Least::Float, |graph, x, axes, keep| graph.variance(x, axes, keep, correction))
}

fn norm(call: &mut Arguments) -> Result<TensorId> {
    let (x, order) = (call.value("x")?.id, call.number("ord", 2.0)?);
    // NumPy would give a norm of the matrix as an operator.
    if call.has("ord") && call.axes("axis", x)?.len() > 1 {
        return call.must_be("ord", "used along one `axis`");
    }
    reduce(call, Least::Float, |graph, x, axes, keep| graph.norm(x, order, axes, keep))
}
