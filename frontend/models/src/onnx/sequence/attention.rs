//! `softmax(scale * query @ key + mask) @ value`, collected node by node into one operation.

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Graph, Level, TensorId};

use super::{Imported, Pairs, along_items, found, itemwise};
use crate::onnx::features::Tracer;
use crate::onnx::node::Node;
use crate::onnx::operators::pad;
use crate::onnx::value::{Known, Tensor, Value};
use crate::onnx::weights::element;

/// Adding this much to a score leaves nothing of it, so it is the same as replacing the score.
const ABSORBING: f64 = -1e9;

#[derive(Clone, PartialEq)]
pub struct Scores {
    /// The axes before those of the queries and the keys.
    pub heads: Vec<usize>,
    /// Both are `[heads, width]`.
    query: TensorId,
    key: TensorId,
    /// A scalar for each key.
    bias: Option<TensorId>,
    /// Whether a row whose keys are all masked out gives zeros, and not NaN.
    is_guarded: bool,
}

pub fn import(node: &mut Node, items: TensorId) -> Imported {
    let is_lazy =
        |input: &Option<Value>| matches!(input, Some(Value::Pairs(pairs)) if !matches!(pairs, Pairs::Mask { .. }));
    let operator = node.proto.operator.as_str();
    let Some(at) = node.inputs.iter().rposition(is_lazy) else {
        return if operator == "MatMul" { products(node) } else { Ok(None) };
    };
    let Value::Pairs(pairs) = node.value(at)? else { return Ok(None) };
    let pairs = match (operator, at, pairs) {
        ("Shape" | "Identity", ..) => return Ok(None),
        ("Dropout", 0, pairs) if !node.has_input(2) || node.single_integer(2)? == 0 => pairs,
        ("Cast", 0, pairs @ (Pairs::Scores(_) | Pairs::Weights(_))) if keeps_element(node, &pairs) => pairs,
        ("Mul", 0 | 1, Pairs::Scores(scores)) => Pairs::Scores(scores.scaled(node, Binary::Multiply, 1 - at)?),
        ("Div", 0, Pairs::Scores(scores)) => Pairs::Scores(scores.scaled(node, Binary::Divide, 1)?),
        ("Add", 0 | 1, Pairs::Scores(scores)) => {
            let bias = scores.of_key(node, 1 - at)?;
            Pairs::Scores(scores.biased(node.graph, bias)?)
        }
        ("Where", 1 | 2, Pairs::Scores(scores)) => Pairs::Scores(scores.filled(node, 3 - at)?),
        ("Softmax", 0, Pairs::Scores(scores)) => {
            let axis = node.integer("axis", if node.opset < 13 { 1 } else { -1 });
            let is_over_keys = axis == -1 || axis == scores.heads.len() as i64 + 1;
            is_over_keys.then_some(Pairs::Weights(scores)).ok_or_else(along_items)?
        }
        ("IsNaN", 0, Pairs::Weights(scores)) => Pairs::Undefined(scores),
        ("Where", 2, Pairs::Weights(scores))
            if matches!(node.value(0)?, Value::Pairs(Pairs::Undefined(tested)) if tested == scores)
                && node.stored_floats(1)? == [0.0] =>
        {
            Pairs::Weights(Scores { is_guarded: true, ..scores })
        }
        ("MatMul", 0, Pairs::Weights(scores)) => return found(Value::Tensor(scores.attend(node, items)?)),
        _ => return Err(along_items()),
    };
    found(Value::Pairs(pairs))
}

fn keeps_element(node: &Node, pairs: &Pairs) -> bool {
    let to = i32::try_from(node.integer("to", 0)).ok().and_then(|to| element(to).ok());
    let (Pairs::Scores(scores) | Pairs::Weights(scores)) = pairs else { return false };
    to.is_some_and(|(to, _)| to == node.graph.element(scores.query))
}

fn products(node: &mut Node) -> Imported {
    let (Some((query, down)), Some((key, across))) = (itemwise(node, 0), itemwise(node, 1)) else { return Ok(None) };
    let (heads, width) = match (node.graph.shape(query.id), node.graph.shape(key.id)) {
        ([heads @ .., 1, width], [same @ .., inner, 1])
            if (heads, width, down, across) == (same, inner, heads.len(), heads.len() + 1) =>
        {
            (heads.to_vec(), *width)
        }
        _ => return Ok(None),
    };
    let [query, key] = [query, key].map(|side| node.graph.reshape(side.id, &[heads.iter().product(), width]));
    found(Value::Pairs(Pairs::Scores(Scores { heads, query: query?, key: key?, bias: None, is_guarded: false })))
}

impl Scores {
    /// Input `number` as a scalar, which may differ from key to key, but not between queries or heads.
    fn of_key(&self, node: &mut Node, number: usize) -> Result<TensorId> {
        let (tensor, repeated) = match node.value(number)? {
            Value::Pairs(Pairs::Mask { tensor, axis }) => (tensor, Some(axis)),
            other => (other.to_tensor(node.graph)?, None),
        };
        let (graph, id) = (&mut *node.graph, tensor.id);
        let (shape, size) = (graph.shape(id), graph.ty(id).size());
        let target = self.heads.iter().chain(&[1, 1]).rev();
        let fits = shape.len() <= self.heads.len() + 2
            && shape.iter().rev().zip(target).all(|(&own, &wanted)| own == 1 || own == wanted)
            && tensor.batch.into_iter().chain(repeated).all(|axis| axis + 2 >= shape.len())
            && (graph.level(id) == Level::Shared || tensor.batch.is_some_and(|axis| axis + 1 == shape.len()));
        if !fits
            || size > Known::MAX_ITEMS
            || !(0..size).map(|at| Tracer::default().before_moving(graph, (id, at))).all_equal()
        {
            return Err(along_items());
        }
        let flat = graph.reshape(id, &[size])?;
        graph.pick(flat, 0, 0)
    }

    fn scaled(self, node: &mut Node, binary: Binary, number: usize) -> Result<Self> {
        let factor = self.of_key(node, number)?;
        if node.graph.level(factor) != Level::Shared {
            return Err(along_items());
        }
        let bias = self.bias.map(|bias| node.graph.binary(binary, bias, factor)).transpose()?;
        Ok(Self { query: node.graph.binary(binary, self.query, factor)?, bias, ..self })
    }

    fn biased(self, graph: &mut Graph, bias: TensorId) -> Result<Self> {
        let bias = self.bias.map_or(Ok(bias), |earlier| graph.binary(Binary::Add, earlier, bias))?;
        Ok(Self { bias: Some(bias), ..self })
    }

    /// PyTorch's `masked_fill`, whose value is input `number`.
    fn filled(self, node: &mut Node, number: usize) -> Result<Self> {
        let (condition, fill) = (self.of_key(node, 0)?, self.of_key(node, number)?);
        let graph = &mut *node.graph;
        if !Tracer::default().float(graph, (fill, 0)).is_some_and(|fill| fill <= ABSORBING) {
            return Err(along_items());
        }
        let kept = self.bias.map_or_else(|| graph.scalar(graph.element(fill), 0.0), Ok)?;
        let (chosen, otherwise) = if number == 1 { (fill, kept) } else { (kept, fill) };
        Ok(Self { bias: Some(graph.select(condition, chosen, otherwise)?), ..self })
    }

    fn attend(self, node: &mut Node, items: TensorId) -> Result<Tensor> {
        let (value, axis) = itemwise(node, 1).ok_or_else(along_items)?;
        let (graph, shape) = (&mut *node.graph, &self.heads[..]);
        let own_width = match graph.shape(value.id) {
            [heads @ .., 1, width] if heads == shape && axis == shape.len() => *width,
            _ => return Err(along_items()),
        };
        let values = graph.reshape(value.id, &[shape.iter().product(), own_width])?;
        // The operation takes operands of one width.
        let (width, zero) = (own_width.max(graph.shape(self.query)[1]), graph.scalar(graph.element(values), 0.0)?);
        let [query, key, values] = [self.query, self.key, values].map(|operand| {
            let widened = pad(graph, operand, 1, [0, (width - graph.shape(operand)[1]) as i64], zero)?;
            graph.for_each_item(widened, items)
        });
        let bias = self.bias.map(|bias| graph.for_each_item(bias, items)).transpose()?;
        let mut mixed = graph.attention([query?, key?, values?], bias)?;
        if self.is_guarded {
            let is_undefined = graph.is_nan(mixed)?;
            mixed = graph.select(is_undefined, zero, mixed)?;
        }
        let mixed = graph.slice(mixed, 1, 0, 1, own_width)?;
        Ok(value.like(graph.reshape(mixed, &[shape, &[1, own_width]].concat())?))
    }
}
