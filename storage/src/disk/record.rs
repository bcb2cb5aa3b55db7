//! A head, which opening a database reads, and parts, which are read when they are needed. Neither ever changes.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use arrow::array::ArrayRef;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};
use serde_bytes::ByteBuf;
use tenrel_plan::{Result, cbor};

use super::{Folder, RECORDS, damaged, failed};

/// Parts of more bytes than this get a file.
const MOST_INLINE_BYTES: usize = 32 << 10;
/// About what the log has for a record and for each of its parts, beside their bytes.
const RECORD_BYTES: usize = 100;
const PART_BYTES: usize = 12;

static RECORDS_MADE: AtomicU64 = AtomicU64::new(0);

#[derive(Serialize, Deserialize)]
pub(super) struct StoredRecord {
    head: ByteBuf,
    /// The length and the checksum of each. They lie end to end.
    parts: Vec<(u64, u32)>,
    place: Place,
}

#[derive(Serialize, Deserialize)]
enum Place {
    Inline(ByteBuf),
    File(u64),
}

/// Its file is deleted with the last reference, unless the catalog has it. So snapshots can read what has been replaced,
/// and what is rolled back leaves nothing behind.
#[derive(Clone)]
pub struct Record(Arc<Inner>);

struct Inner {
    stored: StoredRecord,
    folder: Arc<Folder>,
    is_kept: AtomicBool,
    /// Tells it from all others of the process.
    id: u64,
}

pub(super) fn file_number(name: &OsStr) -> Option<u64> {
    u64::from_str_radix(name.to_str()?.strip_suffix(".record").filter(|digits| digits.len() == 16)?, 16).ok()
}

impl Folder {
    fn file(&self, number: u64) -> PathBuf {
        self.path.join(RECORDS).join(format!("{number:016x}.record"))
    }

    fn write(&self, parts: &[Vec<u8>]) -> Result<u64> {
        self.check_is_ours()?;
        // A snapshot that has outlived its database may yet delete a file, so no name is used twice.
        let number = RandomState::new().hash_one(SystemTime::now());
        let path = self.file(number);
        let mut file = File::create_new(&path).map_err(|error| failed("write", &path, &error))?;
        if let Err(error) = parts.iter().try_for_each(|part| file.write_all(part)).and_then(|()| file.sync_all()) {
            _ = fs::remove_file(&path);
            return Err(failed("write", &path, &error));
        }
        self.has_new_files.store(true, Relaxed);
        Ok(number)
    }
}

impl Record {
    pub fn new(folder: &Arc<Folder>, head: &impl Serialize, parts: Vec<Vec<u8>>) -> Result<Self> {
        let head = cbor::encode(head)?.into();
        let is_small = parts.iter().map(Vec::len).sum::<usize>() <= MOST_INLINE_BYTES;
        let place = if is_small { Place::Inline(parts.concat().into()) } else { Place::File(folder.write(&parts)?) };
        let parts = parts.iter().map(|part| (part.len() as u64, crc32fast::hash(part))).collect();
        Ok(Self::with(folder, StoredRecord { head, parts, place }, false))
    }

    pub(super) fn committed(folder: &Arc<Folder>, stored: StoredRecord) -> Self {
        Self::with(folder, stored, true)
    }

    fn with(folder: &Arc<Folder>, stored: StoredRecord, is_kept: bool) -> Self {
        let id = RECORDS_MADE.fetch_add(1, Relaxed);
        Self(Arc::new(Inner { stored, folder: folder.clone(), is_kept: is_kept.into(), id }))
    }

    pub fn head<T: DeserializeOwned>(&self) -> Result<T> {
        cbor::decode(&self.0.stored.head)
    }

    /// Fails unless it is as it was written.
    pub fn part(&self, number: usize) -> Result<Vec<u8>> {
        let StoredRecord { parts, place, .. } = &self.0.stored;
        let path = self.file().map_or_else(|| self.0.folder.path.clone(), |file| self.0.folder.file(file));
        let &(length, checksum) = parts.get(number).ok_or_else(|| damaged(&path, "a record lacks a part"))?;
        let start: u64 = parts[..number].iter().map(|part| part.0).sum();
        let bytes = match place {
            Place::Inline(bytes) => bytes.get(start as usize..(start + length) as usize).unwrap_or_default().to_vec(),
            Place::File(_) => {
                let mut bytes = vec![0; length as usize];
                File::open(&path).and_then(|file| file.read_exact_at(&mut bytes, start)).map_err(
                    |error| match error.kind() {
                        io::ErrorKind::UnexpectedEof => damaged(&path, "it has been cut short"),
                        io::ErrorKind::NotFound => damaged(&path, "it is missing"),
                        _ => failed("read", &path, &error),
                    },
                )?;
                bytes
            }
        };
        if crc32fast::hash(&bytes) == checksum { Ok(bytes) } else { Err(damaged(&path, "its checksum is wrong")) }
    }

    pub(crate) fn cached(&self, part: usize) -> Option<ArrayRef> {
        self.0.folder.cache.get((self.0.id, part))
    }

    pub(crate) fn cache(&self, part: usize, array: ArrayRef) {
        self.0.folder.cache.put((self.0.id, part), array);
    }

    pub(super) fn file(&self) -> Option<u64> {
        if let Place::File(number) = self.0.stored.place { Some(number) } else { None }
    }

    pub(super) fn keep(&self, is_kept: bool) {
        self.0.is_kept.store(is_kept, Relaxed);
    }

    pub(super) fn logged_bytes(&self) -> u64 {
        let StoredRecord { head, parts, place } = &self.0.stored;
        let inline = if let Place::Inline(bytes) = place { bytes.len() } else { 0 };
        (RECORD_BYTES + head.len() + PART_BYTES * parts.len() + inline) as u64
    }
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.0.id == other.0.id
    }
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.stored.serialize(serializer)
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        (0..self.stored.parts.len()).for_each(|part| self.folder.cache.remove((self.id, part)));
        if let Place::File(number) = self.stored.place
            && !*self.is_kept.get_mut()
            && self.folder.is_ours()
        {
            // If this fails, the next opening does it.
            _ = fs::remove_file(self.folder.file(number));
        }
    }
}
