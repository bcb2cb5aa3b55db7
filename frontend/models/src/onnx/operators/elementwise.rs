//! Arithmetic, comparisons and logic.

use tenrel_plan::tensor::{Binary, Data, Element, Graph, TensorId, Unary};
use tenrel_plan::{Error, Result};

use super::Family;
use super::casts::{cast, cast_like};
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Length, Tensor, Value};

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
    ("Log1p", |node| unary(node, Unary::Log1p)),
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
    let is_count =
        matches!(graph.constant_data(exponent), Some(Data::I64(values)) if matches!(values[..], [n] if n >= 0));
    if graph.element(base).is_float() || is_count && graph.shape(exponent).is_empty() {
        let exponent = graph.convert(exponent, graph.element(base))?;
        return graph.power(base, exponent);
    }
    // As in ONNX Runtime, other powers of integers are computed in double precision.
    let (wide, exponent) = (graph.convert(base, Element::F64)?, graph.convert(exponent, Element::F64)?);
    let power = graph.binary(Binary::Power, wide, exponent)?;
    graph.cast(power, graph.element(base))
}

fn select(node: &mut Node) -> Outputs {
    let operands = [node.tensor(0)?, node.tensor(1)?, node.tensor(2)?];
    one(node.combine(&operands, |graph, ids| graph.select(ids[0], ids[1], ids[2]))?)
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
    let is_training = node.has_input(2) && node.lengths(2)? != [Length::Fixed(0)];
    if is_training && !node.stored_floats(1).is_ok_and(|ratio| ratio == [0.0]) {
        return Err(
            Error::unsupported("it is in training mode").with_help("call `eval()` on the model before exporting")
        );
    }
    let x = node.tensor(0)?;
    let (kept, shape) = (node.graph.scalar(Element::Bool, 1.0)?, node.graph.shape(x.id).to_vec());
    Ok(vec![Value::Tensor(x), Value::Tensor(x.like(node.graph.broadcast(kept, &shape)?))])
}
