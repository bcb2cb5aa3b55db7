//! An immutable run of encoded rows, and which of them are deleted.

use std::ops;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use tenrel_plan::{Range, Result};

use crate::disk::Record;
use crate::format::{Format, gather};
use crate::ipc;
use crate::keys::KeyFilters;

/// The most rows that a segment holds.
pub const SEGMENT_ROWS: usize = 1 << 16;

#[derive(Clone)]
pub struct Segment {
    /// Rises from each segment of a table to the next.
    pub key: u64,
    pub columns: Columns,
    /// For each column of whole numbers that has some: their bounds.
    pub ranges: Arc<[Option<Range>]>,
    pub key_filters: Arc<KeyFilters>,
    /// Deleted rows included.
    pub stored_rows: usize,
    pub live_rows: usize,
    /// Set for each row that is not deleted. `None` when none is.
    pub live: Option<BooleanBuffer>,
}

#[derive(Clone)]
pub enum Columns {
    /// With their bytes.
    Held(Arc<[ArrayRef]>, usize),
    /// A part for each, in the format that it had then.
    Saved(Record),
}

impl Columns {
    pub fn held(columns: Vec<ArrayRef>) -> Self {
        let bytes = columns.iter().map(|column| column.get_buffer_memory_size()).sum();
        Self::Held(columns.into(), bytes)
    }
}

impl Segment {
    pub fn new(key: u64, columns: Columns, ranges: Arc<[Option<Range>]>, rows: usize) -> Self {
        Self { key, columns, ranges, key_filters: Arc::default(), stored_rows: rows, live_rows: rows, live: None }
    }

    /// `columns` are in their `formats`.
    pub fn of(key: u64, columns: Vec<ArrayRef>, formats: &[Format], rows: usize) -> Self {
        let ranges = columns.iter().zip(formats).map(|(column, format)| format.range_of(column)).collect();
        Self::new(key, Columns::held(columns), ranges, rows)
    }

    /// The live rows of `segments`, which are at least one, as a single segment.
    pub fn merge(segments: &[Self], formats: &[Format]) -> Result<Self> {
        if let [only @ Self { live: None, .. }] = segments {
            return Ok(only.clone());
        }
        let column = |(index, format)| {
            gather(&segments.iter().map(|segment| segment.live_values(index, format)).collect::<Result<Vec<_>>>()?)
        };
        let columns = formats.iter().enumerate().map(column).collect::<Result<_>>()?;
        Ok(Self::of(segments[0].key, columns, formats, segments.iter().map(|segment| segment.live_rows).sum()))
    }

    /// The memory that it holds on to.
    pub fn bytes(&self) -> usize {
        if let Columns::Held(_, bytes) = self.columns { bytes } else { 0 }
    }

    /// Some rows of a column, in `format`.
    pub fn read(&self, index: usize, format: &Format, rows: ops::Range<usize>) -> Result<ArrayRef> {
        let whole = match &self.columns {
            Columns::Held(columns, _) => columns[index].clone(),
            // Versions with different formats may share it, and only what is saved can become any of those.
            Columns::Saved(record) => match record.cached(index) {
                Some(cached) if *cached.data_type() == format.stored_type() => cached,
                _ => {
                    let column = format.conform(ipc::read_array(&record.part(index)?)?)?;
                    record.cache(index, column.clone());
                    column
                }
            },
        };
        format.conform(if rows.len() == whole.len() { whole } else { whole.slice(rows.start, rows.len()) })
    }

    pub fn column(&self, index: usize, format: &Format) -> Result<ArrayRef> {
        self.read(index, format, 0..self.stored_rows)
    }

    /// Whether a column of whole numbers may have one in `range`.
    pub fn may_have(&self, index: usize, range: Range) -> bool {
        self.ranges[index].is_some_and(|own| own.min <= range.max && range.min <= own.max)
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

    pub fn live_values(&self, index: usize, format: &Format) -> Result<ArrayRef> {
        let column = self.column(index, format)?;
        Ok(match &self.live {
            Some(live) => filter(&column, &BooleanArray::from(live.clone()))?,
            None => column,
        })
    }
}

/// A row id is the position of the row's segment in its version, then of the row in the segment.
pub fn row_id(segment: usize, row: usize) -> u64 {
    segment as u64 * SEGMENT_ROWS as u64 + row as u64
}

/// The inverse of [`row_id`].
pub fn locate(row_id: u64) -> (usize, usize) {
    ((row_id / SEGMENT_ROWS as u64) as usize, (row_id % SEGMENT_ROWS as u64) as usize)
}
