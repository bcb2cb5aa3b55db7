//! Handing out the input of a pipeline.
//!
//! Each worker reads a partition of its own, and so decodes what it then processes. When that one is empty it
//! shares another's.

use std::any::Any;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arrow::array::RecordBatch;
use parking_lot::Mutex;
use tenrel_kernels::Morsel;
use tenrel_plan::{Batches, Reservation, Result, Source};

/// Morsels that may vary in length are kept between these times. Filters can leave a slow model far fewer rows
/// than it was sized for.
const MORSEL_TIME: RangeInclusive<Duration> = Duration::from_millis(20)..=Duration::from_millis(200);

type Owner = Box<dyn Any + Send + Sync>;

pub(super) enum Feed {
    /// With an estimate of its rows.
    Source(Arc<dyn Source>, Option<usize>),
    Batches(Vec<RecordBatch>, Reservation),
    /// The addresses of rows of state, in some runs, and what keeps them alive.
    Rows(Vec<Vec<usize>>, Owner),
}

impl Feed {
    pub fn exact_rows(&self) -> Option<usize> {
        if let Self::Source(source, _) = self { source.rows() } else { self.estimated_rows() }
    }

    pub fn estimated_rows(&self) -> Option<usize> {
        match self {
            Self::Source(_, rows) => *rows,
            Self::Batches(batches, _) => Some(batches.iter().map(RecordBatch::num_rows).sum()),
            Self::Rows(runs, _) => Some(runs.iter().map(Vec::len).sum()),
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

#[derive(Default)]
pub(super) struct Morsels {
    source: Option<Arc<dyn Source>>,
    partitions: Vec<Mutex<Partition>>,
    runs: Vec<Vec<usize>>,
    /// How many morsels the runs make, up to and with each.
    run_ends: Vec<usize>,
    next_of_runs: AtomicUsize,
    /// The rows of a morsel. Those of runs are always the fewest.
    length: AtomicUsize,
    shortest: usize,
    longest: usize,
    _owner: Option<Owner>,
}

impl Morsels {
    pub fn new(feed: Feed, lengths: RangeInclusive<usize>) -> Self {
        let (shortest, longest) = lengths.into_inner();
        let none = Self { length: shortest.into(), shortest, longest, ..Self::default() };
        match feed {
            Feed::Source(source, _) => Self {
                partitions: (0..source.partitions()).map(|_| Mutex::default()).collect(),
                source: Some(source),
                ..none
            },
            Feed::Batches(batches, memory) => {
                let partition =
                    Partition { batches: Some(Box::new(batches.into_iter().map(Ok))), ..Partition::default() };
                Self { partitions: vec![Mutex::new(partition)], _owner: Some(Box::new(memory)), ..none }
            }
            Feed::Rows(runs, owner) => {
                let run_ends = runs.iter().scan(0, |end, run| {
                    *end += run.len().div_ceil(shortest);
                    Some(*end)
                });
                Self { run_ends: run_ends.collect(), runs, _owner: Some(owner), ..none }
            }
        }
    }

    pub fn next(&self, member: usize) -> Result<Option<(Place, Morsel<'_>)>> {
        if !self.runs.is_empty() {
            let number = self.next_of_runs.fetch_add(1, Relaxed);
            let run = self.run_ends.partition_point(|&end| end <= number);
            let rows = self
                .runs
                .get(run)
                .and_then(|rows| rows.chunks(self.shortest).nth_back(self.run_ends[run] - 1 - number));
            return Ok(rows.map(|rows| ((0, number), Morsel::Rows(rows))));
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

    /// Learns from the time that a morsel of `rows` took.
    pub fn adapt(&self, rows: usize, time: Duration) {
        let length = match time {
            _ if time > *MORSEL_TIME.end() => self.shortest,
            _ if time < *MORSEL_TIME.start() && rows == self.length.load(Relaxed) => self.longest.min(2 * rows),
            _ => return,
        };
        self.length.store(length, Relaxed);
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
            let length = self.length.load(Relaxed);
            let Some(left @ 1..) = batch.num_rows().checked_sub(length) else { return batch };
            partition.rest = Some(batch.slice(length, left));
            batch.slice(0, length)
        }))
    }
}
