//! Solving the text that a builder has written. It is for the builder here and that of the Python package, and is no
//! part of the API.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, SchemaRef};
use tenrel_datalog::{Environment, Functor};
use tenrel_plan::BatchFunction;
use tenrel_sql::External;

use crate::attach::{Failure, external};
use crate::error::guarded;
use crate::programs::{Feed, Job, Schedule};
use crate::{Result, Session};

pub type Table = (SchemaRef, Vec<RecordBatch>);

#[derive(Clone, Debug)]
pub enum Facts {
    /// A table or a view of the session.
    Named(String),
    Rows(Table),
}

/// Equal arguments give equal results.
#[derive(Clone, Debug)]
pub struct Function(External);

impl Function {
    /// Errors call it `name`.
    pub fn new(
        name: &str,
        parameters: Vec<DataType>,
        result: DataType,
        body: impl Fn(&[ArrayRef]) -> Result<ArrayRef, Failure> + Send + Sync + 'static,
    ) -> Self {
        Self(external(name, parameters, result, body))
    }
}

impl BatchFunction for Function {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn is_pure(&self) -> bool {
        true
    }

    fn wants_long_batches(&self) -> bool {
        true
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> tenrel_plan::Result<ArrayRef> {
        self.0.call(arguments, rows)
    }
}

struct Functions<'a>(&'a HashMap<String, Function>);

impl Environment for Functions<'_> {
    fn functor(&self, name: &str) -> tenrel_plan::Result<Option<Functor>> {
        Ok(self.0.get(name).map(|function| Functor::Batch {
            function: Arc::new(function.clone()),
            parameters: function.0.parameters.clone(),
            result: function.0.result.clone(),
        }))
    }
}

/// The rows of each `.output`. `facts` are by the name of their `.input`, and spans are in `text`.
pub fn solve(
    session: &Session,
    text: &str,
    facts: &HashMap<String, Vec<Facts>>,
    functions: &HashMap<String, Function>,
) -> Result<HashMap<String, Table>> {
    let running = session.monitor().start();
    guarded(|| {
        let context = session.reading(&running.call)?;
        let mut job = Job::new(text, &Functions(functions), running.call.budget(context.working_limit()))?;
        for input in job.want(job.outputs().iter().map(|output| output.relation)) {
            for facts in facts.get(&input.name).into_iter().flatten() {
                let feed = match facts {
                    Facts::Named(table) => context.feed(&input, table)?,
                    Facts::Rows((schema, batches)) => Feed::of_batches(&input, schema, batches)?,
                };
                job.add(input.clone(), feed);
            }
        }
        let (solved, _) = Schedule::of(&context, job.plans())?.solve()?;
        let (mut results, _) = job.solve(&context, &solved)?;
        let mut tables = HashMap::new();
        for output in job.outputs() {
            let batches = job.rows(&mut results, output.relation).collect::<tenrel_plan::Result<_>>()?;
            tables.insert(output.name, (output.schema, batches));
        }
        Ok(tables)
    })
}
