//! How a database writes what is not a column of rows.
//!
//! The names of the fields and the variants of every type that passes through here are part of the stored format. Rename
//! one only with `#[serde(rename)]`, and add a field only with `#[serde(default)]`.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, ErrorKind, Result};

const _: () = assert!(cfg!(target_endian = "little"), "numbers are stored as they lie in memory");

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = vec![];
    ciborium::into_writer(value, &mut bytes).map(|()| bytes).map_err(Error::internal)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    ciborium::from_reader(bytes).map_err(|error| Error::new(ErrorKind::File, format!("a record is not valid: {error}")))
}
