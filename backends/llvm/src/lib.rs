//! Compiles plans to native code through LLVM, and runs that code on morsels.
//!
//! [`Engine::prepare`] takes a plan down to `loops`. LLVM is called only when a pipeline is about to run, and only
//! if the cache lacks its code.

#![allow(unsafe_code)]

mod cache;
mod engine;
mod interpret;
mod machine;
mod native;
mod profile;
mod ptx;
mod run;
mod solver;
mod steps;
mod translate;

pub use engine::{Engine, Level, MULTIWAY_JOINS, Options, Query, optimizations};
pub use machine::Machine;
pub use profile::Profile;
pub use ptx::{ptx, step_listing};
pub use run::Execution;
pub use solver::{CompiledSolver, JoinOrders};
pub use steps::CompiledRunner;
