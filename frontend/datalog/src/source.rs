//! The text of a program and of all that it includes, end to end, so that a span is one range of bytes.

use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use tenrel_files::{file_error, open_text};
use tenrel_plan::{Error, ErrorKind, Result};

const MAX_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn to(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end) }
    }

    pub fn syntax(self, message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Syntax, message).at(self.range())
    }

    pub fn invalid(self, message: impl Into<String>) -> Error {
        Error::invalid(message).at(self.range())
    }

    pub fn unsupported(self, message: impl Into<String>) -> Error {
        Error::unsupported(message).at(self.range())
    }

    pub fn limit(self, message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Limit, message).at(self.range())
    }
}

/// The program's own text comes first, so a span in it is also a range of that text.
#[derive(Debug, Default)]
pub struct Sources {
    text: String,
    files: Vec<File>,
}

#[derive(Debug)]
struct File {
    path: Option<PathBuf>,
    extent: Span,
    line_starts: Vec<u32>,
    /// Some bytes were not UTF-8, and have been replaced.
    is_damaged: bool,
}

/// Where a span is.
#[derive(Debug)]
pub struct Place<'a> {
    pub path: Option<&'a Path>,
    /// From 1.
    pub line: usize,
    /// All of the file.
    pub text: &'a str,
    /// In `text`.
    pub span: Range<usize>,
}

impl Sources {
    pub fn from_text(text: &str) -> Result<Self> {
        let mut sources = Self::default();
        sources.add(None, text, false)?;
        Ok(sources)
    }

    pub fn from_file(path: &Path) -> Result<Self> {
        let mut sources = Self::default();
        sources.read(path)?;
        Ok(sources)
    }

    pub fn locate(&self, span: Range<usize>) -> Option<Place<'_>> {
        let file = self.file_at(span.start)?;
        let Range { start, end } = file.extent.range();
        let line = file.line_starts.partition_point(|&line_start| line_start as usize <= span.start);
        let span = span.start - start..span.end.clamp(span.start, end) - start;
        Some(Place { path: file.path.as_deref(), line, text: &self.text[start..end], span })
    }

    fn file_at(&self, at: usize) -> Option<&File> {
        let after = self.files.partition_point(|file| file.extent.start as usize <= at);
        self.files[..after].last().filter(|file| at <= file.extent.end as usize)
    }

    pub(crate) fn main(&self) -> Span {
        self.files.first().map_or_else(Span::default, |file| file.extent)
    }

    pub(crate) fn text(&self, span: Span) -> &str {
        &self.text[span.range()]
    }

    pub(crate) fn is_damaged(&self, span: Span) -> bool {
        self.file_at(span.start as usize).is_some_and(|file| file.is_damaged) && self.text(span).contains('\u{fffd}')
    }

    pub(crate) fn read(&mut self, path: &Path) -> Result<Span> {
        let file = std::fs::File::open(path).map_err(|error| file_error("read", path, error))?;
        let mut bytes = vec![];
        let read = open_text(file, path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes);
        read.map_err(|error| file_error("read", path, error))?;
        if !bytes.contains(&b'\n') {
            bytes.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        }
        let text = String::from_utf8_lossy(&bytes);
        self.add(Some(path.into()), &text, matches!(text, std::borrow::Cow::Owned(_)))
    }

    pub(crate) fn add(&mut self, path: Option<PathBuf>, text: &str, is_damaged: bool) -> Result<Span> {
        let extent = self.append(text)?;
        let breaks = memchr::memchr_iter(b'\n', text.as_bytes()).map(|at| extent.start + at as u32 + 1);
        let line_starts = [extent.start].into_iter().chain(breaks).collect();
        self.files.push(File { path, extent, line_starts, is_damaged });
        Ok(extent)
    }

    /// Adds text that is in no file, such as what a macro makes.
    pub(crate) fn append(&mut self, text: &str) -> Result<Span> {
        let (start, end) = (self.text.len(), self.text.len() + text.len());
        if end > MAX_BYTES {
            return Err(Error::new(
                ErrorKind::Limit,
                format!("the program passes the limit of {} MiB", MAX_BYTES >> 20),
            ));
        }
        // The end of a file must be a place of its own.
        self.text.extend([text, "\n"]);
        Ok(Span { start: start as u32, end: end as u32 })
    }

    /// A rule's place and the start of its text, on one line.
    pub(crate) fn describe(&self, span: Span) -> String {
        let Some(Place { path, line, text, span }) = self.locate(span.range()) else { return String::new() };
        let file = path.and_then(Path::file_name).map_or("line ".into(), |name| format!("{}:", name.display()));
        let text = &text[span];
        let shown = &text[..text.floor_char_boundary(240)];
        let words: Vec<_> = shown.split_whitespace().collect();
        format!("{file}{line} {}{}", words.join(" "), if shown.len() < text.len() { "..." } else { "" })
    }
}
