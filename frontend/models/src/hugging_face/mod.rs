//! Hugging Face models.

use std::path::Path;

use tenrel_plan::tensor::Function;
use tenrel_plan::{Error, Result};

pub fn import(_name: &str, _path: &Path) -> Result<Function> {
    Err(Error::unsupported("Hugging Face models are not supported"))
}
