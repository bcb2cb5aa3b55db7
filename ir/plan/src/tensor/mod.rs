//! Tensors. A graph describes one row, with every shape known; whatever runs it adds the batch axis.
//!
//! There are few primitive operations ([`Op`]), so that an evaluator, a code generator or a table of
//! gradients has few cases. Broadcasting, `einsum`, softmax and the like are built from them.

pub mod accelerator;
mod batch;
mod build;
mod categories;
mod composite;
mod constant;
mod cost;
mod demands;
mod derived;
pub mod forest;
mod function;
mod gradient;
mod graph;
mod guard;
mod hazards;
mod indices;
mod lists;
mod op;
mod param;
mod sequence;
mod step;
mod stored;
mod types;

pub use batch::Batch;
pub use categories::{Categories, Fragment, Unknown};
pub use constant::{Constant, Data};
pub use cost::{can_fail, most_live, work};
pub use demands::Demands;
pub use function::{Evaluator, Function, Intake, Output, Parameter};
pub use graph::{Graph, MAX_CONSTANT_ELEMENTS, MAX_NODES, MAX_RANK, MAX_ROW_ELEMENTS};
pub use lists::{Rows, Sequences, read_lists, read_sequences, write_lists, write_sequences};
pub use op::{Binary, Op, Pooling, Reduction, TensorId, Unary};
pub use param::{Param, Start};
pub use sequence::{Level, MAX_ITEMS};
pub use step::{Course, Mirror, RATES, Recoding, Runner, Step, Stepper, Update};
pub use stored::{ReadTokenizer, StoredFunction};
pub use types::{Element, TensorType};
