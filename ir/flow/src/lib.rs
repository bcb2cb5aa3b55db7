//! The middle level of the IR: which state exists, and which pipeline reads or updates it.
//!
//! [`Flow::new`] cuts a plan into pipelines at the operators that need state, fuses everything between them,
//! and splits each pipeline into loops that hand each other tiles of rows.

mod access;
mod aggregate;
mod calls;
mod effects;
mod facts;
mod ir;
mod join;
mod list_item;
mod lower;
mod placement;
mod print;
mod ranges;
mod reuse;
mod schedule;
mod scores;
mod selection;
mod tensors;
mod tile;
mod union;
mod verify;

use std::sync::Arc;

use tenrel_plan::tensor::accelerator::Accelerator;

pub use effects::Effects;
pub use facts::{Analysis, Facts, Form};
pub use ir::*;
pub use ranges::{Exact, Rescale};
pub use reuse::Reuse;
pub use selection::SCORE_DISTINCT;
pub use tenrel_plan::tensor::{can_fail, work};

/// The techniques that can be turned off, to measure what each buys.
#[derive(Clone, Debug)]
pub struct Options {
    /// Off, every operator writes its whole result before the next one starts.
    pub fuse: bool,
    /// Off, every loop and every model takes one row at a time.
    pub vectorize: bool,
    /// Off, no join passes a filter down to the scans of its other side.
    pub sieve: bool,
    /// Off, each operator scores a model anew, and so does each branch.
    pub share: bool,
    /// Off, a model in a branch also runs on the rows that do not take it.
    pub pack: bool,
    /// Off, a model under a limit is given full tiles.
    pub stop_early: bool,
    /// Off, no model remembers its results.
    pub memoize: bool,
    /// It is offered each call of a model.
    pub accelerator: Option<Arc<dyn Accelerator>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            fuse: true,
            vectorize: true,
            sieve: true,
            share: true,
            pack: true,
            stop_early: true,
            memoize: true,
            accelerator: None,
        }
    }
}
