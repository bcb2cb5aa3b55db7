//! Preparing plans.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arrow::datatypes::SchemaRef;
use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_flow::{Flow, Input, SCORE_DISTINCT};
use tenrel_kernels::{Layout, Team};
use tenrel_loops::Module;
use tenrel_plan::tensor::accelerator::Accelerator;
use tenrel_plan::{Control, Entry, Plan, Result, Source, rewrite};

use crate::cache::{Cache, Code};
use crate::native::Tier;
use crate::ptx::flow_listing;
use crate::{Execution, JoinOrders, Machine};

const FUSE: &str = "fuse";
const SIEVE: &str = "sieve";
pub const MULTIWAY_JOINS: &str = "multiway_joins";
pub(crate) const VECTORIZE: &str = "vectorize";
/// Off, even code that runs for a moment is compiled well.
pub(crate) const QUICK_TIER: &str = "quick_tier";

/// The names that [`Options::disabled`] accepts.
pub fn optimizations() -> Vec<&'static str> {
    rewrite::REWRITES
        .iter()
        .map(|rewrite| rewrite.name)
        .chain([SCORE_DISTINCT, FUSE, VECTORIZE, SIEVE, MULTIWAY_JOINS, QUICK_TIER])
        .collect()
}

#[derive(Clone, Debug)]
pub struct Options {
    pub threads: usize,
    /// 128, 256 or 512, or else the host's.
    pub vector_bits: Option<u32>,
    pub disabled: Vec<String>,
    /// Whether the query is one that a model is solved from.
    pub for_training: bool,
    pub accelerator: Option<Arc<dyn Accelerator>>,
    pub join_orders: JoinOrders,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            vector_bits: None,
            disabled: vec![],
            for_training: false,
            accelerator: None,
            join_orders: JoinOrders::default(),
        }
    }
}

impl Options {
    pub fn enables(&self, optimization: &str) -> bool {
        (self.for_training || optimization != rewrite::SUM_BEFORE_JOIN)
            && !self.disabled.iter().any(|name| name == optimization)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Plan,
    Flow,
    Loops,
    Llvm,
    Asm,
    Ptx,
}

/// The cache of compiled code, and the threads.
pub struct Engine {
    pub(crate) cache: Cache,
    team: Mutex<Option<Arc<Team>>>,
}

impl Engine {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { cache: Cache::new(), team: Mutex::default() })
    }

    pub fn prepare(self: &Arc<Self>, mut plan: Plan, options: &Options) -> Result<Arc<Query>> {
        let start = Instant::now();
        let rewrites = rewrite::optimize(&mut plan, |name| options.enables(name))?;
        self.lower(plan, options, rewrites, start)
    }

    pub(crate) fn lower(
        self: &Arc<Self>,
        plan: Plan,
        options: &Options,
        rewrites: Vec<&'static str>,
        start: Instant,
    ) -> Result<Arc<Query>> {
        let schema = plan.schema(plan.result()?.1);
        let flow = Flow::new(
            plan,
            tenrel_flow::Options {
                fuse: options.enables(FUSE),
                vectorize: options.enables(VECTORIZE),
                sieve: options.enables(SIEVE),
                share: options.enables(rewrite::SCORE_ONCE),
                pack: options.enables(rewrite::SCORE_AFTER_FILTERS),
                stop_early: options.enables(rewrite::SCORE_AFTER_LIMIT),
                memoize: options.enables(SCORE_DISTINCT),
                accelerator: options.accelerator.clone(),
            },
        )?;
        let rewrites = rewrites.into_iter().chain(flow.rewrites.iter().copied()).unique().collect();
        let machine = Machine::host(options.vector_bits)?;
        let generate = |pipeline| {
            let (module, layout) = tenrel_codegen::generate(&flow, pipeline, machine.vectors)?;
            Ok((Arc::new(module), Arc::new(layout)))
        };
        let programs = flow.pipelines.iter().map(generate).collect::<Result<_>>()?;
        let enter = |entry: &Entry| tenrel_codegen::generate_enter(&flow.plan[entry.index], machine.vectors);
        let entering =
            flow.plan.entry().map(enter).transpose()?.map(|module| self.cache.find(&module.into(), &machine, false));
        let (engine, options) = (self.clone(), options.clone());
        Ok(Arc::new(Query {
            engine,
            options,
            machine,
            codes: flow.pipelines.iter().map(|_| OnceLock::new()).collect(),
            entering,
            flow,
            programs,
            schema,
            rewrites,
            lowering_time: start.elapsed(),
        }))
    }

    pub(crate) fn team(&self, size: usize) -> Result<Arc<Team>> {
        let mut team = self.team.lock();
        match &*team {
            Some(team) if team.size() == size.max(1) => Ok(team.clone()),
            _ => Ok(team.insert(Arc::new(Team::new(size)?)).clone()),
        }
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").finish_non_exhaustive()
    }
}

/// A plan that is ready to run, any number of times.
pub struct Query {
    pub(crate) engine: Arc<Engine>,
    pub(crate) options: Options,
    pub(crate) machine: Machine,
    pub(crate) flow: Flow,
    /// One for each pipeline.
    pub(crate) programs: Vec<(Arc<Module>, Arc<Layout>)>,
    codes: Vec<OnceLock<Arc<Code>>>,
    /// Enters the result in an index.
    pub(crate) entering: Option<Arc<Code>>,
    pub(crate) lowering_time: Duration,
    schema: SchemaRef,
    rewrites: Vec<&'static str>,
}

impl Query {
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// The code of a pipeline. It stays while this lives, even if the cache lets it go.
    pub(crate) fn code(&self, pipeline: usize) -> &Arc<Code> {
        let (module, layout) = &self.programs[pipeline];
        self.codes[pipeline].get_or_init(|| self.engine.cache.find(module, &self.machine, !layout.indexes.is_empty()))
    }

    /// Compiles every pipeline well, on this thread alone.
    pub(crate) fn compile_ahead(&self) -> Result<()> {
        let alone = Team::new(1)?;
        (0..self.codes.len()).try_for_each(|pipeline| self.code(pipeline).get(Tier::Optimized, &alone).map(drop))
    }

    /// Those that changed the plan.
    pub fn rewrites(&self) -> &[&'static str] {
        &self.rewrites
    }

    /// The positions of the columns that are read from the source of this number. It may deliver anything in the rest.
    pub fn columns_read(&self, source: usize) -> Vec<usize> {
        let legs = self.flow.pipelines.iter().flat_map(|pipeline| &pipeline.legs);
        let legs = legs.filter(|leg| matches!(leg.input, Input::Source(read) if read.as_u32() as usize == source));
        legs.flat_map(|leg| &leg.columns).map(|&(position, _)| position).sorted().dedup().collect()
    }

    /// One line for each pipeline.
    pub fn outline(&self) -> String {
        let lines = self
            .flow
            .pipelines
            .iter()
            .enumerate()
            .map(|(n, pipeline)| format!("pipeline {n}: {}", self.flow.outline(pipeline)));
        lines.format("\n").to_string()
    }

    pub fn explain(&self, level: Level) -> Result<String> {
        let each_module = |text: &dyn Fn(&Module) -> Result<String>| {
            let texts = self.programs.iter().zip(self.outline().lines().map(str::to_owned).collect_vec());
            texts.map(|((module, _), title)| Ok(format!("; {title}\n{}", text(module)?))).collect()
        };
        match level {
            Level::Plan => Ok(self.flow.plan.to_string()),
            Level::Flow => Ok(self.flow.to_string()),
            Level::Loops => each_module(&|module| Ok(module.to_string())),
            Level::Llvm => each_module(&|module| self.machine.llvm_text(module)),
            Level::Asm => each_module(&|module| self.machine.assembly(module)),
            Level::Ptx => flow_listing(&self.flow),
        }
    }

    /// `sources` are in the order in which the plan's scans were added. Nothing runs until a batch is asked for.
    pub fn run(self: &Arc<Self>, sources: Vec<Arc<dyn Source>>, control: Arc<Control>) -> Execution {
        Execution::new(self.clone(), sources, control)
    }
}

impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.outline())
    }
}
