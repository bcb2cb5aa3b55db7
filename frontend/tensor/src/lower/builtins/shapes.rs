//! Functions that move elements about.

use itertools::Itertools;
use tenrel_plan::tensor::{Element, TensorId};
use tenrel_plan::{Error, Result};

use super::{Arguments, Builtin, Least, map};

pub const ALL: &[Builtin] = &[
    ("len", "x", length),
    ("reshape", "x *shape", reshape),
    ("flatten", "x", |call| map(call, Least::Boolean, |graph, x| graph.reshape(x, &[graph.ty(x).size()]))),
    ("transpose", "x *axes?", transpose),
    ("squeeze", "x axis?", squeeze),
    ("expand_dims", "x axis", expand_dims),
    ("broadcast_to", "x *shape", broadcast_to),
    ("flip", "x axis?", flip),
    ("tile", "x *reps", tile),
    ("take", "x indices axis?", take),
    ("concat", "*tensors axis?", concat),
    ("concatenate", "*tensors axis?", concat),
    ("stack", "*tensors axis?", stack),
];

fn length(call: &mut Arguments) -> Result<TensorId> {
    let (x, graph) = (call.value("x")?.id, call.graph());
    graph.scalar(Element::I64, graph.shape(x)[graph.axis(x, 0)?] as f64)
}

fn reshape(call: &mut Arguments) -> Result<TensorId> {
    let (x, lengths) = (call.x(Least::Boolean)?, call.integers("shape")?);
    if lengths.iter().filter(|&&length| length <= 0).at_most_one().map_or(true, |open| open.is_some_and(|&n| n != -1)) {
        return call.must_be("shape", "positive lengths, with at most one -1");
    }
    let ty = call.graph().ty(x).clone();
    let given = lengths.iter().fold(1usize, |size, length| size.saturating_mul(length.unsigned_abs() as usize));
    if lengths.contains(&-1) && !ty.size().is_multiple_of(given) {
        return Err(Error::invalid(format!("cannot reshape {ty} to {}{lengths:?}", ty.element)));
    }
    call.graph().reshape(x, &lengths.iter().map(|&n| usize::try_from(n).unwrap_or(ty.size() / given)).collect_vec())
}

fn transpose(call: &mut Arguments) -> Result<TensorId> {
    let x = call.x(Least::Boolean)?;
    if !call.has("axes") {
        return call.lowering.reverse_axes(x);
    }
    let order = call.axes("axes", x)?;
    call.graph().transpose(x, &order)
}

fn squeeze(call: &mut Arguments) -> Result<TensorId> {
    let x = call.x(Least::Boolean)?;
    let (mut axes, is_given, graph) = (call.axes("axis", x)?, call.has("axis"), call.graph());
    axes.retain(|&axis| is_given || graph.shape(x)[axis] == 1);
    graph.squeeze(x, &axes)
}

fn expand_dims(call: &mut Arguments) -> Result<TensorId> {
    let x = call.x(Least::Boolean)?;
    let axis = new_axis(call, x)?;
    call.graph().unsqueeze(x, axis)
}

fn new_axis(call: &mut Arguments, x: TensorId) -> Result<usize> {
    let axis = call.integer("axis", 0)?;
    call.blame("axis", call.lowering.graph.new_axis(x, axis))
}

fn broadcast_to(call: &mut Arguments) -> Result<TensorId> {
    let shape = call.lengths("shape")?;
    map(call, Least::Boolean, |graph, x| graph.broadcast(x, &shape))
}

fn flip(call: &mut Arguments) -> Result<TensorId> {
    let x = call.x(Least::Boolean)?;
    call.axes("axis", x)?.into_iter().try_fold(x, |x, axis| call.graph().slice_range(x, axis, None, None, -1))
}

fn tile(call: &mut Arguments) -> Result<TensorId> {
    let (x, repeats, graph) = (call.x(Least::Boolean)?, call.lengths("reps")?, call.graph());
    let rank = graph.ty(x).rank().max(repeats.len());
    let padded = |lengths: &[usize]| [&vec![1; rank - lengths.len()], lengths].concat();
    let x = graph.reshape(x, &padded(graph.shape(x)))?;
    graph.tile(x, &padded(&repeats))
}

fn take(call: &mut Arguments) -> Result<TensorId> {
    let (mut x, indices) = (call.x(Least::Boolean)?, call.value("indices")?.id);
    if call.graph().element(indices) != Element::I64 {
        return call.must_be("indices", "integers");
    }
    if !call.has("axis") {
        let size = call.graph().ty(x).size();
        x = call.graph().reshape(x, &[size])?;
    }
    let axis = call.axis("axis", x, 0)?;
    call.graph().gather_axis(x, indices, axis)
}

/// The tensors to join, of which there is at least one. A single tensor is the list of its rows.
fn parts(call: &mut Arguments) -> Result<Vec<TensorId>> {
    let values = call.list("tensors")?;
    let (is_list, ids) = (call.is_list("tensors"), call.promote(&values, Least::Boolean)?);
    match ids[..] {
        [_, ..] if is_list => Ok(ids),
        [x] if let Some(&rows) = call.graph().shape(x).first() => {
            (0..rows).map(|row| call.graph().pick(x, 0, row)).collect()
        }
        _ => call.must_be("tensors", "a list of tensors"),
    }
}

fn concat(call: &mut Arguments) -> Result<TensorId> {
    let parts = parts(call)?;
    if parts.iter().any(|&part| call.graph().shape(part).is_empty()) {
        return Err(Error::invalid("a single number has no axis to concatenate along").with_help("write it as `[x]`"));
    }
    let (axis, graph) = (call.axis("axis", parts[0], 0)?, call.graph());
    let across = |id| graph.shape(id).iter().enumerate().map(|(i, &n)| (i != axis).then_some(n)).collect_vec();
    if let Some(&other) = parts.iter().find(|&&part| across(part) != across(parts[0])) {
        let (first, other) = (graph.ty(parts[0]), graph.ty(other));
        return Err(Error::invalid(format!("cannot concatenate {first} with {other} along axis {axis}")));
    }
    graph.concat(&parts, axis)
}

fn stack(call: &mut Arguments) -> Result<TensorId> {
    let parts = parts(call)?;
    let axis = new_axis(call, parts[0])?;
    call.graph().stack(&parts, axis)
}
