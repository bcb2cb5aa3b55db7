//! JSON: values one after another, on lines of their own or not, or the items of arrays.

mod build;
mod cursor;
mod shape;

use std::collections::HashSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{Field, FieldRef};
use tenrel_plan::{Error, Result};

use self::build::{Builder, Object};
use self::cursor::Cursor;
use self::shape::{Form, Shape};
use crate::chunks::{Chunk, End};
use crate::fault::{Fault, Outcome};
use crate::input::{Input, changed};
use crate::search::find;
use crate::survey::{Memory, Survey, Syntax, survey_all};
use crate::table::{Opened, TextFile};
use crate::values::Spelling;
use crate::{Options, Workers, file_error};

struct Records {
    /// Whether the records are the items of arrays. Then every chunk but the first starts after a comma in one.
    in_arrays: bool,
    spelling: Spelling,
}

impl Records {
    /// Moves from the start of a chunk, or from the end of a record, to the next record if the chunk has one.
    fn advance(&self, cursor: &mut Cursor, start: usize, end: End) -> Outcome<bool> {
        if !self.in_arrays {
            return Ok(cursor.peek().is_some());
        }
        if cursor.at > 0 || start > 0 {
            if cursor.at == 0 || cursor.eat(b',') {
                return Ok(end != End::Record || cursor.peek().is_some());
            }
            if !cursor.eat(b']') {
                return Err(cursor.expected("',' or ']'"));
            }
        }
        while cursor.eat(b'[') {
            if !cursor.eat(b']') {
                return Ok(true);
            }
        }
        if cursor.peek().is_none() { Ok(false) } else { Err(cursor.expected("nothing after the array")) }
    }
}

impl Syntax for Records {
    type Findings = Shape;
    const WITH_COLUMN: bool = true;

    fn detect(head: &str, options: &Options) -> Outcome<Option<Self>> {
        let mut cursor = Cursor::new(head, 0);
        let Some(first) = cursor.peek() else { return Ok(None) };
        // With `[1, 2]` on each line, the lines are the records.
        let holds_objects = || Cursor::new(head, cursor.at + 1).peek() == Some(b'{');
        let in_arrays = first == b'[' && (holds_objects() || cursor.skip().is_err() || cursor.peek().is_none());
        Ok(Some(Self { in_arrays, spelling: options.spelling.clone() }))
    }

    fn start(&self) -> usize {
        0
    }

    fn cut(&self, text: &[u8], start: usize) -> Option<usize> {
        if !self.in_arrays {
            // No string holds a line end, and only between records does an object follow another with no comma.
            let between = |&at: &usize| text.get(at + 1) == Some(&b'{') && text[..at].trim_ascii_end().ends_with(b"}");
            if let Some(at) = memchr::memrchr_iter(b'\n', text).find(between) {
                return Some(at + 1);
            }
        }
        let (mut at, mut depth, mut cut) = (0, i64::from(self.in_arrays && start > 0), None);
        while let Some(&byte) = text.get(at) {
            at += 1;
            match byte {
                b'"' => loop {
                    at = find(text, at.min(text.len()), b'"', b'\\', 0) + 1;
                    if text.get(at - 1) != Some(&b'\\') {
                        break;
                    }
                    at += 1;
                },
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth -= 1,
                _ => {}
            }
            let ends = match self.in_arrays {
                true => byte == b',' && depth == 1,
                false => depth == 0 && matches!(byte, b']' | b'}' | b'\n' | b'\r' | b' '),
            };
            cut = if ends { Some(at) } else { cut };
        }
        cut
    }

    fn observe(&self, text: &str, chunk: &Chunk, shape: &mut Shape) -> Outcome<(usize, usize)> {
        let (mut cursor, mut rows) = (Cursor::new(text, 0), 0);
        while self.advance(&mut cursor, chunk.start, chunk.end)? {
            shape.observe(&mut cursor, chunk.start, true, &self.spelling)?;
            rows += 1;
        }
        Ok((text.len(), rows))
    }

    fn merge(shape: &mut Shape, other: &Shape) {
        shape.merge(other, 0);
    }

    fn memory() -> &'static Memory<Self> {
        static MEMORY: Memory<Records> = Memory::new();
        &MEMORY
    }
}

struct JsonFile {
    survey: Arc<Survey<Records>>,
    form: Arc<Form>,
}

pub(crate) fn open(paths: &[PathBuf], options: &Options, workers: Workers) -> Result<Opened> {
    let surveys = survey_all::<Records>(paths, options, workers)?;
    // Places count through all the files, as if they were one.
    let (mut shape, mut starts, mut start) = (Shape::default(), vec![], 0);
    for (_, survey) in &surveys {
        shape.merge(&survey.findings, start);
        starts.push(start);
        start += survey.chunks.last().map_or(0, |(text, _)| text.end);
    }
    let lacks_keys =
        |(_, survey): &&(_, Arc<Survey<Records>>)| (1..shape.key_count()).contains(&survey.findings.key_count());
    if let (Some(false), Some((path, _))) = (options.union_by_name, surveys.iter().find(lacks_keys)) {
        let error = file_error("read", &paths[*path], "it lacks keys that other files have");
        return Err(error.with_help("pass union_by_name => true"));
    }
    let form = Arc::new(shape.settle(options).map_err(|mut fault| {
        let file = starts.partition_point(|&start| Some(start) <= fault.at).saturating_sub(1);
        fault.at = fault.at.map(|at| at - starts[file]);
        surveys[file].1.input.report(*fault, true)
    })?);
    let fields = match &*form {
        Form::Struct(members) => members.fields().iter().map(|field| Field::clone(field)).collect(),
        other => vec![Field::new("json", other.data_type(), true)],
    };
    let file = |(path, survey)| (path, Arc::new(JsonFile { survey, form: form.clone() }) as _);
    Ok(Opened { fields, files: surveys.into_iter().map(file).collect() })
}

impl TextFile for JsonFile {
    fn input(&self) -> &Input {
        &self.survey.input
    }

    fn chunks(&self) -> &[(Range<usize>, usize)] {
        &self.survey.chunks
    }

    fn report(&self, fault: Fault) -> Error {
        self.survey.input.report(fault, true)
    }

    fn read(
        &self,
        text: &str,
        start: usize,
        at: &mut usize,
        rows: usize,
        wanted: &[(usize, FieldRef)],
    ) -> Outcome<Vec<ArrayRef>> {
        let (records, mut cursor) = (&self.survey.syntax, Cursor::new(text, *at));
        let mut builder = match &*self.form {
            Form::Struct(members) => {
                let wanted: HashSet<_> = wanted.iter().map(|&(column, _)| column).collect();
                Builder::Struct(Object::new(members, |column| wanted.contains(&column), &records.spelling, rows))
            }
            other => Builder::new("json", other, &records.spelling, rows),
        };
        for _ in 0..rows {
            if !records.advance(&mut cursor, start, End::Record)? {
                return Err(changed());
            }
            builder.read(&mut cursor, &records.spelling)?;
        }
        *at = cursor.at;
        let columns = match builder {
            Builder::Struct(object) => object.finish()?,
            other => vec![Some(other.finish()?)],
        };
        Ok(wanted.iter().filter_map(|&(column, _)| columns[column].clone()).collect())
    }
}
