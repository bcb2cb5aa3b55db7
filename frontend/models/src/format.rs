//! Telling what a file is from its first bytes.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use memchr::memmem;
use tenrel_plan::{Error, ErrorKind, Result};

use crate::boosted::xgboost;
use crate::damaged;

/// Enough to tell every format below from the others.
const HEAD_BYTES: u64 = 4096;

pub const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

const FORMATS: &str = "models are read from ONNX, XGBoost and LightGBM files, and from Hugging Face folders";
pub const SAVE_XGBOOST: &str = "load it in XGBoost, and export it with save_model('model.json')";
const SAVE_LIGHTGBM: &str = "load it in LightGBM, and export its booster with save_model('model.txt')";
const TO_ONNX: &str = "export the model to ONNX, for example with skl2onnx or torch.onnx.export";
const SAVE_ANY: &str = "export the model with save_model() if it is XGBoost's or LightGBM's, and otherwise to ONNX, \
                        for example with skl2onnx or torch.onnx.export";

pub enum Format {
    Onnx,
    XgBoost,
    LightGbm,
    HuggingFace,
}

/// Reads only the start of the file, so that a large one of another kind is refused at once.
pub fn detect(path: &Path) -> Result<Format> {
    if path.starts_with("hf:") || ["config.json", "modules.json"].iter().any(|file| path.join(file).is_file()) {
        return Ok(Format::HuggingFace);
    }
    let metadata = path.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(damaged("it is a folder with no config.json").with_help(FORMATS));
    }
    if !metadata.is_file() {
        return Err(damaged("it is not a regular file"));
    }
    let mut head = vec![];
    File::open(path).and_then(|file| file.take(HEAD_BYTES).read_to_end(&mut head)).map_err(unreadable)?;
    let text = head.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&head).trim_ascii_start();
    match head[..] {
        [] => Err(damaged("the file is empty")),
        _ if is_safetensors(&head) || is_old_xgboost(&head) => Err(refusal(path, &head, text)),
        // The first field of a model is its format version.
        [0x08, ..] => Ok(Format::Onnx),
        _ if xgboost::is_binary(&head) && holds(&head, "learner") => Ok(Format::XgBoost),
        _ if text.starts_with(b"{") && holds(text, "\"learner\"") => Ok(Format::XgBoost),
        _ if text.starts_with(b"tree\n") || text.starts_with(b"tree\r\n") => Ok(Format::LightGbm),
        _ => Err(refusal(path, &head, text)),
    }
}

fn holds(bytes: &[u8], part: &str) -> bool {
    memmem::find(bytes, part.as_bytes()).is_some()
}

fn is_safetensors(head: &[u8]) -> bool {
    matches!(head, [_, _, _, _, 0, 0, 0, 0, b'{', ..])
}

/// It need not have a signature, but names its objective and its booster after 136 bytes of parameters.
fn is_old_xgboost(head: &[u8]) -> bool {
    let boosters = ["\x06\0\0\0\0\0\0\0gbtree", "\x04\0\0\0\0\0\0\0dart", "\x08\0\0\0\0\0\0\0gblinear"];
    let names = head.get(136..head.len().min(200)).unwrap_or_default();
    head.starts_with(b"binf") || !is_pickle(head) && boosters.iter().any(|booster| holds(names, booster))
}

/// Protocols 0 and 1 have no signature, and start with a class, a list or a dictionary.
fn is_pickle(head: &[u8]) -> bool {
    let starts: [&[u8]; 7] = [b"ccopy_reg\n", b"ccopyreg\n", b"(dp0\n", b"(lp0\n", b"(ccopy_reg\n", b"}q\0", b"]q\0"];
    matches!(head, [0x80, 2..=5, ..]) || starts.iter().any(|start| head.starts_with(start))
}

/// By the library that a pickle names first.
fn how_to_export(pickle: &[u8]) -> &'static str {
    let libraries = [("xgboost", SAVE_XGBOOST), ("lightgbm", SAVE_LIGHTGBM), ("sklearn", TO_ONNX), ("torch", TO_ONNX)];
    let named = libraries.iter().filter_map(|(name, help)| Some((memmem::find(pickle, name.as_bytes())?, *help)));
    named.min().map_or(SAVE_ANY, |(_, help)| help)
}

/// Says what a file is, and how to get a model from it. `text` is `head` without what may precede text.
fn refusal(path: &Path, head: &[u8], text: &[u8]) -> Error {
    let foreign = |what: &str| damaged(format!("it is {what}, not a model")).with_help(FORMATS);
    let unread = |what: &str, help: &str| damaged(format!("it is {what}, which is not read")).with_help(help);
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let part = |what: &str| {
        damaged(format!("it is only the {what} of a Hugging Face model"))
            .with_help(format!("name the model's folder: '{}'", folder.display()))
    };
    let is_json = text.starts_with(b"{");
    let is_xgboost_dump = text.starts_with(b"[") && holds(text, "\"nodeid\"") || text.starts_with(b"booster[0]:");
    match head {
        _ if is_safetensors(head) && folder.join("config.json").is_file() => part("weights"),
        _ if is_safetensors(head) => foreign("a safetensors file of weights alone")
            .with_help("a tensor function reads weights with load('file', 'name')"),
        _ if is_pickle(head) => unread("a Python pickle", how_to_export(head)),
        _ if is_old_xgboost(head) => unread(
            "in XGBoost's old binary format",
            "load it in XGBoost 3.0 or older, and export it with save_model('model.json')",
        ),
        _ if is_xgboost_dump => unread(
            "a dump of XGBoost's trees without their objective and base score",
            "export the model with save_model('model.json'), not dump_model()",
        ),
        _ if is_json && (holds(text, "\"tree_info\"") || holds(text, "\"max_feature_idx\"")) => {
            unread("LightGBM's JSON dump", "export the model with save_model('model.txt'), not dump_model()")
        }
        _ if is_json && (holds(text, "\"model_type\"") || path.ends_with("config.json")) => part("configuration"),
        // gzip, zlib, bzip2, xz, lzma, lz4, zstd and joblib's own.
        [0x1f, 0x8b, ..]
        | [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..]
        | [b'B', b'Z', b'h', b'1'..=b'9', ..]
        | [0xfd, b'7', b'z', b'X', b'Z', ..]
        | [0x5d, 0, 0, ..]
        | [0x04, 0x22, 0x4d, 0x18, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [b'Z', b'F', b'0', b'x', ..] => {
            unread("a compressed file", &format!("decompress it; or if it is a pickle, as joblib writes, {SAVE_ANY}"))
        }
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => unread("text in UTF-16 or UTF-32", "save it as UTF-8"),
        _ if head.starts_with(b"PK\x03\x04") => unread("a zip archive, as PyTorch and Keras save", TO_ONNX),
        _ if head.starts_with(b"\x89HDF") => unread("an HDF5 file", TO_ONNX),
        _ if head.starts_with(b"CBM1") => unread("a CatBoost model", "export it with save_model(path, format='onnx')"),
        _ if head.starts_with(b"GGUF") => unread("a GGUF file", FORMATS),
        [_, _, _, _, b'T', b'F', b'L', b'3', ..] => unread("a TensorFlow Lite model", FORMATS),
        [_, _, _, _, b'O', b'R', b'T', b'M', ..] => unread("in ONNX Runtime's own format", FORMATS),
        _ if head.starts_with(b"PAR1") => foreign("a Parquet file"),
        _ if head.starts_with(b"ARROW1") => foreign("an Arrow file"),
        _ if head.starts_with(b"\x93NUMPY") => foreign("a NumPy array"),
        _ if head.starts_with(b"version https://git-lfs") => {
            foreign("a Git LFS pointer").with_help("fetch the file itself with `git lfs pull`")
        }
        _ if str::from_utf8(head).is_ok() && !head.contains(&0) => foreign("a text file"),
        _ => damaged("its format is unknown").with_help(FORMATS),
    }
}

pub fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => damaged("the file does not exist"),
        _ => Error::new(ErrorKind::File, error.to_string()),
    }
}
