//! Arithmetic on shapes, done while importing, with the number of rows as a symbol.
//!
//! Exporters write `x.view(x.size(0), -1)` as Shape, Gather, Unsqueeze and Concat nodes before the Reshape.
//! Whatever has no rule here is left to the operator's importer, which also reports the mistakes.

use tenrel_plan::tensor::Element;

use super::indexing::cuts;
use crate::onnx::node::Node;
use crate::onnx::value::Length::{self, Fixed, PerRow};
use crate::onnx::value::{Known, Value};
use crate::onnx::weights::element;

pub fn fold(node: &Node) -> Option<Known> {
    let inputs =
        node.inputs.iter().flatten().map(|value| if let Value::Known(known) = value { Some(known) } else { None });
    let inputs = inputs.collect::<Option<Vec<_>>>()?;
    let first = *inputs.first()?;
    let like_first = |is_scalar, items| Some(Known { element: first.element, is_scalar, items });
    let compare = |holds: fn(&i64, &i64) -> bool| {
        each(&inputs, Element::Bool, |[a, b]| Some(Fixed(holds(&a.fixed().ok()?, &b.fixed().ok()?).into())))
    };
    match (node.proto.operator.as_str(), &inputs[1..]) {
        ("Add", _) => each(&inputs, Element::I64, |pair| match pair {
            [Fixed(0), other] | [other, Fixed(0)] => Some(other),
            [a, b] => alike(a, b, i64::checked_add),
        }),
        ("Sub", _) => each(&inputs, Element::I64, |pair| match pair {
            [a, Fixed(0)] => Some(a),
            [a, b] => alike(a, b, i64::checked_sub),
        }),
        ("Max", _) => each(&inputs, Element::I64, |[a, b]| alike(a, b, |a, b| Some(a.max(b)))),
        ("Min", _) => each(&inputs, Element::I64, |[a, b]| alike(a, b, |a, b| Some(a.min(b)))),
        ("Mul", _) => each(&inputs, Element::I64, |[a, b]| multiply(a, b)),
        ("Div", _) => each(&inputs, Element::I64, |[a, b]| divide(a, b)),
        ("Mod", _) => each(&inputs, Element::I64, |pair| match pair {
            [Fixed(a @ 0..), Fixed(b @ 1..)] => Some(Fixed(a % b)),
            _ => None,
        }),
        ("Neg", _) => each(&inputs, Element::I64, |[a]| multiply(a, Fixed(-1))),
        ("Abs", _) => each(&inputs, Element::I64, |[a]| alike(a, a, |a, _| a.checked_abs())),
        ("Not", _) => each(&inputs, Element::Bool, |[a]| equal(a, Fixed(0))),
        ("Equal", _) => each(&inputs, Element::Bool, |[a, b]| equal(a, b)),
        ("Less", _) => compare(i64::lt),
        ("LessOrEqual", _) => compare(i64::le),
        ("Greater", _) => compare(i64::gt),
        ("GreaterOrEqual", _) => compare(i64::ge),
        ("And", _) if first.element == Element::Bool => compare(|a, b| a & b != 0),
        ("Or", _) if first.element == Element::Bool => compare(|a, b| a | b != 0),
        ("CastLike", [model]) if model.element == first.element => Some(first.clone()),
        ("Where", [chosen, _]) => {
            each(&inputs, chosen.element, |[condition, a, b]| Some(if condition == Fixed(0) { b } else { a }))
        }
        ("Cast", []) => match element(node.integer("to", 0).try_into().ok()?).ok()?.0 {
            Element::I64 => each(&inputs, Element::I64, |[a]| Some(a)),
            Element::Bool => each(&inputs, Element::Bool, |[a]| Some(Fixed((a.fixed().ok()? != 0).into()))),
            _ => None,
        },
        ("ReduceProd", _) if !node.flag("noop_with_empty_axes", false) => {
            let product = first.items.iter().copied().try_fold(Fixed(1), multiply)?;
            like_first(first.is_scalar || !node.flag("keepdims", true), vec![product])
        }
        ("Concat", _) if inputs.iter().map(|input| input.items.len()).sum::<usize>() <= Known::MAX_ITEMS => {
            like_first(false, inputs.iter().flat_map(|input| input.items.clone()).collect())
        }
        ("Gather", [indices]) => {
            let length = first.items.len() as i64;
            let item =
                |index: i64| first.items.get(usize::try_from(if index < 0 { index + length } else { index }).ok()?);
            like_first(
                indices.is_scalar,
                indices.integers().ok()?.into_iter().map(|i| item(i).copied()).collect::<Option<_>>()?,
            )
        }
        ("Slice", _) => match cuts(node).ok()?[..] {
            [(start, Fixed(end), 0 | -1, 1)] => like_first(false, cut(&first.items, start, end).to_vec()),
            _ => None,
        },
        ("Expand", [shape]) => match (&first.items[..], &shape.items[..]) {
            (&[item], &[Fixed(count)]) if (0..=Known::MAX_ITEMS as i64).contains(&count) => {
                like_first(false, vec![item; count as usize])
            }
            _ => None,
        },
        ("Squeeze", _) if first.items.len() == 1 => like_first(true, first.items.clone()),
        ("Unsqueeze", _) if first.is_scalar && node.integers("axes", 1).ok()??.len() == 1 => {
            like_first(false, first.items.clone())
        }
        ("Reshape", [shape]) => match shape.items[..] {
            [] if first.items.len() == 1 => like_first(true, first.items.clone()),
            [Fixed(length)] if length == -1 || length == first.items.len() as i64 => {
                like_first(false, first.items.clone())
            }
            _ => None,
        },
        _ => None,
    }
}

/// Python's `items[start:end]`.
pub fn cut(items: &[Length], start: i64, end: i64) -> &[Length] {
    let length = items.len() as i64;
    let clamp = |bound: i64| (if bound < 0 { bound + length } else { bound }).clamp(0, length) as usize;
    items.get(clamp(start)..clamp(end)).unwrap_or_default()
}

/// An element-wise operation on `N` operands, which broadcast.
fn each<const N: usize>(
    inputs: &[&Known],
    element: Element,
    item: impl Fn([Length; N]) -> Option<Length>,
) -> Option<Known> {
    let inputs: [&Known; N] = inputs.try_into().ok()?;
    let length = inputs.iter().map(|input| input.items.len()).find(|&length| length != 1).unwrap_or(1);
    if inputs.iter().any(|input| ![1, length].contains(&input.items.len())) {
        return None;
    }
    let items = (0..length).map(|position| item(inputs.map(|input| input.items[position % input.items.len()])));
    Some(Known { element, is_scalar: inputs.iter().all(|input| input.is_scalar), items: items.collect::<Option<_>>()? })
}

/// An operation that a common factor passes through.
fn alike(a: Length, b: Length, operation: fn(i64, i64) -> Option<i64>) -> Option<Length> {
    match (a, b) {
        (Fixed(a), Fixed(b)) => operation(a, b).map(Fixed),
        (PerRow(a), PerRow(b)) => operation(a, b).map(PerRow),
        _ => None,
    }
}

pub fn multiply(a: Length, b: Length) -> Option<Length> {
    match (a, b) {
        (Fixed(a), Fixed(b)) => a.checked_mul(b).map(Fixed),
        (Fixed(a), PerRow(b)) | (PerRow(a), Fixed(b)) => a.checked_mul(b).map(PerRow),
        (PerRow(_), PerRow(_)) => None,
    }
}

fn divide(a: Length, b: Length) -> Option<Length> {
    match (a, b) {
        (Fixed(a), Fixed(b)) | (PerRow(a), PerRow(b)) => a.checked_div(b).map(Fixed),
        (PerRow(a), Fixed(b)) if a.checked_rem(b) == Some(0) => Some(PerRow(a / b)),
        _ => None,
    }
}

fn equal(a: Length, b: Length) -> Option<Length> {
    match (a, b) {
        (Fixed(a), Fixed(b)) | (PerRow(a), PerRow(b)) => Some(Fixed((a == b).into())),
        (PerRow(1..), Fixed(..=0)) | (Fixed(..=0), PerRow(1..)) => Some(Fixed(0)),
        _ => None,
    }
}
