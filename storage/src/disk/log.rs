//! The file `catalog`: a header, and then a frame for each commit.
//!
//! A commit counts once the header says so, which is written after the frame is on the disk. So a frame that a crash has
//! cut short is never mistaken for damage, nor damage for such a frame.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tenrel_plan::{Error, ErrorKind, Result};

use super::{damaged, failed, sync_folder};

const MAGIC: &[u8; 8] = b"TENRELDB";
const FORMAT_VERSION: u32 = 1;
/// The magic, the version, the length of the file that counts, and a checksum. It lies within one sector.
const HEADER_BYTES: usize = 24;
/// The length of a frame, and its checksum.
const FRAME_HEAD_BYTES: usize = 12;

pub struct Log {
    pub path: PathBuf,
    file: File,
    end: u64,
    /// Whether the disk has failed at a moment that leaves unknown which header it holds.
    is_in_doubt: bool,
}

fn header(end: u64) -> Vec<u8> {
    let fields = [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &end.to_le_bytes()].concat();
    [&fields[..], &crc32fast::hash(&fields).to_le_bytes()].concat()
}

fn framed(payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u64).to_le_bytes()[..], &crc32fast::hash(payload).to_le_bytes(), payload].concat()
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Puts a whole new file in the place of `path`.
fn install(path: &Path, frames: &[u8]) -> io::Result<File> {
    let (draft, end) = (path.with_extension("new"), (HEADER_BYTES + frames.len()) as u64);
    let written = File::options().read(true).write(true).create(true).truncate(true).open(&draft).and_then(|file| {
        file.write_all_at(&[&header(end), frames].concat(), 0)?;
        file.sync_all().and_then(|()| fs::rename(&draft, path)).map(|()| file)
    });
    written.inspect_err(|_| _ = fs::remove_file(&draft))
}

/// The frames that count, and where they end.
fn parse(path: &Path, bytes: &[u8]) -> Result<(Vec<Vec<u8>>, u64)> {
    let Some(head) = bytes.get(..HEADER_BYTES).filter(|head| head.starts_with(MAGIC)) else {
        return Err(damaged(path, "it does not start as a Tenrel catalog does"));
    };
    let [version, end, checksum] = [8..12, 12..20, 20..24].map(|field| number(&head[field]));
    if checksum != u64::from(crc32fast::hash(&head[..20])) {
        return Err(damaged(path, "the checksum of its header is wrong"));
    }
    if version > FORMAT_VERSION.into() {
        let message =
            format!("'{}' has format version {version}, but this Tenrel reads up to {FORMAT_VERSION}", path.display());
        return Err(Error::new(ErrorKind::Unsupported, message).with_help("open it with a newer Tenrel"));
    }
    let mut rest = bytes.get(HEADER_BYTES..end as usize).ok_or_else(|| damaged(path, "it has been cut short"))?;
    let mut frames = vec![];
    while !rest.is_empty() {
        let frame = rest.split_at_checked(FRAME_HEAD_BYTES).and_then(|(head, after)| {
            let (payload, after) = after.split_at_checked(number(&head[..8]) as usize)?;
            (number(&head[8..]) == u64::from(crc32fast::hash(payload))).then_some((payload, after))
        });
        let wrong =
            || damaged(path, &format!("the checksum of the commit at byte {} is wrong", end - rest.len() as u64));
        let (payload, after) = frame.ok_or_else(wrong)?;
        frames.push(payload.to_vec());
        rest = after;
    }
    Ok((frames, end))
}

impl Log {
    /// Also returns its frames.
    pub fn open(folder: &Path, may_create: bool) -> Result<(Self, Vec<Vec<u8>>)> {
        let (path, mut bytes) = (folder.join("catalog"), vec![]);
        let file = match File::options().read(true).write(true).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && may_create => {
                let file = install(&path, &[]).map_err(|error| failed("write", &path, &error))?;
                sync_folder(folder).map(|()| file)?
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(damaged(folder, "its catalog is missing"));
            }
            opened => opened.map_err(|error| failed("open", &path, &error))?,
        };
        (&file).read_to_end(&mut bytes).map_err(|error| failed("read", &path, &error))?;
        let (frames, end) = parse(&path, &bytes)?;
        Ok((Self { path, file, end, is_in_doubt: false }, frames))
    }

    pub fn bytes(&self) -> u64 {
        self.end
    }

    pub fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    fn write(&self, bytes: &[u8], at: u64) -> Result<()> {
        self.file
            .write_all_at(bytes, at)
            .and_then(|()| self.file.sync_data())
            .map_err(|error| failed("write", &self.path, &error))
    }

    pub fn append(&mut self, payload: &[u8]) -> Result<()> {
        if self.is_in_doubt {
            let message =
                format!("an earlier write to '{}' has failed in a way that cannot be undone", self.path.display());
            return Err(
                Error::new(ErrorKind::File, message).with_help("open the database again, and look at what it holds")
            );
        }
        let frame = framed(payload);
        self.write(&frame, self.end).inspect_err(|_| _ = self.file.set_len(self.end))?;
        let end = self.end + frame.len() as u64;
        self.write(&header(end), 0).inspect_err(|_| self.is_in_doubt = self.write(&header(self.end), 0).is_err())?;
        self.end = end;
        Ok(())
    }

    /// With one frame, which says what all of the present ones do.
    pub fn replace(&mut self, payload: &[u8]) -> Result<()> {
        let frame = framed(payload);
        self.file = install(&self.path, &frame).map_err(|error| failed("write", &self.path, &error))?;
        self.end = (HEADER_BYTES + frame.len()) as u64;
        // If the old file came back after a crash, it would lack the commits that follow.
        self.path.parent().map_or(Ok(()), sync_folder).inspect_err(|_| self.is_in_doubt = true)
    }
}
