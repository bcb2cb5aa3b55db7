//! What `EXPLAIN ANALYZE` reports of one run.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::Query;
use crate::native::Tier;

/// Fills in as the query runs.
#[derive(Debug)]
pub struct Profile {
    query: Arc<Query>,
    pipelines: Mutex<Vec<PipelineProfile>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct PipelineProfile {
    pub rows_in: usize,
    pub rows_out: usize,
    /// By the clock, with reading the input and compiling.
    pub time: Duration,
    pub compile_time: Duration,
    pub tier: Option<Tier>,
    pub scored: BTreeMap<Arc<str>, u64>,
}

impl Profile {
    pub(crate) fn new(query: Arc<Query>) -> Self {
        Self { pipelines: Mutex::new(vec![PipelineProfile::default(); query.programs.len()]), query }
    }

    pub(crate) fn compile_time(&self) -> Duration {
        self.pipelines.lock().iter().map(|pipeline| pipeline.compile_time).sum()
    }

    pub(crate) fn pipeline(&self, number: usize) -> MappedMutexGuard<'_, PipelineProfile> {
        MutexGuard::map(self.pipelines.lock(), |pipelines| &mut pipelines[number])
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = |time: Duration| format!("{:.1} ms", time.as_secs_f64() * 1e3);
        let (compiling, pipelines) = (self.compile_time(), self.pipelines.lock());
        for (title, pipeline) in self.query.outline().lines().zip(pipelines.iter()) {
            let code = match (pipeline.tier, pipeline.compile_time.is_zero()) {
                (None | Some(Tier::Interpreted), _) => "never compiled",
                (Some(Tier::Quick), true) => "quick code from the cache",
                (Some(Tier::Quick), false) => "quick code",
                (Some(Tier::Optimized), true) => "optimized code from the cache",
                (Some(Tier::Optimized), false) => "optimized code",
            };
            let time = millis(pipeline.time.saturating_sub(pipeline.compile_time));
            writeln!(
                f,
                "{title}\n  rows in: {}, rows out: {}, time: {time}, {code}",
                pipeline.rows_in, pipeline.rows_out
            )?;
            pipeline.scored.iter().try_for_each(|(model, rows)| writeln!(f, "  rows scored by {model}: {rows}"))?;
        }
        write!(f, "compile time: {}", millis(self.query.lowering_time + compiling))
    }
}
