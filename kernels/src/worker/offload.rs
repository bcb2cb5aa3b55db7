//! Sets tiles aside while an accelerator scores them, and brings them back in the order in which they left.

use std::collections::VecDeque;

use tenrel_plan::Result;

use super::Worker;
use super::parcels::Shipment;
use crate::OffloadTile;
use crate::kernel::kernels;

/// A worker waits for results once the tiles of one model take this much, or this part of the memory limit.
const MOST_BYTES: usize = 32 << 20;
const PARTS_OF_LIMIT: usize = 64;

/// The tiles of one site that are away.
#[derive(Default)]
pub(super) struct Offloads {
    tiles: VecDeque<Away>,
    rows: usize,
    /// How often the worker has waited because a limit might have been met. Each time, it lets twice the rows go.
    waits_for_limit: u32,
}

struct Away {
    rows: usize,
    /// The tile's arrays, end to end.
    cells: Vec<u8>,
    /// Without one, the CPU scores the tile.
    shipment: Option<Shipment>,
    /// The rows that the CPU has just scored, to check the shipment's results.
    sample: Vec<usize>,
}

impl Offloads {
    /// Withdraws the tiles that are no longer wanted.
    pub fn clear(&mut self) {
        self.tiles.clear();
        self.rows = 0;
    }
}

impl OffloadTile {
    /// What a row takes while it is away, with its results.
    fn row_bytes(&self) -> usize {
        let outputs = self.outputs.iter().map(|(_, list)| list.ty.bytes());
        self.arrays.iter().map(|&(_, bytes)| bytes).chain(outputs).sum::<usize>() + 2 * size_of::<usize>()
    }
}

impl Worker {
    fn set_aside(&mut self, site: usize, tile: &OffloadTile, rows: usize) -> Result<()> {
        let arrays: Vec<&[u8]> =
            tile.arrays.iter().map(|&(place, bytes)| self.frame.cells(place, rows * bytes)).collect();
        let away = Away { rows, cells: arrays.concat(), shipment: self.ship(tile, rows)?, sample: vec![] };
        self.offloads[site].rows += rows;
        self.offloads[site].tiles.push_back(away);
        Ok(())
    }

    fn restore(&mut self, tile: &OffloadTile, away: &Away) {
        let mut cells = &away.cells[..];
        for &(place, bytes) in &tile.arrays {
            let array;
            (array, cells) = cells.split_at(away.rows * bytes);
            self.frame.cells_mut(place, array.len()).copy_from_slice(array);
        }
    }

    /// The oldest tile, if it is back or the worker must wait for it.
    fn next_back(&mut self, site: usize, tile: &OffloadTile, must_wait: bool) -> Result<Option<Away>> {
        let most_bytes = self.control.memory_limit().map_or(MOST_BYTES, |limit| MOST_BYTES.min(limit / PARTS_OF_LIMIT));
        let enough = self.layout.output.as_ref().map_or(usize::MAX, |output| output.enough);
        let Offloads { tiles, rows, waits_for_limit } = &mut self.offloads[site];
        let Some(oldest) = tiles.front() else { return Ok(None) };
        let parcels = || oldest.shipment.iter().flat_map(Shipment::parcels);
        if !parcels().all(|parcel| parcel.is_back()) {
            let may_suffice = *rows >= enough.saturating_mul(2usize.saturating_pow(*waits_for_limit));
            if !must_wait && !may_suffice && *rows * tile.row_bytes() < most_bytes {
                return Ok(None);
            }
            *waits_for_limit += u32::from(may_suffice);
            tile.scorer.flush();
            parcels().try_for_each(|parcel| parcel.wait(&self.control))?;
        }
        Ok(tiles.pop_front())
    }

    /// Returns how many rows of the tile the CPU is to score, and how many then go on.
    fn bring_back(&mut self, site: usize, tile: &OffloadTile, must_wait: bool) -> Result<[usize; 2]> {
        let Some(mut away) = self.next_back(site, tile, must_wait)? else { return Ok([0, 0]) };
        if let Some(shipment) = &away.shipment {
            if away.sample.is_empty() {
                away.sample = shipment.sample(tile);
                if let Some(&last) = away.sample.last() {
                    self.restore(tile, &away);
                    let complete = self.frame.cells_mut::<u8>(tile.complete, away.rows);
                    complete.fill(0);
                    away.sample.iter().for_each(|&row| complete[row] = 1);
                    self.offloads[site].tiles.push_front(away);
                    return Ok([last + 1, 0]);
                }
            } else {
                self.check_sample(tile, shipment, &away.sample)?;
            }
        }
        self.restore(tile, &away);
        self.offloads[site].rows -= away.rows;
        let scored = away.shipment.map(|shipment| self.unpack(tile, &shipment)).transpose()?.flatten();
        self.frame.cells_mut::<usize>(tile.scored, 1)[0] += scored.unwrap_or(0);
        Ok([if scored.is_some() { 0 } else { away.rows }, away.rows])
    }
}

kernels! {
    /// `site` is a position in [`crate::Layout::offloads`]. The tile is free for other rows after this.
    SEND = fn send(worker: &mut Worker, site: usize, rows: usize) -> i64 {
        worker.status(|worker, layout| worker.set_aside(site, &layout.offloads[site], rows))
    }

    /// Fills the tile again, and sets its `cpu_rows` and `ready_rows`. Both are 0 if there is nothing to do for now,
    /// which with `must_wait` means that no tile is away.
    RECEIVE = fn receive(worker: &mut Worker, site: usize, must_wait: usize) -> i64 {
        worker.status(|worker, layout| {
            let tile = &layout.offloads[site];
            let [cpu_rows, ready_rows] = worker.bring_back(site, tile, must_wait != 0)?;
            worker.set(tile.cpu_rows, cpu_rows);
            worker.set(tile.ready_rows, ready_rows);
            Ok(())
        })
    }
}
