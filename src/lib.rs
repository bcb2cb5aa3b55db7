#![doc = include_str!("../docs/rust.md")]

mod attach;
mod catalog;
mod changes;
mod database;
pub mod datalog;
mod definitions;
mod entry;
mod error;
mod explain;
mod fixpoints;
mod listings;
mod memory;
mod monitor;
mod placement;
mod programs;
mod rows;
mod session;
mod settings;
mod shell;
mod statement;
mod training;
mod transaction;

pub use arrow;
pub use error::{Error, Result};
pub use monitor::Monitor;
pub use rows::Rows;
pub use session::Session;
/// For the `tenrel` command, here and in the Python package. It is no part of the API.
#[doc(hidden)]
pub use shell::run_command;
pub use tenrel_plan::{ErrorKind, Training};
