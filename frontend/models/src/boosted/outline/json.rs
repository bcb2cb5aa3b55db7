//! The outline of JSON text.

use std::borrow::Cow;

use memchr::{memchr, memchr2};
use tenrel_plan::Result;

use super::{Cursor, Value};
use crate::boosted::numbers::Number;
use crate::damaged;

pub fn value<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Result<Value<'a>> {
    cursor.admit(depth)?;
    cursor.skip_spaces();
    if cursor.eat(b'{') {
        let entries = separated(cursor, b'}', |cursor| {
            let key = string(cursor)?;
            cursor.skip_spaces();
            if cursor.eat(b':') { Ok((key, value(cursor, depth + 1)?)) } else { Err(cursor.expected("':'")) }
        });
        return entries.map(Value::Object);
    }
    if cursor.eat(b'[') {
        if let [b'{' | b'[' | b'"' | b']' | b'n', ..] = cursor.rest().trim_ascii_start() {
            return separated(cursor, b']', |cursor| value(cursor, depth + 1)).map(Value::Array);
        }
        let length = memchr(b']', cursor.rest()).ok_or_else(|| cursor.truncated())?;
        return Ok(Value::Written(&cursor.take(length + 1)?[..length]));
    }
    let (value, length) = match cursor.rest() {
        [b'"', ..] => return string(cursor).map(Value::String),
        [b'n', b'u', b'l', b'l', ..] => (Value::Null, 4),
        [b't', b'r', b'u', b'e', ..] => (Value::Number(1.0), 4),
        [b'f', b'a', b'l', b's', b'e', ..] => (Value::Number(0.0), 5),
        rest => {
            let (number, length) = f64::parse(rest).ok_or_else(|| cursor.expected("a value"))?;
            (Value::Number(number), length)
        }
    };
    cursor.take(length)?;
    Ok(value)
}

fn separated<'a, T>(cursor: &mut Cursor<'a>, end: u8, item: impl Fn(&mut Cursor<'a>) -> Result<T>) -> Result<Vec<T>> {
    let mut items = vec![];
    loop {
        cursor.skip_spaces();
        if cursor.eat(end) {
            return Ok(items);
        }
        if !items.is_empty() && !cursor.eat(b',') {
            return Err(cursor.expected(&format!("',' or '{}'", end as char)));
        }
        items.push(item(cursor)?);
    }
}

fn string<'a>(cursor: &mut Cursor<'a>) -> Result<Cow<'a, str>> {
    cursor.skip_spaces();
    let (start, rest) = (cursor.at, cursor.rest());
    if !rest.starts_with(b"\"") {
        return Err(cursor.expected("a string"));
    }
    let (mut end, mut has_escapes) = (1, false);
    loop {
        end += rest.get(end..).and_then(|rest| memchr2(b'"', b'\\', rest)).ok_or_else(|| cursor.truncated())?;
        if rest[end] == b'"' {
            break;
        }
        (end, has_escapes) = (end + 2, true);
    }
    let quoted = cursor.take(end + 1)?;
    let text = match has_escapes {
        true => serde_json::from_slice::<String>(quoted).ok().map(Cow::Owned),
        false => str::from_utf8(&quoted[1..end]).ok().map(Cow::Borrowed),
    };
    text.ok_or_else(|| damaged(format!("the string at byte {start} has a wrong escape, or is not UTF-8")))
}
