//! Statements that change the catalog. Each makes the next one, which its session then commits.

use std::cell::OnceCell;
use std::path::Path;

use tenrel_plan::{Error, Result};
use tenrel_reference::Reference;
use tenrel_sql::{Catalog as _, Command, Existing, Name, Object};

use crate::catalog::{Catalog, Namespace, Snapshot};
use crate::entry::{Entry, Origin};
use crate::statement::{Context, count_rows};

/// The next catalog, and the statement's status.
pub(crate) type Written = (Catalog, String);

impl Context<'_> {
    pub(crate) fn write(&self, command: Command) -> Result<Written> {
        match command {
            Command::CreateTable { name, is_temporary: true, .. }
            | Command::CreateView { name, is_temporary: true, .. }
                if self.session.database.folder.is_some() =>
            {
                let error = Error::unsupported("a database in a folder has no temporary tables or views");
                Err(error.with_help("leave out TEMPORARY, and drop it afterwards").at(name.span))
            }
            Command::CreateTable { name, existing, layout, rows, .. } => {
                self.create(Object::Table, &name, existing, || self.new_table(layout, rows))
            }
            Command::CreateView { name, existing, statement, .. } => {
                self.create(Object::View, &name, existing, || Ok(Entry::View(statement)))
            }
            Command::CreateModel { name, existing, path } => self.create(Object::Model, &name, existing, || {
                let model = tenrel_models::load_under(&self.call.control, &name.text, Path::new(&path.text))
                    .map_err(|error| error.at(path.span))?;
                let origin = Origin::File { format: model.format.into(), path: path.text };
                Ok(Entry::Model { function: model.function.into(), origin })
            }),
            Command::TrainModel { name, existing, training } => {
                self.create(Object::Model, &name, existing, || self.train(&name, *training))
            }
            Command::CreateFunction { name, existing, definition } => {
                self.create(Object::Function, &name, existing, || self.define(&definition))
            }
            Command::CreateProgram { name, existing, definition } => {
                self.create(Object::Program, &name, existing, || self.define_program(&definition))
            }
            Command::Drop { object, names, if_exists } => {
                let (mut next, mut dropped) = (self.snapshot.catalog.clone(), false);
                for name in &names {
                    dropped |= next.remove(object, name, if_exists)?;
                }
                Ok((next, format!("{} {}", object.word(), if dropped { "dropped" } else { "does not exist" })))
            }
            Command::Change { change, table, rows } => self.change(change, &table, rows),
            _ => Err(Error::internal("a query is run as a change")),
        }
    }

    fn create(
        &self,
        object: Object,
        name: &Name,
        existing: Existing,
        make: impl FnOnce() -> Result<Entry>,
    ) -> Result<Written> {
        let mut next = self.snapshot.catalog.clone();
        if !next.admits(object, name, existing)? {
            return Ok((next, format!("{} already exists", object.word())));
        }
        let entry = make()?;
        let status = match &entry {
            Entry::Table(table, _) if table.rows() > 0 => {
                format!("table created, {}", count_rows(table.rows(), "inserted"))
            }
            Entry::Model { origin: Origin::Trained(trained), .. } => format!("model created, {}", trained.summary),
            _ => format!("{} created", object.word()),
        };
        next.put(&name.text, entry);
        let snapshot = Snapshot { catalog: next.clone(), ..self.snapshot.clone() };
        Context { snapshot, configuration: self.configuration.clone(), ..*self }.refuse_cycles(object, name)?;
        Ok((next, status))
    }

    fn define(&self, definition: &Name) -> Result<Entry> {
        let (catalog, unusable) = (&self.snapshot.catalog, OnceCell::new());
        let callee = |name: &str| {
            let function = catalog.get(Namespace::Functions, name).map(|_| catalog.tensor_function(name))?;
            function.map_err(|error| unusable.set(error)).ok().cloned()
        };
        let function = tenrel_tensor::define(&definition.text, &callee, &self.snapshot.function_names(), &Reference);
        let start = definition.span.start;
        let explain = |error: Error| Error {
            span: error.span.clone().map(|span| start + span.start..start + span.end),
            ..unusable.get().cloned().unwrap_or(error)
        };
        Ok(Entry::Function(function.map_err(explain)?.into()))
    }
}
