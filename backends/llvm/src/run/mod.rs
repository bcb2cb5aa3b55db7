//! Running a query: each pipeline in turn, and the last one only as far as its rows are asked for.

mod morsels;
mod pipeline;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use tenrel_flow::{Input, State, StateId};
use tenrel_plan::{Control, Error, Result, Source};

use self::morsels::Feed;
use self::pipeline::{Output, Run};
use crate::{Profile, Query};

/// The batches of a result, in order. Asking for one blocks, and the calling thread works beside the pool's.
pub struct Execution {
    query: Arc<Query>,
    sources: Vec<Arc<dyn Source>>,
    control: Arc<Control>,
    profile: Arc<Profile>,
    progress: Progress,
}

enum Progress {
    Waiting,
    Streaming(Box<Output>),
    Ended,
}

impl Execution {
    pub(crate) fn new(query: Arc<Query>, sources: Vec<Arc<dyn Source>>, control: Arc<Control>) -> Self {
        Self { profile: Arc::new(Profile::new(query.clone())), query, sources, control, progress: Progress::Waiting }
    }

    pub fn profile(&self) -> Arc<Profile> {
        self.profile.clone()
    }

    /// Fills every state but the last.
    fn start(&self) -> Result<Output> {
        let flow = &self.query.flow;
        if self.sources.len() != flow.plan.source_count() {
            return Err(Error::internal(format!(
                "{} sources are bound to {} scans",
                self.sources.len(),
                flow.plan.source_count()
            )));
        }
        let team = self.query.engine.team(self.query.options.threads)?;
        let mut filled: HashMap<StateId, Feed> = HashMap::new();
        for (number, pipeline) in flow.pipelines.iter().enumerate() {
            let feed = match pipeline.input {
                Input::Source(id) => {
                    Feed::Source(self.sources[id.as_u32() as usize].clone(), flow.plan[id].estimated_rows)
                }
                Input::State(state) => {
                    filled.remove(&state).ok_or_else(|| Error::internal(format!("{state} is empty")))?
                }
            };
            let run =
                Run::new(self.query.clone(), number, feed, team.clone(), self.control.clone(), self.profile.clone());
            let sink = pipeline.sink().ok_or_else(|| Error::internal("a pipeline has no sink"))?;
            let state = match &flow.states[sink] {
                State::Groups(_) => Feed::Groups(run.into_groups()?),
                State::Buffer(buffer) if sink == flow.result.0 => return run.into_output(buffer),
                State::Buffer(buffer) => Feed::Batches(run.into_output(buffer)?.collect::<Result<VecDeque<_>>>()?),
            };
            filled.insert(sink, state);
        }
        Err(Error::internal("no pipeline fills the result"))
    }

    fn advance(&mut self) -> Result<Option<RecordBatch>> {
        if let Progress::Waiting = self.progress {
            self.progress = Progress::Streaming(Box::new(self.start()?));
        }
        let Progress::Streaming(output) = &mut self.progress else { return Ok(None) };
        let Some(batch) = output.next().transpose()? else { return Ok(None) };
        let columns = self.query.flow.result.1.iter().map(|&position| batch.column(position).clone()).collect();
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        Ok(Some(RecordBatch::try_new_with_options(self.query.schema(), columns, &options)?))
    }
}

impl Iterator for Execution {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.advance().transpose();
        if !matches!(next, Some(Ok(_))) {
            self.progress = Progress::Ended;
        }
        next
    }
}
