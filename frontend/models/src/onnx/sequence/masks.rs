//! Element-wise operators on tensors that have two axes of items, but vary along one at most.

use itertools::Itertools;
use tenrel_plan::tensor::{Level, TensorId};

use super::{Imported, Pairs, along_items, found};
use crate::onnx::node::Node;
use crate::onnx::operators::{self, cuts, takes_all};
use crate::onnx::value::{Length, Value};

pub fn import(node: &mut Node, _: TensorId) -> Imported {
    let operator = node.proto.operator.as_str();
    if let ("Slice", Ok(Value::Pairs(mask))) = (operator, node.value(0)) {
        let shape = mask.full_shape(node);
        let is_whole = |(start, end, axis, step): (i64, Length, i64, i64)| {
            let length = shape.get(if axis < 0 { axis + shape.len() as i64 } else { axis } as usize);
            length.is_some_and(|&length| takes_all(length, start, end, step))
        };
        return if cuts(node)?.into_iter().all(is_whole) { found(Value::Pairs(mask)) } else { Err(along_items()) };
    }
    if operator != "Expand" && !operators::is_elementwise(operator) || operator == "Identity" {
        return Ok(None);
    }
    // Axes of items are counted from the end, where operands line up.
    let (mut axes, mut varying, mut followed) = (vec![], vec![], vec![]);
    for input in node.inputs.iter().flatten() {
        let tensor = match input {
            Value::Tensor(tensor) => *tensor,
            Value::Pairs(Pairs::Mask { tensor, axis }) => {
                axes.push(node.rank(*tensor) - axis);
                *tensor
            }
            Value::Known(shape) if operator == "Expand" => {
                axes.extend(shape.items.iter().rev().positions(|&length| length == Length::PerRow(1)).map(|at| at + 1));
                continue;
            }
            _ => continue,
        };
        let own = node.placement(tensor).filter(|placement| placement.per_row == 1).map(|placement| placement.from_end);
        if node.graph.level(tensor.id) == Level::Item { &mut varying } else { &mut followed }.extend(own);
    }
    let all = varying.iter().chain(&followed).chain(&axes).copied().unique().collect_vec();
    let (kept, repeated) = match all[..] {
        [] | [_] => return Ok(None),
        [kept, repeated] if varying.iter().all_equal() => (kept, repeated),
        _ => return Err(along_items()),
    };
    for input in node.inputs.iter_mut().flatten() {
        match input {
            &mut (Value::Tensor(mut tensor) | Value::Pairs(Pairs::Mask { mut tensor, .. })) => {
                let shape = node.graph.shape(tensor.id);
                match shape.len().checked_sub(repeated) {
                    Some(axis) if shape[axis] > 1 => return Err(along_items()),
                    axis => tensor.batch = tensor.batch.filter(|&own| Some(own) != axis),
                }
                *input = Value::Tensor(tensor);
            }
            Value::Known(shape) if operator == "Expand" => match shape.items.iter_mut().nth_back(repeated - 1) {
                Some(length @ Length::PerRow(1)) => *length = Length::Fixed(1),
                None | Some(Length::Fixed(1)) => {}
                _ => return Err(along_items()),
            },
            _ => {}
        }
    }
    let mut tensor = operators::import(node)?.remove(0).to_tensor(node.graph)?;
    let rank = node.rank(tensor);
    let (Some(kept), Some(axis)) = (rank.checked_sub(kept), rank.checked_sub(repeated)) else {
        return Err(along_items());
    };
    tensor.batch = Some(kept);
    found(Value::Pairs(Pairs::Mask { tensor, axis }))
}
