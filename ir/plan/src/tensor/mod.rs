//! Tensors. A graph describes one row, with every shape known; whatever runs it adds the batch axis.
//!
//! There are few primitive operations ([`Op`]), so that an evaluator, a code generator or a table of
//! gradients has few cases. Broadcasting, `einsum`, softmax and the like are built from them.

mod build;
mod composite;
mod constant;
mod function;
mod graph;
mod lists;
mod op;
mod types;

pub use constant::{Constant, Data};
pub use function::{Evaluator, Function, Output, Parameter};
pub use graph::{Graph, MAX_CONSTANT_ELEMENTS, MAX_NODES, MAX_RANK, MAX_ROW_ELEMENTS};
pub use lists::{Rows, read_lists, write_lists};
pub use op::{Binary, Op, Reduction, TensorId, Unary};
pub use types::{Element, TensorType};
