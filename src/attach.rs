//! Tables and functions that the program lends to a session.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use itertools::Itertools;
use tenrel_plan::{Cause, Error, ErrorKind};
use tenrel_sql::{External, Layout, stored_type};
use tenrel_storage::Table;

use crate::catalog::{Namespace, key};
use crate::entry::{Entry, Slot};
use crate::error::{guarded, panic_message};
use crate::{Result, Session};

pub(crate) type Failure = Box<dyn std::error::Error + Send + Sync>;

thread_local! {
    /// Whether this thread is in a function of the program, and so perhaps in a statement that has the right to write.
    pub(crate) static IS_CALLED_BACK: Cell<bool> = const { Cell::new(false) };
}

fn call_back(name: &str, work: impl FnOnce() -> Result<ArrayRef, Failure>) -> tenrel_plan::Result<ArrayRef> {
    let was_called_back = IS_CALLED_BACK.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    IS_CALLED_BACK.set(was_called_back);
    outcome.unwrap_or_else(|panic| Err(panic_message(&*panic).into())).map_err(|failure| {
        let message = format!("`{name}` failed: {}", failure.to_string().lines().next().unwrap_or_default());
        Error { cause: Some(Cause(Arc::new(failure))), ..Error::new(ErrorKind::Function, message) }
    })
}

pub(crate) fn external(
    name: &str,
    parameters: Vec<DataType>,
    result: DataType,
    function: impl Fn(&[ArrayRef]) -> Result<ArrayRef, Failure> + Send + Sync + 'static,
) -> External {
    let own_name = name.to_owned();
    let body = Arc::new(move |arguments: &[ArrayRef]| call_back(&own_name, || function(arguments)));
    External::new(name, parameters, result, body)
}

impl Session {
    /// Makes `batches` a table that this session can read. They are not copied, and are not saved.
    pub fn register(&self, name: &str, schema: SchemaRef, batches: &[RecordBatch]) -> Result<()> {
        guarded(|| {
            let types = |schema: &Schema| schema.fields().iter().map(|field| field.data_type().clone()).collect_vec();
            if let Some(position) = batches.iter().position(|batch| types(batch.schema_ref()) != types(&schema)) {
                return Err(Error::invalid(format!(
                    "batch {position} of `{name}` does not have the types of its schema"
                )));
            }
            if let Some(twice) = schema.fields().iter().map(|field| field.name()).duplicates().next() {
                return Err(Error::invalid(format!("`{name}` has two columns called `{twice}`")));
            }
            if schema.fields().is_empty() {
                return Err(Error::invalid("a table needs at least one column"));
            }
            let read_as = |data_type| match stored_type(data_type) {
                DataType::Float16 => DataType::Float32,
                other => other,
            };
            let fields = schema.fields().iter().map(|field| Field::new(field.name(), read_as(field.data_type()), true));
            let layout = Layout { schema: Schema::new(fields.collect_vec()).into(), statement: None, keys: vec![] };
            self.attach(name, Entry::Registered(Table::borrowed(layout.schema.clone(), batches), layout.into()))
        })
    }

    /// Makes `function` callable from this session's SQL. It gets an array for each of `parameters`, with NULLs, and
    /// returns as many values. Several threads may call it at once.
    pub fn create_function(
        &self,
        name: &str,
        parameters: &[DataType],
        result: DataType,
        function: impl Fn(&[ArrayRef]) -> Result<ArrayRef, Failure> + Send + Sync + 'static,
    ) -> Result<()> {
        guarded(|| {
            self.frontend.check_function_name(name)?;
            if parameters.is_empty() {
                return Err(Error::invalid(format!("`{name}` needs a parameter, to tell how many rows there are")));
            }
            self.attach(name, Entry::External(external(name, parameters.into(), result, function)))
        })
    }

    /// Forgets the table and the function that were given this name. Returns whether there was one.
    pub fn unregister(&self, name: &str) -> bool {
        // They are dropped after the lock, since that may run the program's code.
        let removed = [Namespace::Relations, Namespace::Functions]
            .map(|namespace| Arc::make_mut(&mut *self.attached.write()).remove(&key(namespace, name)));
        removed.iter().any(Option::is_some)
    }

    fn attach(&self, name: &str, entry: Entry) -> tenrel_plan::Result<()> {
        let (key, catalog) = (key(entry.object(), name), self.catalog());
        if let Some(taken) = catalog.slots.get(&key).filter(|_| !catalog.attached.contains_key(&key)) {
            return Err(Error::invalid(format!("{} `{name}` already exists", taken.object.word())));
        }
        let _replaced = Arc::make_mut(&mut *self.attached.write()).insert(key, Slot::new(name, entry));
        Ok(())
    }
}
