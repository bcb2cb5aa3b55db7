//! Cutting text into chunks of whole records, and sharing work among threads.

use std::io::Read;
use std::sync::Mutex;

use tenrel_plan::Control;

use crate::fault::{Cause, Fault, Outcome};

pub(crate) const CHUNK_BYTES: usize = 1 << 20;
/// The last chunk holds at least this much, so that a footer is never split.
const TAIL_BYTES: usize = 1 << 16;
pub(crate) const MAX_RECORD_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Record,
    File,
    /// No record ends within the limit. The chunk is parsed only to find a better reason than its size.
    Limit,
}

pub(crate) struct Chunk {
    pub start: usize,
    pub bytes: Vec<u8>,
    pub end: End,
}

/// `cut` is given text that starts with a record, and its place. It returns the end of the last whole record.
pub(crate) fn chunks(
    mut text: impl Read,
    mut start: usize,
    cut: impl Fn(&[u8], usize) -> Option<usize>,
) -> impl Iterator<Item = Outcome<Chunk>> {
    let mut rest = Some(vec![]);
    std::iter::from_fn(move || {
        let mut bytes: Vec<u8> = rest.take()?;
        loop {
            let wanted = (CHUNK_BYTES + TAIL_BYTES).max(bytes.len() * 2).min(MAX_RECORD_BYTES + TAIL_BYTES);
            bytes.reserve_exact(wanted - bytes.len());
            if let Err(error) = text.by_ref().take((wanted - bytes.len()) as u64).read_to_end(&mut bytes) {
                return Some(Err(error.into()));
            }
            if bytes.len() < wanted {
                return Some(Ok(Chunk { start, bytes, end: End::File }));
            }
            if let Some(length) = cut(&bytes[..wanted - TAIL_BYTES], start) {
                rest = Some(bytes.split_off(length));
                start += length;
                return Some(Ok(Chunk { start: start - length, bytes, end: End::Record }));
            }
            if wanted > MAX_RECORD_BYTES {
                bytes.truncate(bytes.iter().rposition(u8::is_ascii).unwrap_or(0));
                return Some(Ok(Chunk { start, bytes, end: End::Limit }));
            }
        }
    })
}

pub(crate) fn too_long(at: usize) -> Box<Fault> {
    Fault::at(at, format!("a record passes the limit of {} MiB", MAX_RECORD_BYTES >> 20)).because(Cause::Limit)
}

/// The threads that may survey files, and the means to stop them.
#[derive(Clone, Copy)]
pub struct Workers<'a> {
    pub threads: usize,
    pub control: &'a Control,
}

impl Workers<'_> {
    pub(crate) fn check(&self) -> Outcome<()> {
        self.control.check().map_err(|error| Fault::of_file(error.message).because(Cause::Cancelled))
    }

    /// Folds the items into one state for each thread. Fails as the earliest item that fails does.
    pub(crate) fn fold<T, S: Default + Send, E: Send>(
        &self,
        items: impl Iterator<Item = T> + Send,
        step: impl Fn(&mut S, T) -> Result<(), E> + Sync,
    ) -> Result<Vec<S>, E> {
        let items = Mutex::new(Some(items.enumerate()));
        let next = || items.lock().ok()?.as_mut()?.next();
        let work = || {
            let mut state = S::default();
            while let Some((index, item)) = next() {
                if let Err(error) = step(&mut state, item) {
                    drop(items.lock().map(|mut items| items.take()));
                    return Err((index, error));
                }
            }
            Ok(state)
        };
        let mut results = std::thread::scope(|scope| {
            let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, work).ok();
            let others: Vec<_> = (1..self.threads).filter_map(spawn).collect();
            let mut results = vec![work()];
            results.extend(others.into_iter().map(|o| o.join().unwrap_or_else(|e| std::panic::resume_unwind(e))));
            results
        });
        results.sort_by_key(|result| result.as_ref().err().map(|(index, _)| *index));
        results.into_iter().map(|result| result.map_err(|(_, error)| error)).collect()
    }
}
