//! The results that a model has given in one statement, by its inputs. All workers share them.
//!
//! The worker that first meets an input claims it. Others that meet it meanwhile score their own claims first and
//! then wait, so no input is scored twice and no two workers wait for each other.

use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};

use foldhash::fast::FixedState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use parking_lot::{Condvar, Mutex, RwLock};
use tenrel_plan::tensor::forest::Forest;
use tenrel_plan::{Control, Error, Result};

use crate::MemoSite;

/// A memo that has grown to this starts again, empty.
const MOST_BYTES: usize = 24 << 20;
/// Nor does it take more than this part of the memory limit.
const PARTS_OF_LIMIT: usize = 16;
/// What an entry takes beside its key and its value.
const ENTRY_BYTES: usize = 12;

/// The entry of a row that has none.
pub(crate) const NO_ENTRY: u32 = u32::MAX;

#[derive(Default)]
pub(crate) struct Memo {
    current: Mutex<Arc<RwLock<Entries>>>,
    /// The error of a worker that will never fill its claims.
    failure: Mutex<Option<Error>>,
    filled: Condvar,
    /// Their addresses are part of the signature, so no others may take those.
    forests: OnceLock<Vec<Forest>>,
}

/// Keys and values have fixed widths, and lie end to end.
#[derive(Default)]
struct Entries {
    index: HashTable<u32>,
    keys: Vec<u8>,
    values: Vec<u8>,
    is_filled: Vec<bool>,
}

/// The entries of the rows of one tile.
pub(crate) struct Claims {
    memo: Arc<Memo>,
    entries: Arc<RwLock<Entries>>,
    of_rows: Vec<u32>,
    /// Those that this worker must fill.
    own: std::ops::Range<usize>,
}

fn hash(key: &[u8]) -> u64 {
    FixedState::default().hash_one(key)
}

impl Memo {
    pub fn of(site: &MemoSite, control: &Control) -> Arc<Self> {
        let memo = control.shared::<Self>(site.signature);
        memo.forests.get_or_init(|| site.forests.clone());
        memo
    }

    fn entries(&self, control: &Control) -> Arc<RwLock<Entries>> {
        let most = control.memory_limit().map_or(MOST_BYTES, |limit| MOST_BYTES.min(limit / PARTS_OF_LIMIT));
        let mut current = self.current.lock();
        let bytes = |entries: &Entries| entries.keys.len() + entries.values.len() + ENTRY_BYTES * entries.index.len();
        if bytes(&current.read()) > most {
            *current = Arc::default();
        }
        current.clone()
    }

    /// Finds or adds an entry for each row that is `wanted`. Also returns the first row of each new one.
    pub fn claim(
        self: Arc<Self>,
        keys: &[u8],
        wanted: &[u8],
        [key_bytes, value_bytes]: [usize; 2],
        control: &Control,
    ) -> (Claims, Vec<usize>) {
        fn nth(keys: &[u8], bytes: usize, number: usize) -> &[u8] {
            &keys[number * bytes..][..bytes]
        }
        let (entries, mut of_rows, mut missing) = (self.entries(control), vec![NO_ENTRY; wanted.len()], vec![]);
        let known = entries.read();
        for row in (0..wanted.len()).filter(|&row| wanted[row] != 0) {
            let key = nth(keys, key_bytes, row);
            match known.index.find(hash(key), |&entry| nth(&known.keys, key_bytes, entry as usize) == key) {
                Some(&entry) => of_rows[row] = entry,
                None => missing.push(row),
            }
        }
        drop(known);
        let mut own = 0..0;
        if !missing.is_empty() {
            let Entries { index, keys: known, values, is_filled } = &mut *entries.write();
            own.start = index.len();
            missing.retain(|&row| {
                let (key, next) = (nth(keys, key_bytes, row), index.len() as u32);
                let key_of = |entry: &u32| nth(known, key_bytes, *entry as usize);
                of_rows[row] = match index.entry(hash(key), |entry| key_of(entry) == key, |entry| hash(key_of(entry))) {
                    Entry::Occupied(entry) => *entry.get(),
                    Entry::Vacant(entry) => *entry.insert(next).get(),
                };
                known.extend_from_slice(if of_rows[row] == next { key } else { &[] });
                of_rows[row] == next
            });
            own.end = index.len();
            values.resize(own.end * value_bytes, 0);
            is_filled.resize(own.end, false);
        }
        (Claims { memo: self, entries, of_rows, own }, missing)
    }
}

impl Claims {
    /// Stores the values of this worker's claims, and returns those of all rows. They are zeros for a row with no entry.
    pub fn fill(&self, own_values: &[u8], value_bytes: usize) -> Result<Vec<u8>> {
        if !self.own.is_empty() {
            let mut entries = self.entries.write();
            entries.values[self.own.start * value_bytes..self.own.end * value_bytes].copy_from_slice(own_values);
            entries.is_filled[self.own.clone()].fill(true);
            drop(entries);
            let _between_checks = self.memo.failure.lock();
            self.memo.filled.notify_all();
        }
        if !self.are_filled() {
            let mut failure = self.memo.failure.lock();
            while !self.are_filled() {
                failure.clone().map_or(Ok(()), Err)?;
                self.memo.filled.wait(&mut failure);
            }
        }
        Ok(values_of(&self.of_rows, &self.entries.read().values, value_bytes))
    }

    fn are_filled(&self) -> bool {
        let entries = self.entries.read();
        self.of_rows.iter().all(|&entry| entries.is_filled.get(entry as usize) != Some(&false))
    }

    /// Ends the wait of other workers.
    pub fn abandon(&self, error: &Error) {
        self.memo.failure.lock().get_or_insert_with(|| error.clone());
        self.memo.filled.notify_all();
    }
}

/// The values of these entries, end to end.
pub(crate) fn values_of(entries: &[u32], values: &[u8], bytes: usize) -> Vec<u8> {
    let mut taken = vec![0; entries.len() * bytes];
    for (to, &entry) in taken.chunks_exact_mut(bytes).zip(entries).filter(|(_, entry)| **entry != NO_ENTRY) {
        to.copy_from_slice(&values[entry as usize * bytes..][..bytes]);
    }
    taken
}
