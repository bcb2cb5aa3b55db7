//! Reading facts, one to a line.

use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;
use std::path::Path;

use itertools::Itertools;
use tenrel_files::{file_error, open_text};
use tenrel_plan::{Error, ErrorKind, Result, plural};

use super::{Channel, json};
use crate::declare::{Field, Relation};
use crate::dialect::Kind;
use crate::values::{Rows, Style, Values, excerpt};

const BUFFER_BYTES: usize = 1 << 16;
const MAX_LINE_BYTES: usize = 1 << 28;

pub fn read(channel: &Channel, relation: &Relation, folder: &Path, values: &Values, rows: &mut Rows) -> Result<()> {
    channel.check_types(relation, values)?;
    let (text, path) = match channel.path(folder) {
        Some(path) => {
            let file = std::fs::File::open(&path).map_err(|error| {
                file_error("read", &path, error)
                    .at(channel.span.range())
                    .with_help("name the folder of the facts with -F")
            })?;
            (open_text(file, &path)?, path)
        }
        None => (open_text(io::stdin(), Path::new("<stdin>"))?, "<stdin>".into()),
    };
    let outcome = match channel.style.is_json() {
        true => json::read(text, relation, values, rows),
        false => Lines::new(text).and_then(|lines| Reader { channel, relation, values, path: &path, lines }.read(rows)),
    };
    outcome.map_err(|error| match values.control.check() {
        Err(stopped) => stopped,
        Ok(()) => Error { message: file_error("read", &path, &error).message, ..error },
    })
}

fn malformed(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Data, message)
}

pub fn unreadable(error: io::Error) -> Error {
    Error::new(ErrorKind::File, error.to_string())
}

struct Lines {
    text: BufReader<Box<dyn Read + Send>>,
    terminator: u8,
    /// With its terminator.
    line: Vec<u8>,
    number: usize,
}

impl Lines {
    fn new(text: Box<dyn Read + Send>) -> Result<Self> {
        let mut text = BufReader::with_capacity(BUFFER_BYTES, text);
        let start = text.fill_buf().map_err(unreadable)?;
        let has_only_returns = !start.contains(&b'\n') && start.iter().rev().skip(1).any(|&byte| byte == b'\r');
        Ok(Self { text, terminator: if has_only_returns { b'\r' } else { b'\n' }, line: vec![], number: 0 })
    }

    /// Adds the next line to the current one, unless the text has ended.
    fn extend(&mut self) -> Result<bool> {
        let room = (MAX_LINE_BYTES + 1 - self.line.len()) as u64;
        self.number += 1;
        let added = self.text.by_ref().take(room).read_until(self.terminator, &mut self.line).map_err(unreadable)?;
        if self.line.len() > MAX_LINE_BYTES {
            return Err(Error::new(ErrorKind::Limit, format!("it passes the limit of {} MiB", MAX_LINE_BYTES >> 20)));
        }
        Ok(added > 0)
    }

    fn content(&self) -> &[u8] {
        let line = self.line.strip_suffix(b"\n").unwrap_or(&self.line);
        line.strip_suffix(b"\r").unwrap_or(line)
    }
}

struct Reader<'a> {
    channel: &'a Channel,
    relation: &'a Relation,
    values: &'a Values,
    path: &'a Path,
    lines: Lines,
}

impl Reader<'_> {
    fn read(mut self, rows: &mut Rows) -> Result<()> {
        let Self { channel, relation, values, .. } = self;
        let sources = channel.fields.clone().unwrap_or_else(|| (0..relation.columns.len()).collect());
        let mut kinds = vec![Kind::Symbol; sources.iter().max().map_or(0, |last| last + 1)];
        sources
            .iter()
            .zip(&relation.columns)
            .for_each(|(&source, column)| kinds[source] = values.types[column.ty].kind);

        let (mut fields, mut row, mut tables) = (vec![], vec![0; sources.len()], values.write());
        let (mut is_header, mut warns) = (channel.has_header, channel.fields.is_none() && !kinds.is_empty());
        loop {
            self.lines.line.clear();
            let number = self.lines.number + 1;
            let placed = |error: Error| Error { message: format!("line {number}: {error}"), ..error };
            if !self.lines.extend().map_err(placed)? {
                return Ok(());
            }
            if std::mem::take(&mut is_header) {
                self.check_header();
                continue;
            }
            if self.is_blank(&kinds) {
                continue;
            }
            fields.clear();
            let end = match channel.style {
                Style::Rfc4180 => self.split_quoted(kinds.len(), &mut fields).map_err(placed)?,
                _ => self.split(&kinds, &mut fields),
            };
            let line = &self.lines.line;
            if fields.len() < kinds.len() {
                return Err(placed(self.too_few(kinds.len(), fields.len())));
            }
            if warns && end < self.lines.content().len() {
                warns = false;
                let (path, name) = (self.path.display(), &relation.name);
                values.warn(|| {
                    format!(
                        "line {number} of '{path}' has more fields than `{name}` has attributes; the rest are ignored"
                    )
                });
            }
            for ((word, &source), column) in row.iter_mut().zip(&sources).zip(&relation.columns) {
                let text = &line[fields[source].clone()];
                *word = values.parse(text, column.ty, &mut tables).map_err(|error| {
                    let help = match text {
                        _ if number == 1 && text.eq_ignore_ascii_case(column.name.as_bytes()) => {
                            Some("if this line is a header, add `headers=true` to the `.input`".into())
                        }
                        [b'"', .., b'"'] => Some("if fields are quoted, add `rfc4180=true` to the `.input`".into()),
                        _ => None,
                    };
                    Error { message: format!("line {number}, field {}: {error}", source + 1), help, ..error }
                })?;
            }
            rows.push(&row, &values.control)?;
        }
    }

    /// Whether the line has no values, and could not be a row of empty symbols.
    #[inline]
    fn is_blank(&self, kinds: &[Kind]) -> bool {
        let (line, delimiter) = (self.lines.content(), self.channel.delimiter.as_bytes());
        line.iter().all(|byte| byte.is_ascii_whitespace() || delimiter.contains(byte))
            && (kinds.iter().any(|&kind| kind != Kind::Symbol)
                || kinds.len() > 1 && self.find_delimiter(line, 0) == line.len())
    }

    /// Fields go by position, which is a surprise if the header has the attributes' names in another order.
    fn check_header(&self) {
        let header = String::from_utf8_lossy(self.lines.content());
        let names = header.split(&self.channel.delimiter).map(|name| name.trim().trim_matches('"')).collect_vec();
        let position = |column: &Field| names.iter().position(|name| name.eq_ignore_ascii_case(&column.name));
        let positions = self.relation.columns.iter().map(position).collect::<Option<Vec<_>>>();
        if let Some(positions) =
            positions.filter(|all| self.channel.fields.is_none() && !all.iter().copied().eq(0..all.len()))
        {
            let (path, list) = (self.path.display(), positions.iter().join(":"));
            self.values.warn(|| format!("'{path}' is read by position, but its header suggests `columns=\"{list}\"`"));
        }
    }

    fn too_few(&self, wanted: usize, found: usize) -> Error {
        let line = self.lines.content();
        let error = malformed(format!("expected {}, but {} has {found}", plural(wanted, "field"), excerpt(line)));
        let other = ["\t", ",", ";", "|", " "]
            .into_iter()
            .find(|other| line.split(|byte| other.as_bytes() == [*byte]).count() == wanted);
        match other.filter(|_| found == 1) {
            Some(other) => error
                .with_help(format!("if the fields are parted by {other:?}, add `delimiter={other:?}` to the `.input`")),
            None => error,
        }
    }

    #[inline]
    fn find_delimiter(&self, line: &[u8], start: usize) -> usize {
        let found = match self.channel.delimiter.as_bytes() {
            &[only] if line.len() - start < 32 => line[start..].iter().position(|&byte| byte == only),
            &[only] => memchr::memchr(only, &line[start..]),
            several => memchr::memmem::find(&line[start..], several),
        };
        found.map_or(line.len(), |length| start + length)
    }

    /// Finds a field for each of `kinds`, as far as the line goes. Gives the end of the last.
    fn split(&self, kinds: &[Kind], fields: &mut Vec<Range<usize>>) -> usize {
        let (line, delimiter) = (self.lines.content(), &self.channel.delimiter);
        let (mut start, mut end) = (0, 0);
        for &kind in kinds {
            end = self.find_delimiter(line, start);
            if !kind.is_numeric() && delimiter != "\t" && (kind != Kind::Symbol || delimiter.contains(',')) {
                end = self.find_delimiter(line, end.max(brackets_end(line, start..end, kind)));
            }
            fields.push(start..end);
            if end == line.len() {
                break;
            }
            start = end + delimiter.len();
        }
        end
    }

    /// As [`Self::split`]. Removes the quotes in place, and takes in more lines while a field is open.
    fn split_quoted(&mut self, wanted: usize, fields: &mut Vec<Range<usize>>) -> Result<usize> {
        let (delimiter, mut start, mut end) = (self.channel.delimiter.as_bytes(), 0, 0);
        while fields.len() < wanted && start <= self.lines.content().len() {
            if self.lines.line.get(start) != Some(&b'"') {
                end = self.find_delimiter(self.lines.content(), start);
                fields.push(start..end);
            } else {
                let (mut kept, mut at) = (start, start + 1);
                end = loop {
                    if at == self.lines.line.len() && !self.lines.extend()? {
                        return Err(malformed("a quote is never closed"));
                    }
                    match self.lines.line[at..] {
                        [b'"', b'"', ..] => at += 1,
                        [b'"', ..] => break at + 1,
                        _ => {}
                    }
                    self.lines.line[kept] = self.lines.line[at];
                    (kept, at) = (kept + 1, at + 1);
                };
                fields.push(start..kept);
                if self.find_delimiter(self.lines.content(), end) != end {
                    return Err(malformed("a closing quote must end its field"));
                }
            }
            start = end + delimiter.len();
        }
        Ok(end)
    }
}

/// Where the brackets that open in `field` are all closed, since a record may hold the delimiter.
fn brackets_end(line: &[u8], field: Range<usize>, kind: Kind) -> usize {
    let (mut depth, mut is_quoted, mut bytes) = (0, false, line.iter().enumerate().skip(field.start));
    while let Some((at, byte)) = bytes.next() {
        match byte {
            _ if at >= field.end && depth <= 0 => return at,
            b'\\' if is_quoted => _ = bytes.next(),
            b'"' if kind != Kind::Symbol => is_quoted ^= true,
            _ if is_quoted => {}
            b'[' => depth += 1,
            b']' => depth -= 1,
            b'(' if kind == Kind::Branch => depth += 1,
            b')' if kind == Kind::Branch => depth -= 1,
            _ => {}
        }
    }
    if depth == 0 { line.len() } else { field.end }
}
