//! The outline of Universal Binary JSON. Each value starts with a letter for its type, and numbers are big-endian.

use std::borrow::Cow;

use tenrel_plan::Result;

use super::{Cursor, Value};
use crate::boosted::numbers::Number;
use crate::damaged;

/// The bytes of a number with this marker.
fn width(marker: u8) -> Option<usize> {
    match marker {
        b'i' | b'U' => Some(1),
        b'I' => Some(2),
        b'l' | b'd' => Some(4),
        b'L' | b'D' => Some(8),
        _ => None,
    }
}

pub fn unpack<T: Number>(marker: u8, bytes: &[u8]) -> Option<Vec<T>> {
    fn each<const N: usize, T>(bytes: &[u8], convert: impl Fn([u8; N]) -> Option<T>) -> Option<Vec<T>> {
        let mut numbers = Vec::with_capacity(bytes.len() / N);
        for &item in bytes.as_chunks().0 {
            numbers.push(convert(item)?);
        }
        Some(numbers)
    }
    match marker {
        b'i' => each(bytes, |item| Some(T::from_integer(i8::from_be_bytes(item).into()))),
        b'U' => each(bytes, |item| Some(T::from_integer(u8::from_be_bytes(item).into()))),
        b'I' => each(bytes, |item| Some(T::from_integer(i16::from_be_bytes(item).into()))),
        b'l' => each(bytes, |item| Some(T::from_integer(i32::from_be_bytes(item).into()))),
        b'L' => each(bytes, |item| Some(T::from_integer(i64::from_be_bytes(item)))),
        b'd' => each(bytes, |item| T::from_float(f32::from_be_bytes(item).into())),
        b'D' => each(bytes, |item| T::from_float(f64::from_be_bytes(item))),
        _ => None,
    }
}

pub fn value<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Result<Value<'a>> {
    cursor.admit(depth)?;
    if cursor.eat(b'{') {
        return items(cursor, b'}', |cursor| Ok((string(cursor)?, value(cursor, depth + 1)?))).map(Value::Object);
    }
    if cursor.eat(b'[') {
        if cursor.eat(b'$') {
            return packed(cursor);
        }
        return items(cursor, b']', |cursor| value(cursor, depth + 1)).map(Value::Array);
    }
    Ok(match () {
        _ if cursor.eat(b'S') => Value::String(string(cursor)?),
        _ if cursor.eat(b'Z') => Value::Null,
        _ if cursor.eat(b'T') => Value::Number(1.0),
        _ if cursor.eat(b'F') => Value::Number(0.0),
        _ => Value::Number(number(cursor, "a value")?),
    })
}

fn marker(cursor: &mut Cursor, what: &str) -> Result<(u8, usize)> {
    let marker = cursor.rest().first().and_then(|&marker| Some((marker, width(marker)?)));
    let marker = marker.ok_or_else(|| cursor.expected(what))?;
    cursor.take(1)?;
    Ok(marker)
}

fn number<T: Number>(cursor: &mut Cursor, what: &str) -> Result<T> {
    let (start, (marker, width)) = (cursor.at, marker(cursor, what)?);
    let number = unpack(marker, cursor.take(width)?).and_then(|mut numbers| numbers.pop());
    number.ok_or_else(|| damaged(format!("expected {what} at byte {start}, but found a fraction")))
}

fn length(cursor: &mut Cursor) -> Result<usize> {
    let start = cursor.at;
    let length = usize::try_from(number::<i64>(cursor, "a length")?);
    length.map_err(|_| damaged(format!("the length at byte {start} is negative")))
}

fn string<'a>(cursor: &mut Cursor<'a>) -> Result<Cow<'a, str>> {
    let (start, length) = (cursor.at, length(cursor)?);
    let text = str::from_utf8(cursor.take(length)?);
    text.map(Cow::Borrowed).map_err(|_| damaged(format!("the string at byte {start} is not UTF-8")))
}

fn packed<'a>(cursor: &mut Cursor<'a>) -> Result<Value<'a>> {
    let (marker, width) = marker(cursor, "the type of a number")?;
    if !cursor.eat(b'#') {
        return Err(cursor.expected("'#'"));
    }
    let count = length(cursor)?;
    Ok(Value::Packed(marker, cursor.take(count.saturating_mul(width))?))
}

/// A container has a count, or else a closing bracket.
fn items<'a, T>(cursor: &mut Cursor<'a>, end: u8, item: impl Fn(&mut Cursor<'a>) -> Result<T>) -> Result<Vec<T>> {
    let count = if cursor.eat(b'#') { Some(length(cursor)?) } else { None };
    let mut items = vec![];
    while count.map_or_else(|| !cursor.eat(end), |count| items.len() < count) {
        items.push(item(cursor)?);
    }
    Ok(items)
}
