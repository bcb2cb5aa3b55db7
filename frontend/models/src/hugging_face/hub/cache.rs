//! Downloads, laid out as the hub's Python client lays them out, so that each uses what the other fetched.
//!
//! ```text
//! models--org--name/refs/REVISION           the commit
//!                   blobs/TAG               a file's content
//!                   snapshots/COMMIT/FILE   a link to the blob
//!                   .no_exist/COMMIT/FILE   empty: the commit has no such file
//! ```

use std::fs::{self, File};
use std::io::{self, Write};
#[cfg(unix)]
use std::os::unix::fs::symlink;
#[cfg(windows)]
use std::os::windows::fs::symlink_file as symlink;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;
use tenrel_plan::Result;

use crate::damaged;

pub struct Cache(PathBuf);

pub fn is_commit(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

impl Cache {
    pub fn new(root: PathBuf, name: &str) -> Self {
        Self(root.join(format!("models--{}", name.replace('/', "--"))))
    }

    pub fn file(&self, commit: &str, file: &str) -> PathBuf {
        self.0.join("snapshots").join(commit).join(file)
    }

    /// What the revision last was, if its files are here.
    pub fn commit(&self, revision: &str) -> Option<String> {
        let named = || Some(fs::read_to_string(self.0.join("refs").join(revision)).ok()?.trim().to_owned());
        let commit = if is_commit(revision) { revision.into() } else { named()? };
        (is_commit(&commit) && self.file(&commit, "config.json").is_file()).then_some(commit)
    }

    /// A cache that cannot be written still serves, so this and [`Self::note_lack`] may fail.
    pub fn set_commit(&self, revision: &str, commit: &str) {
        let path = self.0.join("refs").join(revision);
        let _ = draft(&path).and_then(|mut draft| {
            draft.write_all(commit.as_bytes())?;
            publish(draft, &path)
        });
    }

    fn lack(&self, commit: &str, file: &str) -> PathBuf {
        self.0.join(".no_exist").join(commit).join(file)
    }

    pub fn lacks(&self, commit: &str, file: &str) -> bool {
        self.lack(commit, file).is_file()
    }

    pub fn note_lack(&self, commit: &str, file: &str) {
        let path = self.lack(commit, file);
        let _ = make_parent(&path).and_then(|_| File::create(&path));
    }

    /// Calls `download` unless another commit has the same content.
    pub fn add(&self, commit: &str, file: &str, tag: &str, download: impl Fn(&mut File) -> Result<()>) -> Result<()> {
        let unwritable = |error| damaged(format!("cannot write to '{}': {error}", self.0.display()));
        let (blob, path) = (self.0.join("blobs").join(tag), self.file(commit, file));
        if !blob.is_file() {
            let mut draft = draft(&blob).map_err(unwritable)?;
            download(draft.as_file_mut())?;
            publish(draft, &blob).map_err(unwritable)?;
        }
        let up = path.strip_prefix(&self.0).map_or(0, |inside| inside.components().count() - 1);
        let target = Path::new(&"../".repeat(up)).join("blobs").join(tag);
        // The link is made beside its place and renamed, since another process may be making it too.
        let link = |name: &Path| symlink(&target, name).or_else(|_| fs::copy(&blob, name).map(drop));
        let linked = make_parent(&path).and_then(|folder| tempfile::Builder::new().make_in(folder, link));
        linked.and_then(|link| Ok(link.persist(&path)?)).map_err(unwritable)
    }
}

fn make_parent(path: &Path) -> io::Result<&Path> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder).map(|()| folder)
}

/// A file that is deleted unless it is published. It has the usual permissions, since users share caches.
fn draft(path: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().suffix(".incomplete").make_in(make_parent(path)?, |name| File::create_new(name))
}

fn publish(draft: NamedTempFile, path: &Path) -> io::Result<()> {
    draft.as_file().sync_all()?;
    Ok(draft.persist(path).map(drop)?)
}
