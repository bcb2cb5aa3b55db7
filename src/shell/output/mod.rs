//! The rows of queries, on standard output.

mod layout;
mod records;
mod table;
mod values;

use std::borrow::Cow;
use std::env;
use std::fmt::Write as _;
use std::io::{self, IsTerminal, Write};

use crate::Rows;
use arrow::error::ArrowError;

use crate::shell::interrupt;
use crate::shell::progress::Progress;
use crate::shell::report::Report;
use crate::shell::runner::Stop;

const FLUSH_BYTES: usize = 1 << 16;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
    Jsonl,
}

/// Collects whole lines, and writes them in large pieces.
pub struct Output<'a> {
    progress: &'a Progress,
    is_terminal: bool,
    pending: String,
}

impl<'a> Output<'a> {
    pub fn new(progress: &'a Progress) -> Self {
        Self { progress, is_terminal: io::stdout().is_terminal(), pending: String::new() }
    }

    pub fn write_rows(mut self, rows: Rows, format: Format, is_explain: bool) -> Result<(), Stop> {
        match format {
            Format::Table if is_explain => records::text_lines(rows, &mut self)?,
            Format::Table => table::write(rows, &mut self)?,
            Format::Csv => records::csv(rows, &mut self)?,
            Format::Json => records::json(rows, &mut self)?,
            Format::Jsonl => records::json_lines(rows, &mut self)?,
        }
        self.flush()
    }

    /// Adds text that may hold data as it is. Only a terminal is shielded from it.
    fn data(&mut self, text: &str) -> Result<(), Stop> {
        if self.is_terminal { self.text(&printable_lines(text)) } else { self.text(text) }
    }

    fn text(&mut self, text: &str) -> Result<(), Stop> {
        self.pending.push_str(text);
        if self.pending.len() >= FLUSH_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<(), Stop> {
        stop_if_interrupted()?;
        if self.pending.is_empty() {
            return Ok(());
        }
        if self.is_terminal {
            self.progress.stop();
        }
        let mut stdout = io::stdout().lock();
        let written = stdout.write_all(self.pending.as_bytes()).and_then(|()| stdout.flush());
        self.pending.clear();
        written.map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => Stop::OutputClosed,
            _ => Report::new(format!("cannot write the rows: {error}")).into(),
        })
    }
}

impl From<ArrowError> for Stop {
    fn from(error: ArrowError) -> Self {
        let cause = if let ArrowError::CastError(cause) = error { cause } else { error.to_string() };
        Report::new(format!("a value cannot be written as text: {cause}")).into()
    }
}

fn stop_if_interrupted() -> Result<(), Stop> {
    if interrupt::is_requested() { Err(Stop::Interrupted) } else { Ok(()) }
}

pub fn colour_is_wanted() -> bool {
    env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// `text` on one line, with an escape for each character that would drive a terminal or reorder the line.
fn printable(text: &str) -> Cow<'_, str> {
    escaping(text, is_unprintable)
}

/// As [`printable`], but keeps line breaks and tabs.
pub fn printable_lines(text: &str) -> Cow<'_, str> {
    escaping(text, |character| is_unprintable(character) && !matches!(character, '\n' | '\t'))
}

fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The escapes are JSON's, so that JSON stays valid.
fn escaping(text: &str, needs_escape: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&needs_escape) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for character in text.chars() {
        match character {
            _ if !needs_escape(character) => escaped.push(character),
            '\n' | '\r' | '\t' | '"' | '\\' => escaped.extend(character.escape_default()),
            _ => _ = write!(escaped, "\\u{:04x}", u32::from(character)),
        }
    }
    escaped.into()
}
