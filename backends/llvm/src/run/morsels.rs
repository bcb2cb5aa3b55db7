//! Handing out the input of a pipeline.
//!
//! Each worker reads a partition of its own, and so decodes what it then processes. When that one is empty it
//! shares another's.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use parking_lot::Mutex;
use tenrel_kernels::{GroupRows, Morsel};
use tenrel_plan::{Batches, Result, Source};

pub(super) enum Feed {
    /// With an estimate of its rows.
    Source(Arc<dyn Source>, Option<usize>),
    Batches(VecDeque<RecordBatch>),
    Groups(GroupRows),
}

impl Feed {
    pub fn estimated_rows(&self) -> Option<usize> {
        match self {
            Self::Source(_, rows) => *rows,
            Self::Batches(batches) => Some(batches.iter().map(RecordBatch::num_rows).sum()),
            Self::Groups(groups) => Some(groups.runs.iter().map(Vec::len).sum()),
        }
    }
}

/// A partition and a number within it. Sorting by this restores the order of the input.
pub(super) type Place = (usize, usize);

#[derive(Default)]
struct Partition {
    batches: Option<Batches>,
    /// What is left of a batch that was too long for one morsel.
    rest: Option<RecordBatch>,
    handed_out: usize,
    ended: bool,
}

pub(super) struct Morsels {
    source: Option<Arc<dyn Source>>,
    partitions: Vec<Mutex<Partition>>,
    groups: Option<GroupRows>,
    next_of_groups: AtomicUsize,
    longest: usize,
}

impl Morsels {
    pub fn new(feed: Feed, longest: usize) -> Self {
        let mut morsels =
            Self { source: None, partitions: vec![], groups: None, next_of_groups: AtomicUsize::new(0), longest };
        match feed {
            Feed::Source(source, _) => {
                morsels.partitions.resize_with(source.partitions(), Mutex::default);
                morsels.source = Some(source);
            }
            Feed::Batches(batches) => {
                let batches: Batches = Box::new(batches.into_iter().map(Ok));
                morsels.partitions.push(Mutex::new(Partition { batches: Some(batches), ..Partition::default() }));
            }
            Feed::Groups(groups) => morsels.groups = Some(groups),
        }
        morsels
    }

    pub fn next(&self, member: usize) -> Result<Option<(Place, Morsel<'_>)>> {
        if let Some(groups) = &self.groups {
            let number = self.next_of_groups.fetch_add(1, Relaxed);
            let mut all = groups.runs.iter().flat_map(|run| run.chunks(self.longest));
            return Ok(all.nth(number).map(|rows| ((0, number), Morsel::Rows(rows))));
        }
        let in_turn = || (0..self.partitions.len()).map(|step| (member + step) % self.partitions.len());
        let free = in_turn().filter_map(|number| Some((number, self.partitions[number].try_lock()?)));
        for (number, mut partition) in free.chain(in_turn().map(|number| (number, self.partitions[number].lock()))) {
            if let Some(batch) = self.read(number, &mut partition).inspect_err(|_| partition.ended = true)? {
                partition.handed_out += 1;
                return Ok(Some(((number, partition.handed_out), Morsel::Batch(batch))));
            }
        }
        Ok(None)
    }

    fn read(&self, number: usize, partition: &mut Partition) -> Result<Option<RecordBatch>> {
        while partition.rest.is_none() && !partition.ended {
            if let (None, Some(source)) = (&partition.batches, &self.source) {
                partition.batches = Some(source.open(number)?);
            }
            match partition.batches.as_mut().and_then(Iterator::next).transpose()? {
                Some(batch) => partition.rest = Some(batch).filter(|batch| batch.num_rows() > 0),
                None => (partition.ended, partition.batches) = (true, None),
            }
        }
        Ok(partition.rest.take().map(|batch| {
            let Some(left @ 1..) = batch.num_rows().checked_sub(self.longest) else { return batch };
            partition.rest = Some(batch.slice(self.longest, left));
            batch.slice(0, self.longest)
        }))
    }
}
