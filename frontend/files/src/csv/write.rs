//! Writing CSV in such a way that reading it gives the same rows.

use std::io::Write;

use arrow::array::{Array, RecordBatch, RecordBatchWriter};
use arrow::datatypes::{DataType, Schema};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::Options;

pub struct CsvWriter<W> {
    out: W,
    delimiter: u8,
    quote: Option<u8>,
    escape: Option<u8>,
    null: String,
    options: Options,
    text: Vec<u8>,
}

fn is_text(data_type: &DataType) -> bool {
    !data_type.is_primitive() && *data_type != DataType::Boolean
}

impl<W: Write> CsvWriter<W> {
    pub fn new(out: W, schema: &Schema, options: &Options) -> Result<Self, ArrowError> {
        let mut writer = Self {
            out,
            delimiter: options.delimiter.unwrap_or(b','),
            quote: options.quote.unwrap_or(Some(b'"')),
            escape: options.escape.flatten(),
            null: options.spelling.nulls.iter().flatten().next().cloned().unwrap_or_default(),
            options: options.clone(),
            text: vec![],
        };
        if options.header.unwrap_or(true) {
            for field in schema.fields() {
                writer.value(field.name(), true)?;
                writer.text.push(writer.delimiter);
            }
            writer.end_row();
        }
        Ok(writer)
    }

    fn end_row(&mut self) {
        self.text.pop();
        self.text.push(b'\n');
    }

    /// Text is quoted also where a reader might trim it, split it at another delimiter or take it for NULL.
    fn value(&mut self, value: &str, is_text: bool) -> Result<(), ArrowError> {
        let breaks = |byte: u8| byte == self.delimiter || matches!(byte, b'\n' | b'\r');
        let is_unsafe = value.bytes().any(|byte| breaks(byte) || Some(byte) == self.quote || b",;|\t".contains(&byte))
            || value == self.null
            || is_text && (matches!(value, "" | "\\N" | "NA") || value.starts_with(' ') || value.ends_with(' '));
        match self.quote {
            Some(quote) if is_unsafe => {
                self.text.push(quote);
                for byte in value.bytes() {
                    if byte == quote || Some(byte) == self.escape {
                        self.text.push(self.escape.unwrap_or(quote));
                    }
                    self.text.push(byte);
                }
                self.text.push(quote);
            }
            None if value.bytes().any(breaks) => {
                return Err(ArrowError::ParseError(
                    "a value holds the delimiter or a line end, so needs quotes".into(),
                ));
            }
            _ => self.text.extend(value.as_bytes()),
        }
        Ok(())
    }
}

impl<W: Write> RecordBatchWriter for CsvWriter<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<(), ArrowError> {
        let spelling = self.options.spelling.clone();
        let format = FormatOptions::new()
            .with_display_error(false)
            .with_null("NULL")
            .with_date_format(spelling.date_format.as_deref())
            .with_timestamp_format(spelling.timestamp_format.as_deref())
            .with_timestamp_tz_format(spelling.timestamp_format.as_deref());
        let columns = batch.columns().iter().map(|column| {
            Ok((ArrayFormatter::try_new(column, &format)?, column.logical_nulls(), is_text(column.data_type())))
        });
        let columns = columns.collect::<Result<Vec<_>, ArrowError>>()?;
        // A row of nothing but NULLs would be skipped as blank, so one of its cells spells NULL out.
        let spelt = match (columns.iter().position(|(.., is_text)| !is_text), self.quote) {
            (Some(column), Some(quote)) => (column, [quote; 2]),
            _ => (0, *b"\\N"),
        };
        let mut value = String::new();
        for row in 0..batch.num_rows() {
            let start = self.text.len();
            for (formatter, nulls, is_text) in &columns {
                if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                    self.text.extend(self.null.as_bytes());
                } else {
                    value.clear();
                    formatter.value(row).write(&mut value)?;
                    self.value(&value, *is_text)?;
                }
                self.text.push(self.delimiter);
            }
            if self.text.len() - start == columns.len() {
                self.text.splice(start + spelt.0..start + spelt.0, spelt.1);
            }
            self.end_row();
        }
        self.out.write_all(&self.text)?;
        self.text.clear();
        Ok(())
    }

    fn close(mut self) -> Result<(), ArrowError> {
        Ok(self.out.write_all(&self.text)?)
    }
}
