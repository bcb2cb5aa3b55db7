//! Running a query: each pipeline in turn, and the last one only as far as its rows are asked for.

mod bound;
mod morsels;
mod output;
mod pace;
mod pipeline;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use tenrel_flow::{Input, State, StateId};
use tenrel_kernels::{Index, JoinTable, Team};
use tenrel_plan::{Control, Error, Result, Sink, Source};

pub(crate) use self::bound::{Bindings, Job, Kept, Outcome};
use self::morsels::Feed;
use self::output::Output;
use self::pipeline::Run;
use crate::{Profile, Query};

/// What the pipelines of one execution have in common.
#[derive(Clone)]
struct Shared {
    query: Arc<Query>,
    team: Arc<Team>,
    control: Arc<Control>,
    profile: Arc<Profile>,
    indexes: Arc<[Arc<Index>]>,
    fan_out: usize,
    most_fan_out: Option<usize>,
    recurs: bool,
    is_serial: bool,
}

/// The batches of a result, in order. Asking for one blocks, and the calling thread works beside the pool's.
pub struct Execution {
    query: Arc<Query>,
    sources: Vec<Arc<dyn Source>>,
    control: Arc<Control>,
    profile: Arc<Profile>,
    progress: Progress,
    bindings: Bindings,
    /// The states that are filled and not yet read.
    filled: HashMap<StateId, Feed>,
    /// These stay to the end, since the rows of one may hold handles that another keeps alive.
    tables: HashMap<StateId, Arc<JoinTable>>,
}

enum Progress {
    Waiting,
    Streaming(Box<Output>),
    Ended,
}

impl Execution {
    pub(crate) fn new(query: Arc<Query>, sources: Vec<Arc<dyn Source>>, control: Arc<Control>) -> Self {
        let (profile, filled, tables) = (Arc::new(Profile::new(query.clone())), HashMap::new(), HashMap::new());
        Self {
            query,
            sources,
            control,
            profile,
            progress: Progress::Waiting,
            bindings: Bindings::default(),
            filled,
            tables,
        }
    }

    pub fn profile(&self) -> Arc<Profile> {
        self.profile.clone()
    }

    fn table(&self, state: StateId) -> Result<Arc<JoinTable>> {
        self.tables.get(&state).cloned().ok_or_else(|| Error::internal(format!("{state} is not filled")))
    }

    fn prepare(&mut self, shared: &Shared, number: usize) -> Result<Run> {
        let flow = &shared.query.flow;
        let mut feeds = vec![];
        for (position, leg) in flow.pipelines[number].legs.iter().enumerate() {
            feeds.push((
                position,
                match leg.input {
                    Input::Junction(_) => continue,
                    Input::Source(id) => {
                        let source = &self.sources[id.as_u32() as usize];
                        Feed::Source(source.clone(), source.rows().or(flow.plan[id].estimated_rows))
                    }
                    Input::State(state) => match self.filled.remove(&state) {
                        Some(feed) => feed,
                        None => self.table(state).map(|table| Feed::Rows(table.addresses(), Box::new(table)))?,
                    },
                },
            ));
        }
        let probed =
            shared.query.programs[number].1.probed.iter().map(|&(state, _)| self.table(StateId::from_u32(state)));
        let sorts = flow.pipelines[number]
            .sink()
            .is_some_and(|sink| matches!(&flow.states[sink], State::Buffer(buffer) if !buffer.order.is_empty()));
        Ok(Run::new(
            shared.clone(),
            number,
            feeds,
            probed.collect::<Result<_>>()?,
            if sorts { "a sort" } else { "a result" },
        ))
    }

    /// Fills every state but the last.
    fn start(&mut self, pour: Option<Sink>) -> Result<Output> {
        let (query, control, profile) = (self.query.clone(), self.control.clone(), self.profile());
        let Bindings { ref indexes, fan_out, most_fan_out, recurs, is_serial, .. } = self.bindings;
        let (team, indexes) = (query.engine.team(query.options.threads)?, indexes.clone());
        let shared = Shared { team, query, control, profile, indexes, fan_out, most_fan_out, recurs, is_serial };
        let flow = &shared.query.flow;
        if self.sources.len() != flow.plan.source_count() {
            return Err(Error::internal(format!(
                "{} sources are bound to {} scans",
                self.sources.len(),
                flow.plan.source_count()
            )));
        }
        for (number, pipeline) in flow.pipelines.iter().enumerate() {
            if self.bindings.kept.skips(number) {
                continue;
            }
            let mut run = self.prepare(&shared, number)?;
            let Some(sink) = pipeline.sink() else {
                run.fill(|_, _| Ok(((), 0)))?;
                continue;
            };
            match &flow.states[sink] {
                State::Buffer(buffer) if sink == flow.result.0 => {
                    run.sink = pour.filter(|_| buffer.order.is_empty() && buffer.skip == 0 && buffer.fetch.is_none());
                    return Output::new(run, buffer);
                }
                State::Buffer(buffer) => {
                    let (batches, memory) = Output::new(run, buffer)?.collect()?;
                    self.filled.insert(sink, Feed::Batches(batches, memory));
                }
                State::Groups(_) => {
                    let mut groups = run.into_groups()?;
                    self.filled.insert(sink, Feed::Rows(std::mem::take(&mut groups.runs), Box::new(groups)));
                }
                State::Table(_) => _ = self.tables.insert(sink, Arc::new(run.into_table()?)),
            }
        }
        Err(Error::internal("no pipeline fills the result"))
    }

    fn advance(&mut self) -> Result<Option<RecordBatch>> {
        if let Progress::Waiting = self.progress {
            self.progress = Progress::Streaming(Box::new(self.start(None)?));
        }
        let Progress::Streaming(output) = &mut self.progress else { return Ok(None) };
        output.next(false)?.map(|batch| result_of(&self.query, &batch)).transpose()
    }

    /// Runs to the end. Unless the rows are sorted or cut, each worker gives them to `sink` a tile at a time.
    pub fn pour(mut self, sink: Sink) -> Result<()> {
        let query = self.query.clone();
        let sink: Sink = Arc::new(move |batch| sink(result_of(&query, &batch)?));
        let mut output = self.start(Some(sink.clone()))?;
        std::iter::from_fn(|| output.next(false).transpose()).try_for_each(|batch| sink(batch?))
    }
}

/// From the columns of the last buffer to those of the result.
fn result_of(query: &Query, batch: &RecordBatch) -> Result<RecordBatch> {
    let columns = query.flow.result.1.iter().map(|&position| batch.column(position).clone()).collect();
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(query.schema(), columns, &options)?)
}

impl Iterator for Execution {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.advance().transpose();
        if !matches!(next, Some(Ok(_))) {
            self.progress = Progress::Ended;
            (self.filled, self.tables) = Default::default();
        }
        next
    }
}
