//! What the sessions of one database share: its latest catalog, and its folder if it has one.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use itertools::Itertools;
use parking_lot::{Mutex, MutexGuard, RwLock};
use tenrel_plan::{Control, Error, ErrorKind, Result};
use tenrel_storage::{Commit, Folder, Identity, Store};

use crate::catalog::{Key, Namespace, Slots, key};
use crate::entry::Slot;

/// How long a change waits for another before it looks whether it is cancelled.
const PATIENCE: Duration = Duration::from_millis(20);

/// A folder has one owner, so the sessions of a process that open it share that.
static OPEN: Mutex<BTreeMap<Identity, Weak<Database>>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
pub(crate) struct Database {
    slots: RwLock<Arc<Slots>>,
    writer: Mutex<Option<Store>>,
    pub folder: Option<Arc<Folder>>,
    identity: Option<Identity>,
}

/// The right to change a database. One statement at a time has it, from its binding to its end.
pub(crate) struct Writer<'a> {
    database: &'a Database,
    store: MutexGuard<'a, Option<Store>>,
}

fn object_name((namespace, name): &Key) -> String {
    match namespace {
        Namespace::Relations => format!("relation/{name}"),
        Namespace::Functions => format!("function/{name}"),
        Namespace::Programs => format!("program/{name}"),
    }
}

impl Database {
    pub(crate) fn open(path: &Path) -> Result<Arc<Self>> {
        let (path, mut open) = (Folder::locate(path)?, OPEN.lock());
        while let Some(known) = Folder::identity(&path).and_then(|identity| open.get(&identity)) {
            match known.upgrade() {
                Some(database) => return Ok(database),
                // It is being closed, and still holds the folder's lock.
                None => MutexGuard::unlocked(&mut open, std::thread::yield_now),
            }
        }
        let store = Store::open(&path)?;
        let slot = |records| Slot::of_records(records, store.folder()).map(|slot| (key(slot.object, &slot.name), slot));
        let slots: Slots = store.objects().values().map(slot).try_collect()?;
        let (folder, identity) = (Some(store.folder().clone()), Folder::identity(&path));
        let database =
            Arc::new(Self { slots: RwLock::new(slots.into()), writer: Some(store).into(), folder, identity });
        open.extend(identity.map(|identity| (identity, Arc::downgrade(&database))));
        Ok(database)
    }

    pub(crate) fn slots(&self) -> Arc<Slots> {
        self.slots.read().clone()
    }

    pub(crate) fn writer(&self, control: &Control) -> Result<Writer<'_>> {
        loop {
            if let Some(store) = self.writer.try_lock_for(PATIENCE) {
                return Ok(Writer { database: self, store });
            }
            control.check()?;
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Some(identity) = self.identity {
            let mut open = OPEN.lock();
            *self.writer.get_mut() = None;
            open.remove(&identity);
        }
    }
}

impl Writer<'_> {
    /// Makes the changes that lead from `base` to `next`, unless another session has changed one of those objects since.
    pub(crate) fn commit(&mut self, base: &Slots, next: &Slots) -> Result<()> {
        let (mut latest, mut commit) = (Slots::clone(&self.database.slots()), Commit::default());
        let version = |slots: &Slots, key| slots.get(key).map(Arc::as_ptr);
        for key in base.keys().merge(next.keys()).dedup().filter(|&key| version(base, key) != version(next, key)) {
            if version(base, key) != version(&latest, key) {
                let message =
                    format!("`{}` has been changed by another session, so the transaction is rolled back", key.1);
                return Err(Error::new(ErrorKind::Transaction, message).with_help("run the transaction again"));
            }
            let (old, object) = (latest.remove(key), object_name(key));
            match (next.get(key), &self.database.folder) {
                (Some(new), Some(folder)) => {
                    _ = latest.insert(key.clone(), new.save(old.as_deref(), &object, folder, &mut commit)?)
                }
                (Some(new), None) => _ = latest.insert(key.clone(), new.clone()),
                (None, _) => commit.remove_all(&object),
            }
        }
        self.store.as_mut().map_or(Ok(()), |store| store.commit(commit))?;
        *self.database.slots.write() = latest.into();
        Ok(())
    }
}
