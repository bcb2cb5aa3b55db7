//! The channel between a running statement and whoever watches it.

use std::any::Any;
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::{Error, ErrorKind, Result};

/// Cancellation and a memory limit flow in, and progress flows out. Progress is counted by whatever scans tables
/// and files.
#[derive(Debug, Default)]
pub struct Control {
    stopped: AtomicBool,
    reason: OnceLock<Error>,
    rows_read: AtomicU64,
    rows_expected: AtomicU64,
    training: Mutex<Option<Training>>,
    memory_limit: Option<usize>,
    memory_used: AtomicUsize,
    shared: Mutex<HashMap<u64, Arc<dyn Any + Send + Sync>>>,
}

/// How far the training of a model has come.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Training {
    /// The pass over the rows that is under way, from 1.
    pub epoch: usize,
    /// The most passes that there will be.
    pub epochs: usize,
    /// The share of all those passes that is done, from 0 to 1.
    pub done: f64,
    /// The mean loss of the latest rows.
    pub loss: f64,
}

impl Control {
    pub fn with_memory_limit(bytes: usize) -> Self {
        Self { memory_limit: Some(bytes), ..Self::default() }
    }

    pub fn memory_limit(&self) -> Option<usize> {
        self.memory_limit
    }

    /// What all who ask for `key` share until the statement ends.
    pub fn shared<T: Any + Default + Send + Sync>(&self, key: u64) -> Arc<T> {
        let mut shared = self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        shared.entry(key).or_insert_with(|| Arc::new(T::default())).clone().downcast().unwrap_or_default()
    }

    pub fn cancel(&self) {
        self.stop(Error::new(ErrorKind::Cancelled, "cancelled"));
    }

    fn stop(&self, reason: Error) {
        self.reason.get_or_init(|| reason);
        self.stopped.store(true, Relaxed);
    }

    /// Fails once the statement is cancelled or out of memory.
    pub fn check(&self) -> Result<()> {
        self.reason.get().cloned().map_or(Ok(()), Err)
    }

    /// What generated code polls in loops that may be long. Once it is set, [`Self::check`] tells why.
    pub fn stop_flag(&self) -> &AtomicBool {
        &self.stopped
    }

    pub fn expect_rows(&self, rows: usize) {
        self.rows_expected.fetch_add(rows as u64, Relaxed);
    }

    pub fn count_rows(&self, rows: usize) {
        self.rows_read.fetch_add(rows as u64, Relaxed);
    }

    /// `within` is the share of the epoch that is done.
    pub fn report_epoch(&self, epoch: usize, epochs: usize, within: f64, loss: f64) {
        let done = (epoch as f64 - 1.0 + within) / epochs as f64;
        *self.training.lock().unwrap_or_else(PoisonError::into_inner) = Some(Training { epoch, epochs, done, loss });
    }

    pub fn end_training(&self) {
        *self.training.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    pub fn training(&self) -> Option<Training> {
        *self.training.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Rows read so far, and rows expected in all: zero when that is unknown.
    pub fn progress(&self) -> (u64, u64) {
        (self.rows_read.load(Relaxed), self.rows_expected.load(Relaxed))
    }
}

/// Memory that counts against a statement's limit until this is dropped.
#[derive(Debug)]
pub struct Reservation {
    control: Arc<Control>,
    purpose: &'static str,
    bytes: usize,
}

impl Reservation {
    /// `purpose` is a noun for the message: "a join".
    pub fn new(control: &Arc<Control>, purpose: &'static str) -> Self {
        Self { control: control.clone(), purpose, bytes: 0 }
    }

    /// Past the limit, this stops the whole statement.
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        let used = self.control.memory_used.fetch_add(change, Relaxed).wrapping_add(change);
        if let Some(limit) = self.control.memory_limit.filter(|&limit| used > limit) {
            let message =
                format!("{} needs more than the memory limit of {} MB", self.purpose, limit.div_ceil(1_000_000));
            let help = "raise memory_limit, or SET engine = 'interpreted', whose sorts and aggregates spill to disk";
            self.control.stop(Error::new(ErrorKind::Limit, message).with_help(help));
        }
        self.control.check()
    }

    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.resize(self.bytes + bytes)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.control.memory_used.fetch_sub(self.bytes, Relaxed);
    }
}
