//! The threads and memory that queries run on, and the way from a logical plan to its rows.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use datafusion::common::DataFusionError;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan, ExecutionPlanProperties};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use rayon::{ThreadPool, ThreadPoolBuilder};
use tenrel_plan::{Batches, Control, Error, Result, Sink};
use tokio::runtime::{EnterGuard, Handle, Runtime};

use crate::Region;
use crate::fence::{FencePlanner, fence_limits, remove_fences};
use crate::fixpoint::{SolutionExec, SolutionPlanner};
use crate::region::{RegionExec, RegionPlanner};
use crate::stream::{STACK_BYTES, with_deep_stack};
use crate::watch::{WatchExec, watch};

pub struct Executor {
    /// Taken only to be shut down.
    runtime: Option<Runtime>,
    handle: Handle,
    environment: Arc<RuntimeEnv>,
    pool: OnceLock<Result<ThreadPool>>,
    serial: SessionState,
    parallel: OnceLock<SessionState>,
    threads: usize,
    translate: fn(&DataFusionError) -> Error,
}

fn with_partitions(state: &SessionState, partitions: usize) -> SessionState {
    let mut state = state.clone();
    state.config_mut().options_mut().execution.target_partitions = partitions;
    state
}

impl Executor {
    /// `translate` words DataFusion's errors, and recovers those of ours that they carry.
    pub fn new(state: &SessionState, threads: usize, translate: fn(&DataFusionError) -> Error) -> Result<Arc<Self>> {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime =
            runtime.worker_threads(threads).thread_stack_size(STACK_BYTES).build().map_err(Error::internal)?;
        Ok(Arc::new(Self {
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
            environment: RuntimeEnvBuilder::new().build_arc().map_err(|error| translate(&error))?,
            serial: with_partitions(state, 1),
            parallel: OnceLock::new(),
            pool: OnceLock::new(),
            threads,
            translate,
        }))
    }

    pub(crate) fn enter(&self) -> EnterGuard<'_> {
        self.handle.enter()
    }

    /// Unless it is `parallel`, DataFusion's operators get one partition, and keep the order of their rows.
    /// They may use `memory_limit` bytes, and compiled regions as much as `budget` allows.
    pub fn run(
        self: &Arc<Self>,
        control: Arc<Control>,
        budget: Arc<Control>,
        memory_limit: Option<usize>,
        parallel: bool,
    ) -> Run {
        let (mut config, mut environment) =
            (self.state(parallel).config().clone(), RuntimeEnv::clone(&self.environment));
        if let Some(limit) = memory_limit {
            environment.memory_pool = Arc::new(FairSpillPool::new(limit));
            // Each partition of a sort sets this much aside to merge in.
            let share = limit / 8 / config.target_partitions();
            if share < config.options().execution.sort_spill_reservation_bytes {
                config = config.with_sort_spill_reservation_bytes(share);
            }
        }
        let (scalar, higher_order, aggregate, window) = Default::default();
        let task =
            TaskContext::new(None, String::new(), config, scalar, higher_order, aggregate, window, environment.into());
        Run { task: Arc::new(task), executor: self.clone(), control, budget, parallel, is_final: Arc::default() }
    }

    /// Runs `work` so that its parallel iterators take no more than this executor's number of threads.
    pub fn in_parallel<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        if self.threads == rayon::current_num_threads() {
            return Ok(work());
        }
        let pool = self
            .pool
            .get_or_init(|| ThreadPoolBuilder::new().num_threads(self.threads).build().map_err(Error::internal));
        Ok(pool.as_ref().map_err(Error::clone)?.install(|| with_deep_stack(work)))
    }

    fn state(&self, parallel: bool) -> &SessionState {
        if parallel { self.parallel.get_or_init(|| with_partitions(&self.serial, self.threads)) } else { &self.serial }
    }
}

impl Drop for Executor {
    /// Waiting for the threads would panic if this one is among them, or belongs to the caller's own runtime.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// One execution of a statement.
#[derive(Clone)]
pub struct Run {
    pub(crate) executor: Arc<Executor>,
    pub(crate) control: Arc<Control>,
    pub(crate) budget: Arc<Control>,
    pub(crate) task: Arc<TaskContext>,
    parallel: bool,
    is_final: Arc<AtomicBool>,
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Run")
    }
}

impl Run {
    /// What stops the compiled regions, and counts their memory.
    pub fn budget(&self) -> &Arc<Control> {
        &self.budget
    }

    /// Whether DataFusion should try the query once this has run out of memory. Not if a recursion did: that may be
    /// endless, and DataFusion, which keeps only the latest round, would never stop.
    pub fn may_rerun(&self) -> bool {
        !self.is_final.load(Relaxed)
    }

    pub(crate) fn forbid_rerun(&self) {
        self.is_final.store(true, Relaxed);
    }

    pub(crate) fn translate(&self, error: &DataFusionError) -> Error {
        (self.executor.translate)(error)
    }

    /// `plan` is optimized already, and may hold [`Region`]s and [`crate::Solution`]s.
    pub fn plan(self, plan: &LogicalPlan) -> Result<Executable> {
        if let Some(region) = Region::of(plan).filter(|_| plan.inputs().is_empty()) {
            return Ok(Executable { root: Arc::new(RegionExec::new(region, vec![], self.clone())), run: self });
        }
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![
            Arc::new(RegionPlanner(self.clone())),
            Arc::new(SolutionPlanner(self.clone())),
            Arc::new(FencePlanner),
        ]);
        let plan = fence_limits(plan.clone()).map_err(|error| self.translate(&error))?;
        let root = self.wait(planner.create_physical_plan(&plan, self.executor.state(self.parallel)))?;
        let root = root.and_then(|root| watch(remove_fences(root)?, &self)).map_err(|error| self.translate(&error))?;
        Ok(Executable { root, run: self })
    }

    pub(crate) fn rows_of(&self, mut root: Arc<dyn ExecutionPlan>) -> Batches {
        if let Some(region) = root.downcast_ref::<RegionExec>() {
            return region.start();
        }
        if self.parallel && root.output_partitioning().partition_count() > 1 {
            root = Arc::new(CoalescePartitionsExec::new(root));
        }
        let (run, partitions) = (self.clone(), 0..root.output_partitioning().partition_count());
        let open =
            move |partition| run.open(&root, partition).unwrap_or_else(|error| Box::new([Err(error)].into_iter()));
        Box::new(partitions.flat_map(open))
    }
}

pub struct Executable {
    root: Arc<dyn ExecutionPlan>,
    run: Run,
}

impl Executable {
    pub fn rows(&self) -> Result<Batches> {
        Ok(self.run.rows_of(self.root.clone()))
    }

    /// Gives all the rows to `sink`.
    pub fn pour(&self, sink: Sink) -> Result<()> {
        match self.root.downcast_ref::<RegionExec>() {
            Some(region) => region.pour(sink),
            None => self.rows()?.try_for_each(|batch| sink(batch?)),
        }
    }

    /// The operators as a tree of lines, with the rows and time of each if the plan has run.
    pub fn describe(&self, measured: bool) -> Vec<String> {
        let mut lines = vec![];
        describe(&*self.root, 0, measured, &mut lines);
        lines
    }
}

fn describe(operator: &dyn ExecutionPlan, depth: usize, measured: bool, lines: &mut Vec<String>) {
    if operator.is::<WatchExec>() {
        return describe(&**operator.children()[0], depth, measured, lines);
    }
    let text = match operator.downcast_ref::<RegionExec>() {
        Some(region) => region.describe(measured),
        None if let Some(solution) = operator.downcast_ref::<SolutionExec>() => solution.describe(measured),
        None => {
            let metrics = operator.metrics().filter(|_| measured);
            let figures = metrics.and_then(|metrics| Some((metrics.output_rows()?, metrics.elapsed_compute()?)));
            let figures = figures.map(|(rows, nanos)| format!(" [{rows} rows, {:.2} ms]", nanos as f64 / 1e6));
            let name = fmt::from_fn(|f| operator.fmt_as(DisplayFormatType::Default, f));
            format!("interpreted {name}{}", figures.unwrap_or_default())
        }
    };
    lines.extend(text.lines().map(|line| format!("{}{line}", "  ".repeat(depth))));
    for child in operator.children() {
        describe(&**child, depth + 1, measured, lines);
    }
}
