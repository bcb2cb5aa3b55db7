//! `CREATE MODEL ... AS` and `EXPORT MODEL`.

use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;
use tenrel_cuda::CudaRunner;
use tenrel_llvm::{CompiledRunner, Level, step_listing};
use tenrel_plan::tensor::{Course, Runner, Step, Stepper};
use tenrel_plan::{Batches, Error, Moments, Result, Sink};
use tenrel_reference::ReferenceRunner;
use tenrel_sql::{Examples, Name, Object, Query, Training};
use tenrel_training::{Environment, Known, Options, Setting, Trained, Word};

use crate::Rows;
use crate::entry::{Entry, Origin};
use crate::listings::text_table;
use crate::memory::ran_out;
use crate::placement::is_parallel;
use crate::session::Configuration;
use crate::settings::{Device, Engine, Settings};
use crate::statement::{Context, schema_of};

struct Source<'a> {
    context: &'a Context<'a>,
    examples: &'a Examples,
}

impl tenrel_training::Query for Source<'_> {
    fn schema(&self) -> SchemaRef {
        schema_of(&self.examples.query)
    }

    fn pour(&self, sink: Sink, in_order: bool) -> Result<()> {
        let (context, query) = (self.context, &self.examples.query);
        if in_order {
            return context.query(query.clone())?.into_batches().try_for_each(|batch| sink(batch?));
        }
        let plan = context.optimize(context.resolve(query.plan.clone())?)?;
        let policy = context.policy(&plan);
        let (run, has_begun) = (context.run(is_parallel(&plan)), Arc::new(AtomicBool::new(false)));
        let (budget, begins, inner) = (run.budget().clone(), has_begun.clone(), sink.clone());
        let watched: Sink = Arc::new(move |batch| {
            begins.store(true, Relaxed);
            inner(batch)
        });
        let outcome = context.prepare(plan.clone(), run, policy)?.1.pour(watched);
        // As for any query, DataFusion's operators get a second try at what did not fit in memory.
        if outcome.is_err() && ran_out(&budget) && policy.may_interpret() && !has_begun.load(Relaxed) {
            return context.run(false).plan(&tenrel_sql::interpret(plan)?)?.pour(sink);
        }
        outcome
    }

    fn moments(&self, moments: &Moments) -> Result<Batches> {
        let query = self.context.session.frontend.moments(self.examples, moments)?;
        Ok(Box::new(self.context.for_sums().query(query)?.into_batches()))
    }
}

/// Keeps the step that a GPU would run, and stops the training there.
struct FirstStep<'a> {
    cpu: &'a dyn Runner,
    step: OnceLock<Step>,
}

impl Runner for FirstStep<'_> {
    fn prepare(&self, step: Arc<Step>) -> Result<Box<dyn Stepper>> {
        self.cpu.prepare(step)
    }

    fn prepare_course(
        &self,
        _: Arc<Step>,
        course: Course,
        with_rows: &dyn Fn(usize) -> Result<Step>,
    ) -> Result<Box<dyn Stepper>> {
        _ = self.step.set(with_rows(course.device_rows(1))?);
        Err(Error::internal("a step that is only explained is run"))
    }
}

fn options(written: Vec<(Name, Vec<Name>)>, name: &Name) -> Result<Options> {
    let word = |Name { text, span }| Word { text, span };
    let setting = |(name, values): (Name, Vec<Name>)| Setting {
        name: word(name),
        values: values.into_iter().map(word).collect(),
    };
    Options::new(written.into_iter().map(setting).collect()).map_err(|error| error.at(name.span.clone()))
}

impl Context<'_> {
    /// The same, but free to take sums below joins.
    fn for_sums(&self) -> Context<'_> {
        self.with(|settings| settings.compiler.for_training = true)
    }

    fn with(&self, change: impl FnOnce(&mut Settings)) -> Context<'_> {
        let mut settings = Settings::clone(&self.configuration.settings);
        change(&mut settings);
        let configuration = Configuration { settings: settings.into(), executor: self.configuration.executor.clone() };
        Context { session: self.session, call: self.call, snapshot: self.snapshot.clone(), configuration }
    }

    fn compiled_runner(&self) -> CompiledRunner<'_> {
        let (engine, options) = (&self.session.compiler, &self.configuration.settings.compiler);
        CompiledRunner { engine, options, control: self.snapshot.control.clone() }
    }

    pub(crate) fn train(&self, name: &Name, Training { options: written, examples }: Training) -> Result<Entry> {
        let (options, settings, control) =
            (options(written, name)?, &self.configuration.settings, &self.snapshot.control);
        self.require_device()?;
        let train_on = |runner: &dyn Runner| self.train_on(runner, name, &options, &examples);
        let trained = match (settings.engine, &self.compiled_runner(), self.placer()) {
            (Engine::Interpreted, ..) => train_on(&ReferenceRunner(control.clone())),
            (_, cpu, None) => train_on(cpu),
            (_, cpu, Some(placer)) => {
                let gpus = CudaRunner::new(&placer, cpu, &name.text, control.clone());
                let outcome = train_on(&gpus);
                if gpus.has_failed() { train_on(cpu) } else { outcome }
            }
        }?;
        Ok(Entry::trained(trained))
    }

    fn train_on(&self, runner: &dyn Runner, name: &Name, options: &Options, examples: &Examples) -> Result<Trained> {
        let (settings, control) = (&self.configuration.settings, self.snapshot.control.clone());
        let find = |word: &Word| match self
            .snapshot
            .catalog
            .callable(&word.text)
            .map_err(|error| error.at(word.span.clone()))?
        {
            Entry::Model { origin: Origin::Trained(trained), .. } => Ok(Known::Trained(trained.clone())),
            Entry::Model { function, .. } => Ok(Known::Imported(function.clone())),
            _ => self.snapshot.catalog.tensor_function(&word.text).cloned().map(Known::Function),
        };
        let environment = Environment {
            runner,
            control,
            threads: settings.compiler.threads,
            memory_limit: self.working_limit(),
            find: &find,
        };
        tenrel_training::train(&name.text, options, &Source { context: self, examples }, &environment)
    }

    /// A network follows from its rows, so this runs the query.
    fn explain_step(&self, name: &Name, options: &Options, examples: &Examples) -> Result<Rows> {
        let first = FirstStep { cpu: &self.compiled_runner(), step: OnceLock::new() };
        let outcome = self.with(|settings| settings.device = Device::Cpu).train_on(&first, name, options, examples);
        let text = match first.step.into_inner() {
            Some(step) => step_listing(&step)?,
            None => outcome.map(|_| "// the model is solved from sums, so there are no kernels".into())?,
        };
        text_table(["plan"], text.lines().map(|line| [line.into()]))
    }

    /// Explains the query that the model would learn from: the rows, or for a linear regression the sums.
    pub(crate) fn explain_training(
        &self,
        name: &Name,
        training: Training,
        analyze: bool,
        level: Option<&Name>,
    ) -> Result<Rows> {
        let (options, examples) = (options(training.options, name)?, &training.examples);
        if self.level(level)? == Some(Level::Ptx) {
            return self.explain_step(name, &options, examples);
        }
        match tenrel_training::moments_to_explain(&options, &Source { context: self, examples })? {
            Some(moments) => {
                self.for_sums().explain(self.session.frontend.moments(examples, &moments)?, analyze, level)
            }
            None => self.explain(Query::clone(&examples.query), analyze, level),
        }
    }

    pub(crate) fn export(&self, name: &Name, path: &Name) -> Result<Rows> {
        let function = self.snapshot.catalog.find(Object::Model, name)?.function();
        let function = function.ok_or_else(|| Error::internal("a model that is not one"))?;
        let bytes = tenrel_models::export(function).map_err(|error| error.at(name.span.clone()))?;
        let written = tenrel_sql::replace_file(Path::new(&path.text), |mut file| {
            file.write_all(&bytes).map_err(|error| tenrel_sql::cannot_write(Path::new(&path.text), error))
        });
        written.map(|()| Rows::done("model exported")).map_err(|error| error.at(path.span.clone()))
    }
}
