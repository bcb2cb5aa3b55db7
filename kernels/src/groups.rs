//! The memory of grouped state. Hashing, comparing and updating are generated; allocating and growing are here.
//!
//! Each worker keeps its rows in partitions by hash, and finds them through a directory that fits the cache.
//! When the directory is full it starts afresh, and rows with the same key meet again when partitions are merged.
//! If that turns out to repeat many keys, the directory grows instead, so memory follows the number of groups.

use std::collections::HashSet;

use crate::GroupLayout;
use crate::worker::Kept;

/// An entry of a directory is 0, or the address of a row with bits of its hash above.
pub const POINTER_BITS: u32 = 48;
/// Those bits are `hash >> TAG_SHIFT << POINTER_BITS`. The low bits pick the slot, and the top ones the partition.
pub const TAG_SHIFT: u32 = 32;
const PARTITION_BITS: u32 = 7;
pub(crate) const PARTITIONS: usize = 1 << PARTITION_BITS;

const FIRST_SLOTS: usize = 1 << 10;
const CACHED_SLOTS: usize = 1 << 14;
const LARGEST_CHUNK_WORDS: usize = 1 << 12;

/// Zeroed words that never move.
#[derive(Default)]
pub(crate) struct Arena {
    /// Each with the number of its words that are in use.
    chunks: Vec<(Vec<u64>, usize)>,
    pub bytes: usize,
}

impl Arena {
    #[inline]
    pub fn allocate(&mut self, words: usize) -> *mut u64 {
        if self.chunks.last().is_none_or(|(chunk, used)| chunk.len() - used < words) {
            self.add_chunk(words);
        }
        let (chunk, used) = self.chunks.last_mut().expect("a chunk has room");
        *used += words;
        chunk.as_mut_ptr().wrapping_add(*used - words)
    }

    #[cold]
    fn add_chunk(&mut self, least: usize) {
        let words = least.max((32 << self.chunks.len().min(16)).min(LARGEST_CHUNK_WORDS));
        self.chunks.push((vec![0; words], 0));
        self.bytes += 8 * words;
    }

    fn collect_rows(&self, words: usize, rows: &mut Vec<usize>) {
        for (chunk, used) in &self.chunks {
            rows.extend((0..used / words).map(|row| chunk.as_ptr() as usize + 8 * words * row));
        }
    }
}

pub(crate) struct GroupTable {
    layout: GroupLayout,
    /// The directory, or the rows of an array.
    pub table: Vec<u64>,
    occupied: usize,
    partitions: Vec<Arena>,
    /// The distinct hashes among a sample of the rows, and the size of that sample.
    sample: (HashSet<u64>, usize),
    pub has_duplicates: bool,
    inserted: usize,
}

impl GroupTable {
    pub fn new(layout: GroupLayout) -> Self {
        let mut table = vec![0; layout.array_rows.map_or(FIRST_SLOTS, |rows| rows * layout.row_words)];
        table[0] = layout.always_one.into();
        let partitions = (0..PARTITIONS).map(|_| Arena::default()).collect();
        Self { layout, table, occupied: 0, partitions, sample: Default::default(), has_duplicates: false, inserted: 0 }
    }

    /// With what merging will need.
    pub fn bytes(&self) -> usize {
        8 * (self.table.len() + self.inserted * (self.layout.row_words + 1))
    }

    /// A new row, entered at the empty `slot` where the search for it ended. The directory may move.
    pub fn insert(&mut self, hash: u64, slot: usize) -> *mut u64 {
        let row = self.partitions[partition_of(hash)].allocate(self.layout.row_words);
        // SAFETY: the row was just allocated, and has at least one word.
        unsafe { row.write(hash) };
        debug_assert_eq!(row as u64 >> POINTER_BITS, 0);
        self.table[slot] = hash >> TAG_SHIFT << POINTER_BITS | row as u64;
        self.occupied += 1;
        self.inserted += 1;
        if (hash >> POINTER_BITS) as u8 == 0 {
            self.sample.0.insert(hash);
            self.sample.1 += 1;
        }
        if 2 * self.occupied > self.table.len() {
            self.make_room();
        }
        row
    }

    #[cold]
    fn make_room(&mut self) {
        let repeats_keys = 2 * self.sample.1 > 3 * self.sample.0.len();
        if self.table.len() >= CACHED_SLOTS && !repeats_keys {
            self.table.fill(0);
            (self.occupied, self.has_duplicates) = (0, true);
            return;
        }
        let mut grown = vec![0; 4 * self.table.len()];
        let mask = grown.len() - 1;
        for &entry in self.table.iter().filter(|&&entry| entry != 0) {
            // SAFETY: an entry points to a row of `partitions`, whose first word is its hash.
            let mut slot = unsafe { ((entry & ((1 << POINTER_BITS) - 1)) as *const u64).read() } as usize & mask;
            while grown[slot] != 0 {
                slot = (slot + 1) & mask;
            }
            grown[slot] = entry;
        }
        self.table = grown;
    }

    /// No fewer than there are.
    pub fn row_bound(&self) -> usize {
        self.layout.array_rows.unwrap_or(self.inserted)
    }

    /// Adds the addresses of the rows in one of `parts` equal shares. Equal keys fall in the same share.
    pub fn collect_rows(&self, part: usize, parts: usize, rows: &mut Vec<usize>) {
        let share = |count: usize| count * part / parts..count * (part + 1) / parts;
        let words = self.layout.row_words;
        match self.layout.array_rows {
            Some(length) => {
                let in_use = share(length).filter(|row| self.table[row * words] != 0);
                rows.extend(in_use.map(|row| self.table.as_ptr() as usize + 8 * row * words));
            }
            None => self.partitions[share(PARTITIONS)].iter().for_each(|arena| arena.collect_rows(words, rows)),
        }
    }
}

fn partition_of(hash: u64) -> usize {
    (hash >> (64 - PARTITION_BITS)) as usize
}

/// Finished groups.
pub struct GroupRows {
    /// The addresses of the rows, in some runs.
    pub runs: Vec<Vec<usize>>,
    pub(crate) _memory: (Vec<GroupTable>, Vec<Kept>),
}
