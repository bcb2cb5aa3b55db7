//! Watching and stopping a session from another thread.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tenrel_plan::{Control, Training};

/// A handle on what a [`crate::Session`] is running: each call of `sql`, until its rows are read or dropped.
#[derive(Clone, Debug)]
pub struct Monitor {
    running: Arc<Mutex<Vec<Weak<Call>>>>,
}

impl Monitor {
    pub(crate) fn new() -> Self {
        Self { running: Arc::default() }
    }

    /// Stops what is running now, with an error of the kind `Cancelled`. Later statements are not affected.
    pub fn cancel(&self) {
        self.running.lock().iter().filter_map(Weak::upgrade).for_each(|call| call.cancel());
    }

    /// The rows that the latest running call has read from tables and files, and how many it will, if that is known.
    pub fn progress(&self) -> (u64, Option<u64>) {
        let (read, expected) =
            self.running.lock().iter().rev().find_map(Weak::upgrade).map_or((0, 0), |call| call.control.progress());
        (read, (expected > 0 && expected >= read).then_some(expected))
    }

    /// How far the latest running call has come, if it is training a model.
    pub fn training(&self) -> Option<Training> {
        self.running.lock().iter().rev().find_map(Weak::upgrade)?.control.training()
    }

    pub(crate) fn start(&self) -> Running {
        let call = Arc::new(Call::default());
        self.running.lock().push(Arc::downgrade(&call));
        Running { call, monitor: self.clone() }
    }
}

/// The controls of one call of `sql`.
#[derive(Debug, Default)]
pub(crate) struct Call {
    pub control: Arc<Control>,
    budgets: Mutex<Vec<Weak<Control>>>,
}

impl Call {
    /// A control for the compiled regions of one query. It is cancelled with the call, but runs out of memory alone.
    pub(crate) fn budget(&self, memory_limit: Option<usize>) -> Arc<Control> {
        let budget = Arc::new(memory_limit.map_or_else(Control::default, Control::with_memory_limit));
        let mut budgets = self.budgets.lock();
        budgets.retain(|budget| budget.strong_count() > 0);
        budgets.push(Arc::downgrade(&budget));
        if self.control.check().is_err() {
            budget.cancel();
        }
        budget
    }

    fn cancel(&self) {
        self.control.cancel();
        self.budgets.lock().iter().filter_map(Weak::upgrade).for_each(|budget| budget.cancel());
    }
}

/// One call of `sql`. When it is dropped, whatever other threads still do for it stops.
pub(crate) struct Running {
    pub call: Arc<Call>,
    monitor: Monitor,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.call.cancel();
        self.monitor.running.lock().retain(|call| call.as_ptr() != Arc::as_ptr(&self.call));
    }
}
