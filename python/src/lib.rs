//! `tenrel._native`: a session and its rows. The package around it, in `python/tenrel`, is the API.
//!
//! No Rust work is done while the GIL is held, dropping included, since a worker may be waiting for it.

mod interrupt;
mod stream;

use std::collections::HashMap;
use std::error::Error as _;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use pyo3::prelude::*;
use tenrel::arrow::array::{ArrayRef, RecordBatch};
use tenrel::arrow::datatypes::DataType;
use tenrel::datalog::text::{self, Facts, Function};

use self::interrupt::interruptible;
use self::stream::Batches;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An exception of a Python function comes back as it was raised. `text` is the SQL that the error may point into.
fn exception(py: Python<'_>, error: &tenrel::Error, text: &str) -> PyErr {
    if let Some(own) = error.source().and_then(|source| source.downcast_ref::<PyErr>()) {
        return own.clone_ref(py);
    }
    let span = error.span().map(|span| (span.start, span.end));
    let kind = if error.breaks_constraint() { "Constraint".into() } else { format!("{:?}", error.kind()) };
    let details = (kind, error.message(), error.help(), text, span);
    py.import("tenrel.errors")
        .and_then(|errors| errors.call_method1("_of_engine", details))
        .map_or_else(|error| error, PyErr::from_value)
}

fn closed(py: Python<'_>, message: &str) -> PyErr {
    py.import("tenrel.errors")
        .and_then(|errors| errors.call_method1("InterfaceError", (message,)))
        .map_or_else(|error| error, PyErr::from_value)
}

/// `types` has a column for each parameter, and last one for the result.
fn signature(py: Python<'_>, types: &Batches) -> PyResult<(Vec<DataType>, DataType)> {
    let mut parameters: Vec<_> = types.schema.fields().iter().map(|field| field.data_type().clone()).collect();
    let result = parameters.pop().ok_or_else(|| closed(py, "a function needs a type for its result"))?;
    Ok((parameters, result))
}

/// `function` maps a table to one of one column.
fn on_arrays(
    function: Py<PyAny>,
) -> impl Fn(&[ArrayRef]) -> Result<ArrayRef, Box<dyn std::error::Error + Send + Sync>> {
    move |arguments| {
        let batch =
            RecordBatch::try_from_iter((0..).map(|number: usize| number.to_string()).zip(arguments.iter().cloned()))?;
        let given = Batches { schema: batch.schema(), batches: vec![batch] };
        let returned = Python::try_attach(|py| function.call1(py, (given,))?.extract::<Batches>(py));
        let Batches { schema, batches } = returned.ok_or("Python is shutting down")??;
        Ok(tenrel::arrow::compute::concat_batches(&schema, &batches)?.column(0).clone())
    }
}

/// A value that can be taken away, and is dropped without the GIL.
struct Detached<T: Send>(Mutex<Option<T>>, u32);

impl<T: Send> Detached<T> {
    fn new(value: T) -> Self {
        Self(Mutex::new(Some(value)), std::process::id())
    }

    /// A child that `fork` has made has none of the threads that the value waits for.
    fn is_inherited(&self) -> bool {
        self.1 != std::process::id()
    }

    fn close(&self, py: Python<'_>) {
        if !self.is_inherited() {
            py.detach(|| {
                let _dropped_after_the_lock = self.0.lock().take();
            });
        }
    }
}

impl<T: Send> Drop for Detached<T> {
    fn drop(&mut self) {
        Python::try_attach(|py| self.close(py));
        std::mem::forget(self.0.get_mut().take());
    }
}

#[pyclass(frozen, module = "tenrel._native")]
struct Session(Detached<Arc<tenrel::Session>>);

impl Session {
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        text: &str,
        work: impl FnOnce(&tenrel::Session) -> tenrel::Result<T> + Send,
    ) -> PyResult<T> {
        if self.0.is_inherited() {
            return Err(closed(py, "a connection cannot be used after fork; make a new one in this process"));
        }
        let session = self.0.0.lock().clone().ok_or_else(|| closed(py, "the connection is closed"))?;
        py.detach(move || work(&session)).map_err(|error| exception(py, &error, text))
    }

    /// As [`Self::with`], for work that may take long.
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        text: &str,
        work: impl FnOnce(&tenrel::Session) -> tenrel::Result<T> + Send,
    ) -> PyResult<T> {
        let outcome = self.with(py, text, |session| Ok(interruptible(&session.monitor(), || work(session))))??;
        outcome.map_err(|error| exception(py, &error, text))
    }
}

#[pymethods]
impl Session {
    #[new]
    fn new(py: Python<'_>, folder: Option<PathBuf>) -> PyResult<Self> {
        let session = py.detach(|| folder.map_or_else(tenrel::Session::new, tenrel::Session::open));
        Ok(Self(Detached::new(session.map_err(|error| exception(py, &error, ""))?.into())))
    }

    /// `parameters` is a table of one row, or `None`.
    fn sql(&self, py: Python<'_>, text: String, parameters: Option<Batches>) -> PyResult<Rows> {
        let values = parameters.and_then(|row| Some(row.batches.first()?.columns().to_vec())).unwrap_or_default();
        let rows = self.run(py, &text, |session| session.sql_with(&text, &values))?;
        let (status, schema) = (rows.status().map(String::from), rows.schema());
        Ok(Rows { status, schema, text, rows: Detached::new(rows) })
    }

    /// Up to `count` batches, or all.
    fn read(&self, py: Python<'_>, rows: &Rows, count: Option<usize>) -> PyResult<Batches> {
        let read = |_: &_| rows.rows.0.lock().iter_mut().flatten().take(count.unwrap_or(usize::MAX)).collect();
        Ok(Batches { schema: rows.schema.clone(), batches: self.run(py, &rows.text, read)? })
    }

    fn set(&self, py: Python<'_>, name: &str, value: &str) -> PyResult<()> {
        self.with(py, "", |session| session.set(name, value))
    }

    fn register(&self, py: Python<'_>, name: &str, table: Batches) -> PyResult<()> {
        self.with(py, "", move |session| session.register(name, table.schema, &table.batches))
    }

    fn create_function(&self, py: Python<'_>, name: &str, types: Batches, function: Py<PyAny>) -> PyResult<()> {
        let (parameters, result) = signature(py, &types)?;
        self.with(py, "", |session| session.create_function(name, &parameters, result, on_arrays(function)))
    }

    /// The outputs of the text that `tenrel.datalog` has written. `functions` are by their names there.
    fn solve(
        &self,
        py: Python<'_>,
        rules: &str,
        tables: Vec<(String, String)>,
        rows: Vec<(String, Batches)>,
        functions: HashMap<String, (String, Batches, Py<PyAny>)>,
    ) -> PyResult<HashMap<String, Batches>> {
        let (mut facts, mut callable) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        for (input, table) in tables {
            facts.entry(input).or_default().push(Facts::Named(table));
        }
        for (input, Batches { schema, batches }) in rows {
            facts.entry(input).or_default().push(Facts::Rows((schema, batches)));
        }
        for (word, (name, types, function)) in functions {
            let (parameters, result) = signature(py, &types)?;
            callable.insert(word, Function::new(&name, parameters, result, on_arrays(function)));
        }
        let outputs = self.run(py, rules, move |session| text::solve(session, rules, &facts, &callable))?;
        Ok(outputs.into_iter().map(|(name, (schema, batches))| (name, Batches { schema, batches })).collect())
    }

    fn unregister(&self, py: Python<'_>, name: &str) -> PyResult<bool> {
        self.with(py, "", |session| Ok(session.unregister(name)))
    }

    fn in_transaction(&self, py: Python<'_>) -> PyResult<bool> {
        self.with(py, "", |session| Ok(session.in_transaction()))
    }

    fn take_warnings(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        self.with(py, "", |session| Ok(session.take_warnings()))
    }

    fn interrupt(&self, py: Python<'_>) -> PyResult<()> {
        self.with(py, "", |session| Ok(session.monitor())).map(|monitor| monitor.cancel())
    }

    fn close(&self, py: Python<'_>) {
        _ = self.interrupt(py);
        self.0.close(py);
    }
}

#[pyclass(frozen, module = "tenrel._native")]
struct Rows {
    #[pyo3(get)]
    status: Option<String>,
    schema: tenrel::arrow::datatypes::SchemaRef,
    text: String,
    rows: Detached<tenrel::Rows>,
}

#[pyfunction]
fn run_command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| tenrel::run_command(arguments))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Session>()?;
    module.add_class::<Rows>()?;
    module.add_function(wrap_pyfunction!(run_command, module)?)
}
