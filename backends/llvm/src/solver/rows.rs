//! The rows of a relation, in the order of the rounds that added them.

use std::ops::Range;

use arrow::array::{Array, RecordBatch, RecordBatchOptions};
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use tenrel_plan::{Batches, Result, Source, Version};

/// A batch of fewer rows costs more to hand out than to copy.
const FEW_ROWS: usize = 1 << 10;
const MOST_SHORT_BATCHES: usize = 32;

pub(super) struct Rows {
    pub schema: SchemaRef,
    batches: Vec<RecordBatch>,
    /// The rows up to and with each batch.
    ends: Vec<usize>,
    /// Those before the latest round.
    old: usize,
    pub bytes: usize,
}

impl Rows {
    pub fn new(schema: SchemaRef) -> Self {
        Self { schema, batches: vec![], ends: vec![], old: 0, bytes: 0 }
    }

    pub fn count(&self) -> usize {
        self.ends.last().copied().unwrap_or(0)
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
        (batch, row - batch.checked_sub(1).map_or(0, |before| self.ends[before]))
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

    /// Begins a round with these rows.
    pub fn add_round(&mut self, batches: Vec<RecordBatch>) -> Result<()> {
        self.old = self.count();
        for batch in batches.into_iter().filter(|batch| batch.num_rows() > 0) {
            let (_, mut columns, rows) = batch.into_parts();
            columns.iter_mut().filter(|_| rows >= FEW_ROWS).for_each(Array::shrink_to_fit);
            self.bytes += columns.iter().map(|column| bytes_of(column)).sum::<usize>();
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            self.batches.push(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?);
            self.ends.push(self.count() + rows);
            self.gather_short_batches()?;
        }
        Ok(())
    }

    fn gather_short_batches(&mut self) -> Result<()> {
        let Some(first) = self.batches.len().checked_sub(MOST_SHORT_BATCHES) else { return Ok(()) };
        if self.batches[first..].iter().all(|batch| batch.num_rows() < FEW_ROWS) {
            let gathered = concat_batches(&self.schema, &self.batches[first..])?;
            self.batches.splice(first.., [gathered]);
            self.ends.drain(first..self.ends.len() - 1);
        }
        Ok(())
    }
}

fn bytes_of(column: &dyn Array) -> usize {
    column.data_type().primitive_width().map_or_else(|| column.get_buffer_memory_size(), |width| width * column.len())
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
