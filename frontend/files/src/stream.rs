//! Text that is read once from start to end, and so may come from a pipe.

use std::io::{Cursor, Read};
use std::path::Path;

use encoding_rs::UTF_8;
use tenrel_plan::Result;

use crate::Compression;
use crate::encoding::{self, Transcoder};
use crate::fault::Outcome;
use crate::input::{report, take};

/// Decompresses `bytes`, drops a byte-order mark, and turns UTF-16 into UTF-8. Any other bytes pass as they are.
pub fn open_text(bytes: impl Read + Send + 'static, path: &Path) -> Result<Box<dyn Read + Send>> {
    decode(bytes).map_err(|fault| report(path, *fault))
}

fn decode(mut bytes: impl Read + Send + 'static) -> Outcome<Box<dyn Read + Send>> {
    let start = take(&mut bytes, 8)?;
    let mut bytes = Compression::of_content(&start).reader(Cursor::new(start).chain(bytes))?;
    let mut start = take(&mut bytes, 4096)?;
    let (encoding, mark_bytes) = encoding::of_content(&start)?.unwrap_or((UTF_8, 0));
    let bytes = Cursor::new(start.split_off(mark_bytes)).chain(bytes);
    Ok(if encoding == UTF_8 { Box::new(bytes) } else { Box::new(Transcoder::new(bytes, encoding)) })
}
