//! The bottom level of the IR: typed SSA with vectors, structured loops and calls.
//!
//! It knows loads, stores, lanes and branches, and nothing of tables or tensors. A value is visible in the rest
//! of the block that defines it; what must outlive a block or an iteration lives in a [`Var`].

mod builder;
mod fold;
mod ir;
mod operations;
mod print;
mod types;
mod verify;

pub use builder::Code;
pub use ir::*;
pub use operations::Operand;
pub use types::{Scalar, Type};
