//! Generated code against independent oracles, with no SQL in between.

mod groups;
mod joins;
mod machines;
mod math;
mod programs;
#[path = "../../../../ir/plan/tests/plan/samples.rs"]
mod samples;
mod support;
mod tensors;
