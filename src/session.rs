//! The state that statements share, and the loop that runs a script.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use arrow::array::ArrayRef;
use itertools::Itertools;
use parking_lot::{Mutex, RwLock};
use tenrel_cuda::Gpus;
use tenrel_datafusion::Executor;
use tenrel_plan::{Error, ErrorKind};
use tenrel_sql::{Command, Frontend, Object, Script, Statement};

use crate::attach::IS_CALLED_BACK;
use crate::catalog::{Catalog, Namespace, Slots, Snapshot};
use crate::database::Database;
use crate::entry::Entry;
use crate::error::guarded;
use crate::monitor::Call;
use crate::settings::{Setting, Settings};
use crate::statement::Context;
use crate::transaction::Transaction;
use crate::{Monitor, Result, Rows};

/// A connection to a database, with its own settings and its own transaction.
///
/// Threads may share it. Queries run side by side, and changes one after another.
pub struct Session {
    pub(crate) frontend: Frontend,
    pub(crate) compiler: Arc<tenrel_llvm::Engine>,
    pub(crate) gpus: Arc<Gpus>,
    pub(crate) database: Arc<Database>,
    transaction: Mutex<Transaction>,
    pub(crate) attached: RwLock<Arc<Slots>>,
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
    /// On an empty database in memory.
    pub fn new() -> Result<Self> {
        guarded(|| Self::on(Arc::default()))
    }

    /// On the database in `folder`, which is made if there is none. Sessions of one process may open the same folder,
    /// and other processes cannot until all of those are dropped.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        guarded(|| Self::on(Database::open(folder.as_ref())?))
    }

    fn on(database: Arc<Database>) -> tenrel_plan::Result<Self> {
        let (frontend, settings) = (Frontend::new(Arc::new(tenrel_reference::Reference)), Settings::default());
        let configuration = Configuration { executor: executor(&frontend, &settings)?, settings: settings.into() };
        let (gpus, transaction, attached) = Default::default();
        let (compiler, configuration, monitor) = (tenrel_llvm::Engine::new(), configuration.into(), Monitor::new());
        Ok(Self { frontend, compiler, gpus, database, transaction, attached, configuration, monitor })
    }

    /// Runs each statement of `text`, and returns the rows of the last.
    ///
    /// The first error stops the rest, and what came before it stays done. If the last statement is a query, it runs
    /// as its rows are read, so they may bring an error too.
    pub fn sql(&self, text: &str) -> Result<Rows> {
        self.sql_with(text, &[])
    }

    /// As [`Self::sql`], with values for `$1`, `$2` and so on, or for each `?`. Each is an array of one.
    pub fn sql_with(&self, text: &str, parameters: &[ArrayRef]) -> Result<Rows> {
        let running = self.monitor.start();
        let rows = guarded(|| {
            let mut script = Script::new(text)?;
            script.bind(parameters)?;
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

    /// Whether `BEGIN` has run, and no `COMMIT` or `ROLLBACK` since. Dropping the session then rolls back.
    pub fn in_transaction(&self) -> bool {
        self.transaction.lock().slots().is_some()
    }

    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// What has gone wrong since the last call without failing a statement, such as a GPU whose work the CPU took over.
    pub fn take_warnings(&self) -> Vec<String> {
        self.gpus.take_warnings()
    }

    /// The names of tables, their columns, views, models, functions and programs, sorted: for completion.
    pub fn names(&self) -> Vec<String> {
        let (catalog, mut names) = (self.catalog(), self.frontend.function_names().map(String::from).collect_vec());
        for namespace in [Namespace::Relations, Namespace::Functions, Namespace::Programs] {
            names.extend(catalog.all(namespace).map(|slot| slot.name.clone()));
        }
        for table in catalog.of_kind(Object::Table) {
            if let Ok(Entry::Table(_, layout) | Entry::Registered(_, layout)) = table.entry() {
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

    pub(crate) fn catalog(&self) -> Catalog {
        let slots = self.transaction.lock().slots().unwrap_or_else(|| self.database.slots());
        Catalog { slots, attached: self.attached.read().clone() }
    }

    /// The configuration for work that starts now.
    fn begin_work(&self) -> Configuration {
        let configuration = self.configuration.read().clone();
        let memory_limit = configuration.settings.memory_limit;
        self.database
            .folder
            .iter()
            .for_each(|folder| folder.limit_cache(memory_limit.map_or(usize::MAX, |limit| limit / 2)));
        configuration
    }

    fn snapshot(&self, call: &Call, configuration: &Configuration) -> Snapshot {
        let threads = configuration.settings.compiler.threads;
        Snapshot { catalog: self.catalog(), control: call.control.clone(), threads }
    }

    /// For work that reads the catalog as a query does.
    pub(crate) fn reading<'a>(&'a self, call: &'a Call) -> tenrel_plan::Result<Context<'a>> {
        self.transaction.lock().check_is_sound()?;
        let configuration = self.begin_work();
        Ok(Context { session: self, call, snapshot: self.snapshot(call, &configuration), configuration })
    }

    fn run(&self, statement: Statement<'_>, call: &Call) -> tenrel_plan::Result<Rows> {
        let configuration = self.begin_work();
        let bind = || {
            let snapshot = self.snapshot(call, &configuration);
            self.frontend.bind(statement, &snapshot).map(|command| (snapshot, command))
        };
        let (mut snapshot, mut command) = bind()?;
        if !writes(&command) {
            self.transaction.lock().check_is_sound()?;
            return Context { session: self, call, snapshot, configuration }.read(command);
        }
        if IS_CALLED_BACK.get() {
            return Err(Error::new(
                ErrorKind::Transaction,
                "a function that SQL has called cannot change the database",
            ));
        }
        let mut writer = self.database.writer(&call.control)?;
        match command {
            Command::Begin => return self.transaction.lock().begin(self.database.slots()),
            Command::Commit => return self.transaction.lock().commit(&mut writer),
            Command::Rollback => return self.transaction.lock().roll_back(),
            _ => self.transaction.lock().check_is_sound()?,
        }
        if !Arc::ptr_eq(&snapshot.catalog.slots, &self.catalog().slots) {
            (snapshot, command) = bind()?;
        }
        let context = Context { session: self, call, snapshot, configuration };
        let published = context.write(command).and_then(|(next, status)| {
            call.control.check()?;
            let base = &context.snapshot.catalog.slots;
            match self.in_transaction() {
                true => self.transaction.lock().advance(next.slots),
                false => writer.commit(base, &next.slots)?,
            }
            Ok(Rows::done(status))
        });
        published.inspect_err(|_| self.transaction.lock().fail())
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
            | CreateProgram { .. }
            | Drop { .. }
            | Change { .. }
            | Begin
            | Commit
            | Rollback
    )
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}
