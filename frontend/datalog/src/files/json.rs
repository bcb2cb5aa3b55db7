//! Reading facts from JSON: a list of rows, where a row or a record is a list or an object.

use std::io::Read;

use serde_json::Value;
use serde_json::value::RawValue;
use tenrel_plan::{Error, ErrorKind, Result, plural};

use super::read::unreadable;
use crate::declare::{Field, Relation, TypeId};
use crate::dialect::Kind;
use crate::values::{NIL, Rows, Tables, Values, Word, excerpt};

const MAX_BYTES: u64 = 1 << 30;

pub fn read(input: Box<dyn Read + Send>, relation: &Relation, values: &Values, rows: &mut Rows) -> Result<()> {
    let mut text = vec![];
    if input.take(MAX_BYTES + 1).read_to_end(&mut text).map_err(unreadable)? as u64 > MAX_BYTES {
        return Err(Error::new(ErrorKind::Limit, "it passes the limit of 1 GiB for JSON"));
    }
    let malformed = |error: serde_json::Error| Error::new(ErrorKind::Data, error.to_string());
    let mut tables = values.write();
    for raw in serde_json::from_slice::<Vec<&RawValue>>(&text).map_err(malformed)? {
        let row = serde_json::from_str(raw.get()).map_err(malformed);
        let row = row.and_then(|row| fields(&row, &relation.columns, values, &mut tables)).map_err(|error| {
            let before = &text[..raw.get().as_ptr().addr() - text.as_ptr().addr()];
            Error { message: format!("line {}: {error}", 1 + memchr::memchr_iter(b'\n', before).count()), ..error }
        })?;
        rows.push(&row, &values.control)?;
    }
    Ok(())
}

fn unfit(json: &Value, wanted: &str) -> Error {
    Error::new(ErrorKind::Data, format!("{} is not {wanted}", excerpt(json.to_string().as_bytes())))
}

fn fields(json: &Value, declared: &[Field], values: &Values, tables: &mut Tables) -> Result<Vec<Word>> {
    let field = |(position, Field { name, ty }): (usize, &Field)| match json {
        Value::Array(items) if items.len() == declared.len() => value(&items[position], *ty, values, tables),
        Value::Object(items) => {
            value(items.get(name).ok_or_else(|| unfit(json, &format!("an object with `{name}`")))?, *ty, values, tables)
        }
        _ => Err(unfit(json, &format!("a list of {}", plural(declared.len(), "value")))),
    };
    declared.iter().enumerate().map(field).collect()
}

fn value(json: &Value, ty: TypeId, values: &Values, tables: &mut Tables) -> Result<Word> {
    let declared = &values.types[ty];
    match (declared.kind, json) {
        (Kind::Record, Value::Null) => Ok(NIL),
        (Kind::Record, _) => {
            let words = fields(json, &declared.fields, values, tables)?;
            tables.pack(None, words.into_iter().zip(declared.fields.iter().map(|field| values.types[field.ty].kind)))
        }
        (Kind::Symbol | Kind::Float, Value::String(text)) => values.parse(text.as_bytes(), ty, tables),
        (kind, Value::Number(number)) if kind.is_numeric() => values.parse(number.to_string().as_bytes(), ty, tables),
        (kind, _) => Err(unfit(json, kind.noun())),
    }
}
