//! The largest or smallest elements along an axis.

use tenrel_plan::tensor::{Binary, Data, Element, Reduction, Unary};

use super::Family;
use crate::damaged;
use crate::onnx::node::{Node, Outputs};
use crate::onnx::value::{Length, Value};

pub const OPERATORS: Family = &[("TopK", top)];

/// Takes the best of what is left, `k` times. Of equal elements the first is the better, and NaN counts as infinity.
fn top(node: &mut Node) -> Outputs {
    let x = node.tensor(0)?;
    let (axis, wants_largest) = (node.axis(x, node.integer("axis", -1))?, node.flag("largest", true));
    let k = if node.has_input(1) { node.lengths(1)? } else { vec![Length::Fixed(node.required("k")?.integer)] };
    let graph = &mut *node.graph;
    let (length, element) = (graph.shape(x.id)[axis], graph.element(x.id));
    let k = match k[..] {
        [Length::Fixed(k)] if (1..=length as i64).contains(&k) => k,
        _ => return Err(damaged(format!("k is not one number from 1 to {length}"))),
    };
    let shape = [vec![length], vec![1; graph.ty(x.id).rank() - axis - 1]].concat();
    let numbers = graph.constant(Data::I64((0..length as i64).collect()), &shape)?;
    let (reduction, worst) = match (element, wants_largest) {
        (Element::I64, true) => (Reduction::Max, Data::I64(vec![i64::MIN])),
        (Element::I64, false) => (Reduction::Min, Data::I64(vec![i64::MAX])),
        (_, true) => (Reduction::Max, Data::from_f64(element, [f64::NEG_INFINITY])),
        (_, false) => (Reduction::Min, Data::from_f64(element, [f64::INFINITY])),
    };
    let keys = match element.is_float() {
        true => {
            let (is_nan, infinity) = (graph.is_nan(x.id)?, graph.scalar(element, f64::INFINITY)?);
            graph.select(is_nan, infinity, x.id)?
        }
        false => x.id,
    };
    let (worst, zero) = (graph.constant(worst, &[])?, graph.scalar(element, 0.0)?);
    let mut is_left = graph.constant(Data::Bool(vec![true]), &[])?;
    let (mut values, mut positions) = (vec![], vec![]);
    for _ in 0..k {
        let left = graph.select(is_left, keys, worst)?;
        let best = graph.reduce(reduction, left, axis, true)?;
        // What was taken before may equal the best too, if that is the worst number there is.
        let is_best = graph.binary(Binary::Equal, keys, best)?;
        let is_best = graph.binary(Binary::And, is_best, is_left)?;
        let marks = graph.cast(is_best, Element::F32)?;
        let position = graph.reduce(Reduction::ArgMax, marks, axis, true)?;
        let is_taken = graph.binary(Binary::Equal, numbers, position)?;
        let alone = graph.select(is_taken, x.id, zero)?;
        values.push(graph.reduce(Reduction::Sum, alone, axis, true)?);
        positions.push(position);
        let stays = graph.unary(Unary::Not, is_taken)?;
        is_left = graph.binary(Binary::And, is_left, stays)?;
    }
    [values, positions].iter().map(|parts| Ok(Value::Tensor(x.like(graph.concat(parts, axis)?)))).collect()
}
