//! Lowers a pipeline of `flow` to a module of `loops`, and to the layout of the frame that the module works in.
//!
//! Each stage becomes a function `(frame, rows) -> status` that calls the next whenever its tile is full.

mod datum;
mod emitter;
mod expr;
mod groups;
mod index;
mod input;
mod join;
mod offload;
mod row;
mod selection;
mod stage;
mod tensor;
mod tile;

use tenrel_flow::{Flow, Pipeline, State};
use tenrel_kernels::{Layout, StepHeader};
use tenrel_loops::Module;
use tenrel_plan::tensor::{Graph, Step};
use tenrel_plan::{Index, Result};

use crate::emitter::Context;
pub use crate::tensor::device;

/// The function that takes a morsel of a leg.
pub fn entry_name(leg: usize) -> String {
    format!("run{leg}")
}

/// The function that merges groups, if the pipeline fills any.
pub const MERGE: &str = "merge";

/// The function that waits for the tiles that are at an accelerator, if the pipeline sends any.
pub const RESUME: &str = "resume";

/// What the shape of the code depends on. Any shape runs on any machine, more or less well.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Vectors {
    /// 128, 256 or 512.
    pub bits: usize,
    pub registers: usize,
}

pub fn generate(flow: &Flow, pipeline: &Pipeline, vectors: Vectors) -> Result<(Module, Layout)> {
    let context = Context::of_pipeline(flow, pipeline, vectors);
    stage::generate(&context);
    offload::generate_resume(&context);
    if let Some(state) = pipeline.sink().filter(|&state| matches!(flow.states[state], State::Groups(_))) {
        groups::generate_merge(&context, state);
    }
    context.finish()
}

/// The code that a pipeline's kernel enters rows in `index` with.
pub fn generate_enter(index: &Index, vectors: Vectors) -> Result<Module> {
    let no_tensors = Graph::default();
    let context = Context::of_tensors(&no_tensors, vectors, false, 0);
    index::generate_enter(&context, index);
    Ok(context.finish()?.0)
}

/// Entry 0 computes the sums, and entry 1 is the update, if there is one.
pub fn generate_step(step: &Step, vectors: Vectors, vectorize: bool) -> Result<(Module, Layout)> {
    let context = Context::of_tensors(&step.graph, vectors, vectorize, size_of::<StepHeader>());
    tensor::step::generate(&context, step);
    context.finish()
}
