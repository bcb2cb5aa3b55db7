//! What is wrong with a file, at a byte of its text. Lines are counted only once there is something to report.

use std::io;
use std::path::Path;

use tenrel_plan::{Error, ErrorKind};

pub(crate) type Outcome<T> = Result<T, Box<Fault>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The bytes are not text in the encoding that was assumed.
    Encoding,
    /// The text ends inside a record.
    Ended,
    Limit,
    Cancelled,
    Other,
}

#[derive(Debug)]
pub(crate) struct Fault {
    pub cause: Cause,
    pub at: Option<usize>,
    pub message: String,
    pub help: Option<String>,
}

impl Fault {
    #[cold]
    pub fn at(at: usize, message: impl Into<String>) -> Box<Self> {
        Box::new(Self { cause: Cause::Other, at: Some(at), message: message.into(), help: None })
    }

    pub fn of_file(message: impl Into<String>) -> Box<Self> {
        Box::new(Self { cause: Cause::Other, at: None, message: message.into(), help: None })
    }

    pub fn because(mut self: Box<Self>, cause: Cause) -> Box<Self> {
        self.cause = cause;
        self
    }

    pub fn help(mut self: Box<Self>, help: impl Into<String>) -> Box<Self> {
        self.help = Some(help.into());
        self
    }

    /// From a place in a chunk to a place in the file.
    pub fn after(mut self: Box<Self>, start: usize) -> Box<Self> {
        self.at = self.at.map(|at| start + at);
        self
    }
}

impl From<io::Error> for Box<Fault> {
    fn from(error: io::Error) -> Self {
        Fault::of_file(error.to_string())
    }
}

/// The error "cannot `doing` 'path': `cause`".
pub fn file_error(doing: &str, path: &Path, cause: impl ToString) -> Error {
    let mut cause = cause.to_string();
    if let Some(code) = cause.find(" (os error") {
        cause.truncate(code);
        cause.make_ascii_lowercase();
    }
    Error::new(ErrorKind::File, format!("cannot {doing} '{}': {cause}", path.display()))
}

/// A value from a file, short and harmless enough to stand in a message.
pub(crate) fn excerpt(text: &str) -> String {
    const MOST: usize = 40;
    let shown: String = text.chars().take(MOST).map(|c| if c.is_control() { ' ' } else { c }).collect();
    format!("'{shown}{}'", if text.chars().nth(MOST).is_some() { "…" } else { "" })
}
