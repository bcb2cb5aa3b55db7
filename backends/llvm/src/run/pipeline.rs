//! Running one pipeline on all threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_kernels::{GroupRows, JoinTable, Layout, Morsel, Worker};
use tenrel_plan::{Error, Reservation, Result, Sink};

use super::Shared;
use super::morsels::{Feed, Morsels, Place};
use super::pace::Pace;
use crate::cache::Code;
use crate::native::{Native, Tier};

/// Shrinks a morsel's output at once. It may tell the worker what it has learnt.
pub(super) type Reduce<'a> = &'a (dyn Fn(RecordBatch, &mut Worker) -> Result<RecordBatch> + Sync);

pub(super) struct Run {
    pub shared: Shared,
    number: usize,
    /// The most threads that take part.
    members: usize,
    /// Those that have an input of their own and have not ended, the next one last.
    legs: Vec<(usize, Morsels)>,
    code: Arc<Code>,
    tier: Tier,
    layout: Arc<Layout>,
    probed: Vec<Arc<JoinTable>>,
    /// Two for each member of the team, made when they first have a morsel. The second begins one while the first waits
    /// for an accelerator.
    workers: Vec<Mutex<Option<Worker>>>,
    /// Of the batches that waves have returned.
    pub memory: Mutex<Reservation>,
    /// Takes the output in place of the waves.
    pub sink: Option<Sink>,
}

/// A morsel that a worker has begun.
struct Begun {
    worker: usize,
    place: Place,
    rows: usize,
    native: Arc<Native>,
    _entering: Option<Arc<Native>>,
    time: Duration,
}

impl Run {
    /// `probed` are the tables that the pipeline's layout names.
    pub fn new(
        shared: Shared,
        number: usize,
        feeds: Vec<(usize, Feed)>,
        probed: Vec<Arc<JoinTable>>,
        purpose: &'static str,
    ) -> Self {
        let (layout, code) = (shared.query.programs[number].1.clone(), shared.query.code(number).clone());
        let pace = Pace::new(&shared, number, &probed);
        let tier = pace.tier(feeds.iter().filter_map(|(_, feed)| feed.estimated_rows()).sum(), code.cost);
        // Waking a thread takes longer than a round of a fixpoint may.
        let is_short = |(_, feed): &(usize, Feed)| feed.exact_rows().is_some_and(|rows| pace.is_brief(rows));
        let members = if shared.is_serial || feeds.iter().all(is_short) { 1 } else { usize::MAX };
        let morsels = |(leg, feed): (usize, Feed)| {
            let lengths =
                pace.morsel_rows(feed.estimated_rows(), code.tier().max(Some(tier)) == Some(Tier::Interpreted));
            (leg, Morsels::new(feed, lengths))
        };
        let legs = feeds.into_iter().rev().map(morsels).collect();
        let workers = (0..2 * shared.team.size()).map(|_| Mutex::default()).collect();
        let memory = Mutex::new(Reservation::new(&shared.control, purpose));
        Self { shared, number, members, legs, code, tier, layout, probed, workers, memory, sink: None }
    }

    fn native(&self) -> Result<Arc<Native>> {
        let (native, compile_time) = self.code.get(self.tier, &self.shared.team)?;
        let mut profile = self.shared.profile.pipeline(self.number);
        profile.compile_time += compile_time;
        profile.tier = Some(native.tier);
        Ok(native)
    }

    /// The code that enters rows in an index, if the pipeline does. All rules share it, so it is worth compiling well.
    fn entering(&self) -> Result<Option<(&Code, Arc<Native>)>> {
        let Some(code) = self.shared.query.entering.as_deref().filter(|_| self.layout.entered.is_some()) else {
            return Ok(None);
        };
        let tier = if self.tier == Tier::Quick { Tier::Optimized } else { self.tier };
        let (native, compile_time) = code.get(tier, &self.shared.team)?;
        self.shared.profile.pipeline(self.number).compile_time += compile_time;
        Ok(Some((code, native)))
    }

    fn new_worker(&self) -> Result<Worker> {
        let mut worker = Worker::new(self.layout.clone(), &self.probed, &self.shared.indexes, &self.shared.control)?;
        worker.sink = self.sink.clone();
        Ok(worker)
    }

    fn begin(&self, number: usize, leg: usize, (place, morsel): (Place, Morsel)) -> Result<Begun> {
        self.shared.control.check()?;
        let (native, entering) = (self.native()?, self.entering()?);
        let mut slot = self.workers[number].lock();
        let worker = match &mut *slot {
            Some(worker) => worker,
            None => slot.insert(self.new_worker()?),
        };
        if let Some((_, native)) = &entering {
            // SAFETY: it was generated for the plan's entry, and what is begun keeps it.
            unsafe { worker.enter_with(&native.legs[0]) };
        }
        let start = Instant::now();
        // SAFETY: the code and the layout were generated together, for the input that the leg's morsels come from.
        unsafe { worker.begin(leg, &native.legs[leg], &morsel)? };
        let time = start.elapsed();
        self.code.record(&native, time);
        let _entering = entering.inspect(|(code, native)| code.record(native, time)).map(|(_, native)| native);
        Ok(Begun { worker: number, place, rows: morsel.rows(), native, _entering, time })
    }

    fn finish(&self, begun: &Begun, reduce: Reduce) -> Result<Option<RecordBatch>> {
        let mut slot = self.workers[begun.worker].lock();
        let worker = slot.as_mut().ok_or_else(|| Error::internal("a morsel has no worker"))?;
        // SAFETY: this code began the morsel, in the same wave.
        let output = unsafe { worker.finish(begun.native.resume.as_ref())? };

        let mut profile = self.shared.profile.pipeline(self.number);
        profile.rows_in += begun.rows;
        profile.rows_out += output.as_ref().map_or(0, |(batch, _)| batch.num_rows());
        for ((model, _), rows) in self.layout.scored.iter().zip(worker.take_scored()) {
            *profile.scored.entry(model.clone()).or_default() += rows;
        }
        drop(profile);
        let Some((batch, bytes)) = output else { return Ok(None) };
        let (rows, batch) = (batch.num_rows(), reduce(batch, worker)?);
        self.memory.lock().grow(bytes.div_ceil(rows) * batch.num_rows())?;
        Ok(Some(batch))
    }

    pub fn timed<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let start = Instant::now();
        let result = work(self);
        self.shared.profile.pipeline(self.number).time += start.elapsed();
        result
    }

    /// Runs up to `count` morsels of one leg, and returns their output in order. Returns nothing once all have ended.
    pub fn wave(&mut self, count: usize, reduce: Reduce) -> Result<Option<Vec<RecordBatch>>> {
        while let Some((leg, morsels)) = self.legs.last() {
            // The first batch may need another region to run to its end, which is better off with the pool free.
            let Some(first) = morsels.next(0)? else {
                self.legs.pop();
                continue;
            };
            // Compiling before the team starts leaves it free to help.
            self.native()?;
            let (first, outputs) = (Mutex::new(Some(first)), Mutex::new(vec![]));
            let left = AtomicIsize::new(count.min(isize::MAX as usize) as isize - 1);
            let finish = |begun: Begun| {
                let start = Instant::now();
                if let Some(batch) = self.finish(&begun, reduce)? {
                    outputs.lock().push((begun.place, batch));
                }
                morsels.adapt(begun.rows, begun.time + start.elapsed());
                Ok(())
            };
            let take_part = |member| {
                let mut away: Option<Begun> = None;
                loop {
                    let first = first.lock().take_if(|_| member == 0);
                    let next =
                        if first.is_none() && left.fetch_sub(1, Relaxed) > 0 { morsels.next(member)? } else { first };
                    let Some(next) = next else { return away.map_or(Ok(()), finish) };
                    let begun = self.begin(away.as_ref().map_or(2 * member, |away| away.worker ^ 1), *leg, next)?;
                    let due = if begun.native.resume.is_some() { away.replace(begun) } else { Some(begun) };
                    due.map_or(Ok(()), finish)?;
                }
            };
            self.shared
                .team
                .run(count.min(self.members), |member| take_part(member).inspect_err(|_| left.store(0, Relaxed)))?;
            return Ok(Some(
                outputs.into_inner().into_iter().sorted_by_key(|output| output.0).map(|output| output.1).collect(),
            ));
        }
        Ok(None)
    }

    /// Runs all that is left, and returns its output in order.
    pub fn drain(&mut self, reduce: Reduce) -> Result<Vec<RecordBatch>> {
        std::iter::from_fn(|| self.wave(usize::MAX, reduce).transpose()).flatten_ok().collect()
    }

    /// Runs to the end, and has `finish` make a state of the workers, of which there is at least one.
    pub fn fill<T>(mut self, finish: impl FnOnce(&Self, Vec<Worker>) -> Result<(T, usize)>) -> Result<T> {
        let (state, rows) = self.timed(|run| {
            run.drain(&|batch, _| Ok(batch))?;
            let workers = run.workers.iter().filter_map(|worker| worker.lock().take()).collect_vec();
            finish(run, if workers.is_empty() { vec![run.new_worker()?] } else { workers })
        })?;
        self.shared.profile.pipeline(self.number).rows_out = rows;
        Ok(state)
    }

    pub fn into_groups(self) -> Result<GroupRows> {
        self.fill(|run, workers| {
            let native = run.native()?;
            let merge = native.merge.as_ref().ok_or_else(|| Error::internal("the pipeline cannot merge groups"))?;
            // SAFETY: every worker has the layout that `merge` was generated with.
            let groups = unsafe { Worker::merge_groups(workers, merge, &run.shared.team)? };
            let rows = groups.runs.iter().map(Vec::len).sum();
            Ok((groups, rows))
        })
    }

    pub fn into_table(self) -> Result<JoinTable> {
        self.fill(|run, workers| {
            let table = Worker::link_table(workers, &run.shared.team)?;
            let rows = table.rows();
            Ok((table, rows))
        })
    }
}
