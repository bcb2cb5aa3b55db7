//! The columns that were read or written last.

use arrow::array::{Array, ArrayRef};
use lru::LruCache;
use parking_lot::Mutex;

/// A record's id, and a part of it.
type Key = (u64, usize);

pub struct Cache(Mutex<State>);

struct State {
    arrays: LruCache<Key, ArrayRef>,
    bytes: usize,
    limit: usize,
}

impl Default for Cache {
    fn default() -> Self {
        Self(Mutex::new(State { arrays: LruCache::unbounded(), bytes: 0, limit: usize::MAX }))
    }
}

impl State {
    fn forget(&mut self, array: Option<ArrayRef>) {
        self.bytes -= array.map_or(0, |array| array.get_array_memory_size());
    }

    fn shrink(&mut self) {
        while self.bytes > self.limit {
            let oldest = self.arrays.pop_lru().map(|(_, array)| array);
            self.forget(oldest);
        }
    }
}

impl Cache {
    pub fn bytes(&self) -> usize {
        self.0.lock().bytes
    }

    pub fn limit(&self, bytes: usize) {
        let mut state = self.0.lock();
        state.limit = bytes;
        state.shrink();
    }

    pub fn get(&self, key: Key) -> Option<ArrayRef> {
        self.0.lock().arrays.get(&key).cloned()
    }

    pub fn put(&self, key: Key, array: ArrayRef) {
        let mut state = self.0.lock();
        state.bytes += array.get_array_memory_size();
        let replaced = state.arrays.put(key, array);
        state.forget(replaced);
        state.shrink();
    }

    pub fn remove(&self, key: Key) {
        let mut state = self.0.lock();
        let removed = state.arrays.pop(&key);
        state.forget(removed);
    }
}
