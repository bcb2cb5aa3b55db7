//! `hf://org/name[@revision]`: the files of one commit, fetched as they are asked for.

mod cache;
mod client;
mod environment;

use std::path::PathBuf;
use std::sync::Arc;

use tenrel_plan::{Control, Error, Result};

use self::cache::{Cache, is_commit};
use self::client::{Client, Lookup};
use crate::{damaged, within};

pub const SCHEME: &str = "hf://";

pub struct Repository {
    cache: Cache,
    /// `None` if the hub is not to be asked, or did not answer.
    client: Option<Client>,
    revision: String,
    commit: String,
}

impl Repository {
    /// `address` follows the scheme.
    pub fn open(address: &str, control: &Arc<Control>) -> Result<Self> {
        let (name, revision) = parse(address)?;
        let cache = Cache::new(environment::cache()?, name);
        let (client, commit) = match connect(name, revision, control) {
            Ok((client, commit)) => (Some(client), commit),
            Err(error) => (None, cache.commit(revision).ok_or(error)?),
        };
        Ok(Self { cache, client, revision: revision.into(), commit })
    }

    pub fn is_offline(&self) -> bool {
        self.client.is_none()
    }

    pub fn has(&self, file: &str) -> Result<bool> {
        Ok(self.cache.file(&self.commit, file).is_file() || self.look_up(file)?.is_some())
    }

    pub fn fetch(&self, file: &str) -> Result<Option<PathBuf>> {
        let path = self.cache.file(&self.commit, file);
        if path.is_file() {
            return Ok(Some(path));
        }
        let Some((client, blob)) = self.look_up(file)? else { return Ok(None) };
        let download = |into: &mut _| client.download(&self.commit, file, blob.size, into);
        self.cache.add(&self.commit, file, &blob.tag, download).map_err(|error| within(file, error))?;
        Ok(Some(path))
    }

    fn look_up(&self, file: &str) -> Result<Option<(&Client, client::Blob)>> {
        let Some(client) = self.client.as_ref().filter(|_| !self.cache.lacks(&self.commit, file)) else {
            return Ok(None);
        };
        Ok(match client.look_up(&self.commit, file).map_err(|error| within(file, error))? {
            Lookup::Found(blob) => Some((client, blob)),
            Lookup::Absent { for_certain } => {
                if for_certain {
                    self.cache.note_lack(&self.commit, file);
                }
                None
            }
        })
    }

    /// Makes this commit the one to use when the hub is out of reach. Until then, the last whole one serves.
    pub fn remember(&self) {
        if self.cache.commit(&self.revision).as_ref() != Some(&self.commit) {
            self.cache.set_commit(&self.revision, &self.commit);
        }
    }
}

/// Also finds the commit that the revision is now, so that all files come from one.
fn connect(name: &str, revision: &str, control: &Arc<Control>) -> Result<(Client, String)> {
    if environment::is_offline() {
        return Err(damaged("it is not in the cache, and HF_HUB_OFFLINE is set"));
    }
    let client = Client::new(name, control.clone())?;
    let found = match client.look_up(revision, "config.json")? {
        // An old sentence encoder keeps its network in a subfolder.
        Lookup::Absent { for_certain: true } => client.look_up(revision, "modules.json")?,
        found => found,
    };
    match found {
        Lookup::Found(blob) if is_commit(&blob.commit) => Ok((client, blob.commit)),
        Lookup::Found(_) => Err(damaged("the server names no commit, so it is not a Hugging Face hub")),
        Lookup::Absent { for_certain: true } => Err(damaged("it has no config.json")),
        Lookup::Absent { .. } => Err(damaged(format!("the hub has no model `{name}` with a revision `{revision}`"))),
    }
}

fn parse(address: &str) -> Result<(&str, &str)> {
    let (name, revision) = address.split_once('@').unwrap_or((address, "main"));
    let name = name.strip_suffix('/').unwrap_or(name);
    // Both become paths in the cache.
    let is_plain = |part: &str| {
        !part.is_empty()
            && !part.starts_with('.')
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.+".contains(c))
    };
    if name.split('/').count() > 2 || name.contains("--") || !name.split('/').chain(revision.split('/')).all(is_plain) {
        return Err(Error::invalid("it is not the name of a model")
            .with_help("write 'hf://org/name', or 'hf://org/name@revision'"));
    }
    Ok((name, revision))
}
