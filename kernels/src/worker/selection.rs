//! The kernels before and after a model that scores only some rows of its tile.

use tenrel_plan::{Error, Result};

use super::Worker;
use crate::kernel::kernels;
use crate::memo::{Claims, Memo, NO_ENTRY, values_of};
use crate::{MemoSite, SelectionTile};

/// What a new entry costs beyond looking for it, in the operations of a model.
const INSERT_WORK: i64 = 2000;
/// A memo may lose what this many new entries cost, before it has saved anything.
const TRIAL_ROWS: i64 = 1 << 16;
/// One that has lost that is tried again, for this part of the time that the model takes without it.
const PARTS_FOR_TRIALS: i64 = 128;

#[derive(Default)]
pub(super) struct Selections {
    /// For each site, what its memo has lost, in the operations of a model.
    losses: Vec<i64>,
    /// Of the tile that is being scored, unless all of its rows are.
    current: Option<Selected>,
}

enum Selected {
    /// For each row, its position among those that are scored.
    Packed(Vec<u32>),
    Claimed(Claims),
}

impl Selections {
    /// Must follow any error, since other workers may be waiting for this one's results.
    pub fn abandon(&mut self, error: &Error) {
        if let Some(Selected::Claimed(claims)) = self.current.take() {
            claims.abandon(error);
        }
    }
}

impl MemoSite {
    fn most_loss(&self) -> i64 {
        TRIAL_ROWS * (self.cost as i64 + INSERT_WORK)
    }
}

impl Worker {
    /// The rows to score, rising, or `None` for all.
    fn choose(&mut self, site: usize, tile: &SelectionTile, rows: usize) -> Result<Option<Vec<usize>>> {
        if let Some(memo) = &tile.memo {
            let (work, loss) = (memo.work.min(1 << 40) as i64, self.selections.losses[site]);
            if loss < memo.most_loss() {
                let keys = self.keys(tile, rows)?;
                let wanted = self.frame.cells::<u8>(tile.complete, rows);
                let widths = [tile.key_bytes(), tile.value_bytes()];
                let (claims, new) = Memo::of(memo, &self.control).claim(&keys, wanted, widths, &self.control);
                let found = wanted.iter().filter(|&&wanted| wanted != 0).count() - new.len();
                let spent = (rows * memo.cost) as i64 + new.len() as i64 * INSERT_WORK;
                // What a model spends on new rows pays for some trying, so a very slow one never gives up.
                let earned = found as i64 * work + new.len() as i64 * work / PARTS_FOR_TRIALS;
                self.selections.losses[site] = (loss + spent - earned).max(0);
                self.selections.current = Some(Selected::Claimed(claims));
                return Ok(Some(new));
            }
            self.selections.losses[site] -= rows as i64 * work / PARTS_FOR_TRIALS;
        }
        if !tile.packs || !self.frame.cells::<u8>(tile.complete, rows).contains(&0) {
            return Ok(None);
        }
        let (wanted, mut positions) = (self.selected(Some(tile.complete), rows), vec![NO_ENTRY; rows]);
        wanted.iter().zip(0..).for_each(|(&row, position)| positions[row] = position);
        self.selections.current = Some(Selected::Packed(positions));
        Ok(Some(wanted))
    }
}

kernels! {
    /// `site` is a position in [`crate::Layout::selections`]. Moves the rows to score to the front, and counts them.
    SELECT = fn select(worker: &mut Worker, site: usize, rows: usize) -> i64 {
        worker.status(|worker, layout| {
            let tile = &layout.selections[site];
            worker.selections.losses.resize(layout.selections.len(), 0);
            let chosen = worker.choose(site, tile, rows)?;
            worker.set(tile.count, chosen.as_ref().map_or(rows, Vec::len));
            chosen.inspect(|chosen| tile.move_to_front(&mut worker.frame, chosen, rows));
            Ok(())
        })
    }

    /// Gives each of the rows that `SELECT` was given its results.
    SPREAD = fn spread(worker: &mut Worker, site: usize, rows: usize) -> i64 {
        worker.status(|worker, layout| {
            let tile = &layout.selections[site];
            let Some(selected) = &worker.selections.current else { return Ok(()) };
            let scored = worker.results(tile, worker.frame.cells(tile.count, 1)[0])?;
            let results = match selected {
                Selected::Packed(positions) => values_of(positions, &scored, tile.value_bytes()),
                Selected::Claimed(claims) => claims.fill(&scored, tile.value_bytes())?,
            };
            worker.selections.current = None;
            worker.set_results(tile, &results, rows)
        })
    }
}
