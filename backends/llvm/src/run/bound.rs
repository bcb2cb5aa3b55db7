//! Running a plan on state that outlives the run.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use parking_lot::Mutex;
use tenrel_flow::{Reuse, StateId};
use tenrel_kernels::{Index, JoinTable};
use tenrel_plan::{Control, Reservation, Result, Sink, Source};

use super::{Execution, result_of};
use crate::Query;

#[derive(Default)]
pub(crate) struct Bindings {
    /// One for each of the plan's, which only plans of an equal description have used. Nothing else may enter rows in
    /// one that this run reads.
    pub indexes: Arc<[Arc<Index>]>,
    /// About the rows that are visited for one that is scanned.
    pub fan_out: usize,
    /// The most that there can be, if that is known.
    pub most_fan_out: Option<usize>,
    /// More runs like this one are expected, which will repay better code.
    pub recurs: bool,
    /// One thread takes the rows in their order.
    pub is_serial: bool,
    pub kept: Kept,
}

/// The tables of a query's first run.
#[derive(Default)]
pub(crate) struct Kept {
    reuse: Reuse,
    /// All of them, since the rows of one may hold handles that another keeps alive.
    tables: Option<HashMap<StateId, Arc<JoinTable>>>,
}

impl Kept {
    pub fn new(reuse: Reuse) -> Self {
        Self { reuse, tables: None }
    }

    pub fn skips(&self, pipeline: usize) -> bool {
        self.tables.is_some() && self.reuse.skipped.contains(&pipeline)
    }
}

pub(crate) struct Outcome {
    pub batches: Vec<RecordBatch>,
    pub kept: Kept,
    pub time: Duration,
    pub compile_time: Duration,
}

pub(crate) struct Job {
    pub query: Arc<Query>,
    pub sources: Vec<Arc<dyn Source>>,
    pub bindings: Bindings,
}

impl Job {
    pub fn run(self, control: &Arc<Control>) -> Result<Outcome> {
        let (Self { query, sources, bindings }, start) = (self, Instant::now());
        let mut execution = Execution::new(query.clone(), sources, control.clone());
        execution.tables = bindings.kept.tables.clone().unwrap_or_default();
        execution.bindings = bindings;
        let poured = Arc::new(Mutex::new((vec![], Reservation::new(&execution.control, "a fixpoint"))));
        let pool = poured.clone();
        // The rows of a set have no order to keep, and short batches leave no gaps in the heap.
        let sink = query.entering.is_some().then(|| -> Sink {
            Arc::new(move |batch: RecordBatch| {
                let (batches, memory) = &mut *pool.lock();
                memory.grow(batches.push_mut(batch).get_array_memory_size())
            })
        });
        let (mut batches, _) = execution.start(sink)?.in_one_wave().collect()?;
        batches.append(&mut poured.lock().0);
        let batches = batches.into_iter().map(|batch| result_of(&query, &batch)).collect::<Result<_>>()?;
        let Execution { bindings: Bindings { mut kept, .. }, tables, profile, .. } = execution;
        if !kept.reuse.tables.is_empty() {
            kept.tables.get_or_insert(tables);
        }
        Ok(Outcome { batches, kept, time: start.elapsed(), compile_time: profile.compile_time() })
    }
}
