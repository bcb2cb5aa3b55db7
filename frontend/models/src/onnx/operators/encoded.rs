//! The standard operators on values that a tensor only stands for: strings, integers that may be missing,
//! and batches that are joined.

use std::mem::discriminant;

use itertools::Itertools;
use tenrel_plan::tensor::{Data, Element};
use tenrel_plan::{Error, Result};

use super::Importer;
use super::ml::lookup::{Keys, look_up};
use crate::onnx::features::UNKNOWN;
use crate::onnx::node::{Node, Outputs};
use crate::onnx::proto::data_type::{DOUBLE, FLOAT, INT64, STRING};
use crate::onnx::value::{Tensor, Value};

/// The operators that only move the elements of their first input.
const MOVING: &[&str] = &[
    "ArrayFeatureExtractor",
    "Expand",
    "Flatten",
    "Gather",
    "Identity",
    "Reshape",
    "Slice",
    "Split",
    "Squeeze",
    "Tile",
    "Transpose",
    "Unsqueeze",
];

/// Runs `importer` on the tensors behind the inputs, where that has the same effect.
pub fn import(node: &mut Node, importer: Importer) -> Outputs {
    let Ok(first) = node.value(0) else { return importer(node) };
    let to = i32::try_from(node.integer("to", 0)).unwrap_or(0);
    let has_text = node.inputs.iter().flatten().any(is_text);
    match (node.proto.operator.as_str(), holder(&first)) {
        ("Cast", _) if to == STRING => Ok(vec![to_text(node, first)?]),
        ("Cast", Some(tensor)) if !has_text && matches!(to, FLOAT | DOUBLE) => on(node, importer, 0, [tensor]),
        ("Cast", Some(_)) if !has_text && to == INT64 => Ok(vec![first]),
        ("Shape" | "Size", Some(tensor)) => on(node, importer, 0, [tensor]),
        (operator, Some(tensor)) if MOVING.contains(&operator) => {
            let moved = on(node, importer, 0, [tensor])?;
            like(node, &first, moved)
        }
        ("Concat", _) if has_text => {
            let codes: Vec<_> = (0..node.inputs.len()).map(|number| codes(node, number)).try_collect()?;
            let (kind, joined) = (Value::Strings(codes[0]), on(node, importer, 0, codes)?);
            like(node, &kind, joined)
        }
        ("Concat", Some(_)) if node.inputs.iter().flatten().map(discriminant).all_equal() => {
            let tensors = node.inputs.iter().flatten().filter_map(holder).collect_vec();
            let joined = on(node, importer, 0, tensors)?;
            like(node, &first, joined)
        }
        ("Concat", None) if node.integer("axis", 1) == 0 && are_batches(node) => {
            let parts = node.tensors()?.iter().map(|part| part.id).collect_vec();
            Ok(vec![Value::Batches(Tensor { id: node.graph.stack(&parts, 0)?, batch: Some(1) })])
        }
        ("Reshape", None) => match first {
            Value::Batches(tensor) => on(node, importer, 0, [tensor]),
            _ => importer(node),
        },
        ("Where", _) if has_text => {
            let sides = [codes(node, 1)?, codes(node, 2)?];
            let chosen = on(node, importer, 1, sides)?;
            like(node, &Value::Strings(sides[0]), chosen)
        }
        ("Equal", _) if has_text => {
            // All strings that the model does not mention have one code.
            if !node.inputs.iter().take(2).any(|input| matches!(input, Some(Value::Text(..)))) {
                return Err(Error::unsupported("comparing two inputs of text is not supported"));
            }
            let sides = [codes(node, 0)?, codes(node, 1)?];
            on(node, importer, 0, sides)
        }
        _ => importer(node),
    }
}

/// Whether there are several inputs, all of one type and with the rows on their first axis.
fn are_batches(node: &Node) -> bool {
    let mut types = node.inputs.iter().map(|input| match input {
        Some(Value::Tensor(Tensor { id, batch: Some(0) })) => Some(node.graph.ty(*id)),
        _ => None,
    });
    node.inputs.len() > 1 && matches!(types.all_equal_value(), Ok(Some(_)))
}

fn is_text(value: &Value) -> bool {
    matches!(value, Value::Text(..) | Value::Strings(_) | Value::Numerals(_))
}

fn holder(value: &Value) -> Option<Tensor> {
    match value {
        Value::Text(tensor, _) | Value::Strings(tensor) | Value::Numerals(tensor) | Value::Whole(tensor) => {
            Some(*tensor)
        }
        _ => None,
    }
}

/// Imports with `tensors` as the inputs from `first` on.
fn on(node: &mut Node, importer: Importer, first: usize, tensors: impl IntoIterator<Item = Tensor>) -> Outputs {
    node.inputs[first..].iter_mut().zip(tensors).for_each(|(input, tensor)| *input = Some(Value::Tensor(tensor)));
    importer(node)
}

/// Makes `outputs` stand for the same kind of thing as `model` does.
fn like(node: &mut Node, model: &Value, outputs: Vec<Value>) -> Outputs {
    let restore = |tensor| match model {
        Value::Text(_, labels) => Value::Text(tensor, labels.clone()),
        Value::Strings(_) => Value::Strings(tensor),
        Value::Numerals(_) => Value::Numerals(tensor),
        _ => Value::Whole(tensor),
    };
    outputs.iter().map(|output| output.to_tensor(node.graph).map(restore)).collect()
}

fn to_text(node: &mut Node, value: Value) -> Result<Value> {
    if is_text(&value) {
        return Ok(value);
    }
    match value.to_tensor(node.graph)? {
        numbers if node.graph.element(numbers.id) == Element::I64 => Ok(Value::Numerals(numbers)),
        _ => Err(Error::unsupported("only integers can be cast to text")),
    }
}

/// An input of strings, as their codes in the dictionary.
pub fn codes(node: &mut Node, number: usize) -> Result<Tensor> {
    let (x, keys, codes) = match node.value(number)? {
        Value::Strings(codes) => return Ok(codes),
        Value::Text(positions, labels) => {
            (positions, (0..labels.len() as i64).collect(), node.features.dictionary.codes(&labels))
        }
        Value::Numerals(numbers) => {
            let (keys, codes) = node.features.dictionary.numerals();
            (numbers, keys, codes)
        }
        _ => return Err(Error::invalid(format!("input {} is not text", number + 1))),
    };
    let codes = Data::I64(codes.into_iter().chain([UNKNOWN]).collect());
    Ok(x.like(look_up(node.graph, x.id, &Keys::Integers(keys), codes)?))
}
