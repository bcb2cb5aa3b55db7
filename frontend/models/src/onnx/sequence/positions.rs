//! The positions of items, and what exporters do with them.

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Element, Graph, MAX_ITEMS, Op, Reduction, TensorId, Unary};

use super::{Imported, along_items, found, itemwise};
use crate::onnx::features::Tracer;
use crate::onnx::node::Node;
use crate::onnx::operators::{counting, cut, cuts};
use crate::onnx::value::Length::{Fixed, PerRow};
use crate::onnx::value::{Tensor, Value};

pub fn import(node: &mut Node, items: TensorId) -> Imported {
    let tensor = match node.proto.operator.as_str() {
        "Range" => range(node, items),
        "Slice" => prefix(node, items),
        "Gather" => own_item(node),
        "GatherND" => own_item_by_tuple(node),
        "GreaterOrEqual" => always_true(node),
        "Mul" => offset_of_row(node),
        "CumSum" => running_count(node, items),
        _ => Ok(None),
    };
    tensor?.map_or(Ok(None), |tensor| found(Value::Tensor(tensor)))
}

type Rule = Result<Option<Tensor>>;

fn positions(graph: &mut Graph, items: TensorId) -> Result<TensorId> {
    let position = graph.position_of_item(items)?;
    graph.reshape(position, &[1])
}

fn is_zero(graph: &Graph, id: TensorId, at: usize) -> bool {
    Tracer::default().integer(graph, (id, at)) == Some(0)
}

/// Whether an element is the item's position, perhaps with the offset of its row, which is zero.
fn is_position(graph: &Graph, mut id: TensorId, mut at: usize) -> bool {
    loop {
        (id, at) = Tracer::default().before_moving(graph, (id, at));
        id = match graph[id] {
            Op::Binary(Binary::Add, a, b) if is_zero(graph, b, at) => a,
            Op::Binary(Binary::Add, a, b) if is_zero(graph, a, at) => b,
            ref other => return matches!(other, Op::Position(_)),
        };
    }
}

/// Input `number`, if it is the positions and nothing more.
fn position_input(node: &Node, number: usize) -> Option<(Tensor, usize)> {
    itemwise(node, number).filter(|(x, _)| node.graph.ty(x.id).size() == 1 && is_position(node.graph, x.id, 0))
}

fn range(node: &mut Node, items: TensorId) -> Rule {
    let bounds = [0, 1, 2].map(|number| node.lengths(number).unwrap_or_default());
    let counts_items = bounds == [[Fixed(0)], [PerRow(1)], [Fixed(1)]];
    counts_items.then(|| Ok(Tensor { id: positions(node.graph, items)?, batch: Some(0) })).transpose()
}

/// `table[:length]`, where each item takes the entry at its position.
fn prefix(node: &mut Node, items: TensorId) -> Rule {
    let cuts = cuts(node)?;
    let is_prefix = |&(start, end, _, step): &_| (start, end, step) == (0, PerRow(1), 1);
    if !cuts.iter().any(is_prefix) || matches!(node.value(0)?, Value::Pairs(_)) {
        return Ok(None);
    }
    let mut x = node.tensor(0)?;
    for part in cuts {
        x = if is_prefix(&part) && x.batch.is_none() {
            let (axis, positions) = (node.axis(x, part.2)?, positions(node.graph, items)?);
            Tensor { id: node.graph.gather_axis(x.id, positions, axis)?, batch: Some(axis) }
        } else {
            cut(node, x, part)?
        };
    }
    Ok(Some(x))
}

/// `x[positions]`
fn own_item(node: &mut Node) -> Rule {
    let (Some((x, axis)), Some((positions, within))) = (itemwise(node, 0), position_input(node, 1)) else {
        return Ok(None);
    };
    if node.graph.axis(x.id, node.integer("axis", 0))? != axis {
        return Ok(None);
    }
    let shape = node.graph.shape(x.id);
    let shape = [&shape[..axis], node.graph.shape(positions.id), &shape[axis + 1..]].concat();
    Ok(Some(Tensor { id: node.graph.reshape(x.id, &shape)?, batch: Some(axis + within) }))
}

/// `x[rows, positions]`
fn own_item_by_tuple(node: &mut Node) -> Rule {
    let (Some((x, 1)), Some((tuples, within))) = (itemwise(node, 0), itemwise(node, 1)) else { return Ok(None) };
    let graph = &*node.graph;
    let ([1, 1, rest @ ..], [ones @ .., 2]) = (graph.shape(x.id), graph.shape(tuples.id)) else { return Ok(None) };
    let is_own = graph.ty(tuples.id).size() == 2 && is_zero(graph, tuples.id, 0) && is_position(graph, tuples.id, 1);
    if !is_own || node.flag("batch_dims", false) {
        return Ok(None);
    }
    let shape = [ones, rest].concat();
    Ok(Some(Tensor { id: node.graph.reshape(x.id, &shape)?, batch: Some(within) }))
}

/// `positions >= 0` is how a mask that lets each query see all keys begins.
fn always_true(node: &mut Node) -> Rule {
    let (Some((x, _)), Ok(Value::Known(bound))) = (position_input(node, 0), node.value(1)) else { return Ok(None) };
    if !matches!(bound.items[..], [Fixed(..=0)]) {
        return Ok(None);
    }
    let (truth, shape) = (node.graph.scalar(Element::Bool, 1.0)?, node.graph.shape(x.id).to_vec());
    Ok(Some(x.like(node.graph.reshape(truth, &shape)?)))
}

/// `rows * length`, where the only row is number 0.
fn offset_of_row(node: &mut Node) -> Rule {
    let (Value::Tensor(rows), Value::Known(length)) = (node.value(0)?, node.value(1)?) else { return Ok(None) };
    let is_first = node.rank(rows) > 0 && node.graph.ty(rows.id).size() == 1 && is_zero(node.graph, rows.id, 0);
    Ok((is_first && matches!(length.items[..], [PerRow(_)])).then_some(rows))
}

/// The running sum of flags, with which RoBERTa numbers the tokens that are not padding.
fn running_count(node: &mut Node, items: TensorId) -> Rule {
    let Some((x, axis)) = itemwise(node, 0) else { return Ok(None) };
    if node.graph.axis(x.id, node.single_integer(1)?)? != axis {
        return Ok(None);
    }
    let (is_plain, graph) = (!node.flag("exclusive", false) && !node.flag("reverse", false), &mut *node.graph);
    let flag = match graph[Tracer::default().before_moving(graph, (x.id, 0)).0] {
        Op::Cast(flag) if is_plain && graph.element(flag) == Element::Bool && graph.ty(flag).size() == 1 => flag,
        _ => return Err(along_items()),
    };
    let count = count_so_far(graph, flag, items)?;
    let (count, shape) = (graph.cast(count, graph.element(x.id))?, graph.shape(x.id).to_vec());
    Ok(Some(x.like(graph.reshape(count, &shape)?)))
}

/// How many items up to this one have `flag` set.
///
/// Attention to a set of items, all with one score, is their mean. A position is two digits, which a key spells out
/// one-hot. One head then attends to the lower first digits, and another to the same one with no higher second digit.
fn count_so_far(graph: &mut Graph, flag: TensorId, items: TensorId) -> Result<TensorId> {
    const BASE: usize = MAX_ITEMS.isqrt();
    const _: () = assert!(BASE * BASE == MAX_ITEMS);
    const SHAPE: [usize; 2] = [2, 2 * BASE];
    let (position, digits) = (positions(graph, items)?, counting(graph, BASE, 0, 1)?);
    let [high, low] =
        [Binary::Divide, Binary::Remainder].map(|binary| graph.with_number(binary, position, BASE as f64));
    let (high, low) = (high?, low?);
    let (is_high, is_low) = (graph.binary(Binary::Equal, high, digits)?, graph.binary(Binary::Equal, low, digits)?);
    let excluded = [
        graph.binary(Binary::LessOrEqual, high, digits)?,
        graph.with_number(Binary::Less, digits, 0.0)?,
        graph.unary(Unary::Not, is_high)?,
        graph.binary(Binary::Less, low, digits)?,
    ];
    let [excluded, key] = [excluded, [is_high, is_low, is_high, is_low]].map(|parts| {
        let flags = graph.concat(&parts, 0)?;
        let flags = graph.reshape(flags, &SHAPE)?;
        graph.cast(flags, Element::F32)
    });
    let (query, flag) = (graph.scale(excluded?, -1e3)?, graph.reshape(flag, &[])?);
    let value = graph.cast(flag, Element::F32)?;
    let value = graph.broadcast(value, &SHAPE)?;
    let value = graph.for_each_item(value, items)?;
    let means = graph.attention([query, key?, value], None)?;
    let means = graph.pick(means, 1, 0)?;
    let sizes = [graph.scale(high, BASE as f64)?, graph.with_number(Binary::Add, low, 1.0)?];
    let sizes = graph.concat(&sizes, 0)?;
    let sizes = graph.cast(sizes, Element::F32)?;
    let counts = graph.binary(Binary::Multiply, means, sizes)?;
    let count = graph.reduce(Reduction::Sum, counts, 0, false)?;
    graph.unary(Unary::Round, count)
}
