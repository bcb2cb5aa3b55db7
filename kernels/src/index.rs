//! The memory of an index that grows while it is in use. Generated code finds and fills its slots.
//!
//! The low bits of a key's hash choose a shard, and its high bits a bucket there: one cache line of hashes, filled
//! from the left, where 0 is a free slot. A full bucket spills into the next. Each slot has an entry in a second array.
//! Shards grow one at a time and by half, so there is never a second copy of the whole.

use std::alloc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tenrel_plan::{Control, Reservation, Result};

use crate::groups::Arena;
use crate::pages::Pages;
use crate::{IndexLayout, RunLayout};

pub const BUCKET_SLOTS: usize = 8;
/// The most bits that choose a shard. At least one does, so a hash is stored with its lowest bit set.
pub const SHARD_BITS: u32 = 6;
/// A run has room for a power of two of rows, and no fewer than these.
pub const SHORTEST_RUN: usize = 2;
/// Enough that two threads seldom want the same one.
const SHARDS_PER_THREAD: usize = 4;
/// Up to this many buckets, a shard doubles.
const FEW_BUCKETS: usize = 1 << 12;

type Bucket = [u64; BUCKET_SLOTS];

static NO_KEYS: Bucket = [0; BUCKET_SLOTS];

/// Where a shard's memory is. These lie apart from the locks, so that every core keeps them in its cache.
#[repr(C, align(32))]
pub struct ShardView {
    pub hashes: AtomicUsize,
    pub entries: AtomicUsize,
    pub buckets: AtomicUsize,
}

pub struct Index {
    pub(crate) views: Vec<ShardView>,
    pub(crate) shards: Vec<Padded>,
    round: AtomicUsize,
}

#[repr(align(128))]
pub(crate) struct Padded(pub Mutex<Shard>);

pub(crate) struct Shard {
    hashes: Pages,
    entries: Pages,
    layout: IndexLayout,
    pub keys: usize,
    pub strings: Arena,
    run_bytes: usize,
    longest_run: usize,
    memory: Reservation,
}

impl Index {
    pub fn new(threads: usize, control: &Arc<Control>) -> Self {
        let count = (SHARDS_PER_THREAD * threads).next_power_of_two().clamp(2, 1 << SHARD_BITS);
        let view = |_| ShardView { hashes: (&raw const NO_KEYS as usize).into(), entries: 0.into(), buckets: 1.into() };
        let shard = |_| {
            let (hashes, entries, layout, strings) = Default::default();
            let memory = Reservation::new(control, "a fixpoint");
            Padded(Mutex::new(Shard {
                hashes,
                entries,
                layout,
                keys: 0,
                strings,
                run_bytes: 0,
                longest_run: 1,
                memory,
            }))
        };
        Self { views: (0..count).map(view).collect(), shards: (0..count).map(shard).collect(), round: 0.into() }
    }

    /// Workers that are made from now on enter rows as those of this round, and take those for the new ones.
    pub fn set_round(&self, round: usize) {
        self.round.store(round, Relaxed);
    }

    pub(crate) fn round(&self) -> usize {
        self.round.load(Relaxed)
    }

    /// No key has more rows than this.
    pub fn longest_run(&self) -> usize {
        self.shards.iter().map(|shard| shard.0.lock().longest_run).max().unwrap_or(1)
    }

    /// The words of an [`crate::IndexView`].
    pub(crate) fn view(&self) -> [usize; 3] {
        [self.views.as_ptr() as usize, self.views.len() - 1, self.round()]
    }
}

fn run_memory(rows: usize, row_bytes: usize) -> alloc::Layout {
    let bytes = rows.next_power_of_two().max(SHORTEST_RUN) * row_bytes;
    alloc::Layout::array::<u8>(bytes).expect("a run fits the address space")
}

impl Shard {
    /// Leaves a fifth of the slots free after `more` new keys.
    pub fn reserve(&mut self, more: usize, layout: IndexLayout, view: &ShardView) -> Result<()> {
        let (least, held) =
            (((self.keys + more) * 5).div_ceil(4 * BUCKET_SLOTS), self.hashes.len() / size_of::<Bucket>());
        if least <= held {
            return Ok(());
        }
        let count = least.max(held + if held < FEW_BUCKETS { held } else { held / 2 });
        self.layout = layout;
        self.memory.grow(count * BUCKET_SLOTS * (8 + layout.entry_bytes))?;
        self.rehash(count)?;
        view.hashes.store(self.hashes.as_mut_ptr() as usize, Relaxed);
        view.entries.store(self.entries.as_mut_ptr() as usize, Relaxed);
        view.buckets.store(count, Relaxed);
        Ok(())
    }

    /// Buckets are in the order of their hashes, so this goes through both arrays from front to back.
    fn rehash(&mut self, count: usize) -> Result<()> {
        let width = self.layout.entry_bytes;
        let [hashes, entries] = [8, width].map(|bytes| Pages::new(count * BUCKET_SLOTS * bytes));
        let (mut hashes, mut entries, mut filled) = (hashes?, entries?, vec![0u8; count]);
        let (old_entries, new_entries) = (&self.entries[..], &mut entries[..]);
        let new_hashes = hashes.as_chunks_mut::<8>().0;
        for (from, &bytes) in self.hashes.as_chunks::<8>().0.iter().enumerate().filter(|(_, hash)| **hash != [0; 8]) {
            let mut bucket = (((u64::from_ne_bytes(bytes) >> 32) * count as u64) >> 32) as usize;
            while usize::from(filled[bucket]) == BUCKET_SLOTS {
                bucket = (bucket + 1) % count;
            }
            let to = bucket * BUCKET_SLOTS + usize::from(filled[bucket]);
            filled[bucket] += 1;
            new_hashes[to] = bytes;
            match width {
                0 => {}
                // The bits of a set, which are too few to call `memcpy` for.
                4 => new_entries[4 * to..][..4].copy_from_slice(&old_entries[4 * from..][..4]),
                _ => new_entries[width * to..][..width].copy_from_slice(&old_entries[width * from..][..width]),
            }
        }
        (self.hashes, self.entries) = (hashes, entries);
        Ok(())
    }

    /// Returns the run with room for one more row.
    ///
    /// # Safety
    /// Unless it has no `rows`, `run` must be what this returned last for an entry, and be full with them.
    pub unsafe fn grow_run(&mut self, run: *mut u8, rows: usize, row_bytes: usize) -> *mut u8 {
        self.longest_run = self.longest_run.max(SHORTEST_RUN).max(2 * rows);
        if row_bytes == 0 {
            return run;
        }
        let (old, new) = (run_memory(rows, row_bytes), run_memory(rows + 1, row_bytes));
        self.run_bytes += new.size() - if rows == 0 { 0 } else { old.size() };
        // SAFETY: rows have bytes, so no size is zero. The caller vouches for the old allocation.
        let grown = unsafe { if rows == 0 { alloc::alloc(new) } else { alloc::realloc(run, old, new.size()) } };
        if grown.is_null() { alloc::handle_alloc_error(new) } else { grown }
    }

    pub fn account(&mut self) -> Result<()> {
        let bytes = self.hashes.len() + self.entries.len() + self.run_bytes + self.strings.bytes;
        if bytes == self.memory.bytes() { Ok(()) } else { self.memory.resize(bytes) }
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        let Some(RunLayout { address, length, row_bytes }) = self.layout.run else { return };
        for entry in self.entries.chunks_exact(self.layout.entry_bytes) {
            let run: usize = bytemuck::pod_read_unaligned(&entry[address..address + 8]);
            let rows: u32 = bytemuck::pod_read_unaligned(&entry[length..length + 4]);
            if run != 0 {
                // SAFETY: generated code keeps in an entry what `grow_run` returned, and how many rows it holds.
                unsafe { alloc::dealloc(run as *mut u8, run_memory(rows as usize, row_bytes)) };
            }
        }
    }
}
