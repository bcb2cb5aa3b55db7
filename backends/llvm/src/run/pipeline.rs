//! Running one pipeline on all threads.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_flow::{Buffer, MORSEL_BITS, State, work};
use tenrel_kernels::{GroupRows, Layout, MAX_LANES, Morsel, SortColumn, Team, Worker, sort, top};
use tenrel_plan::{Control, Error, Result};

use super::morsels::{Feed, Morsels};
use crate::cache::Code;
use crate::engine::QUICK_TIER;
use crate::native::{Native, Tier};
use crate::{Profile, Query};

/// The arithmetic in one morsel: some milliseconds, so that threads share evenly and cancelling is prompt.
const MORSEL_WORK: usize = 1 << 27;
/// Morsels that become batches are kept short enough for the cache.
const OUTPUT_MORSEL_ROWS: usize = 1 << 14;
/// About what the quick tier loses on each row, and on each thousand operations of a model.
const QUICK_LOSS_PER_ROW: Duration = Duration::from_nanos(20);
const QUICK_LOSS_PER_KILO_OPERATION: Duration = Duration::from_nanos(150);
/// The morsels for each thread between two deliveries of a streaming result.
const LONGEST_WAVE: usize = 16;

pub(super) struct Run {
    number: usize,
    morsels: Morsels,
    code: Arc<Code>,
    tier: Tier,
    layout: Arc<Layout>,
    /// One for each member of the team, made when it first has a morsel.
    workers: Vec<Mutex<Option<Worker>>>,
    team: Arc<Team>,
    control: Arc<Control>,
    profile: Arc<Profile>,
}

impl Run {
    pub fn new(
        query: Arc<Query>,
        number: usize,
        feed: Feed,
        team: Arc<Team>,
        control: Arc<Control>,
        profile: Arc<Profile>,
    ) -> Self {
        let (flow, pipeline) = (&query.flow, &query.flow.pipelines[number]);
        let (module, layout) = &query.programs[number];
        let code = query.engine.cache.find(module, &query.machine);

        let row_work =
            pipeline.scores().map(|score| work(&flow.plan.tensors, &score.values())).fold(1, usize::saturating_add);
        let fills_groups = pipeline.sink().is_some_and(|state| matches!(flow.states[state], State::Groups(_)));
        let most = if fills_groups { 1 << MORSEL_BITS } else { OUTPUT_MORSEL_ROWS };
        let longest =
            (MORSEL_WORK / row_work).max(pipeline.tile_rows.min(12 * MAX_LANES)).next_multiple_of(MAX_LANES).min(most);

        let row_loss =
            QUICK_LOSS_PER_ROW.as_secs_f64() + QUICK_LOSS_PER_KILO_OPERATION.as_secs_f64() * row_work as f64 / 1e3;
        let is_long = feed.estimated_rows().is_some_and(|rows| rows as f64 * row_loss > code.cost().as_secs_f64());
        let tier = if is_long || !query.options.enables(QUICK_TIER) { Tier::Optimized } else { Tier::Quick };

        let workers = (0..team.size()).map(|_| Mutex::default()).collect();
        Self {
            number,
            morsels: Morsels::new(feed, longest),
            code,
            tier,
            layout: layout.clone(),
            workers,
            team,
            control,
            profile,
        }
    }

    fn native(&self) -> Result<Arc<Native>> {
        let (native, compile_time) = self.code.get(self.tier)?;
        let mut profile = self.profile.pipeline(self.number);
        profile.compile_time += compile_time;
        profile.tier = Some(native.tier);
        Ok(native)
    }

    fn process(&self, member: usize, morsel: &Morsel) -> Result<Option<RecordBatch>> {
        self.control.check()?;
        let native = self.native()?;
        let mut slot = self.workers[member].lock();
        let worker = match &mut *slot {
            Some(worker) => worker,
            None => slot.insert(Worker::new(self.layout.clone())?),
        };
        let start = Instant::now();
        // SAFETY: the code and the layout were generated together, for the input that the morsels come from.
        let output = unsafe { worker.run(native.run, morsel)? };
        self.code.record(&native, start.elapsed());

        let mut profile = self.profile.pipeline(self.number);
        profile.rows_in += morsel.rows();
        profile.rows_out += output.as_ref().map_or(0, RecordBatch::num_rows);
        for ((model, _), rows) in self.layout.scored.iter().zip(worker.take_scored()) {
            *profile.scored.entry(model.clone()).or_default() += rows;
        }
        Ok(output)
    }

    fn timed<T>(&self, work: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = work();
        self.profile.pipeline(self.number).time += start.elapsed();
        result
    }

    /// Runs up to `count` morsels, and returns their output in order, each batch passed through `reduce`.
    /// Returns nothing once the input has ended.
    fn wave(
        &self,
        count: usize,
        reduce: impl Fn(RecordBatch) -> Result<RecordBatch> + Sync,
    ) -> Result<Option<Vec<RecordBatch>>> {
        // The first batch may need another region to run to its end, which is better off with the pool free.
        let Some(first) = self.morsels.next(0)? else { return Ok(None) };
        let (first, left) = (Mutex::new(Some(first)), AtomicIsize::new(count.min(isize::MAX as usize) as isize - 1));
        let outputs = Mutex::new(vec![]);
        let take_part = |member| loop {
            let next = match first.lock().take_if(|_| member == 0) {
                None if left.fetch_sub(1, Relaxed) > 0 => None,
                None => return Ok(()),
                first => first,
            };
            let Some((place, morsel)) = next.map_or_else(|| self.morsels.next(member), |first| Ok(Some(first)))? else {
                return Ok(());
            };
            if let Some(batch) = self.process(member, &morsel)? {
                let batch = reduce(batch)?;
                outputs.lock().push((place, batch));
            }
        };
        self.team.run(count, |member| take_part(member).inspect_err(|_| left.store(0, Relaxed)))?;
        Ok(Some(outputs.into_inner().into_iter().sorted_by_key(|output| output.0).map(|output| output.1).collect()))
    }

    pub fn into_groups(self) -> Result<GroupRows> {
        let groups = self.timed(|| {
            self.wave(usize::MAX, Ok)?;
            let mut workers = self.workers.iter().filter_map(|worker| worker.lock().take()).collect_vec();
            if workers.is_empty() {
                workers.push(Worker::new(self.layout.clone())?);
            }
            let native = self.native()?;
            let merge = native.merge.ok_or_else(|| Error::internal("the pipeline cannot merge groups"))?;
            // SAFETY: every worker has the layout that `merge` was generated with.
            unsafe { Worker::merge_groups(workers, merge, &self.team, &self.control) }
        })?;
        self.profile.pipeline(self.number).rows_out = groups.runs.iter().map(Vec::len).sum();
        Ok(groups)
    }

    pub fn into_output(self, buffer: &Buffer) -> Result<Output> {
        let mut output = Output {
            ready: VecDeque::new(),
            run: None,
            wave: 1,
            skip: buffer.skip,
            left: buffer.fetch.unwrap_or(usize::MAX),
        };
        if buffer.order.is_empty() {
            output.run = Some(self);
        } else if output.left > 0 {
            output.ready = self.timed(|| self.sorted(buffer, output.skip.saturating_add(output.left)))?.into();
        }
        Ok(output)
    }

    /// At least the first `count` rows.
    fn sorted(&self, buffer: &Buffer, count: usize) -> Result<Vec<RecordBatch>> {
        let order = buffer.order.iter().filter_map(|key| {
            let position = buffer.columns.iter().position(|&column| column == key.column)?;
            Some(SortColumn { position, options: SortOptions::new(key.descending, key.nulls_first) })
        });
        let order = order.collect_vec();
        let batches = self.wave(usize::MAX, |batch| top(batch, &order, count))?.unwrap_or_default();
        sort(&batches, &order, &self.team, &self.control)
    }
}

/// The rows of a buffer. Unsorted ones are made in waves that start small, so that a limit stops the scan early.
pub(super) struct Output {
    ready: VecDeque<RecordBatch>,
    run: Option<Run>,
    wave: usize,
    skip: usize,
    left: usize,
}

impl Output {
    fn advance(&mut self) -> Result<Option<RecordBatch>> {
        while self.left > 0 {
            if let Some(batch) = self.ready.pop_front() {
                let skipped = self.skip.min(batch.num_rows());
                let taken = self.left.min(batch.num_rows() - skipped);
                (self.skip, self.left) = (self.skip - skipped, self.left - taken);
                if taken > 0 {
                    return Ok(Some(batch.slice(skipped, taken)));
                }
                continue;
            }
            let Some(run) = &self.run else { break };
            let Some(batches) = run.timed(|| run.wave(self.wave, Ok))? else { break };
            self.ready = batches.into();
            self.wave = (4 * self.wave).min(LONGEST_WAVE * run.team.size());
        }
        Ok(None)
    }
}

impl Iterator for Output {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}
