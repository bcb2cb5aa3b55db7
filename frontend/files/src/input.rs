//! A file as UTF-8 text, whatever its compression and encoding. Places in a file are bytes of this text.

use std::fs::{File, Metadata};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use encoding_rs::{Encoding, UTF_8};
use tenrel_plan::{Error, ErrorKind};

use crate::encoding::{self, Transcoder};
use crate::fault::{Cause, Fault, Outcome, file_error};
use crate::{Compression, Options};

/// Changes whenever a file does, unless it changes twice within a tick of the file system's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Stamp {
    pub size: u64,
    modified: SystemTime,
    /// The inode and the time of its last change, which tools that restore `modified` cannot set.
    node: (u64, i64, i64),
}

impl Stamp {
    pub fn of(path: &Path) -> Outcome<Self> {
        let metadata = path.metadata()?;
        // Opening a pipe could block for ever, and a second pass would find it empty.
        if !metadata.is_file() {
            return Err(Fault::of_file("it is not a regular file"));
        }
        Ok(Self::new(&metadata)?)
    }

    fn new(metadata: &Metadata) -> io::Result<Self> {
        #[cfg(unix)]
        let node = {
            use std::os::unix::fs::MetadataExt;
            (metadata.ino(), metadata.ctime(), metadata.ctime_nsec())
        };
        #[cfg(not(unix))]
        let node = Default::default();
        Ok(Self { size: metadata.len(), modified: metadata.modified()?, node })
    }

    /// Whether any further change is sure to show.
    pub fn is_settled(&self) -> bool {
        self.modified.elapsed().is_ok_and(|age| age > Duration::from_secs(2))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Input {
    pub path: PathBuf,
    stamp: Stamp,
    compression: Compression,
    pub encoding: &'static Encoding,
    /// Whether nothing has said what the encoding is.
    pub is_assumed: bool,
    mark_bytes: usize,
}

impl Input {
    pub fn open(path: &Path, stamp: Stamp, options: &Options) -> Outcome<Self> {
        let compression = match options.compression {
            Some(compression) => compression,
            None => Compression::of_content(&take(&mut File::open(path)?, 8)?),
        };
        let input = Self { path: path.into(), stamp, compression, encoding: UTF_8, is_assumed: true, mark_bytes: 0 };
        let (encoding, mark_bytes) = match (encoding::of_content(&take(&mut input.bytes()?, 4096)?)?, options.encoding)
        {
            (Some((_, 0)) | None, Some(named)) => (named, 0),
            (Some(shown), _) => shown,
            (None, None) => return Ok(input),
        };
        Ok(Self { encoding, mark_bytes, is_assumed: false, ..input })
    }

    fn file(&self) -> Outcome<File> {
        let file = File::open(&self.path)?;
        if Stamp::new(&file.metadata()?)? == self.stamp { Ok(file) } else { Err(changed()) }
    }

    /// Decompressed, but not decoded.
    pub fn bytes(&self) -> Outcome<Box<dyn Read + Send>> {
        let mut bytes = self.compression.reader(self.file()?)?;
        take(&mut bytes, self.mark_bytes)?;
        Ok(bytes)
    }

    /// Whether reading can start anywhere at no cost.
    pub fn is_seekable(&self) -> bool {
        self.compression == Compression::None && self.encoding == UTF_8
    }

    pub fn text(&self, start: usize) -> Outcome<Box<dyn Read + Send>> {
        if self.is_seekable() {
            let mut file = self.file()?;
            file.seek(SeekFrom::Start((self.mark_bytes + start) as u64))?;
            return Ok(Box::new(file));
        }
        let bytes = self.bytes()?;
        let mut text = if self.encoding == UTF_8 { bytes } else { Box::new(Transcoder::new(bytes, self.encoding)) };
        io::copy(&mut text.by_ref().take(start as u64), &mut io::sink())?;
        Ok(text)
    }

    /// The line and the column of a place, from 1.
    fn locate(&self, at: usize) -> Outcome<(usize, usize)> {
        let (mut line, mut column, mut previous) = (1, 1, 0);
        for byte in BufReader::with_capacity(1 << 16, self.text(0)?.take(at as u64)).bytes() {
            let byte = byte?;
            match byte {
                b'\n' if previous == b'\r' => {}
                b'\n' | b'\r' => (line, column) = (line + 1, 1),
                0x80..0xc0 => {}
                _ => column += 1,
            }
            previous = byte;
        }
        Ok((line, column))
    }

    pub fn report(&self, mut fault: Fault, with_column: bool) -> Error {
        match fault.at.and_then(|at| self.locate(at).ok()) {
            Some((line, column)) if with_column => {
                fault.message = format!("line {line}, column {column}: {}", fault.message);
            }
            Some((line, _)) => fault.message = format!("line {line}: {}", fault.message),
            None => {}
        }
        report(&self.path, fault)
    }
}

pub(crate) fn report(path: &Path, fault: Fault) -> Error {
    let kind = match fault.cause {
        Cause::Cancelled => return Error::new(ErrorKind::Cancelled, fault.message),
        Cause::Limit => ErrorKind::Limit,
        _ => ErrorKind::File,
    };
    Error { kind, help: fault.help, ..file_error("read", path, fault.message) }
}

pub(crate) fn changed() -> Box<Fault> {
    Fault::of_file("it changed while it was being read")
}

/// Fewer than `count` bytes only at the end.
pub(crate) fn take(from: &mut impl Read, count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(count);
    from.take(count as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn as_text(bytes: &[u8]) -> Outcome<&str> {
    str::from_utf8(bytes).map_err(|error| Fault::at(error.valid_up_to(), "invalid text").because(Cause::Encoding))
}
