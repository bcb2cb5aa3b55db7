//! A JSON file of settings, whose errors name the file and the key.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use tenrel_plan::{Error, Result};

use super::folder::Folder;
use crate::{damaged, within};

pub struct Settings {
    place: String,
    values: Map<String, Value>,
}

pub fn read_json<T: DeserializeOwned>(folder: &Folder, name: &str) -> Result<Option<T>> {
    let parse = |text: String| serde_json::from_str(&text).map_err(|e| damaged(format!("{}: {e}", folder.place(name))));
    folder.text(name)?.map(parse).transpose()
}

impl Settings {
    pub fn read(folder: &Folder, name: &str) -> Result<Self> {
        let values = read_json(folder, name)?.ok_or_else(|| folder.missing(name))?;
        Ok(Self { place: folder.place(name), values })
    }

    /// A file that is absent sets nothing.
    pub fn optional(folder: &Folder, name: &str) -> Result<Self> {
        Ok(Self { place: folder.place(name), values: read_json(folder, name)?.unwrap_or_default() })
    }

    /// `None` if the key is absent or null.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let value = self.values.get(key).filter(|value| !value.is_null());
        value.map(T::deserialize).transpose().map_err(|error| self.fault(damaged(format!("`{key}`: {error}"))))
    }

    pub fn or<T: DeserializeOwned>(&self, key: &str, default: T) -> Result<T> {
        Ok(self.get(key)?.unwrap_or(default))
    }

    pub fn require<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        self.get(key)?.ok_or_else(|| self.fault(damaged(format!("`{key}` is missing"))))
    }

    /// Refuses any value of `key` but its default.
    pub fn only(&self, key: &str, default: impl Into<Value>) -> Result<()> {
        match self.get::<Value>(key)? {
            Some(value) if value != default.into() => Err(self.unsupported(format!("`{key}`: {value}"))),
            _ => Ok(()),
        }
    }

    pub fn unsupported(&self, what: String) -> Error {
        self.fault(Error::unsupported(format!("{what} is not supported")))
    }

    pub fn fault(&self, error: Error) -> Error {
        within(&self.place, error)
    }
}
