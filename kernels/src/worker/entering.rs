//! Entering a tile in an index. Its rows are dealt out by shard, and the worker takes each shard in turn: whichever
//! is free, so that threads pass each other, and each grows the shard that it holds.

use std::mem::offset_of;
use std::sync::Arc;

use parking_lot::MutexGuard;
use tenrel_plan::{Error, Result};

use super::Worker;
use crate::index::Shard;
use crate::kernel::kernels;
use crate::text::Text;
use crate::{EnterTile, Index, SHARD_BITS, Turn};

pub(super) struct Entering {
    index: Arc<Index>,
    /// For each shard, `stride` places for the positions of its rows, and how many are in use.
    positions: Vec<u16>,
    stride: usize,
    counts: [u32; 1 << SHARD_BITS],
    /// A bit for each shard that has rows left.
    waiting: u64,
    /// The shard whose lock this worker holds.
    held: Option<usize>,
}

impl Entering {
    pub fn new(index: Arc<Index>) -> Self {
        Self { index, positions: vec![], stride: 0, counts: [0; _], waiting: 0, held: None }
    }

    fn deal(&mut self, hashes: &[u64]) {
        let shards = self.index.shards.len();
        self.stride = hashes.len() | 32;
        self.positions.resize(self.positions.len().max(shards * self.stride), 0);
        self.counts.fill(0);
        let (positions, stride) = (self.positions.as_mut_ptr(), self.stride);
        for (position, &hash) in hashes.iter().enumerate() {
            let shard = hash as usize & (shards - 1) & (self.counts.len() - 1);
            let count = &mut self.counts[shard];
            // SAFETY: each shard has room for all the rows.
            unsafe { positions.add(shard * stride + *count as usize).write(position as u16) };
            *count += 1;
        }
        self.waiting = self.counts[..shards].iter().rfold(0, |bits, &count| bits << 1 | u64::from(count > 0));
    }

    fn shard(&mut self) -> &mut Shard {
        let held = self.held.expect("generated code works on a shard only in its turn");
        // SAFETY: this worker holds the lock.
        unsafe { &mut *self.index.shards[held].0.data_ptr() }
    }

    fn release(&mut self) {
        if let Some(held) = self.held.take() {
            // SAFETY: `acquire` has leaked the guard.
            unsafe { self.index.shards[held].0.force_unlock() };
        }
    }

    fn acquire(&mut self) -> Option<usize> {
        let rest = |bits: &u64| Some(bits & bits.wrapping_sub(1));
        let waiting = std::iter::successors(Some(self.waiting), rest).take_while(|&bits| bits != 0);
        let mut waiting = waiting.map(|bits| bits.trailing_zeros() as usize);
        let (shards, first) = (&self.index.shards, waiting.clone().next()?);
        let free = waiting.find_map(|shard| Some((shard, shards[shard].0.try_lock()?)));
        let (shard, guard) = free.unwrap_or_else(|| (first, shards[first].0.lock()));
        MutexGuard::leak(guard);
        self.waiting &= !(1 << shard);
        Some(*self.held.insert(shard))
    }

    /// Ends the last turn, in which `added` keys were new, and begins the next.
    fn next_turn(&mut self, tile: &EnterTile, added: usize) -> Result<Turn> {
        if self.held.is_some() {
            self.shard().keys += added;
            self.shard().account()?;
            self.release();
        }
        let Some(shard) = self.acquire() else { return Ok(Turn::default()) };
        let (rows, view) = (self.counts[shard] as usize, &raw const self.index.views[shard]);
        // SAFETY: the index is alive, and its views are only ever shared.
        self.shard().reserve(rows, tile.layout, unsafe { &*view })?;
        Ok(Turn {
            view: view as usize,
            positions: self.positions[shard * self.stride..].as_ptr() as usize,
            rows,
            added: 0,
        })
    }
}

impl Drop for Entering {
    fn drop(&mut self) {
        self.release();
    }
}

impl Worker {
    fn held_shard(&mut self) -> &mut Shard {
        self.entering.as_mut().expect("the pipeline enters rows").shard()
    }

    fn take_turn(&mut self, dealt: Option<usize>) -> Result<()> {
        let (Some(tile), Some(entering)) = (&self.layout.entered, &mut self.entering) else {
            return Err(Error::internal("no index is bound"));
        };
        dealt.into_iter().for_each(|rows| entering.deal(self.frame.cells(tile.hashes, rows)));
        let added = self.frame.cells(tile.turn + offset_of!(Turn, added), 1)[0];
        let Turn { view, positions, rows, added } =
            entering.next_turn(tile, added).inspect_err(|_| entering.release())?;
        self.frame.cells_mut(tile.turn, 4).copy_from_slice(&[view, positions, rows, added]);
        Ok(())
    }

    fn turn_status(&mut self, dealt: Option<usize>) -> i64 {
        self.error = crate::team::contain(|| self.take_turn(dealt)).err();
        if self.error.is_some() { super::KERNEL_FAILED } else { 0 }
    }
}

kernels! {
    /// Both set the frame's [`Turn`], and return a status. The code must ask for turns until one has no rows.
    FIRST_TURN = fn first_turn(worker: &mut Worker, rows: usize) -> i64 {
        worker.turn_status(Some(rows))
    }

    NEXT_TURN = fn next_turn(worker: &mut Worker) -> i64 {
        worker.turn_status(None)
    }

    GROW_RUN = fn grow_run(worker: &mut Worker, run: *mut u8, rows: usize, row_bytes: usize) -> *mut u8 {
        // SAFETY: generated code calls this for a run that is full, and keeps the result in its entry.
        unsafe { worker.held_shard().grow_run(run, rows, row_bytes) }
    }

    /// Copies a long string into the shard. Returns the new tail.
    ENTER_STRING = fn enter_string(worker: &mut Worker, head: u64, tail: u64) -> u64 {
        let (text, length) = (Text { head, tail }, head as u32 as usize);
        let copy = worker.held_shard().strings.allocate(length.div_ceil(8)).cast::<u8>();
        // SAFETY: the string is alive for the morsel, and the copy is new.
        unsafe { copy.copy_from(text.as_str().as_ptr(), length) };
        copy as u64
    }
}
