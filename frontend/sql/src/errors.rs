//! DataFusion's errors in our kinds and words, and ours carried through DataFusion.

use std::error::Error as StdError;
use std::fmt;

use arrow::error::ArrowError;
use datafusion::common::{Column, DataFusionError, SchemaError};
use tenrel_plan::{Error, ErrorKind};

use crate::types::respell_types;

pub(crate) fn raise(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// The misuse of a function or an operator, found where its place in the text is no longer known.
#[derive(Debug)]
pub(crate) struct Misuse {
    pub callee: String,
    pub arguments: usize,
    pub error: Error,
}

impl Misuse {
    pub(crate) fn raise(callee: &str, arguments: usize, error: Error) -> DataFusionError {
        DataFusionError::External(Box::new(Self { callee: callee.into(), arguments, error }))
    }
}

impl fmt::Display for Misuse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl StdError for Misuse {}

/// `error` and what caused it, outermost first.
pub(crate) fn causes(error: &DataFusionError) -> impl Iterator<Item = &(dyn StdError + 'static)> {
    std::iter::successors(Some(error as &dyn StdError), |&error| error.source())
}

/// One line that starts in lower case, with SQL's names for types and none of DataFusion's prefixes or advice.
pub(crate) fn tidy(message: &str) -> String {
    const PREFIXES: [&str; 7] = [
        "Error during planning: ",
        "Execution error: ",
        "Internal error: ",
        "Arrow error: ",
        "External error: ",
        "Parquet error: ",
        "Parser error: ",
    ];
    let line = match (message.lines().next().unwrap_or_default(), message.lines().skip(1).last()) {
        (first, Some(cause)) if first.ends_with(':') => &format!("{first} {}", cause.trim_start_matches("error: ")),
        (first, _) => first,
    };
    let line = line.split(" You might need to add").next().unwrap_or(line);
    let line = PREFIXES.iter().fold(line.to_string(), |line, prefix| line.replace(prefix, ""));
    let mut line = line.trim().trim_end_matches('.').to_string();
    if line.get(1..2).is_some_and(|second| second == second.to_lowercase()) {
        line[..1].make_ascii_lowercase();
    }
    line
}

/// An error in planning or in running a query. It has no span yet.
pub fn translate(error: &DataFusionError) -> Error {
    let ours = |cause: &(dyn StdError + 'static)| match cause.downcast_ref::<Misuse>() {
        Some(misuse) => Some(misuse.error.clone()),
        None => cause.downcast_ref::<Error>().cloned(),
    };
    if let Some(error) = causes(error).find_map(ours) {
        return error;
    }
    use DataFusionError::*;
    match error.find_root() {
        ArrowError(error, _) => translate_arrow(error),
        ParquetError(error) => Error::new(ErrorKind::File, tidy(&error.to_string())),
        ObjectStore(error) => Error::new(ErrorKind::File, tidy(&error.to_string())),
        IoError(error) => Error::new(ErrorKind::File, tidy(&error.to_string())),
        SQL(error, _) => {
            Error::new(ErrorKind::Syntax, tidy(error.to_string().trim_start_matches("sql parser error: ")))
        }
        NotImplemented(message) => translate_unsupported(message),
        Plan(message) | Configuration(message) => translate_plan(message),
        SchemaError(error, _) => translate_schema(error),
        Execution(message) => translate_execution(message),
        ResourcesExhausted(message) => out_of_memory(message),
        External(error) => translate_execution(&error.to_string()),
        Internal(message) => Error::internal(tidy(message)),
        other => Error::internal(tidy(&other.to_string())),
    }
}

fn out_of_memory(message: &str) -> Error {
    let operators = [("Join", "a join"), ("Sort", "a sort"), ("TopK", "a sort"), ("Aggregate", "an aggregate")];
    let what = operators.iter().find(|(name, _)| message.contains(name)).map_or("the query", |(_, what)| what);
    Error::new(ErrorKind::Limit, format!("{what} needs more than the memory limit")).with_help("raise memory_limit")
}

fn translate_arrow(error: &ArrowError) -> Error {
    match error {
        ArrowError::DivideByZero => division_by_zero(),
        ArrowError::ArithmeticOverflow(message) => overflow(message),
        ArrowError::ParseError(message) if message.starts_with("Error while parsing value") => {
            Error::new(ErrorKind::File, tidy(&respell_types(message.split(" Row data:").next().unwrap_or(message))))
        }
        ArrowError::CastError(message) if message.starts_with("Can't cast value") => overflow(message),
        ArrowError::CastError(message)
        | ArrowError::ParseError(message)
        | ArrowError::ComputeError(message)
        | ArrowError::InvalidArgumentError(message) => translate_execution(message),
        ArrowError::NotYetImplemented(message) => translate_unsupported(message),
        ArrowError::OffsetOverflowError(_) => Error::new(ErrorKind::Limit, "a batch passes the limit of 2^31 elements"),
        ArrowError::CsvError(message)
        | ArrowError::JsonError(message)
        | ArrowError::IpcError(message)
        | ArrowError::ParquetError(message)
        | ArrowError::IoError(message, _) => Error::new(ErrorKind::File, tidy(message)),
        other => Error::new(ErrorKind::Data, tidy(&other.to_string())),
    }
}

pub(crate) fn division_by_zero() -> Error {
    Error::new(ErrorKind::DivisionByZero, "division by zero")
}

fn overflow(message: &str) -> Error {
    let detail = tidy(&respell_types(message.trim_start_matches("Overflow happened on: ")));
    Error::new(ErrorKind::Overflow, if detail.starts_with("overflow") { detail } else { format!("overflow: {detail}") })
}

fn translate_execution(message: &str) -> Error {
    // What follows a quote is the user's own text.
    let words = message.split(['\'', '"']).next().unwrap_or(message).to_lowercase();
    if words.contains("overflow") || words.contains("too large to store") {
        overflow(message)
    } else {
        Error::new(ErrorKind::Data, tidy(message))
    }
}

fn translate_unsupported(message: &str) -> Error {
    if message.starts_with("Physical plan does not support logical expression") {
        return Error::unsupported("a subquery or an aggregate is not supported in this position");
    }
    // Some of these go on to print a whole syntax tree.
    let message = tidy(message.split(['{', '(']).next().filter(|_| message.contains('{')).unwrap_or(message));
    let says_so = message.contains("support") || message.contains("implemented");
    Error::unsupported(if says_so { message } else { format!("not supported: {message}") })
}

fn translate_plan(message: &str) -> Error {
    let between = |start: &str, end: &str| Some(message.split_once(start)?.1.split_once(end)?.0);
    if let Some(call) = between("No function matches the given name and argument types '", "'. ") {
        let (name, types) = call.split_once('(').unwrap_or((call, ")"));
        return Error::invalid(format!("function `{name}` does not take ({}", respell_types(types)));
    }
    if let Some(column) = between("column \"", "\" must appear in the GROUP BY") {
        return Error::invalid(format!("column `{column}` must be in GROUP BY or inside an aggregate function"));
    }
    if let Some((_, operation)) = message.split_once("argument type for comparison operation ") {
        return Error::invalid(format!("cannot compare {}", respell_types(operation)));
    }
    Error::invalid(tidy(&respell_types(message)))
}

fn translate_schema(error: &SchemaError) -> Error {
    match error {
        SchemaError::AmbiguousReference { field } => Error::invalid(format!("column `{}` is ambiguous", field.name))
            .with_help("put the name of its table before it"),
        SchemaError::DuplicateQualifiedField { qualifier, .. } => {
            Error::invalid(format!("table `{qualifier}` is named twice")).with_help("give one of them an alias")
        }
        SchemaError::DuplicateUnqualifiedField { name } => Error::invalid(format!("column `{name}` is named twice")),
        SchemaError::FieldNotFound { field, valid_fields } => unknown_column(field, valid_fields),
    }
}

fn unknown_column(column: &Column, known: &[Column]) -> Error {
    if let Some(table) = &column.relation
        && known.iter().all(|known| known.relation.as_ref() != Some(table))
    {
        let tables = known.iter().filter_map(|known| Some(known.relation.as_ref()?.table()));
        return Error::invalid(format!("no table `{table}` is in FROM")).suggesting(table.table(), tables);
    }
    let in_table = known.iter().filter(|known| column.relation.is_none() || known.relation == column.relation);
    Error::invalid(format!("unknown column `{}`", column.flat_name()))
        .suggesting(&column.name, in_table.map(|known| known.name.as_str()))
}
