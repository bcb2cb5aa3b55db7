//! Arithmetic, comparisons and logic.

use tenrel_plan::tensor::{Binary, Graph, TensorId, Unary};
use tenrel_plan::{Error, Result};

use super::Family;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Length, Tensor, Value};
use crate::onnx::weights::element;

pub const OPERATORS: Family = &[
    ("Abs", |node| unary(node, Unary::Abs)),
    ("Add", |node| binary(node, Binary::Add)),
    ("And", |node| binary(node, Binary::And)),
    ("Cast", cast),
    ("CastLike", cast_like),
    ("Ceil", |node| unary(node, Unary::Ceil)),
    ("Clip", clip),
    ("Cos", |node| unary(node, Unary::Cos)),
    ("Div", |node| binary(node, Binary::Divide)),
    ("Dropout", dropout),
    ("Equal", |node| binary(node, Binary::Equal)),
    ("Erf", |node| unary(node, Unary::Erf)),
    ("Exp", |node| unary(node, Unary::Exp)),
    ("Floor", |node| unary(node, Unary::Floor)),
    ("Greater", |node| pair(node, |graph, a, b| graph.binary(Binary::Less, b, a))),
    ("GreaterOrEqual", |node| pair(node, |graph, a, b| graph.binary(Binary::LessOrEqual, b, a))),
    ("Identity", |node| Ok(vec![node.value(0)?])),
    ("IsInf", is_infinite),
    ("IsNaN", |node| node.map(Graph::is_nan)),
    ("Less", |node| binary(node, Binary::Less)),
    ("LessOrEqual", |node| binary(node, Binary::LessOrEqual)),
    ("Log", |node| unary(node, Unary::Log)),
    ("Max", |node| one(variadic(node, Binary::Max)?)),
    ("Mean", mean),
    ("Min", |node| one(variadic(node, Binary::Min)?)),
    ("Mod", |node| if node.flag("fmod", false) { binary(node, Binary::Remainder) } else { pair(node, Graph::modulo) }),
    ("Mul", |node| binary(node, Binary::Multiply)),
    ("Neg", |node| unary(node, Unary::Negate)),
    ("Not", |node| unary(node, Unary::Not)),
    ("Or", |node| binary(node, Binary::Or)),
    ("Pow", |node| pair(node, power)),
    ("Reciprocal", |node| node.map(|graph, x| graph.number_with(Binary::Divide, 1.0, x))),
    ("Round", |node| unary(node, Unary::Round)),
    ("Sign", |node| node.map(Graph::sign)),
    ("Sin", |node| unary(node, Unary::Sin)),
    ("Sqrt", |node| unary(node, Unary::Sqrt)),
    ("Sub", |node| binary(node, Binary::Subtract)),
    ("Sum", |node| one(variadic(node, Binary::Add)?)),
    ("Tan", |node| node.map(Graph::tan)),
    ("Where", select),
    ("Xor", |node| pair(node, Graph::not_equal)),
];

fn unary(node: &mut Node, unary: Unary) -> Outputs {
    node.map(|graph, x| graph.unary(unary, x))
}

fn binary(node: &mut Node, binary: Binary) -> Outputs {
    pair(node, |graph, a, b| graph.binary(binary, a, b))
}

fn pair(node: &mut Node, operation: impl FnOnce(&mut Graph, TensorId, TensorId) -> Result<TensorId>) -> Outputs {
    if node.attribute("axis").is_some() {
        return Err(Error::unsupported("broadcasting along an `axis`, from before opset 7, is not supported"));
    }
    let operands = [node.tensor(0)?, node.tensor(1)?];
    one(node.combine(&operands, |graph, ids| operation(graph, ids[0], ids[1]))?)
}

fn variadic(node: &mut Node, binary: Binary) -> Result<Tensor> {
    let operands = node.tensors()?;
    operands[1..].iter().try_fold(operands[0], |total, &next| node.binary(binary, total, next))
}

fn mean(node: &mut Node) -> Outputs {
    let sum = variadic(node, Binary::Add)?;
    one(sum.like(node.graph.with_number(Binary::Divide, sum.id, node.inputs.len() as f64)?))
}

fn power(graph: &mut Graph, base: TensorId, exponent: TensorId) -> Result<TensorId> {
    if graph.element(exponent).is_float() && !graph.element(base).is_float() {
        return Err(Error::unsupported("an integer to the power of a float is not supported"));
    }
    let exponent = graph.convert(exponent, graph.element(base))?;
    graph.power(base, exponent)
}

fn select(node: &mut Node) -> Outputs {
    let operands = [node.tensor(0)?, node.tensor(1)?, node.tensor(2)?];
    one(node.combine(&operands, |graph, ids| graph.select(ids[0], ids[1], ids[2]))?)
}

fn cast(node: &mut Node) -> Outputs {
    let (to, _) = element(i32::try_from(node.required("to")?.integer).unwrap_or(0))?;
    node.map(|graph, x| graph.convert(x, to))
}

fn cast_like(node: &mut Node) -> Outputs {
    let model = node.tensor(1)?;
    node.map(|graph, x| graph.convert(x, graph.element(model.id)))
}

fn clip(node: &mut Node) -> Outputs {
    let mut x = node.tensor(0)?;
    for (attribute, input, binary) in [("min", 1, Binary::Max), ("max", 2, Binary::Min)] {
        if let Some(bound) = node.optional_float(attribute) {
            x.id = node.graph.with_number(binary, x.id, bound)?;
        } else if let Some(bound) = node.optional_tensor(input)? {
            x = node.binary(binary, x, bound)?;
        }
    }
    one(x)
}

fn is_infinite(node: &mut Node) -> Outputs {
    match (node.flag("detect_negative", true), node.flag("detect_positive", true)) {
        (true, true) => node.map(Graph::is_infinite),
        (true, false) => node.map(|graph, x| graph.with_number(Binary::Equal, x, f64::NEG_INFINITY)),
        (false, true) => node.map(|graph, x| graph.with_number(Binary::Equal, x, f64::INFINITY)),
        (false, false) => node.map(|graph, x| graph.binary(Binary::Less, x, x)),
    }
}

fn dropout(node: &mut Node) -> Outputs {
    if node.has_input(2) && node.lengths(2)? != [Length::Fixed(0)] {
        return Err(
            Error::unsupported("it is in training mode").with_help("call `eval()` on the model before exporting")
        );
    }
    Ok(vec![Value::Tensor(node.tensor(0)?)])
}
