//! Carrying out one bound statement.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::logical_expr::LogicalPlan;
use tenrel_cuda::Placer;
use tenrel_datafusion::{Executable, Run, StoredTable};
use tenrel_llvm::Options;
use tenrel_plan::{Batches, Error, Result, plural};
use tenrel_sql::{Command, Name, Query, Summarize};
use tenrel_storage::Table;

use crate::catalog::Snapshot;
use crate::memory::{WithFallback, working_limit};
use crate::monitor::Call;
use crate::placement::{Placement, Policy, has_models, is_parallel};
use crate::programs::{Schedule, Solved};
use crate::session::Configuration;
use crate::settings::{Device, Setting, Settings};
use crate::{Rows, Session, listings};

pub(crate) struct Context<'a> {
    pub session: &'a Session,
    pub call: &'a Call,
    pub snapshot: Snapshot,
    pub configuration: Configuration,
}

pub(crate) fn count_rows(rows: usize, verb: &str) -> String {
    format!("{} {verb}", plural(rows, "row"))
}

pub(crate) fn schema_of(query: &Query) -> SchemaRef {
    let columns = query.names.iter().zip(query.plan.schema().fields());
    Arc::new(Schema::new(
        columns.map(|(name, field)| Field::new(name, field.data_type().clone(), true)).collect::<Vec<_>>(),
    ))
}

impl Context<'_> {
    /// For a statement that leaves the catalog as it is.
    pub(crate) fn read(&self, command: Command) -> Result<Rows> {
        let (catalog, settings) = (&self.snapshot.catalog, &self.configuration.settings);
        match command {
            Command::Query(query) => self.require_device().and_then(|()| self.query(query)),
            Command::CreateIndex => Ok(Rows::done("no index is needed")),
            Command::ExportModel { name, path } => self.export(&name, &path),
            Command::Copy { rows, destination } => {
                let rows = self.query(rows)?;
                Ok(Rows::done(count_rows(destination.write(rows.schema(), rows.into_batches())?, "written")))
            }
            Command::Set { setting: name, value } => {
                let setting = Setting::named(&name.text).map_err(|error| error.at(name.span.clone()))?;
                let value = value.unwrap_or_else(|| Name { text: Settings::default().get(setting), span: name.span });
                self.session.configure(setting, &value.text).map_err(|error| error.at(value.span))?;
                Ok(Rows::done(format!("{} set", name.text.to_ascii_lowercase())))
            }
            Command::Show(name) => listings::settings(settings, name.as_ref()),
            Command::List(object) => listings::objects(catalog, object),
            Command::Describe(query) => listings::columns(&query),
            Command::DescribeFunction(object, name) => listings::signature(catalog.find(object, &name)?),
            Command::DescribeProgram(name) => self.snapshot.describe_program(&name),
            Command::Explain { analyze, level, query } => self.explain(query, analyze, level.as_ref()),
            Command::ExplainTraining { analyze, level, name, training } => {
                self.explain_training(&name, *training, analyze, level.as_ref())
            }
            _ => Err(Error::internal("a change is run as a query")),
        }
    }

    pub(crate) fn query(&self, query: Query) -> Result<Rows> {
        Ok(Rows::new(schema_of(&query), self.rows(self.resolve(query.plan)?)?))
    }

    /// Runs the programs and the plans that `plan` reads as tables.
    pub(crate) fn resolve(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let (solved, _) = Schedule::of(self, [&plan])?.solve()?;
        self.resolve_with(plan, &solved)
    }

    pub(crate) fn resolve_with(&self, plan: LogicalPlan, solved: &Solved) -> Result<LogicalPlan> {
        solved.fill(tenrel_sql::resolve(plan, &mut |plan, schema, summarize| {
            self.store(self.rows(solved.fill(plan)?)?, schema, summarize).map(Some)
        })?)
    }

    /// Only compiled code calls a GPU, so under `cuda` no model is too small to compile.
    pub(crate) fn policy(&self, plan: &LogicalPlan) -> Policy {
        match self.configuration.settings.engine.into() {
            Policy::Worthwhile if self.configuration.settings.device == Device::Cuda && has_models(plan) => {
                Policy::Possible
            }
            policy => policy,
        }
    }

    /// Under `cuda`, fails unless there is a GPU.
    pub(crate) fn require_device(&self) -> Result<()> {
        if self.configuration.settings.device == Device::Cuda { self.session.gpus.require() } else { Ok(()) }
    }

    /// Statements with no model need none, so that tables can be made for `EXPLAIN` on any machine.
    pub(crate) fn require_device_for(&self, plan: &LogicalPlan) -> Result<()> {
        if self.configuration.settings.device == Device::Cuda && has_models(plan) {
            self.require_device()
        } else {
            Ok(())
        }
    }

    pub(crate) fn placer(&self) -> Option<Placer> {
        let Settings { device, compiler, .. } = &*self.configuration.settings;
        (*device != Device::Cpu).then(|| Placer::new(self.session.gpus.clone(), *device == Device::Cuda, compiler))
    }

    pub(crate) fn optimize(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        StoredTable::narrow_scans(self.session.frontend.optimize(plan)?).map_err(|error| tenrel_sql::translate(&error))
    }

    pub(crate) fn rows(&self, plan: LogicalPlan) -> Result<Batches> {
        self.require_device_for(&plan)?;
        let (policy, plan) = (self.policy(&plan), self.optimize(plan)?);
        // Partitions would compete for the memory that the second run is short of.
        let (run, fallback) =
            (self.run(is_parallel(&plan)), policy.may_interpret().then(|| (self.run(false), plan.clone())));
        let (budget, first) = (run.budget().clone(), run.clone());
        let rows = self.prepare(plan, run, policy)?.1.rows()?;
        let Some((run, plan)) = fallback else { return Ok(rows) };
        // DataFusion's sorts and aggregates spill to disk.
        let rerun = move || {
            if !first.may_rerun() {
                first.budget().check()?;
            }
            run.plan(&tenrel_sql::interpret(plan)?)?.rows()
        };
        Ok(Box::new(WithFallback::new(rows, budget, Box::new(rerun))))
    }

    /// The rows of a plan that the statement reads in several places, or their summary.
    pub(crate) fn store(
        &self,
        rows: Batches,
        schema: SchemaRef,
        summarize: Option<Summarize>,
    ) -> Result<Arc<dyn TableProvider>> {
        let rows = match summarize {
            Some(summarize) => Box::new([Ok(RecordBatch::try_new(schema.clone(), summarize(rows)?)?)].into_iter()),
            None => rows,
        };
        let table = self.append(&Table::new(schema), rows, self.working_limit(), "a subquery that is read twice")?;
        Ok(Arc::new(StoredTable::new("shared", table, self.snapshot.control.clone())))
    }

    pub(crate) fn working_limit(&self) -> Option<usize> {
        let cached = self.session.database.folder.as_ref().map_or(0, |folder| folder.cached_bytes());
        Some(working_limit(self.configuration.settings.memory_limit?, self.snapshot.catalog.table_bytes() + cached))
    }

    pub(crate) fn run(&self, parallel: bool) -> Run {
        let (control, limit) = (self.snapshot.control.clone(), self.working_limit());
        self.configuration.executor.run(control, self.call.budget(limit), limit, parallel)
    }

    /// An optimized plan with its compiled regions in place, and the operators that run it.
    pub(crate) fn prepare(&self, plan: LogicalPlan, run: Run, policy: Policy) -> Result<(LogicalPlan, Executable)> {
        let accelerator = self.placer().map(|placer| Arc::new(placer) as _);
        let options = &Options { accelerator, ..self.configuration.settings.compiler.clone() };
        let placement = Placement { compiler: &self.session.compiler, options, policy };
        let plan = placement.place(plan)?;
        if self.configuration.settings.device == Device::Cuda && policy != Policy::Nothing && has_models(&plan) {
            self.session.gpus.warn("a model is in an operator that is not compiled, so it runs on the CPU");
        }
        let plan = tenrel_sql::interpret(plan)?;
        let executable = run.plan(&plan)?;
        Ok((plan, executable))
    }
}
