//! The buffers that batches are written into. There are few, since pinned memory cannot be paged out.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::driver::{Attempt, Context, Failure, HostMemory};

pub const BUFFER_BYTES: usize = 16 << 20;

pub struct Pool {
    state: Mutex<State>,
    returned: Condvar,
}

struct State {
    spare: Vec<HostMemory>,
    /// Spare ones too.
    count: usize,
    most: usize,
}

/// It goes back when it is dropped.
pub struct Buffer {
    memory: Option<HostMemory>,
    pool: Arc<Pool>,
}

impl Pool {
    pub fn new(most: usize) -> Arc<Self> {
        Arc::new(Self { state: Mutex::new(State { spare: vec![], count: 0, most }), returned: Condvar::new() })
    }

    /// `None` if all are in use.
    pub fn take(self: &Arc<Self>, context: &Arc<Context>, is_pinned: bool) -> Attempt<Option<Buffer>> {
        let mut state = self.state.lock();
        let memory = match state.spare.pop() {
            Some(memory) if memory.is_pinned() == is_pinned => memory,
            None if state.count >= state.most => return Ok(None),
            unfit => {
                state.count += usize::from(unfit.is_none());
                drop(unfit);
                let made = MutexGuard::unlocked(&mut state, || HostMemory::new(context, BUFFER_BYTES, is_pinned));
                state.count -= usize::from(made.is_err());
                match made {
                    // The system pins no more, so those that there are must do.
                    Err(Failure::OutOfMemory) if state.count > 0 => {
                        state.most = state.count;
                        return Ok(None);
                    }
                    made => made?,
                }
            }
        };
        Ok(Some(Buffer { memory: Some(memory), pool: self.clone() }))
    }

    pub fn wait_for_one(&self, patience: Duration) {
        let mut state = self.state.lock();
        if state.spare.is_empty() {
            self.returned.wait_for(&mut state, patience);
        }
    }
}

impl Deref for Buffer {
    type Target = HostMemory;

    fn deref(&self) -> &HostMemory {
        self.memory.as_ref().expect("a buffer has its memory until it is dropped")
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.state.lock().spare.extend(self.memory.take());
        self.pool.returned.notify_all();
    }
}
