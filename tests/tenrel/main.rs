//! Tests of the library and the shell.

mod api;
mod arithmetic;
mod attached;
mod boosted;
mod cyclic_joins;
mod datalog;
mod docs;
mod durable;
mod errors;
mod files;
mod files_formats;
#[cfg(target_os = "linux")]
mod gpu;
mod joins;
mod large_fixpoints;
mod memory;
mod model_placement;
mod model_rewrites;
mod onnx_ml;
mod onnx_networks;
mod parameters;
mod programs;
mod properties;
mod queries;
mod recursion;
mod scoring;
mod shell;
mod subqueries;
mod support;
mod tables;
mod text_models;
mod training;
mod transactions;
