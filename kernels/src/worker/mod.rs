//! One thread's share of a pipeline: its frame, its groups and its output.

mod calls;
mod entering;
mod finish;
mod offload;
mod parcels;
mod records;
mod selection;
mod sequences;

use std::mem::{offset_of, take};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use itertools::Itertools;
use tenrel_plan::{Control, Error, Reservation, Result, Sink};

pub use self::calls::{APPEND, CALL_LIBRARY, INSERT_GROUP, KEEP_STRING, NEW_CHUNK, READ_LISTS, WRITE_LISTS};
use self::entering::Entering;
pub use self::entering::{ENTER, ENTER_STRING, GROW_RUN};
use self::offload::Offloads;
pub use self::offload::{RECEIVE, SEND};
use self::selection::Selections;
pub use self::selection::{SELECT, SPREAD};
use self::sequences::Dealing;
pub use self::sequences::NEXT_BATCH;
use crate::groups::{Arena, GroupTable};
use crate::input::Held;
use crate::table::Chunk;
use crate::tile::{ColumnBuilder, Frame, scatter};
use crate::{ColumnView, Header, Index, JoinTable, Layout, MAX_LANES, TableView};

/// Generated code: `(frame, rows) -> status`, where 0 is success.
pub trait Routine: Send + Sync {
    /// # Safety
    /// The frame must be as the code was generated for, and machine code must not have been freed.
    unsafe fn call(&self, frame: *mut u8, rows: usize) -> i64;
}

pub type Entry = Arc<dyn Routine>;

/// The status after a kernel has left its error with the worker.
const KERNEL_FAILED: i64 = -1;
/// The status of code that has seen the stop flag, or has yielded all the rows that are wanted.
pub const STOPPED: i64 = -2;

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

/// What rows of state point to, and the account of all that a worker's share of the state takes.
pub(crate) struct Kept {
    strings: Arena,
    held: Vec<Held>,
    /// Of what is held, and of the chunks of a table.
    bytes: usize,
    memory: Reservation,
}

pub struct Worker {
    layout: Arc<Layout>,
    control: Arc<Control>,
    frame: Frame,
    held: Held,
    kept: Kept,
    groups: Option<GroupTable>,
    chunks: Vec<Chunk>,
    output: Vec<ColumnBuilder>,
    output_rows: usize,
    /// Takes the output as it is made, if it is not to be returned.
    pub sink: Option<Sink>,
    bound: Held,
    dealing: Option<Dealing>,
    selections: Selections,
    offloads: Vec<Offloads>,
    entering: Option<Entering>,
    _probed: Vec<Arc<JoinTable>>,
    _indexes: Arc<[Arc<Index>]>,
    error: Option<Error>,
}

impl Worker {
    /// `probed` are the tables that the layout names, in its order. `indexes` are all those of the plan.
    pub fn new(
        layout: Arc<Layout>,
        probed: &[Arc<JoinTable>],
        indexes: &Arc<[Arc<Index>]>,
        control: &Arc<Control>,
    ) -> Result<Self> {
        let purpose = match (&layout.groups, &layout.table) {
            (Some(_), _) => "an aggregate",
            (_, Some(_)) => "a join",
            _ => "a batch of results",
        };
        let mut worker = Self {
            frame: Frame::new(layout.frame_bytes)?,
            groups: layout.groups.map(GroupTable::new),
            kept: Kept {
                strings: Arena::default(),
                held: vec![],
                bytes: 0,
                memory: Reservation::new(control, purpose),
            },
            layout: layout.clone(),
            control: control.clone(),
            held: Held::default(),
            bound: Held::default(),
            dealing: None,
            selections: Selections::default(),
            offloads: layout.offloads.iter().map(|_| Offloads::default()).collect(),
            chunks: vec![],
            output: vec![],
            output_rows: 0,
            sink: None,
            entering: layout.entered.as_ref().map(|tile| Entering::new(indexes[tile.index as usize].clone())),
            _probed: probed.to_vec(),
            _indexes: indexes.clone(),
            error: None,
        };
        layout.constants.iter().for_each(|(place, constant)| worker.set(*place, constant.address));
        for (&(_, place), table) in layout.probed.iter().zip_eq(probed) {
            let TableView { heads, bits, ranks, locators, shift, rows, unmatchable } = table.view();
            worker.frame.cells_mut(place, 7).copy_from_slice(&[heads, bits, ranks, locators, shift, rows, unmatchable]);
        }
        for &(index, place) in &layout.indexes {
            worker.frame.cells_mut(place, 3).copy_from_slice(&indexes[index as usize].view());
        }
        worker.set(offset_of!(Header, stop), control.stop_flag().as_ptr() as usize);
        worker.show_table();
        worker.account()?;
        Ok(worker)
    }

    /// Fails, and raises the stop flag, if this worker's memory takes the statement past its limit.
    fn account(&mut self) -> Result<()> {
        let state = self.kept.bytes + self.kept.strings.bytes + self.groups.as_ref().map_or(0, GroupTable::bytes);
        self.kept.memory.resize(state + self.output_bytes())
    }

    fn output_bytes(&self) -> usize {
        self.output.iter().map(ColumnBuilder::bytes).sum()
    }

    /// Sets the layout's bound to the one value of `key`.
    pub fn set_bound(&mut self, key: ArrayRef) -> Result<()> {
        let Some(column) = &self.layout.bound else { return Ok(()) };
        self.bound = Held::default();
        scatter(key, &mut self.frame, column, 1, 0..1, &mut self.bound)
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

    /// Runs a leg of the pipeline on a morsel, but for the tiles that stay away. [`Self::finish`] must follow.
    ///
    /// # Safety
    /// `entry` must be that leg of the pipeline that was generated with this worker's layout. The morsel must be no longer than
    /// that pipeline allows, and hold what its source declared, or live rows of the state that it reads.
    pub unsafe fn begin(&mut self, leg: usize, entry: &Entry, morsel: &Morsel) -> Result<()> {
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
                    self.show(leg, batch, part.start, part.len())?;
                    // SAFETY: the caller's promise, and `show` has checked the arrays and padded them.
                    unsafe { self.enter(entry, part.len())? };
                }
            }
        }
        self.layout.offloads.iter().for_each(|tile| tile.scorer.flush());
        Ok(())
    }

    /// Ends a morsel. Returns the rows that it has appended, and about how many bytes they take.
    ///
    /// # Safety
    /// `resume` must be of the same code as the entry that began it, and the state that it read must still be alive.
    pub unsafe fn finish(&mut self, resume: Option<&Entry>) -> Result<Option<(RecordBatch, usize)>> {
        if let Some(resume) = resume.filter(|_| !self.has_enough()) {
            // SAFETY: the caller's promise. It reads only tiles that were set aside, and what those point to is held.
            unsafe { self.enter(resume, 0)? };
        }
        self.offloads.iter_mut().for_each(Offloads::clear);
        self.pour()?;
        let bytes = self.output_bytes();
        let output = self.take_output()?;
        let mut held = take(&mut self.held);
        if self.layout.table.is_some_and(|table| table.has_handles) {
            self.kept.bytes += held.keep_arrays();
            self.kept.held.push(held);
        }
        self.account()?;
        Ok(output.map(|batch| (batch, bytes)))
    }

    fn has_enough(&self) -> bool {
        self.layout.output.as_ref().is_some_and(|output| self.output_rows >= output.enough)
    }

    fn show(&mut self, leg: usize, batch: &RecordBatch, start: usize, rows: usize) -> Result<()> {
        for column in &self.layout.clone().inputs[leg] {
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
    unsafe fn enter(&mut self, entry: &Entry, rows: usize) -> Result<()> {
        let frame = self.frame.start();
        // SAFETY: the frame starts with a header. `self` is not touched while kernels use it through this address.
        let status = unsafe {
            (*frame.cast::<Header>()).worker = std::ptr::from_mut(self) as usize;
            entry.call(frame, rows)
        };
        let result = match status {
            0 => Ok(()),
            STOPPED => self.control.check(),
            KERNEL_FAILED => Err(self.error.take().unwrap_or_else(|| Error::internal("a kernel failed silently"))),
            fault => Err(self.layout.faults[fault as usize - 1].clone()),
        };
        result.inspect_err(|error| self.selections.abandon(error))
    }

    fn pour(&mut self) -> Result<()> {
        let Some(sink) = self.sink.clone() else { return Ok(()) };
        self.take_output()?.map_or(Ok(()), |batch| sink(batch))
    }

    fn take_output(&mut self) -> Result<Option<RecordBatch>> {
        let Some(crate::Output { schema, columns, .. }) = self.layout.output.as_ref().filter(|_| self.output_rows > 0)
        else {
            return Ok(None);
        };
        let arrays = take(&mut self.output).into_iter().zip(columns).map(|(builder, column)| builder.finish(column));
        let options = RecordBatchOptions::new().with_row_count(Some(take(&mut self.output_rows)));
        Ok(Some(RecordBatch::try_new_with_options(schema.clone(), arrays.collect::<Result<_>>()?, &options)?))
    }

    /// The rows that each entry of [`Layout::scored`] has counted since the last call.
    pub fn take_scored(&mut self) -> Vec<u64> {
        self.layout.scored.iter().map(|(_, place)| take(&mut self.frame.cells_mut(*place, 1)[0])).collect()
    }
}
