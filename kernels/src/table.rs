//! The memory of a join's table. Workers write rows side by side; once all are known, they are linked in parallel.
//!
//! The first word of a row is its locator, which linking replaces with the address of the next row of its chain.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use itertools::Itertools;
use tenrel_plan::{Control, Reservation, Result};

use crate::kernel::kernels;
use crate::worker::Kept;
use crate::{POINTER_BITS, TableIndex, TableLayout, TableView, Team};

/// The locator of a row that can match nothing. A hash has its lowest bit clear, so none is equal to this.
pub const UNMATCHABLE: u64 = u64::MAX;
/// The head of a hashed chain has these two bits set above its address for each row in it: each is chosen by the
/// four bits of the row's hash from here on. Most keys that are absent are told so by the head alone.
pub const TAG_SHIFTS: [u32; 2] = [1, 5];

const POINTER_MASK: u64 = (1 << POINTER_BITS) - 1;
const FIRST_CHUNK_ROWS: usize = 1 << 6;
const LARGEST_CHUNK_ROWS: usize = 1 << 13;
/// Fewer rows than this are linked by one thread.
const PARALLEL_ROWS: usize = 1 << 15;

/// A guess at how far a probe goes along a sorted chain.
const SORTED_WALK: usize = 256;

kernels! {
    /// How many of a sorted table's `count` locators are below `least`.
    SEEK = fn seek(locators: *const u64, count: usize, least: u64) -> usize {
        // SAFETY: generated code passes the fields of a table's view, and its worker keeps that table alive.
        unsafe { std::slice::from_raw_parts(locators, count) }.partition_point(|&locator| locator < least)
    }
}

/// Rows that generated code writes through their addresses.
pub(crate) struct Chunk {
    _words: Vec<u64>,
    pub start: usize,
    pub end: usize,
}

impl Chunk {
    /// The chunk to follow `count` earlier ones.
    pub fn new(count: usize, layout: TableLayout) -> Self {
        let mut words = vec![0; layout.row_words * (FIRST_CHUNK_ROWS << count.min(16)).min(LARGEST_CHUNK_ROWS)];
        let start = words.as_mut_ptr() as usize;
        Self { start, end: start + 8 * words.len(), _words: words }
    }
}

pub struct JoinTable {
    layout: TableLayout,
    chunks: Vec<Chunk>,
    heads: Vec<AtomicU64>,
    bits: Vec<AtomicU32>,
    /// For each word of `bits`, how many are set before it.
    ranks: Vec<u32>,
    locators: Vec<u64>,
    rows: usize,
    unmatchable: usize,
    _kept: Vec<Kept>,
    memory: Reservation,
}

impl JoinTable {
    pub(crate) fn link(
        layout: TableLayout,
        chunks: Vec<Chunk>,
        kept: Vec<Kept>,
        memory: Reservation,
        team: &Team,
        control: &Control,
    ) -> Result<Self> {
        let rows = chunks.iter().map(|chunk| (chunk.end - chunk.start) / (8 * layout.row_words)).sum();
        let (heads, bits, ranks, locators) = Default::default();
        let mut table =
            Self { layout, chunks, heads, bits, ranks, locators, rows, unmatchable: 0, _kept: kept, memory };
        let heads = match layout.index {
            TableIndex::Sorted => return table.sort().map(|()| table),
            TableIndex::Chain => 1,
            TableIndex::Hash => (rows + rows / 2).max(2).next_power_of_two(),
            TableIndex::Bitmap(keys) => table.rank(keys, team, control)?,
        };
        table.memory.grow(8 * heads)?;
        table.heads.resize_with(heads, AtomicU64::default);
        table.unmatchable = table.each_row(team, control, |locator| table.push(locator))?;
        Ok(table)
    }

    /// Calls `visit` with the first word of every row that can match, and returns how many cannot. One thread goes
    /// backwards, which leaves chains in the order of the input.
    fn each_row(&self, team: &Team, control: &Control, visit: impl Fn(&mut u64) + Sync) -> Result<usize> {
        let shares =
            if self.rows < PARALLEL_ROWS || self.layout.index == TableIndex::Chain { 1 } else { self.chunks.len() };
        let skipped = team.map(shares, |_, share| {
            control.check()?;
            let mut skipped = 0;
            for row in self.chunks.iter().skip(share).step_by(shares).rev().flat_map(|chunk| self.rows_of(chunk).rev())
            {
                // SAFETY: the row is in a chunk that this table owns, and that no other thread is given.
                match unsafe { &mut *(row as *mut u64) } {
                    &mut UNMATCHABLE => skipped += 1,
                    locator => visit(locator),
                }
            }
            Ok(skipped)
        })?;
        Ok(skipped.into_iter().sum())
    }

    fn rows_of(&self, chunk: &Chunk) -> impl DoubleEndedIterator<Item = usize> {
        (chunk.start..chunk.end).step_by(8 * self.layout.row_words)
    }

    /// Fills the bitmap and its ranks. Returns the number of distinct keys.
    fn rank(&mut self, keys: usize, team: &Team, control: &Control) -> Result<usize> {
        self.memory.grow(keys / 4)?;
        self.bits.resize_with(keys.div_ceil(32), AtomicU32::default);
        self.each_row(team, control, |&mut key| {
            let (word, bit) = (&self.bits[key as usize / 32], 1 << (key % 32));
            if word.load(Relaxed) & bit == 0 {
                word.fetch_or(bit, Relaxed);
            }
        })?;
        let mut total = 0;
        let ranks = self.bits.iter().map(|word| {
            let before = total;
            total += word.load(Relaxed).count_ones();
            before
        });
        self.ranks = ranks.collect();
        Ok(total as usize)
    }

    /// Rows that can match nothing go last, among any with the greatest locator.
    fn sort(&mut self) -> Result<()> {
        self.memory.grow(32 * self.rows)?;
        // SAFETY: each row is in a chunk that this table owns, and no code is running on it.
        let locate = |row: usize| (unsafe { (row as *const u64).read() }, row as u64);
        let sorted = self.chunks.iter().flat_map(|chunk| self.rows_of(chunk)).map(locate).sorted_unstable();
        let (locators, mut rows): (Vec<_>, Vec<_>) = sorted.unzip();
        rows.push(0);
        // SAFETY: as above. The last address, 0, is only ever the value written.
        rows.iter().tuple_windows().for_each(|(&row, &next)| unsafe { (row as *mut u64).write(next) });
        (self.locators, self.heads) = (locators, rows.into_iter().map(AtomicU64::new).collect());
        Ok(())
    }

    fn shift(&self) -> u32 {
        u64::BITS - self.heads.len().trailing_zeros().min(u64::BITS)
    }

    /// Puts a row at the front of its chain.
    fn push(&self, first_word: &mut u64) {
        let (row, locator) = (std::ptr::from_mut(first_word) as u64, *first_word);
        *first_word = match self.layout.index {
            TableIndex::Chain | TableIndex::Sorted => self.heads[0].swap(row, Relaxed),
            TableIndex::Bitmap(_) => {
                let word = locator as usize / 32;
                let below = self.bits[word].load(Relaxed) & ((1 << (locator % 32)) - 1);
                self.heads[(self.ranks[word] + below.count_ones()) as usize].swap(row, Relaxed)
            }
            TableIndex::Hash => {
                let tag = TAG_SHIFTS
                    .iter()
                    .fold(0, |tag, shift| tag | 1 << (u64::from(POINTER_BITS) + (locator >> shift) % 16));
                self.heads[(locator >> self.shift()) as usize]
                    .update(Relaxed, Relaxed, |head| head & !POINTER_MASK | tag | row)
                    & POINTER_MASK
            }
        };
    }

    pub(crate) fn view(&self) -> TableView {
        TableView {
            heads: self.heads.as_ptr() as usize,
            bits: self.bits.as_ptr() as usize,
            ranks: self.ranks.as_ptr() as usize,
            locators: self.locators.as_ptr() as usize,
            shift: self.shift() as usize,
            rows: self.rows,
            unmatchable: self.unmatchable,
        }
    }

    /// About how many rows a probe that finds a chain has to look at.
    pub fn chain_length(&self) -> usize {
        if self.layout.index == TableIndex::Sorted {
            return self.rows.clamp(1, SORTED_WALK);
        }
        let looked_at = self.heads.len().min(1 << 10);
        let occupied = self.heads[..looked_at].iter().filter(|head| head.load(Relaxed) != 0).count();
        (self.rows * looked_at / (self.heads.len() * occupied).max(looked_at).max(1)).max(1)
    }

    /// The addresses of all rows.
    pub fn addresses(&self) -> Vec<Vec<usize>> {
        self.chunks.iter().map(|chunk| self.rows_of(chunk).collect_vec()).collect()
    }

    pub fn rows(&self) -> usize {
        self.rows
    }
}
