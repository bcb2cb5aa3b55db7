//! A database's folder: named objects, each a set of records, which change together or not at all.
//!
//! ```text
//! catalog     a log of commits, with the small records in it
//! records/    a file for each large record, written once
//! lock        held by the process that has the folder open
//! ```
//!
//! `docs/storage.md` specifies the format.

mod cache;
mod log;
mod record;

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use tenrel_plan::{Error, ErrorKind, Result, cbor};

use self::cache::Cache;
use self::log::Log;
pub use self::record::Record;
use self::record::StoredRecord;

const LOCK: &str = "lock";
const RECORDS: &str = "records";
/// The log is written anew once it is twice as long as what is still true in it, and this much.
const LOG_SLACK_BYTES: u64 = 256 << 10;

/// The records of one object, by their names.
pub type Records = BTreeMap<String, Record>;

/// Tells an open database from all others, even from one that has since been made in its place.
pub type Identity = (u64, u64);

/// Where records are written and read. It may outlive its [`Store`].
pub struct Folder {
    path: PathBuf,
    cache: Cache,
    /// A child that `fork` makes has all the handles, and must not use them to write.
    process: u32,
    identity: Option<Identity>,
    has_new_files: AtomicBool,
}

#[derive(Serialize, Deserialize)]
enum Change<R> {
    Put { object: String, name: String, record: R },
    Remove { object: String, name: String },
    RemoveAll { object: String },
}

/// Changes that are committed together, in order.
#[derive(Default)]
pub struct Commit(Vec<Change<Record>>);

/// The one owner of a folder.
pub struct Store {
    folder: Arc<Folder>,
    log: Log,
    objects: BTreeMap<String, Records>,
    /// About what the records would take in a new log.
    live_bytes: u64,
    lock: File,
}

fn failed(verb: &str, path: &Path, error: &io::Error) -> Error {
    let reason = error.to_string();
    let reason = match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "the disk is full",
        _ => reason.split(" (os error").next().unwrap_or_default(),
    };
    Error::new(ErrorKind::File, format!("cannot {verb} '{}': {reason}", path.display()))
}

fn damaged(path: &Path, how: &str) -> Error {
    Error::new(ErrorKind::File, format!("'{}' is damaged: {how}", path.display()))
        .with_help("restore the database's folder from a copy")
}

fn sync_folder(path: &Path) -> Result<()> {
    File::open(path).and_then(|folder| folder.sync_all()).map_err(|error| failed("write", path, &error))
}

impl Folder {
    /// Makes the folder if there is none, and returns the path that all its other paths lead to.
    pub fn locate(path: &Path) -> Result<PathBuf> {
        if path.is_file() {
            return Err(Error::new(
                ErrorKind::File,
                format!("'{}' is a file, but a database is a folder", path.display()),
            ));
        }
        fs::create_dir_all(path).and_then(|()| path.canonicalize()).map_err(|error| failed("open", path, &error))
    }

    /// `None` if no database has been opened there.
    pub fn identity(path: &Path) -> Option<Identity> {
        fs::metadata(path.join(LOCK)).ok().map(|lock| (lock.dev(), lock.ino()))
    }

    /// How much memory the columns that have been read may keep.
    pub fn limit_cache(&self, bytes: usize) {
        self.cache.limit(bytes);
    }

    pub fn cached_bytes(&self) -> usize {
        self.cache.bytes()
    }

    fn is_ours(&self) -> bool {
        self.process == std::process::id()
    }

    fn check_is_ours(&self) -> Result<()> {
        if Self::identity(&self.path) != self.identity {
            let message = format!("the database '{}' has been moved or deleted while it was open", self.path.display());
            return Err(Error::new(ErrorKind::File, message));
        }
        if self.is_ours() { Ok(()) } else { Err(in_use(&self.path)) }
    }
}

fn in_use(path: &Path) -> Error {
    Error::new(ErrorKind::Transaction, format!("the database '{}' is in use by another process", path.display()))
        .with_help("only one process at a time can have it open")
}

impl Commit {
    pub fn put(&mut self, object: &str, name: impl Into<String>, record: Record) {
        self.0.push(Change::Put { object: object.into(), name: name.into(), record });
    }

    pub fn remove(&mut self, object: &str, name: impl Into<String>) {
        self.0.push(Change::Remove { object: object.into(), name: name.into() });
    }

    pub fn remove_all(&mut self, object: &str) {
        self.0.push(Change::RemoveAll { object: object.into() });
    }
}

impl Store {
    /// `path` is what [`Folder::locate`] gave. Nothing there is changed unless its whole catalog can be read.
    pub fn open(path: &Path) -> Result<Self> {
        let lock_path = path.join(LOCK);
        let lock = File::options().create(true).append(true).open(&lock_path);
        let lock = lock.map_err(|error| failed("open", &lock_path, &error))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => in_use(path),
            TryLockError::Error(error) => failed("lock", &lock_path, &error),
        })?;
        let (cache, process, identity) = (Cache::default(), std::process::id(), Folder::identity(path));
        let folder = Arc::new(Folder { path: path.into(), cache, process, identity, has_new_files: false.into() });
        // The folder of records is made last, so it shows that there has been a catalog.
        let (log, frames) = Log::open(path, !path.join(RECORDS).exists())?;
        let changes = frames.iter().map(|frame| cbor::decode::<Vec<Change<StoredRecord>>>(frame));
        let changes = changes.collect::<Result<Vec<_>>>().map_err(|error| damaged(&log.path, &error.message))?;

        let mut store = Self { folder, log, objects: BTreeMap::new(), live_bytes: 0, lock };
        for change in changes.into_iter().flatten() {
            drop(store.apply(match change {
                Change::Put { object, name, record } => {
                    Change::Put { object, name, record: Record::committed(&store.folder, record) }
                }
                Change::Remove { object, name } => Change::Remove { object, name },
                Change::RemoveAll { object } => Change::RemoveAll { object },
            }));
        }
        store.sweep().map(|()| store)
    }

    /// Deletes the files that a process wrote and never committed, or did not live to delete.
    fn sweep(&self) -> Result<()> {
        let records = self.folder.path.join(RECORDS);
        if !records.exists() {
            fs::create_dir(&records).map_err(|error| failed("make", &records, &error))?;
            // The folder itself may be new too. Its parent need not be readable.
            _ = self.folder.path.parent().map(sync_folder);
            sync_folder(&self.folder.path)?;
        }
        let needed: HashSet<_> = self.objects.values().flat_map(Records::values).filter_map(Record::file).collect();
        for entry in fs::read_dir(&records).map_err(|error| failed("read", &records, &error))?.flatten() {
            if record::file_number(&entry.file_name()).is_some_and(|number| !needed.contains(&number)) {
                _ = fs::remove_file(entry.path());
            }
        }
        Ok(())
    }

    pub fn folder(&self) -> &Arc<Folder> {
        &self.folder
    }

    pub fn objects(&self) -> &BTreeMap<String, Records> {
        &self.objects
    }

    /// Returns the records that it has replaced or removed.
    fn apply(&mut self, change: Change<Record>) -> Vec<Record> {
        let gone: Vec<_> = match change {
            Change::Put { object, name, record } => {
                self.live_bytes += record.logged_bytes();
                self.objects.entry(object).or_default().insert(name, record).into_iter().collect()
            }
            Change::Remove { object, name } => {
                self.objects.get_mut(&object).and_then(|records| records.remove(&name)).into_iter().collect()
            }
            Change::RemoveAll { object } => self.objects.remove(&object).unwrap_or_default().into_values().collect(),
        };
        self.live_bytes -= gone.iter().map(Record::logged_bytes).sum::<u64>();
        gone
    }

    /// When this returns, the changes are on the disk. If it fails, none is made.
    pub fn commit(&mut self, Commit(changes): Commit) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        self.folder.check_is_ours()?;
        if self.folder.has_new_files.swap(false, Relaxed) {
            sync_folder(&self.folder.path.join(RECORDS))
                .inspect_err(|_| self.folder.has_new_files.store(true, Relaxed))?;
        }
        let is_put =
            |change: &Change<Record>| if let Change::Put { record, .. } = change { Some(record.clone()) } else { None };
        let new: Vec<_> = changes.iter().filter_map(is_put).collect();
        let appended = self.log.append(&cbor::encode(&changes)?);
        if appended.is_ok() {
            changes.into_iter().flat_map(|change| self.apply(change)).for_each(|gone| gone.keep(false));
        }
        new.iter().filter(|_| appended.is_ok() || self.log.is_in_doubt()).for_each(|record| record.keep(true));
        if appended.is_ok() && self.log.bytes() > 2 * self.live_bytes + LOG_SLACK_BYTES {
            // The commit stands, and the next one tries again.
            _ = self.compact();
        }
        appended
    }

    fn compact(&mut self) -> Result<()> {
        let records = self.objects.iter().flat_map(|(object, records)| {
            records.iter().map(|(name, record)| Change::Put { object: object.clone(), name: name.clone(), record })
        });
        self.log.replace(&cbor::encode(&records.collect::<Vec<_>>())?)
    }
}

impl Drop for Store {
    /// Closing the file would leave it locked for as long as a forked child lives.
    fn drop(&mut self) {
        if self.folder.is_ours() {
            _ = self.lock.unlock();
        }
    }
}
