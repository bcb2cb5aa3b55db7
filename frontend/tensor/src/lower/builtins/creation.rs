//! Functions that make a tensor. All but `load` give numbers that take the float type of their context.

use tenrel_plan::tensor::{Binary, Data, Element, TensorId, TensorType};
use tenrel_plan::{Error, Result};

use super::{Arguments, Builtin, Least};
use crate::weights;

pub const EMPTY_RANGE: &str = "the range is empty";

pub const ALL: &[Builtin] = &[
    ("zeros", "*shape", |call| filled(call, 0.0)),
    ("ones", "*shape", |call| filled(call, 1.0)),
    ("zeros_like", "x", |call| filled_like(call, 0.0)),
    ("ones_like", "x", |call| filled_like(call, 1.0)),
    ("full", "shape x", full),
    ("arange", "start stop? step?", arange),
    ("range", "start stop? step?", arange),
    ("eye", "n", eye),
    ("one_hot", "x n", one_hot),
    ("load", "file name", load),
];

fn filled(call: &mut Arguments, number: f64) -> Result<TensorId> {
    let ty = TensorType::new(Element::F64, call.lengths("shape")?);
    call.graph().filled(&ty, number)
}

fn filled_like(call: &mut Arguments, number: f64) -> Result<TensorId> {
    let (x, graph) = (call.x(Least::Boolean)?, call.graph());
    graph.filled(&graph.ty(x).clone(), number)
}

fn full(call: &mut Arguments) -> Result<TensorId> {
    let (shape, x) = (call.lengths("shape")?, call.x(Least::Boolean)?);
    call.graph().broadcast(x, &shape)
}

fn arange(call: &mut Arguments) -> Result<TensorId> {
    // A single bound is the end.
    let [start, stop] = if call.has("stop") { ["start", "stop"] } else { ["stop", "start"] };
    let empty = || Error::invalid(EMPTY_RANGE);
    if let (Ok(start), Ok(stop), Ok(step)) = (call.integer(start, 0), call.integer(stop, 0), call.integer("step", 1)) {
        let [start, stop, step] = [start, stop, step].map(i128::from);
        let count =
            (stop - start + step - step.signum()).checked_div(step).filter(|&count| count > 0).ok_or_else(empty)?;
        return call
            .lowering
            .generate(count as usize, || Data::I64((0..count).map(|i| (start + i * step) as i64).collect()));
    }
    let (start, stop, step) = (call.number(start, 0.0)?, call.number(stop, 0.0)?, call.number("step", 1.0)?);
    let count =
        Some(((stop - start) / step).ceil() as usize).filter(|&count| count > 0 && step != 0.0).ok_or_else(empty)?;
    call.lowering.generate(count, || Data::F64((0..count).map(|i| start + i as f64 * step).collect()))
}

fn eye(call: &mut Arguments) -> Result<TensorId> {
    let length = call.length("n")?;
    let positions = call.lowering.positions_below(length)?;
    indicators(call, positions, length)
}

fn one_hot(call: &mut Arguments) -> Result<TensorId> {
    let (x, length) = (call.value("x")?.id, call.length("n")?);
    if call.graph().element(x) == Element::I64 { indicators(call, x, length) } else { call.must_be("x", "integers") }
}

/// For each of `indices`, a vector that is 1 at that position and 0 elsewhere.
fn indicators(call: &mut Arguments, indices: TensorId, length: usize) -> Result<TensorId> {
    let (positions, graph) = (call.lowering.positions_below(length)?, call.graph());
    let indices = graph.unsqueeze(indices, graph.ty(indices).rank())?;
    let hits = graph.binary(Binary::Equal, indices, positions)?;
    let (one, zero) = (graph.scalar(Element::F64, 1.0)?, graph.scalar(Element::F64, 0.0)?);
    graph.select(hits, one, zero)
}

fn load(call: &mut Arguments) -> Result<TensorId> {
    let (file, name) = (call.text("file")?, call.text("name")?);
    let file = call.blame("file", weights::File::open(&file))?;
    let tensor = file.read(&name, &mut call.lowering.loaded);
    let (data, shape) = call.blame("name", tensor)?;
    call.is_loose = false;
    call.graph().constant(data, &shape)
}
