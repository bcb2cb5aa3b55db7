//! The structure of a JSON or UBJSON document, whose arrays of numbers stay unparsed until they are asked for.
//!
//! XGBoost writes `NaN` and `Infinity`, which JSON libraries refuse.

mod json;
mod ubjson;

use std::borrow::Cow;

use tenrel_plan::{Error, Result};

use super::numbers::{self, Number};
use super::{limit, missing};
use crate::{damaged, within};

const MAX_NESTING: usize = 32;
/// An array of numbers counts as one.
const MAX_VALUES: usize = 1 << 24;

pub enum Value<'a> {
    Null,
    /// A boolean is 0 or 1.
    Number(f64),
    String(Cow<'a, str>),
    Array(Vec<Value<'a>>),
    Object(Vec<(Cow<'a, str>, Value<'a>)>),
    /// What is between the brackets of an array of numbers in JSON.
    Written(&'a [u8]),
    /// An array of UBJSON whose items all have the type with this marker.
    Packed(u8, &'a [u8]),
}

/// Whether the first key of an object is preceded by its length.
pub fn is_binary(document: &[u8]) -> bool {
    matches!(document, [b'{', b'i' | b'U' | b'I' | b'l' | b'L' | b'#', ..])
}

pub fn parse(document: &[u8]) -> Result<Value<'_>> {
    let mut cursor = Cursor { document, at: 0, values: 0 };
    let value = if is_binary(document) { ubjson::value(&mut cursor, 0) } else { json::value(&mut cursor, 0) }?;
    cursor.skip_spaces();
    if cursor.rest().is_empty() { Ok(value) } else { Err(cursor.expected("the end of the file")) }
}

struct Cursor<'a> {
    document: &'a [u8],
    at: usize,
    values: usize,
}

impl<'a> Cursor<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.document[self.at..]
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        let taken = self.rest().get(..length).ok_or_else(|| self.truncated())?;
        self.at += length;
        Ok(taken)
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.rest().first() == Some(&byte);
        self.at += usize::from(found);
        found
    }

    fn skip_spaces(&mut self) {
        self.at = self.document.len() - self.rest().trim_ascii_start().len();
    }

    /// Counts a value that starts at this depth.
    fn admit(&mut self, depth: usize) -> Result<()> {
        self.values += 1;
        if depth > MAX_NESTING {
            return Err(limit(format!("the nesting at byte {} passes the limit of {MAX_NESTING} levels", self.at)));
        }
        if self.values > MAX_VALUES {
            return Err(limit(format!("the file passes the limit of {MAX_VALUES} objects, arrays and strings")));
        }
        Ok(())
    }

    fn truncated(&self) -> Error {
        damaged(format!("the file is truncated: it ends inside what starts at byte {}", self.at))
    }

    fn expected(&self, what: &str) -> Error {
        match self.rest().first() {
            None => damaged(format!("the file is truncated: {what} should follow at byte {}", self.at)),
            Some(byte) => damaged(format!("expected {what} at byte {}, but found '{}'", self.at, byte.escape_ascii())),
        }
    }
}

/// Each of these reads the entry `key` of an object.
impl<'a> Value<'a> {
    pub fn find(&self, key: &str) -> Option<&Self> {
        let Self::Object(entries) = self else { return None };
        entries.iter().rfind(|(name, _)| name == key).map(|(_, value)| value)
    }

    pub fn has(&self, key: &str) -> bool {
        self.find(key).is_some()
    }

    pub fn get(&self, key: &str) -> Result<&Self> {
        self.find(key).ok_or_else(|| missing(key))
    }

    pub fn text(&self, key: &str) -> Result<&str> {
        if let Self::String(text) = self.get(key)? { Ok(text) } else { Err(is_not(key, "a string")) }
    }

    /// XGBoost writes its parameters as strings.
    pub fn count(&self, key: &str) -> Result<usize> {
        numbers::count(key, self.text(key)?.as_bytes())
    }

    pub fn items(&self, key: &str) -> Result<&[Self]> {
        if let Self::Array(items) = self.get(key)? { Ok(items) } else { Err(is_not(key, "an array of the right kind")) }
    }

    pub fn texts(&self, key: &str) -> Result<Vec<String>> {
        let text = |item: &Self| if let Self::String(text) = item { Some(text.to_string()) } else { None };
        self.items(key)?.iter().map(text).collect::<Option<_>>().ok_or_else(|| is_not(key, "an array of strings"))
    }

    pub fn numbers<T: Number>(&self, key: &str) -> Result<Vec<T>> {
        let number = |item: &Self| if let Self::Number(number) = item { T::from_float(*number) } else { None };
        let numbers = match self.get(key)? {
            Self::Written(text) => Some(numbers::list(text, b',').map_err(|error| within(format!("`{key}`"), error))?),
            Self::Packed(marker, bytes) => ubjson::unpack(*marker, bytes),
            Self::Array(items) => items.iter().map(number).collect(),
            _ => None,
        };
        numbers.ok_or_else(|| is_not(key, &format!("an array in which each value is {}", T::KIND)))
    }
}

fn is_not(key: &str, kind: &str) -> Error {
    damaged(format!("`{key}` is not {kind}"))
}
