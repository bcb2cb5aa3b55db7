//! The files of a model, on this machine or on the hub.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tenrel_plan::{Control, Error, ErrorKind, Result};

use super::hub::{Repository, SCHEME};
use crate::format::unreadable;
use crate::{damaged, paths, within};

/// The most bytes in a file of settings or a vocabulary.
const MAX_TEXT_BYTES: u64 = 1 << 27;

#[derive(Clone)]
enum Source {
    Disk(PathBuf),
    Hub(Arc<Repository>),
}

#[derive(Clone)]
pub struct Folder {
    source: Source,
    /// The way from the root, which is empty or ends in a slash.
    prefix: String,
}

impl Folder {
    pub fn open(path: &Path, control: &Arc<Control>) -> Result<Self> {
        let source = match path.to_str().and_then(|path| path.strip_prefix(SCHEME)) {
            Some(address) => Source::Hub(Arc::new(Repository::open(address, control)?)),
            None => Source::Disk(path.into()),
        };
        Ok(Self { source, prefix: String::new() })
    }

    /// Records that every file which the model needs has been read.
    pub fn finish(&self) {
        if let Source::Hub(repository) = &self.source {
            repository.remember();
        }
    }

    /// The name of a file as errors give it.
    pub fn place(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Checks a name that one of the model's own files gives.
    pub fn confine(&self, name: &str) -> Result<()> {
        let leaves = || matches!(&self.source, Source::Disk(root) if paths::links_out(root, &self.place(name)));
        if paths::descends(name) && !leaves() {
            return Ok(());
        }
        Err(damaged(format!("'{}' is outside the model's folder", name.escape_debug())))
    }

    pub fn child(&self, name: &str) -> Result<Self> {
        self.confine(name)?;
        let parts = name.split('/').filter(|part| !["", "."].contains(part));
        Ok(Self { prefix: parts.fold(self.prefix.clone(), |way, part| way + part + "/"), ..self.clone() })
    }

    pub fn has(&self, name: &str) -> Result<bool> {
        match &self.source {
            Source::Disk(root) => Ok(root.join(self.place(name)).symlink_metadata().is_ok()),
            Source::Hub(repository) => repository.has(&self.place(name)),
        }
    }

    /// Where the file is on this machine, if the model has it.
    pub fn find(&self, name: &str) -> Result<Option<PathBuf>> {
        let path = match &self.source {
            Source::Disk(root) if self.has(name)? => root.join(self.place(name)),
            Source::Disk(_) => return Ok(None),
            Source::Hub(repository) => return repository.fetch(&self.place(name)),
        };
        match path.metadata().map_err(unreadable) {
            Ok(metadata) if metadata.is_file() => Ok(Some(path)),
            Ok(_) => Err(within(self.place(name), damaged("it is not a regular file"))),
            Err(error) => Err(within(self.place(name), error)),
        }
    }

    pub fn text(&self, name: &str) -> Result<Option<String>> {
        self.find(name)?.map(|path| read_text(&path).map_err(|error| within(self.place(name), error))).transpose()
    }

    pub fn missing(&self, name: &str) -> Error {
        match &self.source {
            Source::Hub(repository) if repository.is_offline() => {
                damaged(format!("the hub is out of reach, and the cache has no {}", self.place(name)))
            }
            _ => damaged(format!("it has no {}", self.place(name))),
        }
    }
}

fn read_text(path: &Path) -> Result<String> {
    let mut file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.len() > MAX_TEXT_BYTES {
        return Err(Error::new(ErrorKind::Limit, format!("the file passes the limit of {} MiB", MAX_TEXT_BYTES >> 20)));
    }
    let mut bytes = vec![];
    file.read_to_end(&mut bytes).map_err(unreadable)?;
    refuse_pointer(&bytes)?;
    if bytes.starts_with("\u{feff}".as_bytes()) {
        bytes.drain(..3);
    }
    match String::from_utf8(bytes) {
        Ok(text) if !text.starts_with('\0') => Ok(text),
        _ => Err(damaged("it is not UTF-8 text")),
    }
}

/// A clone that was made without Git LFS has these in place of its large files.
pub fn refuse_pointer(head: &[u8]) -> Result<()> {
    if head.starts_with(b"version https://git-lfs") {
        return Err(damaged("it is a Git LFS pointer").with_help("fetch the file itself with `git lfs pull`"));
    }
    Ok(())
}
