//! The rows of a buffer, sorted and cut as it asks.

use std::collections::VecDeque;

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use itertools::Itertools;
use tenrel_flow::Buffer;
use tenrel_kernels::{SortColumn, sort, top};
use tenrel_plan::{Reservation, Result};

use super::pipeline::Run;

/// The morsels for each thread between two deliveries of a streaming result.
const LONGEST_WAVE: usize = 16;
const PARTS_OF_LIMIT: usize = 4;
/// What sorting takes for a row, beside a second copy of it: its key, and its entries.
const SORT_BYTES_PER_ROW: usize = 80;

/// Unsorted rows are made in waves that start small, so that a limit stops the scan early.
pub(super) struct Output {
    run: Run,
    ready: VecDeque<RecordBatch>,
    wave: usize,
    skip: usize,
    left: usize,
}

impl Output {
    pub fn new(mut run: Run, buffer: &Buffer) -> Result<Self> {
        let (skip, left) = (buffer.skip, buffer.fetch.unwrap_or(usize::MAX));
        let is_sorted = !buffer.order.is_empty() && left > 0;
        let ready = if is_sorted { run.timed(|run| sorted(run, buffer, skip.saturating_add(left)))? } else { vec![] };
        Ok(Self { run, ready: ready.into(), wave: 1, skip, left })
    }

    /// For a caller that wants all rows, and so gains nothing from an early few.
    pub fn in_one_wave(self) -> Self {
        Self { wave: if self.left == usize::MAX { usize::MAX } else { 1 }, ..self }
    }

    /// The memory of the batches before it is taken to be free, unless they are `kept`.
    pub fn next(&mut self, kept: bool) -> Result<Option<RecordBatch>> {
        while self.left > 0 {
            if let Some(batch) = self.ready.pop_front() {
                let skipped = self.skip.min(batch.num_rows());
                let taken = self.left.min(batch.num_rows() - skipped);
                (self.skip, self.left) = (self.skip - skipped, self.left - taken);
                if taken > 0 {
                    return Ok(Some(batch.slice(skipped, taken)));
                }
                continue;
            }
            if !kept {
                self.run.memory.get_mut().resize(0)?;
            }
            let Some(batches) = self.run.timed(|run| run.wave(self.wave, &|batch, _| Ok(batch)))? else { break };
            self.ready = batches.into();
            // Rows that are passed on as they come should take only a part of the memory limit at a time.
            let room = self
                .run
                .shared
                .control
                .memory_limit()
                .filter(|_| !kept)
                .map_or(usize::MAX, |limit| limit / PARTS_OF_LIMIT);
            let fitting = room / self.run.memory.get_mut().bytes().div_ceil(self.wave).max(1);
            self.wave = self.wave.saturating_mul(4).min(LONGEST_WAVE * self.run.shared.team.size()).min(fitting).max(1);
        }
        Ok(None)
    }

    pub fn collect(mut self) -> Result<(Vec<RecordBatch>, Reservation)> {
        let batches = std::iter::from_fn(|| self.next(true).transpose()).collect::<Result<_>>()?;
        Ok((batches, self.run.memory.into_inner()))
    }
}

/// At least the first `count` rows.
fn sorted(run: &mut Run, buffer: &Buffer, count: usize) -> Result<Vec<RecordBatch>> {
    let order = buffer.order.iter().filter_map(|key| {
        let position = buffer.columns.iter().position(|&column| column == key.column)?;
        Some(SortColumn { position, options: SortOptions::new(key.descending, key.nulls_first) })
    });
    let order = order.collect_vec();
    let batches = run.drain(&|batch, worker| {
        let (kept, bound) = top(batch, &order, count)?;
        bound.map_or(Ok(()), |bound| worker.set_bound(bound)).map(|()| kept)
    })?;
    let (memory, rows) = (run.memory.get_mut(), batches.iter().map(RecordBatch::num_rows).sum::<usize>());
    let bytes = memory.bytes();
    memory.grow(bytes + SORT_BYTES_PER_ROW * rows)?;
    let sorted = sort(&batches, &order, &run.shared.team, &run.shared.control)?;
    memory.resize(bytes).map(|()| sorted)
}
