//! Files as tables: finding them, telling their formats, reading and writing them.

mod columnar;
mod find;
mod footers;
mod format;
mod prune;
mod replace;
mod table;
mod text;
mod write;

use std::path::Path;

pub(crate) use format::{Format, Options};
pub use replace::{cannot_write, replace_file};
pub use table::FileTable;
use tenrel_plan::Error;
pub use write::Destination;

fn file_error(doing: &str, path: &Path, cause: impl ToString) -> Error {
    tenrel_files::file_error(doing, path, crate::errors::tidy(&cause.to_string()))
}
