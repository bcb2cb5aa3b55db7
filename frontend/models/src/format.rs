//! Telling what a file is from its first bytes.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use tenrel_plan::{Error, ErrorKind, Result};

use crate::damaged;

/// Enough to tell every format below from the others.
const HEAD_BYTES: u64 = 4096;

const EXPORT: &str = "export the model to ONNX, for example with skl2onnx or torch.onnx.export";

pub enum Format {
    Onnx,
    HuggingFace,
}

/// Reads only the start of the file, so that a large one of another kind is refused at once.
pub fn detect(path: &Path) -> Result<Format> {
    if path.starts_with("hf:") || path.join("config.json").is_file() {
        return Ok(Format::HuggingFace);
    }
    let metadata = path.metadata().map_err(unreadable)?;
    if !metadata.is_file() {
        return Err(damaged(if metadata.is_dir() { "it is a folder" } else { "it is not a regular file" }));
    }
    let mut head = vec![];
    File::open(path).and_then(|file| file.take(HEAD_BYTES).read_to_end(&mut head)).map_err(unreadable)?;
    let text = String::from_utf8_lossy(&head);
    let foreign = |what: &str| damaged(format!("it is {what}, not an ONNX model"));
    Err(match head[..] {
        [] => damaged("the file is empty"),
        [_, _, _, _, 0, 0, 0, 0, b'{', ..] => foreign("a safetensors file of weights alone")
            .with_help("a tensor function reads weights with load('file', 'name')"),
        // The first field of a model is its format version.
        [0x08, ..] => return Ok(Format::Onnx),
        [b'{', ..] if text.contains("learner") => not_supported("XGBoost"),
        [b'{', ..] if text.contains("tree_info") || text.contains("max_feature_idx") => not_supported("LightGBM"),
        [b'{', ..] if text.contains("\"model_type\"") => not_supported("Hugging Face"),
        _ if head.starts_with(b"binf") => not_supported("XGBoost"),
        _ if text.lines().next() == Some("tree") => not_supported("LightGBM"),
        _ if head.starts_with(b"PAR1") => foreign("a Parquet file"),
        _ if head.starts_with(b"ARROW1") => foreign("an Arrow file"),
        _ if head.starts_with(b"\x93NUMPY") => foreign("a NumPy array"),
        _ if head.starts_with(b"GGUF") => foreign("a GGUF file"),
        _ if head.starts_with(b"\x89HDF") => foreign("an HDF5 file").with_help(EXPORT),
        _ if head.starts_with(b"PK\x03\x04") => foreign("a zip archive, as PyTorch and Keras save").with_help(EXPORT),
        _ if head.starts_with(b"version https://git-lfs") => {
            foreign("a Git LFS pointer").with_help("fetch the file itself with `git lfs pull`")
        }
        [0x80, 2..=5, ..] => foreign("a Python pickle").with_help(EXPORT),
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            foreign("a compressed file").with_help("decompress it first")
        }
        [_, _, _, _, b'T', b'F', b'L', b'3', ..] => foreign("a TensorFlow Lite model"),
        [_, _, _, _, b'O', b'R', b'T', b'M', ..] => foreign("in ONNX Runtime's own format"),
        _ if str::from_utf8(&head).is_ok() && !head.contains(&0) => foreign("a text file"),
        _ => damaged("it is not an ONNX model"),
    })
}

pub fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => damaged("the file does not exist"),
        _ => Error::new(ErrorKind::File, error.to_string()),
    }
}

fn not_supported(library: &str) -> Error {
    Error::unsupported(format!("{library} models are not supported")).with_help("models are read from ONNX files")
}
