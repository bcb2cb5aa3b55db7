//! The channel between a running statement and whoever watches it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::{Error, ErrorKind, Result};

/// Cancellation flows in, and progress flows out. Progress is counted by whatever scans tables and files.
#[derive(Debug, Default)]
pub struct Control {
    cancelled: AtomicBool,
    rows_read: AtomicU64,
    rows_expected: AtomicU64,
}

impl Control {
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Fails once the statement is cancelled.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(Error::new(ErrorKind::Cancelled, "cancelled")) } else { Ok(()) }
    }

    pub fn expect_rows(&self, rows: usize) {
        self.rows_expected.fetch_add(rows as u64, Relaxed);
    }

    pub fn count_rows(&self, rows: usize) {
        self.rows_read.fetch_add(rows as u64, Relaxed);
    }

    /// Rows read so far, and rows expected in all: zero when that is unknown.
    pub fn progress(&self) -> (u64, u64) {
        (self.rows_read.load(Relaxed), self.rows_expected.load(Relaxed))
    }
}
