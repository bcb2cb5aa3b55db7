//! The batches that no device has taken yet, oldest first.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::batch::{Batch, Room};
use super::shape::Shape;

pub struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    /// Each with whether it is flushed.
    batches: Vec<(Batch, bool)>,
    /// The threads that take batches, and those of them whose device has nothing to do.
    threads: usize,
    idle: usize,
    is_closed: bool,
}

/// What a device's thread can take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Load {
    Idle,
    Working,
    Full,
}

pub enum Next {
    Batch(Batch),
    Nothing,
    Closed,
}

impl Queue {
    pub fn new(threads: usize) -> Self {
        let state = State { batches: vec![], threads, idle: 0, is_closed: false };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    /// Room in a batch of this shape, if one is open.
    pub fn join(&self, shape: &Arc<Shape>, rows: usize) -> Option<Room> {
        let mut state = self.state.lock();
        let mut batches = state.batches.iter_mut().map(|(batch, _)| batch);
        Some(batches.find(|batch| Arc::ptr_eq(&batch.shape, shape) && !batch.is_full())?.make_room(rows))
    }

    pub fn push(&self, batch: Batch) {
        let mut state = self.state.lock();
        if state.threads > 0 {
            state.batches.push((batch, false));
        }
    }

    pub fn flush(&self, is_meant: impl Fn(&Shape) -> bool) {
        let mut state = self.state.lock();
        state.batches.iter_mut().for_each(|(batch, is_flushed)| *is_flushed |= is_meant(&batch.shape));
        self.changed.notify_all();
    }

    /// After a worker has filled its room.
    pub fn wake(&self) {
        if self.state.lock().batches.iter().any(|(batch, is_flushed)| *is_flushed || batch.is_full()) {
            self.changed.notify_all();
        }
    }

    /// Waits for a batch, with no end unless `patience` is given. An idle device goes before one that is working.
    pub fn next(&self, load: Load, patience: Option<Duration>) -> Next {
        let mut state = self.state.lock();
        loop {
            if state.is_closed {
                return Next::Closed;
            }
            let is_due =
                |(batch, is_flushed): &mut (Batch, bool)| (*is_flushed || batch.is_full()) && batch.is_written();
            if (load == Load::Idle || load == Load::Working && state.idle == 0)
                && let Some(position) = state.batches.iter_mut().position(is_due)
            {
                return Next::Batch(state.batches.remove(position).0);
            }
            state.idle += usize::from(load == Load::Idle);
            let has_timed_out = match patience {
                Some(patience) => self.changed.wait_for(&mut state, patience).timed_out(),
                None => (self.changed.wait(&mut state), false).1,
            };
            state.idle -= usize::from(load == Load::Idle);
            if has_timed_out || load != Load::Idle {
                return Next::Nothing;
            }
        }
    }

    /// When the last thread leaves, the batches go back to the CPU.
    pub fn leave(&self) {
        let mut state = self.state.lock();
        state.threads -= 1;
        if state.threads == 0 {
            state.batches.clear();
        }
        self.changed.notify_all();
    }

    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_all();
    }
}
