//! Bringing the shares of all workers together into one state.

use std::mem::offset_of;

use parking_lot::Mutex;
use tenrel_plan::{Error, Reservation, Result};

use super::{Entry, Worker};
use crate::groups::PARTITIONS;
use crate::{GroupRows, Header, JoinTable, Team};

/// Fewer rows than this are merged on one thread.
const PARALLEL_ROWS: usize = 1 << 13;

impl Worker {
    /// There is at least one worker.
    pub fn link_table(workers: Vec<Worker>, team: &Team) -> Result<JoinTable> {
        let layout = workers[0].layout.table.ok_or_else(|| Error::internal("the pipeline has no table"))?;
        let (control, mut chunks, mut kept) = (workers[0].control.clone(), vec![], vec![]);
        for mut worker in workers {
            if let Some(last) = worker.chunks.last_mut() {
                last.end = worker.frame.cells(offset_of!(Header, cursor), 1)[0];
            }
            chunks.extend(worker.chunks);
            kept.push(worker.kept);
        }
        JoinTable::link(layout, chunks, kept, Reservation::new(&control, "a join"), team, &control)
    }

    /// Merges the rows with equal keys, in place.
    ///
    /// # Safety
    /// The workers, of which there is at least one, must share a layout, and `merge` must have been generated with it.
    pub unsafe fn merge_groups(mut workers: Vec<Worker>, merge: &Entry, team: &Team) -> Result<GroupRows> {
        let tables: Vec<_> = workers.iter_mut().filter_map(|worker| worker.groups.take()).collect();
        let control = workers[0].control.clone();
        let is_distinct = matches!(&tables[..], [only] if !only.has_duplicates);
        let parts =
            if tables.iter().map(|table| table.row_bound()).sum::<usize>() < PARALLEL_ROWS { 1 } else { PARTITIONS };
        let workers: Vec<_> = workers.into_iter().map(Mutex::new).collect();
        let runs = team.map(parts, |member, part| {
            control.check()?;
            let mut rows = vec![];
            tables.iter().for_each(|table| table.collect_rows(part, parts, &mut rows));
            if !is_distinct {
                let mut worker = workers[member % workers.len()].lock();
                let mut directory = vec![0u64; (2 * rows.len()).next_power_of_two()];
                worker.set(offset_of!(Header, rows), rows.as_mut_ptr() as usize);
                worker.set(offset_of!(Header, table), directory.as_mut_ptr() as usize);
                worker.set(offset_of!(Header, mask), directory.len() - 1);
                // SAFETY: the directory has room for every row, and no other part touches these rows.
                unsafe { worker.enter(merge, rows.len())? };
                rows.truncate(worker.frame.cells(offset_of!(Header, merged), 1)[0]);
            }
            Ok(rows)
        })?;
        Ok(GroupRows { runs, _memory: (tables, workers.into_iter().map(|worker| worker.into_inner().kept).collect()) })
    }
}
