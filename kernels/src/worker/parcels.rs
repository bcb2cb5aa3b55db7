//! The rows of a tile on their way to an accelerator, and their results on the way back.

use std::ops::Range;

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::accelerator::{Parcel, differences, padded_items};
use tenrel_plan::tensor::{self, Data, Sequences, TensorType};

use super::Worker;
use super::records::with_cell_bytes;
use crate::tile::scatter;
use crate::{OffloadInput, OffloadTile, TensorList};

/// The CPU checks as many rows as take this many operations, within these bounds.
const SAMPLE_WORK: usize = 1 << 28;
const SAMPLE_ROWS: (usize, usize) = (2, 64);
/// One row in so many may differ, since rounding can tip a comparison inside a model.
const ROWS_FOR_AN_OUTLIER: usize = 32;

/// The complete rows of a tile. Texts of very different lengths go in different parcels.
pub(super) struct Shipment {
    /// For each row of the tile, its items: one where the model takes no sequences, and none if it is not complete.
    lengths: Vec<usize>,
    /// Each with its rows, which rise.
    parcels: Vec<(Box<dyn Parcel>, Vec<usize>)>,
}

/// An input, as it is read from the tile.
enum Input<'a> {
    Scalars(&'a TensorType, &'a [u8]),
    /// With the items of each row of the tile.
    List(&'a TensorList, Sequences),
}

impl Input<'_> {
    /// Fills the next of `fields`, or for a sequence the next two.
    fn write<'a>(&self, rows: &[usize], fields: &mut impl Iterator<Item = &'a mut [u8]>) {
        let mut next_field = || fields.next().expect("each input has its fields");
        match self {
            Self::Scalars(ty, cells) => with_cell_bytes!(ty.element.bytes(), N => {
                let (cells, field) = (cells.as_chunks::<N>().0, next_field().as_chunks_mut::<N>().0);
                let stride = cells.len() / ty.size();
                for (tensor, &row) in field.chunks_exact_mut(ty.size()).zip(rows) {
                    tensor.iter_mut().zip(cells[row..].iter().step_by(stride)).for_each(|(to, from)| *to = *from);
                }
            }),
            Self::List(TensorList { ty, is_sequence, .. }, read) => {
                let field = next_field();
                for (padded, &row) in field.chunks_exact_mut(field.len() / rows.len()).zip(rows) {
                    // Zeros for padding might make the model fail, or give a NaN that attention then spreads.
                    let items = &read.data.bytes()[scaled(&read.rows[row], ty.bytes())];
                    padded.chunks_mut(items.len()).for_each(|part| part.copy_from_slice(&items[..part.len()]));
                }
                if *is_sequence {
                    let lengths = rows.iter().map(|&row| (read.rows[row].len() as i64).to_ne_bytes());
                    next_field().as_chunks_mut().0.iter_mut().zip(lengths).for_each(|(to, length)| *to = length);
                }
            }
        }
    }
}

fn scaled(range: &Range<usize>, factor: usize) -> Range<usize> {
    range.start * factor..range.end * factor
}

impl Worker {
    fn inputs<'a>(&'a self, tile: &'a OffloadTile, complete: &[usize], rows: usize) -> Result<Vec<Input<'a>>> {
        let read = |input: &'a OffloadInput| match input {
            OffloadInput::Scalars { ty, elements, stride } => {
                Ok(Input::Scalars(ty, self.frame.cells(*elements, stride * ty.bytes())))
            }
            OffloadInput::List(column, list) => {
                let (read, mut spread) = (self.read_tensors(&tile.model, column, list, complete)?, vec![0..0; rows]);
                complete.iter().zip(read.rows).for_each(|(&row, items)| spread[row] = items);
                Ok(Input::List(list, Sequences { rows: spread, ..read }))
            }
        };
        tile.inputs.iter().map(read).collect()
    }

    /// `None` if the accelerator does not take all of the rows.
    pub(super) fn ship(&self, tile: &OffloadTile, rows: usize) -> Result<Option<Shipment>> {
        let (mut complete, mut lengths) = (self.selected(Some(tile.complete), rows), vec![0; rows]);
        let inputs = self.inputs(tile, &complete, rows)?;
        let lists = |are_sequences: bool| {
            inputs.iter().filter_map(move |input| match input {
                Input::List(list, read) if list.is_sequence == are_sequences => Some(read),
                _ => None,
            })
        };
        let (tensors, sequences) = (lists(false).collect_vec(), lists(true).collect_vec());
        for &row in complete.iter().filter(|&&row| tensors.iter().all(|read| !read.rows[row].is_empty())) {
            lengths[row] = match sequences.is_empty() {
                true => 1,
                false => Sequences::common_length(sequences.iter().copied(), row, &tile.model)?,
            };
        }
        let items = |row: &usize| padded_items(lengths[*row]);
        complete.retain(|&row| lengths[row] > 0);
        complete.sort_by_key(items);

        let mut parcels = vec![];
        for mut left in complete.chunk_by(|a, b| items(a) == items(b)) {
            while let Some(first) = left.first() {
                let mut taken = &left[..0];
                let parcel = tile.scorer.send(items(first), left.len(), &self.control, &mut |count, fields| {
                    let mut fields = fields.iter_mut().map(|field| &mut **field);
                    taken = &left[..count];
                    inputs.iter().for_each(|input| input.write(taken, &mut fields));
                })?;
                let Some(parcel) = parcel else { return Ok(None) };
                parcels.push((parcel, taken.to_vec()));
                left = &left[taken.len()..];
            }
        }
        Ok(Some(Shipment { lengths, parcels }))
    }

    /// Compares the results of `sample`, which the CPU has left in the tile, and tells the parcels.
    pub(super) fn check_sample(&self, tile: &OffloadTile, shipment: &Shipment, sample: &[usize]) -> Result<()> {
        let mut differs = vec![false; sample.len()];
        for (number, (column, list)) in tile.outputs.iter().enumerate() {
            let Some(device) = shipment.output(number, list, sample) else { return Ok(()) };
            let cpu = self.read_tensors(&tile.model, column, list, sample)?;
            let [cpu_numbers, device] = [&cpu.data, &device].map(|data| data.numbers().collect_vec());
            for at in differences(&cpu_numbers, &device, list.ty.element) {
                differs[cpu.rows.partition_point(|items| items.end * list.ty.size() <= at)] = true;
            }
        }
        for (parcel, rows) in &shipment.parcels {
            let own = rows.iter().filter_map(|row| Some(differs[sample.binary_search(row).ok()?])).collect_vec();
            if !own.is_empty() {
                parcel.report_check(own.iter().filter(|&&differs| differs).count() <= own.len() / ROWS_FOR_AN_OUTLIER);
            }
        }
        Ok(())
    }

    /// Writes the results to the tile. Returns the rows that have some, or `None` if the CPU must score them.
    pub(super) fn unpack(&mut self, tile: &OffloadTile, shipment: &Shipment) -> Result<Option<usize>> {
        let (lengths, rows) = (&shipment.lengths, shipment.lengths.len());
        let scored = lengths.iter().positions(|&length| length > 0).collect_vec();
        let outputs = tile.outputs.iter().enumerate().map(|(number, (_, list))| shipment.output(number, list, &scored));
        let Some(outputs) = outputs.collect::<Option<Vec<_>>>() else { return Ok(None) };
        for (data, (column, TensorList { ty, is_sequence, .. })) in outputs.into_iter().zip(&tile.outputs) {
            let values = match is_sequence {
                true => tensor::write_sequences(data, &scored.iter().map(|&row| lengths[row]).collect_vec(), &ty.shape),
                false => tensor::write_lists(tensor::Rows { data, nulls: None }, &ty.shape),
            };
            scatter(values?, &mut self.frame, column, rows, scored.iter().copied(), &mut self.held)?;
        }
        Ok(Some(scored.len()))
    }
}

impl Shipment {
    pub fn parcels(&self) -> impl Iterator<Item = &dyn Parcel> {
        self.parcels.iter().map(|(parcel, _)| &**parcel)
    }

    /// The first rows, rising, of each parcel whose kernels have not been checked.
    pub fn sample(&self, tile: &OffloadTile) -> Vec<usize> {
        let count = (SAMPLE_WORK / tile.work.max(1)).clamp(SAMPLE_ROWS.0, SAMPLE_ROWS.1);
        let unchecked = self.parcels.iter().filter(|(parcel, _)| parcel.output(0).is_some() && !parcel.is_checked());
        unchecked.flat_map(|(_, rows)| rows.iter().copied().take(count)).sorted().collect()
    }

    /// One output of some complete `rows`, with no padding.
    fn output(&self, number: usize, list: &TensorList, rows: &[usize]) -> Option<Data> {
        let mut of_rows = vec![&[][..]; self.lengths.len()];
        for (parcel, own) in &self.parcels {
            let bytes = parcel.output(number)?;
            for (padded, &row) in bytes.chunks_exact(bytes.len() / own.len()).zip(own) {
                of_rows[row] = if list.is_sequence { &padded[..self.lengths[row] * list.ty.bytes()] } else { padded };
            }
        }
        Some(Data::from_bytes(list.ty.element, &rows.iter().map(|&row| of_rows[row]).collect_vec().concat()))
    }
}
