//! Products of vectors, matrices and tensors.

use tenrel_plan::tensor::{Binary, TensorId};
use tenrel_plan::{Error, Result};

use super::elementwise::operator;
use super::{Arguments, Builtin, Least, map};
use crate::syntax::ast::Infix;

pub const ALL: &[Builtin] = &[
    ("matmul", "a b", |call| operator(call, Infix::MatMul)),
    ("dot", "a b", dot),
    ("outer", "a b", outer),
    ("trace", "x", |call| map(call, Least::Integer, |graph, x| graph.einsum("ii", &[x]))),
    ("einsum", "equation *operands", einsum),
];

fn dot(call: &mut Arguments) -> Result<TensorId> {
    let (a, b) = (call.value("a")?.id, call.value("b")?.id);
    match (call.graph().ty(a).rank(), call.graph().ty(b).rank()) {
        (0, _) | (_, 0) => operator(call, Infix::Multiply),
        (1, _) | (_, 1..=2) => operator(call, Infix::MatMul),
        _ => Err(Error::invalid(format!("dot does not take a {} on its right", call.graph().ty(b)))
            .with_help("use `@` or einsum")),
    }
}

fn outer(call: &mut Arguments) -> Result<TensorId> {
    let ((a, b), graph) = (call.pair(Least::Integer)?, call.graph());
    let (column, row) = (graph.reshape(a, &[graph.ty(a).size(), 1])?, graph.reshape(b, &[graph.ty(b).size()])?);
    graph.binary(Binary::Multiply, column, row)
}

fn einsum(call: &mut Arguments) -> Result<TensorId> {
    let equation = call.text("equation")?;
    let operands = if call.is_spread { call.list("operands")? } else { vec![call.value("operands")?] };
    let operands = call.promote(&operands, Least::Integer)?;
    call.graph().einsum(&equation, &operands)
}
