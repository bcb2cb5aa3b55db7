//! What the batches of one model look like, and the programs that score them.
//!
//! A program has a fixed number of rows. There is one for a full batch, and others are compiled, each for a quarter of
//! the rows of the last, once padding has wasted about as much as compiling takes.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tenrel_codegen::device;
use tenrel_plan::tensor::accelerator::{Call, device_rows};
use tenrel_plan::tensor::{Batch, work};

use super::pool::BUFFER_BYTES;
use crate::device::{Device, Loaded, STATUS_BYTES};
use crate::driver::{Attempt, Failure};

/// The operations that a device does while a program is compiled for it.
const COMPILING_WORK: usize = 1 << 38;
/// Of each column in a buffer.
const ALIGNMENT: usize = 256;

/// One call of a model, in one statement.
pub struct Site {
    pub call: Call,
    is_refused: AtomicBool,
}

impl Site {
    pub fn new(call: Call) -> Self {
        Self { call, is_refused: false.into() }
    }

    /// Whether it is left to the CPU from now on.
    pub fn is_refused(&self) -> bool {
        self.is_refused.load(Relaxed)
    }

    /// If the fault is the driver's, other devices may go on with the model.
    pub fn give_up(&self, device: &Device, failure: &Failure) {
        if matches!(failure, Failure::Driver(..)) || !self.is_refused.swap(true, Relaxed) {
            device.give_up(&format!("the model `{}`", self.call.model), failure);
        }
    }
}

/// Where a field or an output is in a buffer.
#[derive(Clone, Copy)]
pub struct Column {
    start: usize,
    pub row_bytes: usize,
}

impl Column {
    pub fn bytes_of(self, rows: Range<usize>) -> Range<usize> {
        self.start + rows.start * self.row_bytes..self.start + rows.end * self.row_bytes
    }
}

/// A buffer starts with the status.
pub struct Shape {
    pub site: Arc<Site>,
    row: Batch,
    /// The rows of a full batch.
    pub capacity: usize,
    pub fields: Vec<Column>,
    pub outputs: Vec<Column>,
    /// By the address of the device.
    sizes: Mutex<HashMap<usize, Arc<Mutex<Sizes>>>>,
}

struct Sizes {
    /// What the device has memory for.
    most_rows: usize,
    programs: BTreeMap<usize, Arc<Sized>>,
    /// For each size that has no program, the rows of padding that one would have saved.
    wasted: HashMap<usize, usize>,
}

pub struct Sized {
    pub loaded: Loaded,
    pub rows: usize,
    pub device: Arc<Device>,
    pub is_checked: AtomicBool,
}

impl Shape {
    pub fn new(site: Arc<Site>, items: usize) -> Attempt<Self> {
        let row = site.call.padded(items)?;
        let outputs = row.values.iter().map(|&value| row.graph.ty(value));
        let widths: Vec<_> = row.fields.iter().chain(outputs).map(|ty| ty.bytes()).collect();
        let room = BUFFER_BYTES.saturating_sub(ALIGNMENT * (widths.len() + 1)) / widths.iter().sum::<usize>();
        let too_wide = || Failure::Model(format!("a row takes over {} MiB", BUFFER_BYTES >> 20));
        let capacity =
            device_rows(row.graph.largest_of_row(&row.values)).min(1 << room.checked_ilog2().ok_or_else(too_wide)?);
        let mut end = STATUS_BYTES;
        let place = |row_bytes: usize| {
            let start = end.next_multiple_of(ALIGNMENT);
            end = start + capacity * row_bytes;
            Column { start, row_bytes }
        };
        let mut fields: Vec<_> = widths.into_iter().map(place).collect();
        let outputs = fields.split_off(row.fields.len());
        Ok(Self { site, row, capacity, fields, outputs, sizes: Mutex::default() })
    }

    fn sizes(&self, device: &Arc<Device>) -> Arc<Mutex<Sizes>> {
        let new = || Sizes { most_rows: self.capacity, programs: BTreeMap::new(), wasted: HashMap::new() };
        self.sizes.lock().entry(Arc::as_ptr(device) as usize).or_insert_with(|| Mutex::new(new()).into()).clone()
    }

    /// For a batch of `rows`. If it has fewer, it is run several times.
    pub fn program(&self, device: &Arc<Device>, rows: usize) -> Attempt<Arc<Sized>> {
        let sizes = self.sizes(device);
        let Sizes { most_rows, programs, wasted } = &mut *sizes.lock();
        let rows = *most_rows >> (2 * (*most_rows / rows).max(1).ilog(4));
        if let Some((&larger, program)) = programs.range(rows..).next() {
            let wasted = wasted.entry(rows).or_default();
            *wasted += larger - rows;
            if larger == rows || wasted.saturating_mul(work(&self.row.graph, &self.row.values)) < COMPILING_WORK {
                return Ok(program.clone());
            }
        }
        let Batch { graph, values, .. } = self.row.repeated(rows)?;
        let loaded = device.load(device::generate(&graph, &values)?)?;
        let program = Sized { loaded, rows, device: device.clone(), is_checked: false.into() };
        Ok(programs.entry(rows).or_insert(program.into()).clone())
    }

    /// After a device has had no memory for a program of `rows`.
    pub fn halve(&self, device: &Arc<Device>, rows: usize) {
        let sizes = self.sizes(device);
        let Sizes { most_rows, programs, .. } = &mut *sizes.lock();
        *most_rows = (rows / 2).clamp(1, *most_rows);
        programs.retain(|rows, _| rows <= most_rows);
    }
}
