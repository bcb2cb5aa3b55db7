//! The rows of a relation, in the order of the rounds that added them.

use std::mem::take;
use std::ops::Range;

use arrow::array::{Array, RecordBatch, RecordBatchOptions};
use arrow::compute::{concat, concat_batches};
use arrow::datatypes::SchemaRef;
use itertools::Itertools;
use tenrel_plan::{Batches, Result, Source, Version};

const BATCH_ROWS: usize = 1 << 13;
/// A batch of fewer rows costs more to hand out than to copy.
const FEW_ROWS: usize = 1 << 10;
const MOST_SHORT_BATCHES: usize = 32;

pub(super) struct Rows {
    pub schema: SchemaRef,
    batches: Vec<RecordBatch>,
    /// The rows up to and with each batch.
    ends: Vec<usize>,
    /// Those before the first batch, which are gone.
    forgotten: usize,
    /// Those before the latest round.
    old: usize,
    pub bytes: usize,
}

impl Rows {
    pub fn new(schema: SchemaRef) -> Self {
        Self { schema, batches: vec![], ends: vec![], forgotten: 0, old: 0, bytes: 0 }
    }

    pub fn count(&self) -> usize {
        self.ends.last().copied().unwrap_or(self.forgotten)
    }

    pub fn span(&self, version: Version) -> Range<usize> {
        match version {
            Version::All => 0..self.count(),
            Version::Old => 0..self.old,
            Version::New => self.old..self.count(),
        }
    }

    pub fn all(&self) -> Vec<RecordBatch> {
        self.batches.clone()
    }

    /// The batch that holds a row, and its position there.
    pub fn locate(&self, row: usize) -> (usize, usize) {
        let batch = self.ends.partition_point(|&end| end <= row);
        (batch, row - batch.checked_sub(1).map_or(self.forgotten, |before| self.ends[before]))
    }

    pub fn column(&self, column: usize) -> Vec<&dyn Array> {
        self.batches.iter().map(|batch| &**batch.column(column)).collect()
    }

    pub fn slice(&self, mut span: Range<usize>) -> Vec<RecordBatch> {
        let mut parts = vec![];
        while !span.is_empty() {
            let (batch, first) = self.locate(span.start);
            let rows = span.len().min(self.batches[batch].num_rows() - first);
            parts.push(self.batches[batch].slice(first, rows));
            span.start += rows;
        }
        parts
    }

    /// Begins a round with these rows. Many are copied into batches of one size, which leave no gaps in the heap.
    pub fn add_round(&mut self, batches: Vec<RecordBatch>) -> Result<()> {
        self.old = self.count();
        let mut left: usize = batches.iter().map(RecordBatch::num_rows).sum();
        let (mut parts, mut rows) = (vec![], 0);
        for batch in batches {
            let mut first = 0;
            while first < batch.num_rows() {
                let taken = (batch.num_rows() - first).min(BATCH_ROWS - rows);
                parts.push(batch.slice(first, taken));
                (first, rows, left) = (first + taken, rows + taken, left - taken);
                if rows == BATCH_ROWS || left == 0 {
                    self.push(copied(&self.schema, &take(&mut parts), take(&mut rows))?)?;
                }
            }
        }
        Ok(())
    }

    /// They still count, but can no longer be read.
    pub fn forget_old(&mut self) {
        let batches = self.ends.partition_point(|&end| end <= self.old);
        self.forgotten = self.ends.drain(..batches).next_back().unwrap_or(self.forgotten);
        self.bytes -= self.batches.drain(..batches).map(|old| old.get_array_memory_size()).sum::<usize>();
    }

    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.bytes += batch.get_array_memory_size();
        self.ends.push(self.count() + batch.num_rows());
        self.batches.push(batch);
        self.gather_short_batches()
    }

    fn gather_short_batches(&mut self) -> Result<()> {
        let Some(first) = self.batches.len().checked_sub(MOST_SHORT_BATCHES) else { return Ok(()) };
        if self.batches[first..].iter().all(|batch| batch.num_rows() < FEW_ROWS) {
            let gathered = concat_batches(&self.schema, &self.batches[first..])?;
            self.bytes += gathered.get_array_memory_size();
            self.bytes -=
                self.batches.splice(first.., [gathered]).map(|short| short.get_array_memory_size()).sum::<usize>();
            self.ends.drain(first..self.ends.len() - 1);
        }
        Ok(())
    }
}

/// Unlike `concat_batches`, this never returns a slice that would keep a larger array alive.
fn copied(schema: &SchemaRef, parts: &[RecordBatch], rows: usize) -> Result<RecordBatch> {
    let column = |column: usize| {
        let nothing = parts[0].column(column).slice(0, 0);
        concat(&parts.iter().map(|part| &**part.column(column)).chain([&*nothing]).collect_vec())
    };
    let (columns, options) =
        ((0..schema.fields().len()).map(column), RecordBatchOptions::new().with_row_count(Some(rows)));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns.try_collect()?, &options)?)
}

/// Batches as the input of a plan.
pub(super) struct Given(pub Vec<RecordBatch>);

impl Source for Given {
    fn partitions(&self) -> usize {
        1
    }

    fn rows(&self) -> Option<usize> {
        Some(self.0.iter().map(RecordBatch::num_rows).sum())
    }

    fn open(&self, _: usize) -> Result<Batches> {
        Ok(Box::new(self.0.clone().into_iter().map(Ok)))
    }
}
