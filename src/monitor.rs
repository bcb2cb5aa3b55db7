//! Watching and stopping a session from another thread.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tenrel_plan::Control;

/// A handle on what a [`crate::Session`] is running: each call of `sql`, until its rows are read or dropped.
#[derive(Clone, Debug)]
pub struct Monitor {
    running: Arc<Mutex<Vec<Weak<Control>>>>,
}

impl Monitor {
    pub(crate) fn new() -> Self {
        Self { running: Arc::default() }
    }

    /// Stops what is running now, with an error of the kind `Cancelled`. Later statements are not affected.
    pub fn cancel(&self) {
        self.running.lock().iter().filter_map(Weak::upgrade).for_each(|control| control.cancel());
    }

    /// The rows that the latest running call has read from tables and files, and how many it will, if that is known.
    pub fn progress(&self) -> (u64, Option<u64>) {
        let (read, expected) =
            self.running.lock().iter().rev().find_map(Weak::upgrade).map_or((0, 0), |c| c.progress());
        (read, (expected > 0 && expected >= read).then_some(expected))
    }

    pub(crate) fn start(&self) -> Running {
        let control = Arc::new(Control::default());
        self.running.lock().push(Arc::downgrade(&control));
        Running { control, monitor: self.clone() }
    }
}

/// One call of `sql`. When it is dropped, whatever other threads still do for it stops.
pub(crate) struct Running {
    pub control: Arc<Control>,
    monitor: Monitor,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.control.cancel();
        self.monitor.running.lock().retain(|control| control.as_ptr() != Arc::as_ptr(&self.control));
    }
}
