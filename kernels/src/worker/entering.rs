//! Entering a tile in an index. Its rows are dealt out by shard, and the worker takes each shard in turn: whichever
//! is free, so that threads pass each other, and each grows the shard that it holds.

use std::mem::{offset_of, take};
use std::sync::Arc;

use tenrel_plan::{Error, Result};

use super::{STOPPED, Worker};
use crate::index::Shard;
use crate::kernel::kernels;
use crate::text::Text;
use crate::tile::Frame;
use crate::{EnterTile, Entry, Index, SHARD_BITS, Turn};

pub(super) struct Entering {
    index: Arc<Index>,
    code: Option<Entry>,
    /// For each shard, `stride` places for the positions of its rows, and how many are in use.
    positions: Vec<u16>,
    stride: usize,
    counts: [u32; 1 << SHARD_BITS],
    /// The positions of the rows that are new.
    passed: Vec<u16>,
}

impl Entering {
    pub fn new(index: Arc<Index>) -> Self {
        Self { index, code: None, positions: vec![], stride: 0, counts: [0; _], passed: vec![] }
    }

    /// Returns a bit for each shard that has rows.
    fn deal(&mut self, hashes: &[u64]) -> u64 {
        let shards = self.index.shards.len();
        self.stride = hashes.len() | 32;
        self.positions.resize(self.positions.len().max(shards * self.stride), 0);
        let (positions, stride, mut counts) = (self.positions.as_mut_ptr(), self.stride, [0; _]);
        let mask = (shards - 1) % counts.len();
        for (position, &hash) in hashes.iter().enumerate() {
            let shard = hash as usize & mask;
            // SAFETY: each shard has room for all the rows.
            unsafe { positions.add(shard * stride + counts[shard] as usize).write(position as u16) };
            counts[shard] += 1;
        }
        self.counts = counts;
        self.counts[..shards].iter().rfold(0, |bits, &count| bits << 1 | u64::from(count > 0))
    }

    fn enter(&mut self, frame: &mut Frame, tile: &EnterTile, rows: usize) -> Result<()> {
        let (mut waiting, mut passed) = (self.deal(frame.cells(tile.hashes, rows)), 0);
        let code = self.code.as_ref().ok_or_else(|| Error::internal("an index has no code"))?;
        let (shards, start) = (&self.index.shards, frame.start() as usize);
        let addresses = frame.cells_mut(tile.turn + size_of::<Turn>(), tile.arrays.len());
        addresses.iter_mut().zip(&tile.arrays).for_each(|(address, place)| *address = start + place);
        self.passed.resize(rows + 1, 0);
        while waiting != 0 {
            let left = std::iter::successors(Some(waiting), |bits| Some(bits & (bits - 1)).filter(|&bits| bits != 0));
            let first = waiting.trailing_zeros() as usize;
            let free =
                left.map(|bits| bits.trailing_zeros() as usize).find_map(|own| Some((own, shards[own].0.try_lock()?)));
            let (number, mut shard) = free.unwrap_or_else(|| (first, shards[first].0.lock()));
            waiting &= !(1 << number);

            let (rows, view) = (self.counts[number] as usize, &self.index.views[number]);
            shard.reserve(rows, tile.layout, view)?;
            frame.cells_mut(tile.turn, 1)[0] = Turn {
                shard: &raw mut *shard as usize,
                view: &raw const *view as usize,
                round: self.index.round(),
                hashes: start + tile.hashes,
                positions: self.positions[number * self.stride..].as_ptr() as usize,
                passed: self.passed[passed..].as_mut_ptr() as usize,
                added: 0,
            };
            // SAFETY: whoever set the code vouches for it. The shard is locked, and has room for all its rows.
            passed += unsafe { code.call(frame.start().wrapping_add(tile.turn), rows) } as usize;
            shard.keys += frame.cells::<usize>(tile.turn + offset_of!(Turn, added), 1)[0];
            shard.account()?;
        }
        self.passed.truncate(passed);
        Ok(())
    }
}

impl Worker {
    /// # Safety
    /// `code` must have been generated for the index that the layout enters, and stay alive until the morsel has ended.
    pub unsafe fn enter_with(&mut self, code: &Entry) {
        self.entering.iter_mut().for_each(|entering| entering.code = Some(code.clone()));
    }
}

kernels! {
    /// Enters a tile, and appends the rows that are new. Returns a status.
    ENTER = fn enter(worker: &mut Worker, rows: usize) -> i64 {
        let status = worker.status(|worker, layout| {
            let (Some(tile), Some(mut entering)) = (&layout.entered, take(&mut worker.entering)) else {
                return Err(Error::internal("no index is bound"));
            };
            entering.enter(&mut worker.frame, tile, rows)?;
            worker.append(layout, rows, entering.passed.iter().map(|&row| usize::from(row)))?;
            worker.entering = Some(entering);
            Ok(())
        });
        // A set of no columns is full with one row.
        let is_full = worker.layout.entered.as_ref().is_some_and(|tile| tile.arrays.is_empty() && tile.layout.entry_bytes == 0);
        if status == 0 && is_full { STOPPED } else { status }
    }

    GROW_RUN = fn grow_run(shard: &mut Shard, run: *mut u8, rows: usize, row_bytes: usize) -> *mut u8 {
        // SAFETY: generated code calls this for a run that is full, and keeps the result in its entry.
        unsafe { shard.grow_run(run, rows, row_bytes) }
    }

    /// Copies a long string into the shard. Returns the new tail.
    ENTER_STRING = fn enter_string(shard: &mut Shard, head: u64, tail: u64) -> u64 {
        let (text, length) = (Text { head, tail }, head as u32 as usize);
        let copy = shard.strings.allocate(length.div_ceil(8)).cast::<u8>();
        // SAFETY: the string is alive for the morsel, and the copy is new.
        unsafe { copy.copy_from(text.as_str().as_ptr(), length) };
        copy as u64
    }
}
