//! The inputs and the results of a model as records: for each row, a fixed number of bytes.
//!
//! In a key, a number stands for itself. A long text or a list is its BLAKE3 digest, which no two are known to share.

use arrow::buffer::NullBuffer;
use tenrel_plan::Result;
use tenrel_plan::tensor::{self, Data, Element, Sequences};

use super::Worker;
use crate::text::Text;
use crate::tile::{Frame, scatter};
use crate::{Cells, SelectedColumn, SelectionTile, TensorList, TileColumn};

const DIGEST_BYTES: usize = blake3::OUT_LEN;

/// Gives `body` a constant for the size of a cell, so that copying one is a single move.
macro_rules! with_cell_bytes {
    ($bytes:expr, $constant:ident => $body:expr) => {
        with_cell_bytes!($bytes, $constant => $body, 1 4 8)
    };
    ($bytes:expr, $constant:ident => $body:expr, $($size:literal)*) => {
        match $bytes {
            $($size => { const $constant: usize = $size; $body })*
            other => unreachable!("a model has no cells of {other} bytes"),
        }
    };
}

pub(super) use with_cell_bytes;

impl TileColumn {
    fn cell_bytes(&self) -> usize {
        match self.cells {
            Cells::Bool => 1,
            Cells::Int(bytes) | Cells::Float(bytes) => bytes,
            Cells::Code(_) => 4,
            Cells::String(_) | Cells::Handle => 8,
        }
    }
}

impl SelectedColumn {
    fn key_bytes(&self) -> usize {
        let is_number = matches!(self.column.cells, Cells::Bool | Cells::Int(_) | Cells::Float(_));
        if is_number { self.column.cell_bytes() } else { DIGEST_BYTES }
    }

    fn value_bytes(&self) -> usize {
        self.list.as_ref().map_or(self.column.cell_bytes(), |list| list.ty.bytes())
    }
}

impl SelectionTile {
    pub(super) fn key_bytes(&self) -> usize {
        self.inputs.iter().map(SelectedColumn::key_bytes).sum::<usize>().max(1)
    }

    /// The first says whether the row is complete.
    pub(super) fn value_bytes(&self) -> usize {
        1 + self.outputs.iter().map(SelectedColumn::value_bytes).sum::<usize>()
    }

    /// `chosen` rises, and its rows are complete.
    pub(super) fn move_to_front(&self, frame: &mut Frame, chosen: &[usize], rows: usize) {
        for SelectedColumn { column, .. } in &self.inputs {
            let tails = if let Cells::String(tails) = column.cells { Some((tails, 8)) } else { None };
            let valid = column.valid.map(|valid| (valid, 1));
            for (place, bytes) in [(column.values, column.cell_bytes())].into_iter().chain(tails).chain(valid) {
                with_cell_bytes!(bytes, N => {
                    let cells = frame.cells_mut::<u8>(place, rows * N).as_chunks_mut::<N>().0;
                    chosen.iter().enumerate().for_each(|(to, &from)| cells[to] = cells[from]);
                });
            }
        }
        frame.cells_mut::<u8>(self.complete, chosen.len()).fill(1);
    }
}

/// One field of each record.
fn fields(records: &mut [u8], width: usize, offset: usize) -> impl Iterator<Item = &mut [u8]> {
    records.chunks_exact_mut(width).map(move |record| &mut record[offset..])
}

fn copy_cells(frame: &Frame, place: usize, bytes: usize, records: &mut [u8], [width, offset]: [usize; 2]) {
    with_cell_bytes!(bytes, N => {
        let cells = frame.cells::<u8>(place, records.len() / width * N).as_chunks::<N>().0;
        fields(records, width, offset).zip(cells).for_each(|(field, cell)| field[..N].copy_from_slice(cell));
    })
}

fn fill_cells(frame: &mut Frame, place: usize, bytes: usize, records: &[u8], [width, offset]: [usize; 2]) {
    with_cell_bytes!(bytes, N => {
        let cells = frame.cells_mut::<u8>(place, records.len() / width * N).as_chunks_mut::<N>().0;
        cells.iter_mut().zip(records.chunks_exact(width)).for_each(|(cell, record)| cell.copy_from_slice(&record[offset..][..N]));
    })
}

/// The first byte is the length of bytes that fit, and otherwise one that no such length has.
fn digest(bytes: &[u8], field: &mut [u8]) {
    if bytes.len() < DIGEST_BYTES {
        field[1..=bytes.len()].copy_from_slice(bytes);
    } else {
        field[..DIGEST_BYTES].copy_from_slice(blake3::hash(bytes).as_bytes());
    }
    field[0] = bytes.len().min(DIGEST_BYTES) as u8;
}

impl Worker {
    /// Those of incomplete rows mean nothing. A row with a NULL inside a list becomes incomplete.
    pub(super) fn keys(&mut self, tile: &SelectionTile, rows: usize) -> Result<Vec<u8>> {
        let (width, mut offset) = (tile.key_bytes(), 0);
        let mut keys = vec![0; rows * width];
        for input @ SelectedColumn { column, list } in &tile.inputs {
            let complete = || self.selected(Some(tile.complete), rows);
            match (list, &column.cells) {
                (Some(list), _) => self.digest_lists(tile, column, list, &complete(), &mut keys[offset..], width)?,
                (None, Cells::Code(dictionary)) => {
                    let codes = self.frame.cells::<u32>(column.values, rows);
                    for row in complete() {
                        digest(dictionary.value(codes[row] as usize).as_bytes(), &mut keys[row * width + offset..]);
                    }
                }
                (None, &Cells::String(tails)) => {
                    let (heads, tails) = (self.frame.cells(column.values, rows), self.frame.cells(tails, rows));
                    for row in complete() {
                        let text = Text { head: heads[row], tail: tails[row] };
                        // SAFETY: a tile's strings belong to the morsel, the constants or the state, which are all alive.
                        digest(unsafe { text.as_str() }.as_bytes(), &mut keys[row * width + offset..]);
                    }
                }
                _ => copy_cells(&self.frame, column.values, column.cell_bytes(), &mut keys, [width, offset]),
            }
            offset += input.key_bytes();
        }
        Ok(keys)
    }

    /// The tensors in some rising `rows` of a column. A plain tensor is a sequence of one item.
    pub(super) fn read_tensors(
        &self,
        model: &str,
        column: &TileColumn,
        TensorList { ty, null_is_nan, is_sequence }: &TensorList,
        rows: &[usize],
    ) -> Result<Sequences> {
        let lists = self.gather(column, rows.last().map_or(0, |last| last + 1), rows.iter().copied())?;
        if *is_sequence {
            return tensor::read_sequences(&lists, ty, *null_is_nan, model);
        }
        let tensor::Rows { data, nulls } = tensor::read_lists(&lists, ty, *null_is_nan, model)?;
        let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        Ok(Sequences { data, rows: (0..rows.len()).map(|row| row..row + usize::from(is_valid(row))).collect() })
    }

    fn digest_lists(
        &mut self,
        tile: &SelectionTile,
        column: &TileColumn,
        list: &TensorList,
        rows: &[usize],
        fields: &mut [u8],
        width: usize,
    ) -> Result<()> {
        let Sequences { data, rows: items } = self.read_tensors(&tile.model, column, list, rows)?;
        let length = rows.last().map_or(0, |last| last + 1);
        let (item_bytes, complete) = (list.ty.bytes(), self.frame.cells_mut(tile.complete, length));
        for (&row, items) in rows.iter().zip(items) {
            complete[row] = u8::from(!items.is_empty());
            digest(&data.bytes()[items.start * item_bytes..items.end * item_bytes], &mut fields[row * width..]);
        }
        Ok(())
    }

    /// Of the first `rows`.
    pub(super) fn results(&self, tile: &SelectionTile, rows: usize) -> Result<Vec<u8>> {
        let (width, mut offset) = (tile.value_bytes(), 1);
        let mut results = vec![0; rows * width];
        copy_cells(&self.frame, tile.complete, 1, &mut results, [width, 0]);
        for output @ SelectedColumn { column, list } in tile.outputs.iter().filter(|_| rows > 0) {
            let bytes = output.value_bytes();
            match list {
                None => copy_cells(&self.frame, column.values, bytes, &mut results, [width, offset]),
                Some(list) => {
                    let data =
                        tensor::read_lists(&self.gather(column, rows, 0..rows)?, &list.ty, false, &tile.model)?.data;
                    let tensors = data.bytes().chunks_exact(bytes);
                    fields(&mut results, width, offset)
                        .zip(tensors)
                        .for_each(|(to, from)| to[..bytes].copy_from_slice(from));
                }
            }
            offset += bytes;
        }
        Ok(results)
    }

    pub(super) fn set_results(&mut self, tile: &SelectionTile, results: &[u8], rows: usize) -> Result<()> {
        let (width, mut offset) = (tile.value_bytes(), 1);
        fill_cells(&mut self.frame, tile.complete, 1, results, [width, 0]);
        for output @ SelectedColumn { column, list } in &tile.outputs {
            let bytes = output.value_bytes();
            match list {
                None => fill_cells(&mut self.frame, column.values, bytes, results, [width, offset]),
                Some(TensorList { ty, .. }) => {
                    let tensors = results.chunks_exact(width).map(|record| &record[offset..][..bytes]);
                    let data = match ty.element {
                        Element::Bool => Data::Bool(tensors.flatten().map(|&cell| cell != 0).collect()),
                        Element::I64 => Data::I64(numbers(tensors, rows * ty.size())),
                        Element::F32 => Data::F32(numbers(tensors, rows * ty.size())),
                        Element::F64 => Data::F64(numbers(tensors, rows * ty.size())),
                    };
                    let nulls: NullBuffer = results.iter().step_by(width).map(|&complete| complete != 0).collect();
                    let lists = tensor::write_lists(tensor::Rows { data, nulls: Some(nulls) }, &ty.shape)?;
                    scatter(lists, &mut self.frame, column, rows, 0..rows, &mut self.held)?;
                }
            }
            offset += bytes;
        }
        Ok(())
    }
}

/// The `count` numbers whose bytes these parts hold.
fn numbers<'a, T: bytemuck::Pod>(parts: impl Iterator<Item = &'a [u8]>, count: usize) -> Vec<T> {
    let mut numbers = vec![T::zeroed(); count];
    let mut rest: &mut [u8] = bytemuck::cast_slice_mut(&mut numbers);
    for part in parts {
        let to;
        (to, rest) = rest.split_at_mut(part.len());
        to.copy_from_slice(part);
    }
    numbers
}
