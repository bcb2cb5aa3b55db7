//! An immutable run of encoded rows, and which of them are deleted.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use tenrel_plan::Result;

use crate::format::gather;

/// The most rows that a segment holds.
pub const SEGMENT_ROWS: usize = 1 << 16;

#[derive(Clone, Debug)]
pub struct Segment {
    pub columns: Arc<[ArrayRef]>,
    pub bytes: usize,
    /// Deleted rows included.
    pub stored_rows: usize,
    pub live_rows: usize,
    /// Set for each row that is not deleted. `None` when none is.
    pub live: Option<BooleanBuffer>,
}

impl Segment {
    pub fn new(columns: Vec<ArrayRef>, rows: usize) -> Self {
        Self { bytes: bytes_of(&columns), columns: columns.into(), stored_rows: rows, live_rows: rows, live: None }
    }

    /// The live rows of `segments`, which are at least one, as a single segment.
    pub fn merge(segments: &[Self]) -> Result<Self> {
        if let [only @ Self { live: None, .. }] = segments {
            return Ok(only.clone());
        }
        let column = |index| gather(&segments.iter().map(|s| s.live_values(index)).collect::<Result<Vec<_>>>()?);
        let columns = (0..segments[0].columns.len()).map(column).collect::<Result<_>>()?;
        Ok(Self::new(columns, segments.iter().map(|segment| segment.live_rows).sum()))
    }

    /// Marks rows as deleted. The columns are shared, not copied.
    pub fn without(&self, rows: impl Iterator<Item = usize>) -> Self {
        let mut live = BooleanBufferBuilder::new(self.stored_rows);
        match &self.live {
            Some(before) => live.append_buffer(before),
            None => live.append_n(self.stored_rows, true),
        }
        rows.for_each(|row| live.set_bit(row, false));
        let live = live.finish();
        Self { live_rows: live.count_set_bits(), live: Some(live), ..self.clone() }
    }

    pub fn is_mostly_deleted(&self) -> bool {
        self.live_rows * 2 < self.stored_rows
    }

    fn live_values(&self, column: usize) -> Result<ArrayRef> {
        Ok(match &self.live {
            Some(live) => filter(&self.columns[column], &BooleanArray::from(live.clone()))?,
            None => self.columns[column].clone(),
        })
    }
}

pub fn bytes_of(columns: &[ArrayRef]) -> usize {
    columns.iter().map(|column| column.get_buffer_memory_size()).sum()
}

/// A row id is the position of the row's segment in its version, then of the row in the segment.
pub fn row_id(segment: usize, row: usize) -> u64 {
    segment as u64 * SEGMENT_ROWS as u64 + row as u64
}

/// The inverse of [`row_id`].
pub fn locate(row_id: u64) -> (usize, usize) {
    ((row_id / SEGMENT_ROWS as u64) as usize, (row_id % SEGMENT_ROWS as u64) as usize)
}
