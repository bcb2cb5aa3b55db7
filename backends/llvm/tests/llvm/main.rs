//! Generated code against independent oracles, with no SQL in between.

mod device;
mod fixpoints;
mod forests;
mod groups;
mod joins;
mod machines;
mod math;
mod programs;
mod rewrites;
#[path = "../../../../ir/plan/tests/plan/samples.rs"]
mod samples;
mod sequences;
mod steps;
mod support;
mod tensors;
