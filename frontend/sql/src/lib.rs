//! The SQL front end: text to [`Command`]s, and their logical plans to the compiler's plans.
//!
//! ```text
//! script ─► bind ─► semantics::analyze ─► unnest ─► optimize ─┬─► lower       generated code
//!                                                             └─► interpret   DataFusion's operators
//! ```
//!
//! Both engines start from one optimized plan, whose meaning is fixed before any rule of the optimizer sees it.

mod bind;
mod command;
mod errors;
mod estimate;
mod examples;
mod external;
mod files;
mod frontend;
mod limits;
mod lower;
mod model;
mod optimize;
mod parameters;
mod plans;
mod programs;
mod script;
mod semantics;
mod shared;
mod similarity;
mod types;
mod unnest;

pub use command::{
    Callee, Catalog, Change, Command, Evaluation, Existing, Layout, Name, Object, Query, Relation, Report, Summarize,
    Training,
};
pub use errors::translate;
pub use estimate::{cautious_rows, estimated_rows, estimated_work};
pub use examples::Examples;
pub use external::External;
pub use files::{Destination, FileTable, cannot_write, replace_file};
pub use frontend::Frontend;
pub use lower::{CyclicJoin, Lowered, Rules, Scanned, is_join_tree, lower, lower_recursion, reads_work_table};
pub use model::work_per_row;
pub use programs::ProgramOutput;
pub use script::{Script, Statement};
pub use semantics::interpret;
pub use shared::resolve;
pub use types::{sql_type, stored_type};
