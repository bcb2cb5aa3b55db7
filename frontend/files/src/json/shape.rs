//! What the values at one place in the records have been, and the type that holds them all.

use std::collections::HashMap;

use arrow::datatypes::{DataType, Field, Fields};

use super::cursor::{Cursor, Token};
use crate::Options;
use crate::fault::{Cause, Fault, Outcome};
use crate::values::{Class, Conventions, Evidence, Spelling, Style};

/// The keys of the records.
const MAX_COLUMNS: usize = 10_000;
/// An inner object with more keys than this uses them as data, and is kept as text.
const MAX_FIELDS: usize = 1_000;

#[derive(Default)]
pub(crate) struct Shape {
    scalars: Evidence,
    items: Option<Box<Shape>>,
    object: Option<Object>,
    has_many_keys: bool,
}

#[derive(Default)]
struct Object {
    keys: Keys,
    members: Vec<Member>,
    repeats_keys: bool,
}

struct Member {
    shape: Shape,
    /// The places of the first value, and of the latest object that had one.
    first: usize,
    latest: Option<usize>,
}

#[derive(Default)]
pub(super) struct Keys {
    pub names: Vec<String>,
    positions: HashMap<String, usize>,
}

impl Keys {
    /// Most objects have their keys in one order, so `expected` mostly saves the hashing.
    #[inline]
    pub fn find(&self, key: &str, expected: usize) -> Option<usize> {
        if self.names.get(expected).is_some_and(|name| name == key) {
            return Some(expected);
        }
        self.positions.get(key).copied()
    }

    fn add(&mut self, key: &str) -> usize {
        self.positions.insert(key.into(), self.names.len());
        self.names.push(key.into());
        self.names.len() - 1
    }
}

impl Object {
    fn position(&mut self, key: &str, expected: usize, first: usize) -> usize {
        self.keys.find(key, expected).unwrap_or_else(|| {
            self.members.push(Member { shape: Shape::default(), first, latest: None });
            self.keys.add(key)
        })
    }
}

pub(super) enum Form {
    Scalar(DataType, Style),
    List(Box<Form>),
    Struct(Members),
}

pub(super) struct Members {
    pub keys: Keys,
    pub forms: Vec<Form>,
    pub repeats_keys: bool,
}

impl Form {
    pub fn data_type(&self) -> DataType {
        match self {
            Self::Scalar(data_type, _) => data_type.clone(),
            Self::List(item) => DataType::new_list(item.data_type(), true),
            Self::Struct(members) => DataType::Struct(members.fields()),
        }
    }
}

impl Members {
    pub fn fields(&self) -> Fields {
        self.keys.names.iter().zip(&self.forms).map(|(name, form)| Field::new(name, form.data_type(), true)).collect()
    }
}

fn too_many_columns(at: usize) -> Box<Fault> {
    Fault::at(at, format!("the records pass the limit of {MAX_COLUMNS} different keys")).because(Cause::Limit)
}

impl Shape {
    /// The text of `cursor` starts at `start` in its file.
    pub(super) fn observe(
        &mut self,
        cursor: &mut Cursor,
        start: usize,
        is_record: bool,
        spelling: &Spelling,
    ) -> Outcome<()> {
        cursor.peek();
        let at = start + cursor.at;
        match cursor.token()? {
            Token::Null => {}
            Token::Boolean(_) => self.scalars.add_boolean(),
            Token::Number(text) => self.scalars.add_number(text),
            Token::String(text) if spelling.is_null(&text) => {}
            Token::String(text) => self.scalars.add_string(&text, at, spelling),
            Token::Array => {
                let items = self.items.get_or_insert_default();
                cursor.items(|cursor| items.observe(cursor, start, false, spelling))?;
            }
            Token::Object if self.has_many_keys => cursor.skip()?,
            Token::Object => {
                let (object, mut expected) = (self.object.get_or_insert_default(), 0);
                cursor.members(|cursor, key| {
                    match object.members.len() {
                        count if is_record && count > MAX_COLUMNS => return Err(too_many_columns(cursor.at)),
                        count if !is_record && count > MAX_FIELDS => return cursor.skip(),
                        _ => {}
                    }
                    let position = object.position(key, expected, start + cursor.at);
                    let member = &mut object.members[position];
                    object.repeats_keys |= member.latest.replace(at) == Some(at);
                    expected = position + 1;
                    member.shape.observe(cursor, start, false, spelling)
                })?;
                if !is_record && object.members.len() > MAX_FIELDS {
                    (self.object, self.has_many_keys) = (None, true);
                }
            }
        }
        Ok(())
    }

    /// The places of `other` count from `start`.
    pub(super) fn merge(&mut self, other: &Self, start: usize) {
        self.scalars.merge(&other.scalars, start);
        self.has_many_keys |= other.has_many_keys;
        if let Some(items) = &other.items {
            self.items.get_or_insert_default().merge(items, start);
        }
        if let Some(other) = &other.object {
            let object = self.object.get_or_insert_default();
            object.repeats_keys |= other.repeats_keys;
            for (expected, (key, theirs)) in other.keys.names.iter().zip(&other.members).enumerate() {
                let position = object.position(key, expected, start + theirs.first);
                let ours = &mut object.members[position];
                ours.first = ours.first.min(start + theirs.first);
                ours.shape.merge(&theirs.shape, start);
            }
        }
    }

    fn all_scalars<'a>(&'a self, found: &mut Vec<(&'a Evidence, u8)>) {
        found.push((&self.scalars, b','));
        let members = self.object.iter().flat_map(|object| &object.members).map(|member| &member.shape);
        members.chain(self.items.as_deref()).for_each(|shape| shape.all_scalars(found));
    }

    pub(super) fn key_count(&self) -> usize {
        self.object.as_ref().map_or(0, |object| object.members.len())
    }

    /// The form of the records. It is a struct only if they are all objects.
    pub(super) fn settle(&self, options: &Options) -> Outcome<Form> {
        if let Some(member) = self.object.as_ref().and_then(|object| object.members.get(MAX_COLUMNS)) {
            return Err(too_many_columns(member.first));
        }
        let mut scalars = vec![];
        self.all_scalars(&mut scalars);
        self.form(None, Conventions::of(scalars.into_iter()), options)
    }

    fn form(&self, name: Option<&str>, usual: Conventions, options: &Options) -> Outcome<Form> {
        let has_scalars = self.scalars.class() != Class::Empty;
        let most = if name.is_some() { MAX_FIELDS } else { MAX_COLUMNS };
        Ok(match (&self.items, &self.object) {
            _ if self.has_many_keys => Form::Scalar(DataType::Utf8View, Style::default()),
            (None, None) => {
                let (kind, style) = self.scalars.settle(name.unwrap_or("json"), b',', usual, &options.spelling)?;
                Form::Scalar(kind.data_type(), style)
            }
            (Some(items), None) if !has_scalars => {
                Form::List(items.form(name.or(Some("json")), usual, options)?.into())
            }
            (None, Some(object)) if !has_scalars && (1..=most).contains(&object.members.len()) => {
                let mut found: Vec<_> = object.keys.names.iter().zip(&object.members).collect();
                found.sort_by_key(|(_, member)| member.first);
                let mut members = Members { keys: Keys::default(), forms: vec![], repeats_keys: object.repeats_keys };
                for (key, member) in found {
                    let form = || member.shape.form(Some(key), usual, options);
                    members.keys.add(key);
                    members.forms.push(match options.declared(key).filter(|_| name.is_none()) {
                        Some(DataType::Utf8View) => Form::Scalar(DataType::Utf8View, Style::default()),
                        Some(declared) if let Form::Scalar(_, style) = form()? => Form::Scalar(declared, style),
                        Some(declared) => Form::Scalar(declared, Style::default()),
                        None => form()?,
                    });
                }
                Form::Struct(members)
            }
            _ => Form::Scalar(DataType::Utf8View, Style::default()),
        })
    }
}
