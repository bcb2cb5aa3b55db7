//! A batch of rows from several workers, and each worker's claim on its results.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use itertools::Itertools;
use parking_lot::{Condvar, Mutex};
use tenrel_plan::tensor::accelerator::{Parcel, Writer};
use tenrel_plan::{Control, Result};

use super::pool::Buffer;
use super::shape::{Column, Shape, Sized};
use crate::device::STATUS_BYTES;
use crate::driver::Failure;

/// How long a worker waits before it looks whether the statement is cancelled.
pub const PATIENCE: Duration = Duration::from_millis(20);

/// Dropping one that has no results leaves its rows to the CPU, so no worker can wait for ever.
pub struct Batch {
    pub shape: Arc<Shape>,
    /// Each [`Room`] has a reference too.
    pub buffer: Arc<Buffer>,
    pub rows: usize,
    outcome: Arc<Outcome>,
}

#[derive(Default)]
struct Outcome {
    results: OnceLock<Option<Results>>,
    lock: Mutex<()>,
    settled: Condvar,
}

/// They are copied out of the buffer, so that no buffer waits for a worker, which may be waiting for a buffer.
struct Results {
    outputs: Vec<Vec<u8>>,
    program: Arc<Sized>,
}

/// Rows of a batch that one worker alone writes.
pub struct Room {
    buffer: Arc<Buffer>,
    claim: Claim,
}

pub struct Claim {
    shape: Arc<Shape>,
    outcome: Arc<Outcome>,
    rows: Range<usize>,
}

impl Batch {
    pub fn new(shape: Arc<Shape>, buffer: Buffer) -> Self {
        Self { shape, buffer: buffer.into(), rows: 0, outcome: Arc::default() }
    }

    pub fn is_full(&self) -> bool {
        self.rows == self.shape.capacity
    }

    /// For as many of `rows` as fit.
    pub fn make_room(&mut self, rows: usize) -> Room {
        let rows = self.rows..self.shape.capacity.min(self.rows + rows);
        self.rows = rows.end;
        Room {
            buffer: self.buffer.clone(),
            claim: Claim { shape: self.shape.clone(), outcome: self.outcome.clone(), rows },
        }
    }

    /// Whether all who have room in it have written their rows.
    pub fn is_written(&mut self) -> bool {
        Arc::get_mut(&mut self.buffer).is_some()
    }

    pub fn is_wanted(&self) -> bool {
        Arc::strong_count(&self.outcome) > 1 && !self.shape.site.is_refused()
    }

    /// After a fault, such as an index out of range, the CPU finds the row and raises the error as it always does.
    ///
    /// # Safety
    /// The batch must be written, and the stream that copies its results must be done.
    pub unsafe fn deliver(self, program: Arc<Sized>) {
        // SAFETY: the caller's promise.
        let bytes = |range| unsafe { &*self.buffer.part(range) };
        if bytes(0..STATUS_BYTES) == [0; STATUS_BYTES] {
            let outputs = self.shape.outputs.iter().map(|output| bytes(output.bytes_of(0..self.rows)).to_vec());
            _ = self.outcome.results.set(Some(Results { outputs: outputs.collect(), program }));
        }
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        _ = self.outcome.results.set(None);
        let _between_checks = self.outcome.lock.lock();
        self.outcome.settled.notify_all();
    }
}

impl Room {
    pub fn fill(self, write: Writer) -> Claim {
        let Claim { shape, rows, .. } = &self.claim;
        // SAFETY: the fields do not overlap, no other room has these rows, and no copy starts while a room lives.
        let field = |field: &Column| unsafe { &mut *self.buffer.part(field.bytes_of(rows.clone())) };
        write(rows.len(), &mut shape.fields.iter().map(field).collect_vec());
        self.claim
    }
}

impl Claim {
    fn results(&self) -> Option<&Results> {
        let results = self.outcome.results.get()?.as_ref()?;
        (results.program.is_checked.load(Relaxed) || !self.shape.site.is_refused()).then_some(results)
    }
}

impl Parcel for Claim {
    fn is_back(&self) -> bool {
        self.outcome.results.get().is_some()
    }

    fn wait(&self, control: &Control) -> Result<()> {
        let mut lock = self.outcome.lock.lock();
        while !self.is_back() {
            control.check()?;
            self.outcome.settled.wait_for(&mut lock, PATIENCE);
        }
        Ok(())
    }

    fn output(&self, number: usize) -> Option<&[u8]> {
        let bytes = self.shape.outputs[number].row_bytes;
        Some(&self.results()?.outputs[number][self.rows.start * bytes..self.rows.end * bytes])
    }

    fn is_checked(&self) -> bool {
        self.results().is_some_and(|results| results.program.is_checked.load(Relaxed))
    }

    fn report_check(&self, agrees: bool) {
        let Some(Some(Results { program, .. })) = self.outcome.results.get() else { return };
        if !agrees {
            self.shape.site.give_up(&program.device, &Failure::mismatch());
        }
        program.is_checked.store(!self.shape.site.is_refused(), Relaxed);
    }
}
