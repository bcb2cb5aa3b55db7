//! The files of a model.

use std::fs::File;
use std::io::Read;
use std::path::{Component, Path, PathBuf};

use tenrel_plan::{Error, ErrorKind, Result};

use crate::format::unreadable;
use crate::{damaged, within};

/// The most bytes in a file of settings or a vocabulary.
const MAX_TEXT_BYTES: u64 = 1 << 27;

#[derive(Clone)]
pub struct Folder {
    root: PathBuf,
    /// The way from the root, which is empty or ends in a slash.
    prefix: String,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { root: path.into(), prefix: String::new() })
    }

    /// The name of a file as errors give it.
    pub fn place(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Checks a name that one of the model's own files gives.
    pub fn confine(&self, name: &str) -> Result<()> {
        let descends =
            Path::new(name).components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
        if descends && !name.contains(['\\', '\0']) && !links_out(&self.root, &self.place(name)) {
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
        Ok(self.root.join(self.place(name)).symlink_metadata().is_ok())
    }

    /// Where the file is on this machine, if the model has it.
    pub fn find(&self, name: &str) -> Result<Option<PathBuf>> {
        if !self.has(name)? {
            return Ok(None);
        }
        let path = self.root.join(self.place(name));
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
        damaged(format!("it has no {}", self.place(name)))
    }
}

fn links_out(root: &Path, name: &str) -> bool {
    let (Ok(root), Ok(target)) = (root.canonicalize(), root.join(name).canonicalize()) else { return false };
    // In the hub's cache, the files of `models--org--name/snapshots/commit` are links to blobs.
    let snapshots = root.ancestors().find(|folder| folder.ends_with("snapshots"));
    !target.starts_with(&root) && snapshots.is_none_or(|folder| !target.starts_with(folder.with_file_name("blobs")))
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
