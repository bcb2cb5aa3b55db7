//! Deals the sequences of a tile out in batches: whole rows, whose items lie end to end with no padding.

use std::ops::Range;

use bytemuck::Pod;
use itertools::Itertools;
use tenrel_plan::tensor::{self, Data, MAX_ITEMS, Sequences};
use tenrel_plan::{Error, Result};

use super::Worker;
use crate::kernel::kernels;
use crate::tile::{Frame, scatter};
use crate::{BatchLayout, SequenceColumn, SequenceTile};

/// About this many items make a batch: enough to repay a pass over the weights, and few enough for the cache.
const BATCH_ITEMS: usize = 768;

/// How far a tile has been dealt out.
pub(super) struct Dealing {
    /// Each has the rows of the tile.
    inputs: Vec<Sequences>,
    lengths: Vec<usize>,
    /// The items that each batch should have.
    share: usize,
    /// Of the batch that was dealt last.
    items: usize,
    outputs: Vec<Data>,
}

impl BatchLayout {
    /// The place of one element of an item, in a tensor that starts at `tensor` and has cells of `bytes`.
    fn cell(&self, tensor: usize, item: usize, element: usize, bytes: usize) -> usize {
        tensor
            + item / self.panel_items * self.panel_bytes
            + (element * self.panel_items + item % self.panel_items) * bytes
    }

    fn write<T: Pod>(&self, frame: &mut Frame, tensor: usize, size: usize, first: usize, values: &[T]) {
        for (at, &value) in values.iter().enumerate() {
            frame.cells_mut(self.cell(tensor, first + at / size, at % size, size_of::<T>()), 1)[0] = value;
        }
    }

    fn read<T: Pod>(&self, frame: &Frame, column: &SequenceColumn, items: usize) -> impl Iterator<Item = T> {
        let cells = (0..items).cartesian_product(0..column.item.size());
        cells.map(move |(item, element)| frame.cells(self.cell(column.tensor, item, element, size_of::<T>()), 1)[0])
    }
}

impl Worker {
    /// Reads the complete rows, and clears those that have no items.
    fn start_dealing(&mut self, tile: &SequenceTile, rows: usize) -> Result<Dealing> {
        let selected = self.selected(Some(tile.complete), rows);
        let mut inputs = vec![];
        for input in &tile.inputs {
            let lists = self.gather(&input.lists, rows, selected.iter().copied())?;
            let read = tensor::read_sequences(&lists, &input.item, input.null_is_nan, &tile.model)?;
            let mut spread = vec![0..0; rows];
            selected.iter().zip(read.rows).for_each(|(&row, items)| spread[row] = items);
            inputs.push(Sequences { rows: spread, ..read });
        }
        let lengths: Vec<_> = (0..rows).map(|row| Sequences::common_length(&inputs, row, &tile.model)).try_collect()?;
        let complete = self.frame.cells_mut::<u8>(tile.complete, rows);
        complete.iter_mut().zip(&lengths).for_each(|(complete, &length)| *complete = u8::from(length > 0));

        let total: usize = lengths.iter().sum();
        let share = total.div_ceil(((total + BATCH_ITEMS / 2) / BATCH_ITEMS).max(1));
        let outputs = tile.outputs.iter().map(|output| Data::from_f64(output.item.element, [])).collect();
        Ok(Dealing { inputs, lengths, share, items: 0, outputs })
    }
}

impl Dealing {
    fn next_rows(&self, batch: &BatchLayout, first: usize) -> Range<usize> {
        let mut items = 0;
        let fits = |&&length: &&usize| {
            let fits = items < self.share.max(1) && items + length <= MAX_ITEMS;
            items += length;
            fits
        };
        first..first + self.lengths[first..].iter().take(batch.most_rows).take_while(fits).count()
    }

    fn deal(&mut self, frame: &mut Frame, tile: &SequenceTile, rows: Range<usize>) {
        let batch = &tile.batch;
        self.items = 0;
        frame.cells_mut::<u8>(batch.live_rows, batch.most_rows).fill(0);
        for (number, row) in rows.clone().enumerate() {
            let (first, length) = (self.items, self.lengths[row]);
            frame.cells_mut(batch.starts, number + 2)[number..].copy_from_slice(&[first, first + length]);
            frame.cells_mut(batch.live_rows + number, 1)[0] = u8::from(length > 0);
            for (input, SequenceColumn { tensor, item, .. }) in self.inputs.iter().zip(&tile.inputs) {
                let (size, start) = (item.size(), input.rows[row].start);
                let part = start * size..(start + length) * size;
                match &input.data {
                    Data::Bool(_) => batch.write(frame, *tensor, size, first, &input.data.bytes()[part]),
                    Data::I64(values) => batch.write(frame, *tensor, size, first, &values[part]),
                    Data::F32(values) => batch.write(frame, *tensor, size, first, &values[part]),
                    Data::F64(values) => batch.write(frame, *tensor, size, first, &values[part]),
                }
            }
            batch.write(frame, batch.positions, 1, first, &(0..length as i64).collect_vec());
            self.items += length;
        }
        let live = frame.cells_mut::<u8>(batch.live_items, self.items.next_multiple_of(batch.panel_items));
        live.iter_mut().enumerate().for_each(|(item, live)| *live = u8::from(item < self.items));
        frame.cells_mut(batch.rows, 1)[0] = rows.len();
        frame.cells_mut(batch.items, 1)[0] = self.items;
    }

    /// Takes the results of the batch that was dealt last.
    fn collect(&mut self, frame: &Frame, tile: &SequenceTile) {
        let (batch, items) = (&tile.batch, self.items);
        for (data, output) in self.outputs.iter_mut().zip(&tile.outputs) {
            match data {
                Data::Bool(values) => values.extend(batch.read::<u8>(frame, output, items).map(|cell| cell != 0)),
                Data::I64(values) => values.extend(batch.read::<i64>(frame, output, items)),
                Data::F32(values) => values.extend(batch.read::<f32>(frame, output, items)),
                Data::F64(values) => values.extend(batch.read::<f64>(frame, output, items)),
            }
        }
    }
}

kernels! {
    /// `site` is a position in [`crate::Layout::sequences`]. Lays out the batch that starts at row `first` of a tile
    /// of `rows`. The first call has 0, and the last has `rows`, which writes the outputs that are sequences.
    NEXT_BATCH = fn next_batch(worker: &mut Worker, site: usize, rows: usize, first: usize) -> i64 {
        worker.status(|worker, layout| {
            worker.control.check()?;
            let tile = &layout.sequences[site];
            let mut dealing = match (first, worker.dealing.take()) {
                (0, _) => worker.start_dealing(tile, rows)?,
                (_, dealing) => dealing.ok_or_else(|| Error::internal("no sequences are being dealt out"))?,
            };
            dealing.collect(&worker.frame, tile);
            if first < rows {
                dealing.deal(&mut worker.frame, tile, dealing.next_rows(&tile.batch, first));
                worker.dealing = Some(dealing);
                return Ok(());
            }
            for (data, output) in dealing.outputs.into_iter().zip(&tile.outputs) {
                let lists = tensor::write_sequences(data, &dealing.lengths, &output.item.shape)?;
                scatter(lists, &mut worker.frame, &output.lists, rows, 0..rows, &mut worker.held)?;
            }
            Ok(())
        })
    }
}
