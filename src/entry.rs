//! What a name stands for, and how that is kept in a database's folder.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use tenrel_models::read_tokenizer;
use tenrel_plan::tensor::{Function, StoredFunction};
use tenrel_plan::{Error, ErrorKind, Result, cbor};
use tenrel_sql::{External, Layout, Object};
use tenrel_storage::{Commit, Folder, Record, Records, Table};
use tenrel_training::{StoredTrained, Trained};

use crate::programs::Program;

/// The record that every object has. Its one part is the model or the function, if it is one.
const ENTRY: &str = "entry";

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
    Program(Arc<Program>),
    /// These two are the program's, and are never saved.
    Registered(Table, Arc<Layout>),
    External(External),
}

#[derive(Clone)]
pub(crate) enum Origin {
    File { format: String, path: String },
    Trained(Arc<Trained>),
}

/// An entry with its name. A saved one is read when it is first used.
pub(crate) struct Slot {
    /// As it was spelt.
    pub name: String,
    pub object: Object,
    entry: OnceLock<Entry>,
    saved: Option<(Kind, Records, Arc<Folder>)>,
}

#[derive(Serialize, Deserialize)]
struct Head {
    name: String,
    kind: Kind,
}

#[derive(Clone, Serialize, Deserialize)]
enum Kind {
    Table { keys: Vec<Vec<usize>>, statement: Option<Arc<str>> },
    View { statement: Arc<str> },
    Imported { format: String, path: String },
    Trained,
    Function,
    Program { text: Arc<str> },
}

impl Entry {
    pub(crate) fn object(&self) -> Object {
        match self {
            Self::Table(..) | Self::Registered(..) => Object::Table,
            Self::View(_) => Object::View,
            Self::Model { .. } => Object::Model,
            Self::Function(_) | Self::External(_) => Object::Function,
            Self::Program(_) => Object::Program,
        }
    }

    pub(crate) fn function(&self) -> Option<&Arc<Function>> {
        match self {
            Self::Model { function, .. } | Self::Function(function) => Some(function),
            _ => None,
        }
    }

    pub(crate) fn trained(trained: Trained) -> Self {
        Self::Model { function: trained.function.clone(), origin: Origin::Trained(trained.into()) }
    }

    /// With the parts of its record.
    fn kind(&self) -> Result<(Kind, Vec<Vec<u8>>)> {
        let whole = |function: &Function| cbor::encode(&StoredFunction::new(function.clone())?);
        Ok(match self.clone() {
            Self::Table(_, layout) => {
                (Kind::Table { keys: layout.keys.clone(), statement: layout.statement.clone() }, vec![])
            }
            Self::View(statement) => (Kind::View { statement }, vec![]),
            Self::Model { function, origin: Origin::File { format, path } } => {
                (Kind::Imported { format, path }, vec![whole(&function)?])
            }
            Self::Model { origin: Origin::Trained(trained), .. } => {
                (Kind::Trained, vec![cbor::encode(&StoredTrained::new(&trained)?)?])
            }
            Self::Function(function) => (Kind::Function, vec![whole(&function)?]),
            Self::Program(program) => (Kind::Program { text: program.text.clone() }, vec![]),
            Self::Registered(..) | Self::External(_) => return Err(Error::internal("what the program owns is saved")),
        })
    }

    fn load(kind: Kind, records: &Records, folder: &Arc<Folder>) -> Result<Self> {
        let part = || records[ENTRY].part(0);
        let function = || cbor::decode::<StoredFunction>(&part()?)?.restore(read_tokenizer).map(Arc::new);
        Ok(match kind {
            Kind::Table { keys, statement } => {
                let table = Table::load(records, folder)?;
                let layout = Layout { schema: table.schema(), statement, keys };
                Self::Table(table, layout.into())
            }
            Kind::View { statement } => Self::View(statement),
            Kind::Imported { format, path } => {
                Self::Model { function: function()?, origin: Origin::File { format, path } }
            }
            Kind::Trained => Self::trained(cbor::decode::<StoredTrained>(&part()?)?.restore(read_tokenizer)?),
            Kind::Function => Self::Function(function()?),
            Kind::Program { text } => Program::entry(text),
        })
    }
}

impl Slot {
    pub(crate) fn new(name: &str, entry: Entry) -> Arc<Self> {
        Arc::new(Self { name: name.into(), object: entry.object(), entry: entry.into(), saved: None })
    }

    pub(crate) fn of_records(records: &Records, folder: &Arc<Folder>) -> Result<Arc<Self>> {
        let record =
            records.get(ENTRY).ok_or_else(|| Error::new(ErrorKind::File, "an object of the database has no name"))?;
        let Head { name, kind } = record.head()?;
        let object = match kind {
            Kind::Table { .. } => Object::Table,
            Kind::View { .. } => Object::View,
            Kind::Imported { .. } | Kind::Trained => Object::Model,
            Kind::Function => Object::Function,
            Kind::Program { .. } => Object::Program,
        };
        Ok(Arc::new(Self {
            name,
            object,
            entry: OnceLock::new(),
            saved: Some((kind, records.clone(), folder.clone())),
        }))
    }

    pub(crate) fn loaded(&self) -> Option<&Entry> {
        self.entry.get()
    }

    pub(crate) fn entry(&self) -> Result<&Entry> {
        if let (None, Some((kind, records, folder))) = (self.loaded(), &self.saved) {
            let entry = Entry::load(kind.clone(), records, folder).map_err(|error| {
                let message = format!("cannot read the {} `{}`: {}", self.object.word(), self.name, error.message);
                Error { kind: ErrorKind::File, message, ..error }
            });
            _ = self.entry.set(entry?);
        }
        self.loaded().ok_or_else(|| Error::internal("a name stands for nothing"))
    }

    /// Adds to `commit` what puts this in the place of `old`, and returns it as it is saved.
    pub(crate) fn save(
        &self,
        old: Option<&Self>,
        object: &str,
        folder: &Arc<Folder>,
        commit: &mut Commit,
    ) -> Result<Arc<Self>> {
        let entry = self.entry()?;
        let earlier = match (entry, old.and_then(Self::loaded)) {
            (Entry::Table(new, _), Some(Entry::Table(old, _))) if new.follows(old) => Some(old),
            _ => None,
        };
        if earlier.is_none() {
            let (kind, parts) = entry.kind()?;
            commit.remove_all(object);
            commit.put(object, ENTRY, Record::new(folder, &Head { name: self.name.clone(), kind }, parts)?);
        }
        let saved = match entry {
            Entry::Table(table, layout) => Entry::Table(table.save(earlier, object, commit)?, layout.clone()),
            other => other.clone(),
        };
        Ok(Self::new(&self.name, saved))
    }
}
