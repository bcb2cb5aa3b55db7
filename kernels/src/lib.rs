//! What generated code calls, and the memory that it works in.
//!
//! A pipeline is compiled to `fn(frame, rows) -> status`. The frame is one block of memory for each worker,
//! described by a [`Layout`]: it starts with a [`Header`], and holds the addresses of the input and of
//! constants, the tiles, and the scratch space of tensor programs.

#![allow(unsafe_code)]

mod groups;
mod index;
mod input;
mod kernel;
mod layout;
mod memo;
mod merge;
pub mod numeric;
mod pages;
mod sort;
mod step;
mod table;
mod team;
pub mod text;
mod tile;
pub mod worker;

pub use groups::{GroupRows, POINTER_BITS, TAG_SHIFT};
pub use index::{BUCKET_SLOTS, Index, SHARD_BITS, SHORTEST_RUN, ShardView};
pub use kernel::Kernel;
pub use layout::*;
pub use merge::{Merged, Merger};
pub use sort::{SortColumn, sort, top};
pub use step::{StepCode, StepHeader, StepMachine, state_stride, sums_stride};
pub use table::{JoinTable, SEEK, TAG_SHIFTS, UNMATCHABLE};
pub use team::Team;
pub use worker::{Entry, Morsel, Routine, Worker};
