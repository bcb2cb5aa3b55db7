//! Imports model files as tensor graphs, which the compiler treats like any other, and exports graphs as ONNX.

mod boosted;
mod format;
mod hugging_face;
mod onnx;
mod paths;

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use tenrel_plan::tensor::{Function, most_live};
use tenrel_plan::{Control, Error, ErrorKind, Result};

use crate::format::Format;
pub use crate::hugging_face::read_tokenizer;
pub use crate::onnx::export::export;

const MAX_LIVE_ELEMENTS: usize = 1 << 28;

#[derive(Clone, Debug)]
pub struct Model {
    pub function: Function,
    /// The name of the file's format.
    pub format: &'static str,
}

/// Reads the model at `path`, whose format is found from its content, as a function called `name`.
pub fn load(name: &str, path: &Path) -> Result<Model> {
    load_under(&Arc::default(), name, path)
}

/// As [`load`], but cancelling `control` stops a download.
pub fn load_under(control: &Arc<Control>, name: &str, path: &Path) -> Result<Model> {
    let model = format::detect(path).and_then(|format| match format {
        Format::Onnx => Ok(Model { function: onnx::import(name, path)?, format: "onnx" }),
        Format::XgBoost => Ok(Model { function: boosted::xgboost::import(name, path)?, format: "xgboost" }),
        Format::LightGbm => Ok(Model { function: boosted::lightgbm::import(name, path)?, format: "lightgbm" }),
        Format::HuggingFace => {
            Ok(Model { function: hugging_face::import(name, path, control)?, format: "huggingface" })
        }
    });
    control.check()?;
    model.and_then(check_size).map_err(|error| {
        // Types and shapes that do not fit are a fault of the file, not of the statement.
        let kind = if error.kind == ErrorKind::Invalid { ErrorKind::File } else { error.kind };
        within(format_args!("cannot load a model from '{}'", path.display()), Error { kind, ..error })
    })
}

/// A file of a few kilobytes can describe a graph that needs any amount of memory.
fn check_size(model: Model) -> Result<Model> {
    if most_live(&model.function.graph, &model.function.values()) > MAX_LIVE_ELEMENTS {
        let message = format!("the tensors that one row needs at once pass the limit of {MAX_LIVE_ELEMENTS} elements");
        return Err(Error::new(ErrorKind::Limit, message));
    }
    Ok(model)
}

fn damaged(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::File, message)
}

/// Says where in a model an error arose.
fn within(place: impl Display, error: Error) -> Error {
    Error { message: format!("{place}: {}", error.message), ..error }
}
