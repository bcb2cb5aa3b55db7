//! Files as tables: finding them, telling their formats, reading and writing them.

mod find;
mod format;
mod table;
mod write;

use std::path::Path;

pub(crate) use format::{Format, Options};
pub use table::FileTable;
use tenrel_plan::{Error, ErrorKind};
pub use write::Destination;

fn file_error(doing: &str, path: &Path, cause: impl ToString) -> Error {
    let cause = crate::errors::tidy(&cause.to_string());
    let cause = cause.split(" (os error").next().unwrap_or(&cause);
    Error::new(ErrorKind::File, format!("cannot {doing} '{}': {cause}", path.display()))
}
