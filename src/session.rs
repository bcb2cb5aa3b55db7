//! The state that statements share, and the loop that runs a script.

use std::fmt;
use std::sync::Arc;

use itertools::Itertools;
use parking_lot::{Mutex, RwLock};
use tenrel_cuda::Gpus;
use tenrel_datafusion::Executor;
use tenrel_sql::{Command, Frontend, Script, Statement};

use crate::catalog::{Catalog, Entry, Namespace, Snapshot};
use crate::error::guarded;
use crate::monitor::Call;
use crate::settings::{Setting, Settings};
use crate::statement::Context;
use crate::{Monitor, Result, Rows};

/// A database in memory: its tables, views, models, functions and settings.
///
/// Threads may share it. Queries run side by side, and changes one after another.
pub struct Session {
    pub(crate) frontend: Frontend,
    pub(crate) compiler: Arc<tenrel_llvm::Engine>,
    pub(crate) gpus: Arc<Gpus>,
    pub(crate) catalog: RwLock<Arc<Catalog>>,
    /// Held from the binding of a change until it is published.
    writer: Mutex<()>,
    configuration: RwLock<Configuration>,
    monitor: Monitor,
}

/// The settings, and the executor that was built for them.
#[derive(Clone)]
pub(crate) struct Configuration {
    pub settings: Arc<Settings>,
    pub executor: Arc<Executor>,
}

fn executor(frontend: &Frontend, settings: &Settings) -> tenrel_plan::Result<Arc<Executor>> {
    Executor::new(frontend.state(), settings.compiler.threads, tenrel_sql::translate)
}

impl Session {
    pub fn new() -> Result<Self> {
        guarded(|| {
            let (frontend, settings) = (Frontend::new(Arc::new(tenrel_reference::Reference)), Settings::default());
            let configuration = Configuration { executor: executor(&frontend, &settings)?, settings: settings.into() };
            Ok(Self {
                frontend,
                compiler: tenrel_llvm::Engine::new(),
                gpus: Arc::default(),
                catalog: RwLock::default(),
                writer: Mutex::default(),
                configuration: configuration.into(),
                monitor: Monitor::new(),
            })
        })
    }

    /// Runs each statement of `text`, and returns the rows of the last.
    ///
    /// The first error stops the rest, and what came before it stays done. If the last statement is a query, it runs
    /// as its rows are read, so they may bring an error too.
    pub fn sql(&self, text: &str) -> Result<Rows> {
        let running = self.monitor.start();
        let rows = guarded(|| {
            let script = Script::new(text)?;
            let mut rows = Rows::done("no statement");
            for statement in script.statements() {
                rows.into_batches().try_for_each(|batch| batch.map(drop))?;
                running.call.control.check()?;
                rows = self.run(statement, &running.call)?;
            }
            Ok(rows)
        });
        Ok(rows?.watched(running))
    }

    /// Does what `SET name = 'value'` does.
    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        guarded(|| self.configure(Setting::named(name)?, value))
    }

    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// What has gone wrong since the last call without failing a statement, such as a GPU whose work the CPU took over.
    pub fn take_warnings(&self) -> Vec<String> {
        self.gpus.take_warnings()
    }

    /// The names of tables, their columns, views, models and functions, sorted: for completion.
    pub fn names(&self) -> Vec<String> {
        let catalog = self.catalog.read().clone();
        let mut names = self.frontend.function_names().map(String::from).collect_vec();
        for (name, entry) in catalog.all(Namespace::Relations).chain(catalog.all(Namespace::Functions)) {
            names.push(name.into());
            if let Entry::Table(_, layout) = entry {
                names.extend(layout.schema.fields().iter().map(|field| field.name().clone()));
            }
        }
        names.into_iter().sorted().dedup().collect()
    }

    pub(crate) fn configure(&self, setting: Setting, value: &str) -> tenrel_plan::Result<()> {
        let mut configuration = self.configuration.write();
        let mut settings = Settings::clone(&configuration.settings);
        settings.set(setting, value)?;
        if settings.compiler.threads != configuration.settings.compiler.threads {
            configuration.executor = executor(&self.frontend, &settings)?;
        }
        configuration.settings = settings.into();
        Ok(())
    }

    fn run(&self, statement: Statement<'_>, call: &Call) -> tenrel_plan::Result<Rows> {
        let bind = || {
            let threads = self.configuration.read().settings.compiler.threads;
            let snapshot = Snapshot { catalog: self.catalog.read().clone(), control: call.control.clone(), threads };
            self.frontend.bind(statement, &snapshot).map(|command| (snapshot, command))
        };
        let (mut snapshot, mut command) = bind()?;
        let writer = writes(&command).then(|| self.writer.lock());
        if writer.is_some() && !Arc::ptr_eq(&snapshot.catalog, &self.catalog.read()) {
            (snapshot, command) = bind()?;
        }
        let configuration = self.configuration.read().clone();
        Context { session: self, call, snapshot, configuration }.execute(command)
    }
}

fn writes(command: &Command) -> bool {
    use Command::*;
    matches!(
        command,
        CreateTable { .. }
            | CreateView { .. }
            | CreateModel { .. }
            | TrainModel { .. }
            | CreateFunction { .. }
            | Drop { .. }
            | Change { .. }
    )
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}
