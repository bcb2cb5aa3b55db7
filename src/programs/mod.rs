//! Programs of rules in the catalog. Like a view, one is kept as its text, and is solved by each statement that reads it.

mod functors;
mod inputs;
mod job;
mod schedule;

use std::sync::{Arc, OnceLock};

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use itertools::Itertools;
use tenrel_datalog::Port;
use tenrel_plan::{Error, Result};
use tenrel_sql::{Name, Object, ProgramOutput, sql_type};

pub(crate) use self::inputs::Feed;
pub(crate) use self::job::Job;
pub(crate) use self::schedule::{Schedule, Solved};
use crate::Rows;
use crate::catalog::Snapshot;
use crate::entry::Entry;
use crate::listings::text_table;
use crate::statement::Context;

pub(crate) struct Program {
    pub text: Arc<str>,
    /// Only the text decides them, so binding a statement compiles nothing again.
    outputs: OnceLock<Vec<Port>>,
}

impl Program {
    pub(crate) fn entry(text: Arc<str>) -> Entry {
        Entry::Program(Arc::new(Self { text, outputs: OnceLock::new() }))
    }
}

/// A table needs a column, so a relation with no attributes gets one.
fn table_schema(output: &Port) -> SchemaRef {
    let fields = output.schema.fields().iter().map(|field| Field::clone(field).with_nullable(true));
    let holds = output.schema.fields().is_empty().then(|| Field::new("holds", DataType::Boolean, true));
    Arc::new(Schema::new(fields.chain(holds).collect_vec()))
}

/// Says which program an error is of, and which line if it has a place in `text`.
fn attribute(error: Error, name: &str, text: &str) -> Error {
    if error.kind == tenrel_plan::ErrorKind::Cancelled {
        return error;
    }
    let before = error.span.as_ref().and_then(|span| text.get(..span.start));
    let line = before.map_or(String::new(), |before| format!("line {} of ", before.matches('\n').count() + 1));
    Error { message: format!("{}, in {line}program `{name}`", error.message), span: None, ..error }
}

impl Snapshot {
    /// With its name as it was spelt.
    fn program(&self, name: &Name) -> Result<(&str, &Program)> {
        let slot = self.catalog.slot(Object::Program, name)?;
        let Entry::Program(program) = slot.entry()? else { return Err(Error::internal("a program that is not one")) };
        Ok((&slot.name, program))
    }

    fn compile(&self, name: &str, program: &Program) -> Result<Job> {
        Job::new(&program.text, &self.catalog, self.control.clone())
            .map_err(|error| attribute(error, name, &program.text))
    }

    pub(crate) fn output(&self, name: &Name, relation: &Name) -> Result<ProgramOutput> {
        let (name, program) = self.program(name).map_err(|error| match error.help {
            None => error.with_help("there are no schemas: a name with a dot is an output of a program"),
            Some(_) => error,
        })?;
        if program.outputs.get().is_none() {
            _ = program.outputs.set(self.compile(name, program)?.outputs());
        }
        let outputs = program.outputs.get().into_iter().flatten();
        let Some(output) = outputs.clone().find(|output| output.name.eq_ignore_ascii_case(&relation.text)) else {
            let names = outputs.map(|output| output.name.as_str());
            let error = Error::invalid(format!("program `{name}` has no output `{}`", relation.text));
            let error = error.with_help(format!("its outputs are {}", names.clone().join(", ")));
            return Err(error.suggesting(&relation.text, names).at(relation.span.clone()));
        };
        Ok(ProgramOutput { program: name.into(), relation: output.name.clone(), schema: table_schema(output) })
    }

    pub(crate) fn describe_program(&self, name: &Name) -> Result<Rows> {
        let job = self.program(name).and_then(|(name, program)| self.compile(name, program))?;
        let mut rows = vec![];
        for (role, ports) in [("input", job.inputs()), ("output", job.outputs())] {
            for port in ports {
                let schema = if role == "output" { table_schema(&port) } else { port.schema };
                let row = |field: &Arc<Field>| {
                    [role.into(), port.name.clone(), field.name().clone(), sql_type(field.data_type())]
                };
                rows.extend(schema.fields().iter().map(row));
            }
        }
        text_table(["role", "relation", "name", "type"], rows)
    }
}

impl Context<'_> {
    /// Checks the rules and their inputs, and solves nothing.
    pub(crate) fn define_program(&self, definition: &Name) -> Result<Entry> {
        let check = || {
            let job = Job::new(&definition.text, &self.snapshot.catalog, self.snapshot.control.clone())?;
            let outputs = job.outputs();
            if outputs.is_empty() {
                let error = Error::invalid("this program has no output, so nothing could read it");
                return Err(error.with_help("name a relation in `.output`").at(0..definition.text.len()));
            }
            if let Some(twin) = outputs.iter().duplicates_by(|output| output.name.to_ascii_lowercase()).next() {
                let message = format!("another output differs from `{}` only in case, which SQL ignores", twin.name);
                return Err(Error::invalid(message).at(twin.span.clone()));
            }
            job.inputs().iter().try_for_each(|input| self.feed(input, &input.name).map(drop))
        };
        let start = definition.span.start;
        let shift = |span: std::ops::Range<usize>| start + span.start..definition.span.end.min(start + span.end);
        check().map_err(|error| Error {
            span: error.span.clone().filter(|span| span.start <= definition.text.len()).map(shift),
            ..error
        })?;
        Ok(Program::entry(definition.text.as_str().into()))
    }
}
