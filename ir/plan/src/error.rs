//! The one error type that every stage of the compiler reports.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow::error::ArrowError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The cause of an error. Every engine reports the same kind for the same mistake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The text does not parse.
    Syntax,
    /// A name is unknown or taken, or types, shapes or the number of arguments do not fit.
    Invalid,
    /// The request makes sense, but is not implemented.
    Unsupported,
    /// A number does not fit its type, in arithmetic or in a cast between numbers.
    Overflow,
    DivisionByZero,
    /// A value is unusable: text that does not convert, a list of the wrong length, an index out of range.
    Data,
    /// A file is missing, unreadable or damaged.
    File,
    /// A stated limit of size or nesting is passed.
    Limit,
    Cancelled,
    /// A transaction is not open, has failed, or conflicts with another; or another process has the database.
    Transaction,
    /// A function of the user's program has failed.
    Function,
    /// A fault of Tenrel itself.
    Internal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    /// The bytes of the user's text that are at fault.
    pub span: Option<Range<usize>>,
    /// What to try instead.
    pub help: Option<String>,
    pub cause: Option<Cause>,
    pub breaks_constraint: bool,
}

/// The error of a function of the user's program.
#[derive(Clone, Debug)]
pub struct Cause(pub Arc<Box<dyn std::error::Error + Send + Sync>>);

impl PartialEq for Cause {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Cause {}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), span: None, help: None, cause: None, breaks_constraint: false }
    }

    /// A change would repeat a key, or put NULL where that is not allowed.
    pub fn constraint(message: impl Into<String>) -> Self {
        Self { breaks_constraint: true, ..Self::new(ErrorKind::Data, message) }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unsupported, message)
    }

    pub fn internal(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Internal, format!("internal error: {message}"))
    }

    /// Places the error, unless a narrower place is already known.
    pub fn at(mut self, span: Range<usize>) -> Self {
        self.span.get_or_insert(span);
        self
    }

    pub fn with_help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    /// Suggests the candidate that `name` is most likely a misspelling of, if there is one.
    pub fn suggesting<'a>(self, name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Self {
        match closest(name, candidates) {
            Some(near) => self.with_help(format!("did you mean `{near}`?")),
            None => self,
        }
    }
}

/// `1 row`, or `3 rows`.
pub fn plural(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The candidate within a few edits of `name`, ignoring case.
pub fn closest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    let allowed = name.chars().count().div_ceil(3);
    let distances = candidates.into_iter().map(|c| (strsim::osa_distance(&name, &c.to_lowercase()), c));
    distances.filter(|&(distance, _)| distance <= allowed).min().map(|(_, candidate)| candidate)
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::DivideByZero => Self::new(ErrorKind::DivisionByZero, "division by zero"),
            ArrowError::ArithmeticOverflow(detail) => Self::new(ErrorKind::Overflow, format!("overflow: {detail}")),
            ArrowError::CastError(detail) | ArrowError::ParseError(detail) => Self::new(ErrorKind::Data, detail),
            ArrowError::OffsetOverflowError(_) => Self::new(ErrorKind::Limit, error.to_string()),
            other => Self::internal(other),
        }
    }
}
