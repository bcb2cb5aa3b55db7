//! Aligned tables. A terminal gets what fits, and is told what is missing; anything else gets every value in full.

use std::collections::VecDeque;
use std::iter::repeat_n;

use crate::Rows;
use arrow::array::{Array, RecordBatch};
use arrow::datatypes::Schema;
use indicatif::HumanCount;
use unicode_width::UnicodeWidthStr;

use super::layout::{self, Column, ELLIPSIS};
use super::{Output, colour_is_wanted, printable, stop_if_interrupted, values};
use crate::shell::runner::Stop;

/// Of a result with more rows than this, a terminal shows only both ends.
const MAX_TERMINAL_ROWS: usize = 1000;
const ROWS_AT_EACH_END: usize = 20;
const DEFAULT_SCREEN_WIDTH: usize = 80;
const NULL: &str = "NULL";

pub fn write(rows: Rows, output: &mut Output) -> Result<(), Stop> {
    let schema = rows.schema();
    let kept = Kept::gather(rows, if output.is_terminal { MAX_TERMINAL_ROWS } else { usize::MAX })?;
    let measured = measure(&schema, &kept)?;
    let columns = if output.is_terminal {
        layout::fit(&measured, terminal_size::terminal_size().map_or(DEFAULT_SCREEN_WIDTH, |(width, _)| width.0.into()))
    } else {
        measured.clone()
    };
    let grid = Grid { columns, dims_nulls: output.is_terminal && colour_is_wanted() };

    output.text(&grid.rule(["┌", "┬", "┐"]))?;
    output.text(&grid.line(|index| Ok(Some(schema.field(index).name().clone())))?)?;
    output.text(&grid.rule(["├", "┼", "┤"]))?;
    kept.head.iter().try_for_each(|batch| grid.write_batch(batch, output))?;
    if !kept.tail.is_empty() {
        output.text(&grid.line(|_| Ok(Some("⋮".into())))?)?;
        kept.tail.iter().try_for_each(|batch| grid.write_batch(batch, output))?;
    }
    output.text(&grid.rule(["└", "┴", "┘"]))?;
    if output.is_terminal {
        output.text(&footer(&kept, &measured, &grid.columns))?;
    }
    Ok(())
}

/// The rows to show: all in `head`, or else the two ends of the result.
struct Kept {
    head: Vec<RecordBatch>,
    tail: VecDeque<RecordBatch>,
    total_rows: usize,
}

impl Kept {
    fn gather(rows: Rows, max_rows: usize) -> Result<Self, Stop> {
        let mut kept = Self { head: Vec::new(), tail: VecDeque::new(), total_rows: 0 };
        let mut tail_rows = 0;
        for batch in rows {
            stop_if_interrupted()?;
            let batch = batch?;
            if kept.total_rows <= max_rows {
                kept.head.push(batch.clone());
            }
            kept.total_rows += batch.num_rows();
            tail_rows += batch.num_rows();
            kept.tail.push_back(batch);
            while let Some(oldest) = kept.tail.pop_front_if(|_| tail_rows > ROWS_AT_EACH_END) {
                let dropped = oldest.num_rows().min(tail_rows - ROWS_AT_EACH_END);
                tail_rows -= dropped;
                if dropped < oldest.num_rows() {
                    kept.tail.push_front(oldest.slice(dropped, oldest.num_rows() - dropped));
                }
            }
        }
        if kept.total_rows <= max_rows {
            kept.tail.clear();
        } else {
            let mut wanted = ROWS_AT_EACH_END;
            for batch in &mut kept.head {
                *batch = batch.slice(0, wanted.min(batch.num_rows()));
                wanted -= batch.num_rows();
            }
        }
        Ok(kept)
    }
}

fn measure(schema: &Schema, kept: &Kept) -> Result<Vec<Column>, Stop> {
    let mut columns = Vec::new();
    let mut value = String::new();
    for (index, field) in schema.fields().iter().enumerate() {
        let mut value_width = 1;
        for batch in kept.head.iter().chain(&kept.tail) {
            stop_if_interrupted()?;
            let text = values::text(batch.column(index), NULL)?;
            for row in 0..batch.num_rows() {
                value.clear();
                text(row, &mut value)?;
                value_width = value_width.max(printable(&value).width());
            }
        }
        let name_width = printable(field.name()).width();
        columns.push(Column {
            source: Some(index),
            name_width,
            value_width,
            is_number: field.data_type().is_numeric(),
        });
    }
    Ok(columns)
}

struct Grid {
    columns: Vec<Column>,
    /// Tells NULL from the string 'NULL'.
    dims_nulls: bool,
}

impl Grid {
    fn rule(&self, [left, between, right]: [&str; 3]) -> String {
        let dashes: Vec<_> = self.columns.iter().map(|column| "─".repeat(column.width() + 2)).collect();
        format!("{left}{}{right}\n", dashes.join(between))
    }

    fn write_batch(&self, batch: &RecordBatch, output: &mut Output) -> Result<(), Stop> {
        let texts = batch.columns().iter().map(|column| values::text(column, NULL)).collect::<Result<Vec<_>, _>>()?;
        let nulls: Vec<_> = batch.columns().iter().map(Array::logical_nulls).collect();
        (0..batch.num_rows()).try_for_each(|row| {
            output.text(&self.line(|index| {
                let mut value = String::new();
                texts[index](row, &mut value)?;
                Ok(nulls[index].as_ref().is_none_or(|nulls| nulls.is_valid(row)).then_some(value))
            })?)
        })
    }

    /// `cell` gives the text of a column of the result, or `None` for NULL.
    fn line(&self, cell: impl Fn(usize) -> Result<Option<String>, Stop>) -> Result<String, Stop> {
        let mut line = String::from("│");
        for column in &self.columns {
            let value = column.source.map_or_else(|| Ok(Some(ELLIPSIS.into())), &cell)?;
            let mut text = printable(value.as_deref().unwrap_or(NULL));
            if text.width() > column.width() {
                text = layout::cut(&text, column.width()).into();
            }
            let padding = column.width().saturating_sub(text.width());
            let (before, after) = if column.is_number { (padding, 0) } else { (0, padding) };
            let (dim, normal) = if value.is_none() && self.dims_nulls { ("\x1b[2m", "\x1b[0m") } else { ("", "") };
            line.extend(repeat_n(' ', before + 1));
            line.extend([dim, &text, normal]);
            line.extend(repeat_n(' ', after + 1));
            line.push('│');
        }
        Ok(line + "\n")
    }
}

fn footer(kept: &Kept, measured: &[Column], shown: &[Column]) -> String {
    let mut footer =
        format!("{} row{}", HumanCount(kept.total_rows as u64), if kept.total_rows == 1 { "" } else { "s" });
    let complete = footer.len();
    if !kept.tail.is_empty() {
        footer += &format!(" ({} shown)", 2 * ROWS_AT_EACH_END);
    }
    let shown: Vec<_> = shown.iter().filter_map(|column| Some((column, &measured[column.source?]))).collect();
    if shown.len() < measured.len() {
        footer += &format!(", {} columns ({} shown)", measured.len(), shown.len());
    }
    if shown.iter().any(|(shown, measured)| shown.width() < measured.width()) {
        footer += ", long text cut";
    }
    if footer.len() > complete {
        footer += ". SET format = 'csv' shows all.";
    }
    footer + "\n"
}
