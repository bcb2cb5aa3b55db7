#![doc = include_str!("../docs/rust.md")]

mod catalog;
mod changes;
mod error;
mod explain;
mod listings;
mod memory;
mod monitor;
mod placement;
mod rows;
mod session;
mod settings;
mod statement;
mod training;

pub use arrow;
pub use error::{Error, Result};
pub use monitor::Monitor;
pub use rows::Rows;
pub use session::Session;
pub use tenrel_plan::{ErrorKind, Training};
