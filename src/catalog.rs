//! Tables, views, models, functions and programs by name. A statement sees one version, and a change makes the next.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use itertools::{EitherOrBoth, Itertools};
use tenrel_datafusion::StoredTable;
use tenrel_plan::tensor::Function;
use tenrel_plan::{Control, Error, Result};
use tenrel_sql::{Callee, Evaluation, Existing, Name, Object, ProgramOutput, Relation, Report};
use tenrel_training::Trained;

use crate::entry::{Entry, Origin, Slot};

/// Tables share their names with views, and models theirs with functions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Namespace {
    Relations,
    Functions,
    Programs,
}

impl From<Object> for Namespace {
    fn from(object: Object) -> Self {
        match object {
            Object::Table | Object::View => Self::Relations,
            Object::Model | Object::Function => Self::Functions,
            Object::Program => Self::Programs,
        }
    }
}

pub(crate) type Key = (Namespace, String);
pub(crate) type Slots = BTreeMap<Key, Arc<Slot>>;

pub(crate) fn key(namespace: impl Into<Namespace>, name: &str) -> Key {
    (namespace.into(), name.to_ascii_lowercase())
}

#[derive(Clone)]
pub(crate) struct Catalog {
    /// Those of the database.
    pub slots: Arc<Slots>,
    /// What the program has given this session. These hide the database's of the same name.
    pub attached: Arc<Slots>,
}

impl Catalog {
    pub(crate) fn get(&self, namespace: impl Into<Namespace>, name: &str) -> Option<&Slot> {
        let key = key(namespace, name);
        self.attached.get(&key).or_else(|| self.slots.get(&key)).map(|slot| &**slot)
    }

    /// In the order of their names.
    pub(crate) fn all(&self, namespace: Namespace) -> impl Iterator<Item = &Slot> {
        let both = self.attached.iter().merge_join_by(self.slots.iter(), |a, b| a.0.cmp(b.0));
        both.map(EitherOrBoth::into_left).filter(move |(key, _)| key.0 == namespace).map(|(_, slot)| &**slot)
    }

    pub(crate) fn of_kind(&self, object: Object) -> impl Iterator<Item = &Slot> {
        self.all(object.into()).filter(move |slot| slot.object == object)
    }

    fn names(&self, namespace: Namespace) -> impl Iterator<Item = &str> {
        self.all(namespace).map(|slot| slot.name.as_str())
    }

    pub(crate) fn table_bytes(&self) -> usize {
        let bytes = |slot: &Slot| if let Some(Entry::Table(table, _)) = slot.loaded() { table.bytes() } else { 0 };
        self.all(Namespace::Relations).map(bytes).sum()
    }

    pub(crate) fn slot(&self, object: Object, name: &Name) -> Result<&Slot> {
        let error = match self.get(object, &name.text) {
            Some(slot) if slot.object == object => return Ok(slot),
            Some(other) => wrong_object(name, other, object),
            None => {
                let known = self.of_kind(object).map(|slot| slot.name.as_str());
                Error::invalid(format!("unknown {} `{}`", object.word(), name.text)).suggesting(&name.text, known)
            }
        };
        Err(error.at(name.span.clone()))
    }

    pub(crate) fn find(&self, object: Object, name: &Name) -> Result<&Entry> {
        self.slot(object, name)?.entry()
    }

    /// A model or a function.
    pub(crate) fn callable(&self, name: &str) -> Result<&Entry> {
        let unknown = || {
            Error::invalid(format!("unknown function or model `{name}`"))
                .suggesting(name, self.names(Namespace::Functions))
        };
        self.get(Namespace::Functions, name).ok_or_else(unknown)?.entry()
    }

    pub(crate) fn tensor_function(&self, name: &str) -> Result<&Arc<Function>> {
        let foreign = || Error::invalid(format!("`{name}` is a function of the program, so only SQL can call it"));
        self.callable(name)?.function().ok_or_else(foreign)
    }

    fn trained(&self, name: &Name) -> Result<&Trained> {
        let Entry::Model { origin: Origin::Trained(trained), .. } = self.find(Object::Model, name)? else {
            let error = Error::invalid(format!(
                "`{}` was imported, so nothing is known of its label or its training",
                name.text
            ));
            return Err(error.at(name.span.clone()));
        };
        Ok(trained)
    }

    /// Whether `CREATE` should go ahead.
    pub(crate) fn admits(&self, object: Object, name: &Name, existing: Existing) -> Result<bool> {
        let error = match (self.get(object, &name.text), existing) {
            (None, _) => return Ok(true),
            (Some(other), _) if other.object != object => wrong_object(name, other, object),
            (Some(_), Existing::Replace) if self.attached.contains_key(&key(object, &name.text)) => attached(name),
            (Some(_), Existing::Replace | Existing::Keep) => return Ok(existing == Existing::Replace),
            (Some(_), Existing::Refuse) => Error::invalid(format!("{} `{}` already exists", object.word(), name.text))
                .with_help("use CREATE OR REPLACE"),
        };
        Err(error.at(name.span.clone()))
    }

    pub(crate) fn put(&mut self, name: &str, entry: Entry) {
        Arc::make_mut(&mut self.slots).insert(key(entry.object(), name), Slot::new(name, entry));
    }

    /// Keeps the spelling of the name.
    pub(crate) fn update(&mut self, name: &str, entry: Entry) {
        if let Some(known) = Arc::make_mut(&mut self.slots).get_mut(&key(entry.object(), name)) {
            *known = Slot::new(&known.name, entry);
        }
    }

    /// Returns whether there was something to remove. It need not be readable.
    pub(crate) fn remove(&mut self, object: Object, name: &Name, if_exists: bool) -> Result<bool> {
        if if_exists && self.get(object, &name.text).is_none() {
            return Ok(false);
        }
        self.slot(object, name)?;
        if self.attached.contains_key(&key(object, &name.text)) {
            return Err(attached(name));
        }
        Ok(Arc::make_mut(&mut self.slots).remove(&key(object, &name.text)).is_some())
    }
}

fn wrong_object(name: &Name, found: &Slot, wanted: Object) -> Error {
    Error::invalid(format!("`{}` is a {}, not a {}", name.text, found.object.word(), wanted.word()))
}

pub(crate) fn attached(name: &Name) -> Error {
    let error = Error::invalid(format!("`{}` was registered by the program, so SQL cannot change it", name.text));
    error.with_help("unregister it, or copy a table with CREATE TABLE ... AS").at(name.span.clone())
}

/// The catalog as one statement binds against it.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub catalog: Catalog,
    pub control: Arc<Control>,
    pub threads: usize,
}

impl tenrel_sql::Catalog for Snapshot {
    fn relation(&self, name: &str) -> Result<Option<Relation>> {
        let Some(slot) = self.catalog.get(Namespace::Relations, name) else { return Ok(None) };
        Ok(match slot.entry()? {
            Entry::Table(table, layout) | Entry::Registered(table, layout) => {
                let rows = StoredTable::new(&slot.name, table.clone(), self.control.clone());
                let identified_rows = Arc::new(rows.clone().with_row_ids());
                Some(Relation::Table { layout: layout.clone(), rows: Arc::new(rows), identified_rows })
            }
            Entry::View(statement) => Some(Relation::View(statement.clone())),
            _ => None,
        })
    }

    fn relation_names(&self) -> Vec<String> {
        self.catalog.names(Namespace::Relations).map(String::from).collect()
    }

    fn function(&self, name: &str) -> Result<Option<Callee>> {
        Ok(self.catalog.get(Namespace::Functions, name).map(Slot::entry).transpose()?.and_then(|entry| match entry {
            Entry::External(function) => Some(Callee::External(function.clone())),
            other => other.function().cloned().map(Callee::Tensor),
        }))
    }

    fn function_names(&self) -> Vec<String> {
        self.catalog.names(Namespace::Functions).map(String::from).collect()
    }

    fn program_output(&self, program: &Name, relation: &Name) -> Result<ProgramOutput> {
        self.output(program, relation)
    }

    fn report(&self, report: Report, model: &Name) -> Result<RecordBatch> {
        match report {
            Report::History => self.catalog.trained(model)?.history(),
            Report::Weights => self.catalog.trained(model)?.weights(),
        }
    }

    fn evaluation(&self, model: &Name) -> Result<Evaluation> {
        let metrics = self.catalog.trained(model)?.metrics()?;
        let (scorer, label, schema) = (metrics.scorer.clone(), metrics.label.clone(), metrics.schema());
        Ok(Evaluation { scorer, label, schema, summarize: Arc::new(move |rows| metrics.compute(rows)) })
    }

    fn control(&self) -> Arc<Control> {
        self.control.clone()
    }

    fn threads(&self) -> usize {
        self.threads
    }
}
