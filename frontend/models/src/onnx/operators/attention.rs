//! The `Attention` operator, in terms of the others, which follow the rows or the items through it.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element, Reduction, Unary};

use super::Family;
use super::gathering::counting;
use super::layout::permute;
use super::padding::pad;
use crate::damaged;
use crate::onnx::node::{Node, Outputs};
use crate::onnx::value::{Tensor, Value};

pub const OPERATORS: Family = &[("Attention", attention)];

const MASK: usize = 3;
const PAST_KEYS: usize = 4;
const PAST_VALUES: usize = 5;
const KEY_COUNTS: usize = 6;

fn attention(node: &mut Node) -> Outputs {
    let query = by_head(node, 0, "q_num_heads")?;
    let (keys, values) = (with_past(node, 1, PAST_KEYS)?, with_past(node, 2, PAST_VALUES)?);
    let (element, &[_, heads, _, width]) = (node.graph.element(query.id), node.graph.shape(query.id)) else {
        return Err(damaged("the queries have neither 3 nor 4 axes"));
    };
    let scale = node.optional_float("scale").unwrap_or((width as f64).powf(-0.5));
    let scaled = query.like(node.graph.scale(query.id, scale)?);
    let across = repeat_heads(node, keys, heads)?;
    let across = permute(node, across, &[0, 1, 3, 2])?;
    let products = node.call("MatMul", [scaled.into(), across.into()])?;
    let capped = match node.float("softcap", 0.0) {
        ..=0.0 => products.clone(),
        cap => {
            let x = products.to_tensor(node.graph)?;
            let ratio = node.graph.with_number(Binary::Divide, x.id, cap)?;
            let bounded = node.graph.unary(Unary::Tanh, ratio)?;
            x.like(node.graph.scale(bounded, cap)?).into()
        }
    };
    let bias = bias(node, query, keys)?;
    let scores = bias.clone().map_or(Ok(capped.clone()), |bias| node.call("Add", [capped.clone(), bias]))?;
    let mut weights = node.call("Softmax", [scores.clone()])?;
    if let Some(bias) = bias {
        // A query that may see no key gives zeros.
        let is_blind = match (&weights, bias) {
            (Value::Tensor(_), Value::Tensor(bias)) => {
                let last = node.axis(bias, -1)?;
                let peak = node.graph.reduce(Reduction::Max, bias.id, last, true)?;
                bias.like(node.graph.with_number(Binary::Equal, peak, f64::NEG_INFINITY)?).into()
            }
            _ => node.call("IsNaN", [weights.clone()])?,
        };
        let zero = number(node, element, 0.0)?;
        weights = node.call("Where", [is_blind, zero, weights])?;
    }
    let repeated = repeat_heads(node, values, heads)?;
    let mut mixed = node.call("MatMul", [weights.clone(), repeated.into()])?.to_tensor(node.graph)?;
    let given = node.tensor(0)?;
    if node.rank(given) == 3 {
        mixed = permute(node, mixed, &[0, 2, 1, 3])?;
        let shape = node.graph.shape(mixed.id).to_vec();
        mixed.id = node.graph.reshape(mixed.id, &[shape[0], shape[1], shape[2] * shape[3]])?;
    }
    let stage = usize::try_from(node.integer("qk_matmul_output_mode", 0)).unwrap_or(usize::MAX);
    let shown = [products, capped, scores, weights].into_iter().nth(stage);
    Ok([mixed, keys, values].map(Value::from).into_iter().chain(shown).collect())
}

fn number(node: &mut Node, element: Element, value: f64) -> Result<Value> {
    Ok(Tensor::unbatched(node.graph.scalar(element, value)?).into())
}

/// An input as `[batch, heads, positions, width]`.
fn by_head(node: &mut Node, input: usize, heads: &str) -> Result<Tensor> {
    let x = node.tensor(input)?;
    node.axis(x, -1)?;
    match *node.graph.shape(x.id) {
        [_, _, _, _] => node.axis(x, 1).map(|_| x),
        [rows, positions, all] => {
            let heads = usize::try_from(node.required(heads)?.integer).unwrap_or(0);
            let split = node.graph.reshape(x.id, &[rows, positions, heads, all.checked_div(heads).unwrap_or(0)])?;
            permute(node, x.like(split), &[0, 2, 1, 3])
        }
        _ => Err(damaged(format!("input {} has neither 3 nor 4 axes", input + 1))),
    }
}

fn with_past(node: &mut Node, input: usize, past: usize) -> Result<Tensor> {
    let x = by_head(node, input, "kv_num_heads")?;
    let Some(past) = node.optional_tensor(past)? else { return Ok(x) };
    node.axes(x, [2]).and(node.axes(past, [2]))?;
    node.combine(&[past, x], |graph, ids| graph.concat(ids, 2))
}

/// Neighbouring heads of the queries may share one of the keys and values.
fn repeat_heads(node: &mut Node, x: Tensor, heads: usize) -> Result<Tensor> {
    let mut shape = node.graph.shape(x.id).to_vec();
    if !heads.is_multiple_of(shape[1]) {
        return Err(damaged(format!("{heads} heads of queries cannot share {} of keys or values", shape[1])));
    }
    let spread = node.graph.unsqueeze(x.id, 2)?;
    let spread = node.graph.broadcast(spread, &[shape[0], shape[1], heads / shape[1], shape[2], shape[3]])?;
    shape[1] = heads;
    Ok(x.like(node.graph.reshape(spread, &shape)?))
}

/// What is added to the scores: minus infinity where a query may not see a key.
fn bias(node: &mut Node, query: Tensor, keys: Tensor) -> Result<Option<Value>> {
    let element = node.graph.element(query.id);
    let (zero, never) = (number(node, element, 0.0)?, number(node, element, f64::NEG_INFINITY)?);
    let mut bias = None;
    if node.has_input(MASK) {
        let mut mask = node.value(MASK)?;
        if mask.element(node.graph) == Some(Element::Bool) {
            mask = node.call("Where", [mask, zero.clone(), never.clone()])?;
        }
        if let Value::Tensor(mask) = &mut mask {
            let (last, fill) = (node.graph.axis(mask.id, -1)?, never.to_tensor(node.graph)?);
            let missing = node.graph.shape(keys.id)[2].saturating_sub(node.graph.shape(mask.id)[last]);
            mask.id = pad(node.graph, mask.id, last, [0, missing as i64], fill.id)?;
        }
        bias = Some(mask);
    }
    for allowed in limits(node, query, keys)? {
        bias = Some(node.call("Where", [allowed.into(), bias.unwrap_or_else(|| zero.clone()), never.clone()])?);
    }
    Ok(bias)
}

/// The conditions on the positions of a query and a key under which one sees the other.
fn limits(node: &mut Node, query: Tensor, keys: Tensor) -> Result<Vec<Tensor>> {
    let behind = Some(node.integer("left_window_size", -1)).filter(|&size| size >= 0);
    let ahead = if node.flag("is_causal", false) { 0 } else { node.integer("right_window_size", -1) };
    let ahead = Some(ahead).filter(|&size| size >= 0);
    if behind.is_none() && ahead.is_none() && !node.has_input(KEY_COUNTS) {
        return Ok(vec![]);
    }
    let queries = node.graph.shape(query.id)[node.axis(query, 2)?];
    let length = node.graph.shape(keys.id)[node.axis(keys, 2)?];
    let (down, across) = (counting(node.graph, queries, 0, 2)?, counting(node.graph, length, 1, 2)?);
    let mut lead = Tensor::unbatched(node.graph.binary(Binary::Subtract, across, down)?);
    let mut limits = vec![];
    // The queries come after the past keys, or are the last of those that are not padding.
    if let Some(mut counts) = node.optional_tensor(KEY_COUNTS)? {
        counts.id = node.graph.reshape(counts.id, &[node.graph.ty(counts.id).size(), 1, 1, 1])?;
        limits.push(node.binary(Binary::Less, Tensor::unbatched(across), counts)?);
        let first = counts.like(node.graph.with_number(Binary::Subtract, counts.id, queries as f64)?);
        lead = node.binary(Binary::Subtract, lead, first)?;
    } else if let Some(past) = node.optional_tensor(PAST_KEYS)? {
        lead.id = node.graph.with_number(Binary::Subtract, lead.id, node.graph.shape(past.id)[2] as f64)?;
    }
    if let Some(ahead) = ahead {
        limits.push(lead.like(node.graph.with_number(Binary::LessOrEqual, lead.id, ahead as f64)?));
    }
    if let Some(behind) = behind {
        limits.push(lead.like(node.graph.number_with(Binary::LessOrEqual, -behind as f64, lead.id)?));
    }
    Ok(limits)
}
