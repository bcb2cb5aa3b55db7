//! One thread's share of a pipeline: its frame, its groups and its output.

mod calls;
mod merge;

use std::mem::{offset_of, take};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use tenrel_plan::{Error, Result};

pub use self::calls::{APPEND, CALL_LIBRARY, INSERT_GROUP, KEEP_STRING, READ_LISTS, WRITE_LISTS};
use crate::groups::GroupTable;
use crate::input::Held;
use crate::tile::{ColumnBuilder, Frame};
use crate::{ColumnView, Header, Layout, MAX_LANES};

/// Generated code: `(frame, rows) -> status`, where 0 is success.
pub type Entry = unsafe extern "C" fn(*mut u8, usize) -> i64;

/// The status after a kernel has left its error with the worker.
const KERNEL_FAILED: i64 = -1;

pub enum Morsel<'a> {
    Batch(RecordBatch),
    /// The addresses of rows of state.
    Rows(&'a [usize]),
}

impl Morsel<'_> {
    pub fn rows(&self) -> usize {
        match self {
            Self::Batch(batch) => batch.num_rows(),
            Self::Rows(rows) => rows.len(),
        }
    }
}

pub struct Worker {
    layout: Arc<Layout>,
    frame: Frame,
    held: Held,
    groups: Option<GroupTable>,
    output: Vec<ColumnBuilder>,
    output_rows: usize,
    error: Option<Error>,
}

impl Worker {
    pub fn new(layout: Arc<Layout>) -> Result<Self> {
        let (frame, groups) = (Frame::new(layout.frame_bytes)?, layout.groups.map(GroupTable::new));
        let mut worker =
            Self { layout, frame, held: Held::default(), groups, output: vec![], output_rows: 0, error: None };
        for (place, constant) in &worker.layout.clone().constants {
            worker.set(*place, constant.address);
        }
        worker.show_table();
        Ok(worker)
    }

    fn set(&mut self, place: usize, word: usize) {
        self.frame.cells_mut(place, 1)[0] = word;
    }

    fn show_table(&mut self) {
        if let Some(groups) = &mut self.groups {
            let (table, mask) = (groups.table.as_mut_ptr() as usize, groups.table.len() - 1);
            self.set(offset_of!(Header, table), table);
            self.set(offset_of!(Header, mask), mask);
        }
    }

    /// Runs the pipeline on a morsel, and returns the rows that it appends.
    ///
    /// # Safety
    /// `entry` must be the pipeline that was generated with this worker's layout. The morsel must be no longer than
    /// that pipeline allows, and hold what its source declared, or live rows of the state that it reads.
    pub unsafe fn run(&mut self, entry: Entry, morsel: &Morsel) -> Result<Option<RecordBatch>> {
        match morsel {
            Morsel::Rows(rows) => {
                self.set(offset_of!(Header, rows), rows.as_ptr() as usize);
                // SAFETY: the caller's promise.
                unsafe { self.enter(entry, rows.len())? };
            }
            Morsel::Batch(batch) => {
                // Vectors read past the last row, so the rows that do not fill one go separately, in a padded copy.
                let whole = batch.num_rows() - batch.num_rows() % MAX_LANES;
                for part in [0..whole, whole..batch.num_rows()].into_iter().filter(|part| !part.is_empty()) {
                    self.show(batch, part.start, part.len())?;
                    // SAFETY: the caller's promise, and `show` has checked the arrays and padded them.
                    unsafe { self.enter(entry, part.len())? };
                }
            }
        }
        let output = self.take_output();
        self.held = Held::default();
        output
    }

    fn show(&mut self, batch: &RecordBatch, start: usize, rows: usize) -> Result<()> {
        for column in &self.layout.clone().inputs {
            let ColumnView { values, validity, buffers } =
                self.held.view(column, batch.column(column.position).slice(start, rows))?;
            self.set(column.view + offset_of!(ColumnView, values), values);
            self.set(column.view + offset_of!(ColumnView, validity), validity);
            self.set(column.view + offset_of!(ColumnView, buffers), buffers);
        }
        Ok(())
    }

    /// # Safety
    /// The frame must describe `rows` rows of what `entry` reads.
    unsafe fn enter(&mut self, entry: Entry, rows: usize) -> Result<()> {
        let frame = self.frame.start();
        // SAFETY: the frame starts with a header. `self` is not touched while kernels use it through this address.
        let status = unsafe {
            (*frame.cast::<Header>()).worker = std::ptr::from_mut(self) as usize;
            entry(frame, rows)
        };
        match status {
            0 => Ok(()),
            KERNEL_FAILED => Err(self.error.take().unwrap_or_else(|| Error::internal("a kernel failed silently"))),
            fault => Err(self.layout.faults[fault as usize - 1].clone()),
        }
    }

    fn take_output(&mut self) -> Result<Option<RecordBatch>> {
        let Some((schema, columns)) = self.layout.output.as_ref().filter(|_| self.output_rows > 0) else {
            return Ok(None);
        };
        let arrays =
            take(&mut self.output).into_iter().zip(columns).map(|(builder, column)| builder.finish(column, &self.held));
        let options = RecordBatchOptions::new().with_row_count(Some(take(&mut self.output_rows)));
        Ok(Some(RecordBatch::try_new_with_options(schema.clone(), arrays.collect::<Result<_>>()?, &options)?))
    }

    /// The rows that each entry of [`Layout::scored`] has counted since the last call.
    pub fn take_scored(&mut self) -> Vec<u64> {
        self.layout.scored.iter().map(|(_, place)| take(&mut self.frame.cells_mut(*place, 1)[0])).collect()
    }
}
