//! The kernels that need their worker. Those that take `rows` work on a tile of that many, and return a status.

use std::mem::offset_of;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::NullBuffer;
use bytemuck::Pod;
use itertools::Itertools;
use tenrel_plan::tensor::{self, Data, Element};
use tenrel_plan::{Error, Result};

use super::{KERNEL_FAILED, STOPPED, Worker};
use crate::kernel::kernels;
use crate::table::Chunk;
use crate::team::contain;
use crate::text::{INLINE_BYTES, Text};
use crate::tile::{ColumnBuilder, Frame, Rows, scatter};
use crate::{Header, Layout, ListTile, TileColumn};

const ENTERED_BATCH_ROWS: usize = 1 << 13;

impl Worker {
    pub(super) fn status(&mut self, work: impl FnOnce(&mut Self, &Layout) -> Result<()>) -> i64 {
        let layout = self.layout.clone();
        self.error = contain(|| work(self, &layout)).err();
        if self.error.is_some() { KERNEL_FAILED } else { 0 }
    }

    /// Adds `rows` of a tile of `length` to the output.
    pub(super) fn append(&mut self, layout: &Layout, length: usize, rows: impl Rows) -> Result<()> {
        let output = layout.output.as_ref().ok_or_else(|| Error::internal("the pipeline has no output"))?;
        self.output.resize_with(output.columns.len(), ColumnBuilder::default);
        for (builder, column) in self.output.iter_mut().zip(&output.columns) {
            builder.push(&self.frame, column, length, rows.clone());
        }
        self.output_rows += rows.len();
        // An index lets few rows of a tile through, so they are gathered for a while.
        if layout.entered.is_none() || self.output_rows + length > ENTERED_BATCH_ROWS {
            self.pour()?;
        }
        self.account()
    }

    pub(super) fn gather(&self, column: &TileColumn, length: usize, rows: impl Rows) -> Result<ArrayRef> {
        let mut builder = ColumnBuilder::default();
        builder.push(&self.frame, column, length, rows);
        builder.finish(column)
    }

    /// The rows whose byte at `place` is set, or all if there is no such place.
    pub(super) fn selected(&self, place: Option<usize>, length: usize) -> Vec<usize> {
        match place {
            Some(place) => self.frame.cells::<u8>(place, length).iter().positions(|&set| set != 0).collect(),
            None => (0..length).collect(),
        }
    }
}

/// Copies row-major `values` to `rows` of the tile.
fn spread<T: Pod>(values: &[T], frame: &mut Frame, tile: &ListTile, rows: &[usize]) {
    let size = tile.ty.size();
    let cells = frame.cells_mut(tile.elements, size * tile.stride);
    for (values, &row) in values.chunks_exact(size).zip(rows) {
        cells[row..].iter_mut().step_by(tile.stride).zip(values).for_each(|(cell, value)| *cell = *value);
    }
}

/// The first `rows` of the tile, in row-major order.
fn collect<T: Pod>(frame: &Frame, tile: &ListTile, rows: usize) -> Vec<T> {
    let cells = frame.cells::<T>(tile.elements, tile.ty.size() * tile.stride);
    let mut values = Vec::with_capacity(rows * tile.ty.size());
    (0..rows).for_each(|row| values.extend(cells[row..].iter().step_by(tile.stride)));
    values
}

kernels! {
    APPEND = fn append(worker: &mut Worker, rows: usize) -> i64 {
        let status = worker.status(|worker, layout| worker.append(layout, rows, 0..rows));
        if status == 0 && worker.has_enough() { STOPPED } else { status }
    }

    /// Points the header's cursor to room for more rows of a table. Returns a status.
    NEW_CHUNK = fn new_chunk(worker: &mut Worker) -> i64 {
        worker.status(|worker, layout| {
            let chunk = Chunk::new(worker.chunks.len(), layout.table.ok_or_else(|| Error::internal("the pipeline has no table"))?);
            worker.set(offset_of!(Header, cursor), chunk.start);
            worker.set(offset_of!(Header, end), chunk.end);
            worker.kept.bytes += chunk.end - chunk.start;
            worker.chunks.push(chunk);
            worker.account()
        })
    }

    /// `site` is a position in [`Layout::calls`].
    CALL_LIBRARY = fn call_library(worker: &mut Worker, site: usize, rows: usize) -> i64 {
        worker.status(|worker, layout| {
            let call = &layout.calls[site];
            let selected = worker.selected(call.guard, rows);
            let result = if selected.is_empty() {
                arrow::array::new_empty_array(&call.result.data_type)
            } else {
                let arguments = call.arguments.iter().map(|column| worker.gather(column, rows, selected.iter().copied()));
                call.function.call(&arguments.collect::<Result<Vec<_>>>()?, selected.len())?
            };
            if result.len() != selected.len() {
                let name = call.function.name();
                return Err(Error::invalid(format!("{name} returned {} values for {} rows", result.len(), selected.len())));
            }
            scatter(result, &mut worker.frame, &call.result, rows, selected.iter().copied(), &mut worker.held)
        })
    }

    /// `site` is a position in [`Layout::lists`]. Reads the complete rows, and clears those with a NULL inside.
    READ_LISTS = fn read_lists(worker: &mut Worker, site: usize, rows: usize) -> i64 {
        worker.status(|worker, layout| {
            let tile = &layout.lists[site];
            let selected = worker.selected(Some(tile.complete), rows);
            let lists = worker.gather(&tile.lists, rows, selected.iter().copied())?;
            let tensors = tensor::read_lists(&lists, &tile.ty, tile.null_is_nan, &tile.model)?;
            match &tensors.data {
                Data::Bool(_) => spread(tensors.data.bytes(), &mut worker.frame, tile, &selected),
                Data::I64(values) => spread(values, &mut worker.frame, tile, &selected),
                Data::F32(values) => spread(values, &mut worker.frame, tile, &selected),
                Data::F64(values) => spread(values, &mut worker.frame, tile, &selected),
            }
            let complete = worker.frame.cells_mut::<u8>(tile.complete, rows);
            selected.iter().zip(tensors.nulls.iter().flatten()).for_each(|(&row, valid)| complete[row] = valid.into());
            Ok(())
        })
    }

    WRITE_LISTS = fn write_lists(worker: &mut Worker, site: usize, rows: usize) -> i64 {
        worker.status(|worker, layout| {
            let (tile, frame) = (&layout.lists[site], &worker.frame);
            let data = match tile.ty.element {
                Element::Bool => Data::Bool(collect::<u8>(frame, tile, rows).into_iter().map(|cell| cell != 0).collect()),
                Element::I64 => Data::I64(collect(frame, tile, rows)),
                Element::F32 => Data::F32(collect(frame, tile, rows)),
                Element::F64 => Data::F64(collect(frame, tile, rows)),
            };
            let nulls: NullBuffer = frame.cells::<u8>(tile.complete, rows).iter().map(|&set| set != 0).collect();
            let lists = tensor::write_lists(tensor::Rows { data, nulls: Some(nulls) }, &tile.ty.shape)?;
            scatter(lists, &mut worker.frame, &tile.lists, rows, 0..rows, &mut worker.held)
        })
    }

    /// Returns a new row for `hash`, entered at the empty `slot`. The header's directory may change.
    INSERT_GROUP = fn insert_group(worker: &mut Worker, hash: u64, slot: usize) -> *mut u64 {
        let row = worker.groups.as_mut().expect("the pipeline has groups").insert(hash, slot);
        worker.show_table();
        // Passing the limit raises the stop flag, which ends the morsel or the next loop over matches.
        if hash.is_multiple_of(1024) {
            _ = worker.account();
        }
        row
    }

    /// Copies a long string into the state, over the one that it replaces if that has room. Returns the new tail.
    KEEP_STRING = fn keep_string(worker: &mut Worker, head: u64, tail: u64, old_head: u64, old_tail: u64) -> u64 {
        let text = Text { head, tail };
        let (length, room) = (head as u32 as usize, old_head as u32 as usize);
        let strings = &mut worker.kept.strings;
        let copy = if room >= length.max(INLINE_BYTES + 1) { old_tail as *mut u8 } else { strings.allocate(length.div_ceil(8)).cast() };
        // SAFETY: the new string is alive for the morsel. The copy is new, or an earlier one that only its row uses.
        unsafe { copy.copy_from(text.as_str().as_ptr(), length) };
        copy as u64
    }
}
