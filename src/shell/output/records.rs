//! The formats that stream: each batch is written as it arrives, and never part of a row.

use crate::Rows;
use arrow::array::{Array, RecordBatch};

use super::values::{self, Writer};
use super::{Output, printable_lines};
use crate::shell::runner::Stop;

/// RFC 4180 with a header. As in PostgreSQL, NULL is an empty field and the empty string is `""`.
pub fn csv(rows: Rows, output: &mut Output) -> Result<(), Stop> {
    let mut header = String::new();
    for (index, field) in rows.schema().fields().iter().enumerate() {
        header.push_str(if index > 0 { "," } else { "" });
        let start = header.len();
        header.push_str(field.name());
        quote_field(&mut header, start);
    }
    header.push('\n');
    // The header stays pending, so a query that fails at once writes nothing.
    output.data(&header)?;
    stream(rows, output, ["", "", "\n"], csv_record).map(drop)
}

/// One array of objects. It stays open if the query fails, so that a part is not taken for the whole.
pub fn json(rows: Rows, output: &mut Output) -> Result<(), Stop> {
    let is_empty = stream(rows, output, ["[\n", ",\n", ""], json_record)? == 0;
    output.text(if is_empty { "[]\n" } else { "\n]\n" })
}

pub fn json_lines(rows: Rows, output: &mut Output) -> Result<(), Stop> {
    stream(rows, output, ["", "", "\n"], json_record).map(drop)
}

/// The last column alone, which is where EXPLAIN has its text.
pub fn text_lines(rows: Rows, output: &mut Output) -> Result<(), Stop> {
    stream(rows, output, ["", "", "\n"], |batch| {
        let text = batch.columns().last().map(|column| values::text(column, "")).transpose()?;
        Ok(Box::new(move |row, out| {
            let mut line = String::new();
            text.iter().try_for_each(|text| text(row, &mut line))?;
            out.push_str(&printable_lines(&line));
            Ok(())
        }))
    })
    .map(drop)
}

/// Returns the number of rows.
fn stream(
    rows: Rows,
    output: &mut Output,
    [before_first, before_others, after]: [&str; 3],
    record: fn(&RecordBatch) -> Result<Writer<'_>, Stop>,
) -> Result<usize, Stop> {
    let (mut line, mut count) = (String::new(), 0);
    for batch in rows {
        let batch = batch?;
        let record = record(&batch)?;
        for row in 0..batch.num_rows() {
            line.clear();
            line.push_str(if count == 0 { before_first } else { before_others });
            record(row, &mut line)?;
            line.push_str(after);
            output.data(&line)?;
            count += 1;
        }
        output.flush()?;
    }
    Ok(count)
}

fn json_record(batch: &RecordBatch) -> Result<Writer<'_>, Stop> {
    Ok(values::json_object(batch.schema_ref().fields(), batch.columns())?)
}

fn csv_record(batch: &RecordBatch) -> Result<Writer<'_>, Stop> {
    let mut fields = Vec::new();
    for column in batch.columns() {
        let writer = if column.data_type().is_nested() { values::json(column)? } else { values::text(column, "")? };
        fields.push((writer, column.logical_nulls()));
    }
    Ok(Box::new(move |row, out| {
        for (index, (writer, nulls)) in fields.iter().enumerate() {
            out.push_str(if index > 0 { "," } else { "" });
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                let start = out.len();
                writer(row, out)?;
                quote_field(out, start);
            }
        }
        Ok(())
    }))
}

/// Quotes the field that `line` has from `start` on, if it needs that.
fn quote_field(line: &mut String, start: usize) {
    let field = &line[start..];
    if field.is_empty() || field.bytes().any(|byte| matches!(byte, b',' | b'"' | b'\n' | b'\r')) {
        let quoted = format!("\"{}\"", field.replace('"', "\"\""));
        line.replace_range(start.., &quoted);
    }
}
