//! Conversions between the types of elements.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element, Graph, Level, MAX_RANK, Op, TensorId, Unary};

use crate::onnx::features::Tracer;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::{Known, Length, Value};
use crate::onnx::weights::element;

/// The longest chain of operations on floats that a length may come from.
const DEEPEST_ARITHMETIC: usize = 8;
/// Double precision holds every integer up to this.
const LARGEST_EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

pub fn cast(node: &mut Node) -> Outputs {
    let (to, _) = element(i32::try_from(node.required("to")?.integer).unwrap_or(0))?;
    convert(node, to)
}

pub fn cast_like(node: &mut Node) -> Outputs {
    let to = node.value(1)?.element(node.graph).map_or_else(|| node.tensor(1).map(|x| node.graph.element(x.id)), Ok)?;
    convert(node, to)
}

fn convert(node: &mut Node, to: Element) -> Outputs {
    let (x, graph) = (node.tensor(0)?, &mut *node.graph);
    let mut id = x.id;
    if to == Element::I64 && graph.element(id).is_float() && graph.level(id) == Level::Shared {
        if let Some(known) = lengths(graph, id).filter(|_| x.batch.is_none()) {
            return Ok(vec![Value::Known(known)]);
        }
        if graph.constant_data(id).is_none() {
            id = finite(graph, id)?;
        }
    }
    one(x.like(graph.convert(id, to)?))
}

/// Buckets of relative positions cast the logarithm of 0, which ONNX leaves undefined, and then discard it.
fn finite(graph: &mut Graph, x: TensorId) -> Result<TensorId> {
    let (is_infinite, zero) = (graph.is_infinite(x)?, graph.scalar(graph.element(x), 0.0)?);
    graph.select(is_infinite, zero, x)
}

/// Lengths that were computed in floats, as in `int(patches ** 0.5)`.
fn lengths(graph: &Graph, id: TensorId) -> Option<Known> {
    let ty = Some(graph.ty(id)).filter(|ty| ty.rank() <= 1 && ty.size() <= MAX_RANK)?;
    let length = |position| {
        let number = number(graph, id, position, DEEPEST_ARITHMETIC)?;
        (number.abs() < LARGEST_EXACT).then_some(Length::Fixed(number as i64))
    };
    Some(Known { is_scalar: ty.rank() == 0, ..Known::list((0..ty.size()).map(length).collect::<Option<_>>()?) })
}

fn number(graph: &Graph, id: TensorId, position: usize, depth: usize) -> Option<f64> {
    let mut tracer = Tracer::default();
    let (id, position) = tracer.before_moving(graph, (id, position));
    let operand = |id| number(graph, id, position, depth.checked_sub(1)?);
    let value = match graph[id] {
        _ if !graph.element(id).is_float() => tracer.integer(graph, (id, position))? as f64,
        Op::Cast(x) => operand(x)?,
        Op::Unary(Unary::Floor, x) => operand(x)?.floor(),
        Op::Unary(Unary::Ceil, x) => operand(x)?.ceil(),
        Op::Unary(Unary::Sqrt, x) => operand(x)?.sqrt(),
        Op::Binary(Binary::Add, a, b) => operand(a)? + operand(b)?,
        Op::Binary(Binary::Subtract, a, b) => operand(a)? - operand(b)?,
        Op::Binary(Binary::Multiply, a, b) => operand(a)? * operand(b)?,
        Op::Binary(Binary::Divide, a, b) => operand(a)? / operand(b)?,
        Op::Binary(Binary::Power, a, b) => operand(a)?.powf(operand(b)?),
        _ => tracer.float(graph, (id, position))?,
    };
    Some(if graph.element(id) == Element::F32 { (value as f32).into() } else { value })
}
