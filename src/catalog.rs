//! Tables, views, models and functions by name. A statement sees one version, and a change makes the next.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use tenrel_datafusion::StoredTable;
use tenrel_plan::tensor::Function;
use tenrel_plan::{Control, Error, Result};
use tenrel_sql::{Evaluation, Existing, Layout, Name, Object, Relation, Report};
use tenrel_storage::Table;
use tenrel_training::Trained;

#[derive(Clone)]
pub(crate) enum Entry {
    Table(Table, Arc<Layout>),
    /// The statement that created it.
    View(Arc<str>),
    Model {
        function: Arc<Function>,
        origin: Origin,
    },
    Function(Arc<Function>),
}

#[derive(Clone)]
pub(crate) enum Origin {
    File { format: &'static str, path: String },
    Trained(Arc<Trained>),
}

impl Entry {
    fn object(&self) -> Object {
        match self {
            Self::Table(..) => Object::Table,
            Self::View(_) => Object::View,
            Self::Model { .. } => Object::Model,
            Self::Function(_) => Object::Function,
        }
    }

    pub(crate) fn function(&self) -> Option<&Arc<Function>> {
        match self {
            Self::Model { function, .. } | Self::Function(function) => Some(function),
            _ => None,
        }
    }
}

/// Tables share their names with views, and models theirs with functions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Namespace {
    Relations,
    Functions,
}

impl From<Object> for Namespace {
    fn from(object: Object) -> Self {
        match object {
            Object::Table | Object::View => Self::Relations,
            Object::Model | Object::Function => Self::Functions,
        }
    }
}

fn key(namespace: impl Into<Namespace>, name: &str) -> (Namespace, String) {
    (namespace.into(), name.to_ascii_lowercase())
}

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    /// Each with its name as it was spelt.
    entries: BTreeMap<(Namespace, String), (String, Arc<Entry>)>,
}

impl Catalog {
    fn get(&self, namespace: impl Into<Namespace>, name: &str) -> Option<(&str, &Entry)> {
        self.entries.get(&key(namespace, name)).map(|(name, entry)| (name.as_str(), &**entry))
    }

    /// In the order of their names.
    pub(crate) fn all(&self, namespace: Namespace) -> impl Iterator<Item = (&str, &Entry)> {
        let entries = self.entries.iter().filter(move |(key, _)| key.0 == namespace);
        entries.map(|(_, (name, entry))| (name.as_str(), &**entry))
    }

    pub(crate) fn table_bytes(&self) -> usize {
        let bytes = |(_, entry): (_, &Entry)| if let Entry::Table(table, _) = entry { table.bytes() } else { 0 };
        self.all(Namespace::Relations).map(bytes).sum()
    }

    pub(crate) fn find(&self, object: Object, name: &Name) -> Result<&Entry> {
        let error = match self.get(object, &name.text) {
            Some((_, entry)) if entry.object() == object => return Ok(entry),
            Some((_, other)) => wrong_object(name, other, object),
            None => {
                let known = self.all(object.into()).filter(|(_, entry)| entry.object() == object).map(|(name, _)| name);
                Error::invalid(format!("unknown {} `{}`", object.word(), name.text)).suggesting(&name.text, known)
            }
        };
        Err(error.at(name.span.clone()))
    }

    /// A model or a function.
    pub(crate) fn callable(&self, name: &str) -> Result<&Entry> {
        let known = || self.all(Namespace::Functions).map(|(name, _)| name);
        let unknown = || Error::invalid(format!("unknown function or model `{name}`")).suggesting(name, known());
        self.get(Namespace::Functions, name).map(|(_, entry)| entry).ok_or_else(unknown)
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
            (Some((_, other)), _) if other.object() != object => wrong_object(name, other, object),
            (Some(_), Existing::Replace | Existing::Keep) => return Ok(existing == Existing::Replace),
            (Some(_), Existing::Refuse) => Error::invalid(format!("{} `{}` already exists", object.word(), name.text))
                .with_help("use CREATE OR REPLACE"),
        };
        Err(error.at(name.span.clone()))
    }

    pub(crate) fn put(&mut self, name: &str, entry: Entry) {
        self.entries.insert(key(entry.object(), name), (name.into(), Arc::new(entry)));
    }

    /// Keeps the spelling of the name.
    pub(crate) fn update(&mut self, name: &str, entry: Entry) {
        if let Some((_, known)) = self.entries.get_mut(&key(entry.object(), name)) {
            *known = Arc::new(entry);
        }
    }

    /// Returns whether there was something to remove.
    pub(crate) fn remove(&mut self, object: Object, name: &Name, if_exists: bool) -> Result<bool> {
        if if_exists && self.get(object, &name.text).is_none() {
            return Ok(false);
        }
        self.find(object, name)?;
        Ok(self.entries.remove(&key(object, &name.text)).is_some())
    }
}

fn wrong_object(name: &Name, found: &Entry, wanted: Object) -> Error {
    Error::invalid(format!("`{}` is a {}, not a {}", name.text, found.object().word(), wanted.word()))
}

/// The catalog as one statement binds against it.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub catalog: Arc<Catalog>,
    pub control: Arc<Control>,
    pub threads: usize,
}

impl tenrel_sql::Catalog for Snapshot {
    fn relation(&self, name: &str) -> Option<Relation> {
        match self.catalog.get(Namespace::Relations, name)? {
            (name, Entry::Table(table, layout)) => {
                let rows = StoredTable::new(name, table.clone(), self.control.clone());
                let identified_rows = Arc::new(rows.clone().with_row_ids());
                Some(Relation::Table { layout: layout.clone(), rows: Arc::new(rows), identified_rows })
            }
            (_, Entry::View(statement)) => Some(Relation::View(statement.clone())),
            _ => None,
        }
    }

    fn relation_names(&self) -> Vec<String> {
        self.catalog.all(Namespace::Relations).map(|(name, _)| name.into()).collect()
    }

    fn function(&self, name: &str) -> Option<Arc<Function>> {
        self.catalog.get(Namespace::Functions, name)?.1.function().cloned()
    }

    fn function_names(&self) -> Vec<String> {
        self.catalog.all(Namespace::Functions).map(|(name, _)| name.into()).collect()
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
