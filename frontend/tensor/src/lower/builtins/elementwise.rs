//! Functions of single elements.

use std::f64::consts::{LN_2, LN_10};

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element, Graph, TensorId, Unary};

use super::{Arguments, Builtin, Least, map};
use crate::syntax::ast::Infix;

pub const ALL: &[Builtin] = &[
    ("abs", "x", |call| map(call, Least::Integer, |graph, x| graph.unary(Unary::Abs, x))),
    ("sign", "x", |call| map(call, Least::Integer, Graph::sign)),
    ("square", "x", |call| map(call, Least::Integer, Graph::square)),
    ("sqrt", "x", |call| float(call, Unary::Sqrt)),
    ("rsqrt", "x", |call| {
        float(call, Unary::Sqrt).and_then(|root| call.graph().number_with(Binary::Divide, 1.0, root))
    }),
    ("exp", "x", |call| float(call, Unary::Exp)),
    ("log", "x", |call| float(call, Unary::Log)),
    ("ln", "x", |call| float(call, Unary::Log)),
    ("log2", "x", |call| logarithm(call, LN_2)),
    ("log10", "x", |call| logarithm(call, LN_10)),
    ("log1p", "x", |call| float(call, Unary::Log1p)),
    ("sin", "x", |call| float(call, Unary::Sin)),
    ("cos", "x", |call| float(call, Unary::Cos)),
    ("tan", "x", |call| map(call, Least::Float, Graph::tan)),
    ("tanh", "x", |call| float(call, Unary::Tanh)),
    ("erf", "x", |call| float(call, Unary::Erf)),
    ("floor", "x", |call| whole(call, Unary::Floor)),
    ("ceil", "x", |call| whole(call, Unary::Ceil)),
    ("round", "x", |call| whole(call, Unary::Round)),
    ("isnan", "x", |call| map(call, Least::Float, Graph::is_nan)),
    ("isinf", "x", |call| map(call, Least::Float, Graph::is_infinite)),
    ("pow", "a b", |call| operator(call, Infix::Power)),
    ("power", "a b", |call| operator(call, Infix::Power)),
    ("minimum", "a b", |call| binary(call, Binary::Min)),
    ("maximum", "a b", |call| binary(call, Binary::Max)),
    ("clip", "x min? max?", clip),
    ("where", "condition a b", select),
    ("float", "x", |call| cast(call, Element::F32)),
    ("double", "x", |call| cast(call, Element::F64)),
    ("int", "x", |call| cast(call, Element::I64)),
    ("bigint", "x", |call| cast(call, Element::I64)),
    ("bool", "x", |call| cast(call, Element::Bool)),
    ("boolean", "x", |call| cast(call, Element::Bool)),
];

/// A function that is another spelling of an operator.
pub fn operator(call: &mut Arguments, infix: Infix) -> Result<TensorId> {
    let (a, b) = (call.value("a")?, call.value("b")?);
    let result = call.lowering.infix(infix, a, b)?;
    call.is_loose = result.is_loose;
    Ok(result.id)
}

fn float(call: &mut Arguments, unary: Unary) -> Result<TensorId> {
    map(call, Least::Float, |graph, x| graph.unary(unary, x))
}

/// Rounding leaves integers as they are.
fn whole(call: &mut Arguments, unary: Unary) -> Result<TensorId> {
    map(call, Least::Integer, |graph, x| if graph.element(x).is_float() { graph.unary(unary, x) } else { Ok(x) })
}

fn logarithm(call: &mut Arguments, log_of_base: f64) -> Result<TensorId> {
    let natural = float(call, Unary::Log)?;
    call.graph().with_number(Binary::Divide, natural, log_of_base)
}

fn binary(call: &mut Arguments, binary: Binary) -> Result<TensorId> {
    let (a, b) = call.pair(Least::Integer)?;
    call.graph().binary(binary, a, b)
}

fn clip(call: &mut Arguments) -> Result<TensorId> {
    let (x, [low, high]) = call.x_with(["min", "max"], Least::Integer)?;
    call.graph().clip(x, low, high)
}

fn select(call: &mut Arguments) -> Result<TensorId> {
    let condition = call.value("condition")?;
    let condition = call.blame("condition", call.lowering.condition(condition))?;
    let (a, b) = call.pair(Least::Boolean)?;
    call.graph().select(condition, a, b)
}

fn cast(call: &mut Arguments, to: Element) -> Result<TensorId> {
    let x = call.value("x")?;
    call.is_loose = false;
    call.lowering.convert(x, to)
}
