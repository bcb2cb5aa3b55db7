//! Building arrays of a settled form from JSON values.

use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, NullBufferBuilder, StructArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::Field;

use super::cursor::{Cursor, Token};
use super::shape::{Form, Members};
use crate::fault::Outcome;
use crate::input::changed;
use crate::values::{Column, Mark, Spelling, Style};

pub(super) enum Builder<'a> {
    Scalar(Box<Column>),
    List { items: Box<Builder<'a>>, offsets: Vec<i32>, nulls: NullBufferBuilder },
    Struct(Object<'a>),
}

pub(super) struct Object<'a> {
    members: &'a Members,
    /// For each member that is wanted, with the number of its values.
    children: Vec<Option<(Builder<'a>, usize)>>,
    nulls: NullBufferBuilder,
}

impl<'a> Builder<'a> {
    pub fn new(name: &str, form: &'a Form, spelling: &Spelling, rows: usize) -> Self {
        match form {
            Form::Scalar(data_type, style) => {
                let style = Style { mark: Mark::Point, ..*style };
                Self::Scalar(Column::new(name, data_type, style, spelling, rows).into())
            }
            Form::List(item) => {
                let items = Self::new(name, item, spelling, 0).into();
                Self::List { items, offsets: vec![0], nulls: NullBufferBuilder::new(rows) }
            }
            Form::Struct(members) => Self::Struct(Object::new(members, |_| true, spelling, rows)),
        }
    }

    pub fn read(&mut self, cursor: &mut Cursor, spelling: &Spelling) -> Outcome<()> {
        cursor.peek();
        let start = cursor.at;
        match (&mut *self, cursor.token()?) {
            (_, Token::String(text)) if spelling.is_null(&text) => self.push_null(),
            (_, Token::Null) => self.push_null(),
            (Self::Scalar(column), Token::Boolean(text) | Token::Number(text)) => column.push(text, start)?,
            (Self::Scalar(column), Token::String(text)) => column.push(&text, start)?,
            (Self::Scalar(column), Token::Array | Token::Object) => {
                cursor.skip()?;
                column.push(&minified(&cursor.text[start..cursor.at]), start)?;
            }
            (Self::List { items, offsets, nulls }, Token::Array) => {
                let mut end = offsets[offsets.len() - 1];
                cursor.items(|cursor| {
                    end += 1;
                    items.read(cursor, spelling)
                })?;
                offsets.push(end);
                nulls.append_non_null();
            }
            (Self::Struct(object), Token::Object) => object.read(cursor, spelling)?,
            // The survey allowed only markers of missing values beside lists and objects.
            (_, Token::String(_)) => self.push_null(),
            _ => return Err(changed()),
        }
        Ok(())
    }

    fn push_null(&mut self) {
        match self {
            Self::Scalar(column) => column.push_null(),
            Self::List { offsets, nulls, .. } => {
                offsets.push(offsets[offsets.len() - 1]);
                nulls.append_null();
            }
            Self::Struct(object) => object.end(false),
        }
    }

    pub fn finish(self) -> Outcome<ArrayRef> {
        Ok(match self {
            Self::Scalar(column) => column.finish()?,
            Self::List { items, offsets, mut nulls } => {
                let items = items.finish()?;
                let field = Field::new_list_field(items.data_type().clone(), true);
                Arc::new(ListArray::new(field.into(), OffsetBuffer::new(offsets.into()), items, nulls.finish()))
            }
            Self::Struct(mut object) => {
                let (fields, nulls) = (object.members.fields(), object.nulls.finish());
                Arc::new(StructArray::new(fields, object.finish()?.into_iter().flatten().collect(), nulls))
            }
        })
    }
}

impl<'a> Object<'a> {
    pub fn new(members: &'a Members, wanted: impl Fn(usize) -> bool, spelling: &Spelling, rows: usize) -> Self {
        let child = |(position, (name, form)): (usize, (&String, _))| {
            wanted(position).then(|| (Builder::new(name, form, spelling, rows), 0))
        };
        let children = members.keys.names.iter().zip(&members.forms).enumerate().map(child).collect();
        Self { members, children, nulls: NullBufferBuilder::new(rows) }
    }

    fn read(&mut self, cursor: &mut Cursor, spelling: &Spelling) -> Outcome<()> {
        // Of the values of a repeated key, the last counts.
        let mut last = vec![];
        if self.members.repeats_keys {
            last.resize(self.children.len(), 0);
            Cursor::new(cursor.text, cursor.at).members(|ahead, key| {
                last[self.members.keys.find(key, 0).ok_or_else(changed)?] = ahead.at;
                ahead.skip()
            })?;
        }
        let (row, mut expected) = (self.nulls.len(), 0);
        cursor.members(|cursor, key| {
            let position = self.members.keys.find(key, expected).ok_or_else(changed)?;
            expected = position + 1;
            match &mut self.children[position] {
                Some((child, count)) if *count == row && last.get(position).is_none_or(|&at| at == cursor.at) => {
                    *count += 1;
                    child.read(cursor, spelling)
                }
                _ => cursor.skip(),
            }
        })?;
        self.end(true);
        Ok(())
    }

    fn end(&mut self, is_valid: bool) {
        self.nulls.append(is_valid);
        for (child, count) in self.children.iter_mut().flatten().filter(|(_, count)| *count < self.nulls.len()) {
            child.push_null();
            *count += 1;
        }
    }

    /// An array for each member that is wanted.
    pub fn finish(self) -> Outcome<Vec<Option<ArrayRef>>> {
        self.children.into_iter().map(|child| child.map(|(child, _)| child.finish()).transpose()).collect()
    }
}

/// Without the white space between its tokens, so that the value does not depend on how a file is indented.
fn minified(json: &str) -> String {
    let (mut in_string, mut is_escaped) = (false, false);
    let keep = |&c: &char| {
        in_string ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        in_string || !c.is_ascii_whitespace()
    };
    json.chars().filter(keep).collect()
}
