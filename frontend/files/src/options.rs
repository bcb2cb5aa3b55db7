//! The options that override what is detected, under the names that DuckDB gives them.

use arrow::datatypes::{DataType, TimeUnit};
use chrono::format::{Item, StrftimeItems};
use encoding_rs::Encoding;
use tenrel_plan::{Error, Result};

use crate::values::{Mark, Spelling};
use crate::{Compression, encoding};

/// The value of an option, as it was typed.
#[derive(Clone, Debug)]
pub enum Setting {
    One(String),
    List(Vec<String>),
    Pairs(Vec<(String, String)>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Options {
    pub compression: Option<Compression>,
    pub delimiter: Option<u8>,
    pub union_by_name: Option<bool>,
    pub hive_partitioning: Option<bool>,
    pub(crate) encoding: Option<&'static Encoding>,
    /// `Some(None)` if no character quotes.
    pub(crate) quote: Option<Option<u8>>,
    pub(crate) escape: Option<Option<u8>>,
    pub(crate) header: Option<bool>,
    pub(crate) skip: Option<usize>,
    pub(crate) skip_after_header: Option<usize>,
    pub(crate) skip_footer: Option<usize>,
    pub(crate) null_padding: bool,
    pub(crate) all_varchar: bool,
    pub(crate) spelling: Spelling,
    pub(crate) names: Vec<String>,
    pub(crate) types: Vec<(String, DataType)>,
}

impl Options {
    pub const NAMES: [&str; 23] = [
        "all_varchar",
        "columns",
        "compression",
        "dateformat",
        "decimal_separator",
        "delim",
        "encoding",
        "escape",
        "format",
        "header",
        "hive_partitioning",
        "names",
        "null_padding",
        "nullstr",
        "quote",
        "sample_size",
        "skip",
        "skip_after_header",
        "skip_footer",
        "thousands",
        "timestampformat",
        "types",
        "union_by_name",
    ];

    /// The name among [`Self::NAMES`] for which `name` stands.
    pub fn canonical(name: &str) -> Result<&'static str> {
        let lower = name.to_ascii_lowercase();
        let usual = match lower.trim_start_matches("format.") {
            "delimiter" | "sep" => "delim",
            "has_header" => "header",
            "null" => "nullstr",
            "dtypes" | "column_types" => "types",
            "column_names" => "names",
            "date_format" => "dateformat",
            "timestamp_format" => "timestampformat",
            other => other,
        };
        let known = Self::NAMES.into_iter().find(|&known| known == usual);
        known.ok_or_else(|| Error::invalid(format!("unknown option `{name}`")).suggesting(name, Self::NAMES))
    }

    pub fn set(&mut self, name: &str, value: &Setting) -> Result<()> {
        match (Self::canonical(name)?, value) {
            ("nullstr", Setting::List(texts)) => self.spelling.nulls = Some(texts.clone()),
            ("names", Setting::List(names)) => self.names = names.clone(),
            (name @ ("types" | "columns"), Setting::Pairs(columns)) => {
                for (column, type_name) in columns {
                    self.types.push((column.clone(), type_named(type_name)?));
                    self.names.extend((name == "columns").then(|| column.clone()));
                }
            }
            ("names", _) => return Err(Error::invalid("option `names` is written as ['a', 'b']")),
            ("types" | "columns", _) => {
                return Err(Error::invalid(format!("option `{name}` is written as {{'a': 'BIGINT', 'b': 'DATE'}}")));
            }
            (name, Setting::One(value)) => self.set_one(name, value)?,
            _ => return Err(Error::invalid(format!("option `{name}` takes one value"))),
        }
        Ok(())
    }

    fn set_one(&mut self, name: &str, value: &str) -> Result<()> {
        let word = value.to_ascii_lowercase();
        let wrong = |expected: &str| Error::invalid(format!("option `{name}` must be {expected}, not '{value}'"));
        let character = || match value.as_bytes() {
            b"\\t" => Ok(b'\t'),
            &[byte] if !matches!(byte, b'\n' | b'\r') => Ok(byte),
            _ => Err(wrong("one ASCII character")),
        };
        let character_or_none = || if value.is_empty() { Ok(None) } else { character().map(Some) };
        let flag = || match word.as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(wrong("true or false")),
        };
        let lines = || value.parse().map_err(|_| wrong("a number of lines"));
        let format = || match value.contains('%') && StrftimeItems::new(value).all(|item| item != Item::Error) {
            // DuckDB's `%f` is a fraction of any length, where chrono's counts nanoseconds.
            true => Ok(value.replace(".%f", "%.f")),
            false => Err(wrong("a format such as '%d/%m/%Y'")),
        };
        match name {
            "delim" => self.delimiter = Some(character()?),
            "quote" => self.quote = Some(character_or_none()?),
            "escape" => self.escape = Some(character_or_none()?),
            "header" => self.header = Some(flag()?),
            "null_padding" => self.null_padding = flag()?,
            "all_varchar" => self.all_varchar = flag()?,
            "union_by_name" => self.union_by_name = Some(flag()?),
            "hive_partitioning" => self.hive_partitioning = Some(flag()?),
            "skip" => self.skip = Some(lines()?),
            "skip_after_header" => self.skip_after_header = Some(lines()?),
            "skip_footer" => self.skip_footer = Some(lines()?),
            "nullstr" => self.spelling.nulls = Some(vec![value.into()]),
            "dateformat" => self.spelling.date_format = Some(format()?),
            "timestampformat" => self.spelling.timestamp_format = Some(format()?),
            "decimal_separator" => {
                let mark = [(".", Mark::Point), (",", Mark::Comma)].into_iter().find(|(text, _)| *text == value);
                self.spelling.mark = Some(mark.ok_or_else(|| wrong("'.' or ','"))?.1);
            }
            "thousands" if matches!(value, "." | "," | " " | "'") => self.spelling.thousands = value.chars().next(),
            "thousands" => return Err(wrong("a comma, a point, a space or an apostrophe")),
            "encoding" => {
                let expected = "an encoding such as utf-8, utf-16, cp1252 or shift_jis";
                self.encoding = Some(encoding::named(&word).ok_or_else(|| wrong(expected))?);
            }
            "compression" if word == "auto" => self.compression = None,
            "compression" => {
                let expected = "gzip, zstd, bzip2, xz or none";
                self.compression = Some(Compression::named(&word).ok_or_else(|| wrong(expected))?);
            }
            // Every row is sampled, which is at least as many as were asked for.
            "sample_size" if value == "-1" || value.parse::<usize>().is_ok_and(|rows| rows > 0) => {}
            "sample_size" => return Err(wrong("a number of rows, or -1 for all")),
            _ => return Err(Error::invalid(format!("option `{name}` does not apply here"))),
        }
        if self.delimiter.is_some() && self.delimiter == self.quote.unwrap_or(Some(b'"')) {
            return Err(Error::invalid("the delimiter and the quote must differ"));
        }
        if self.spelling.mark.is_some_and(|mark| self.spelling.thousands == Some(mark.char())) {
            return Err(Error::invalid("`decimal_separator` and `thousands` must differ"));
        }
        Ok(())
    }

    /// The type that a column is to have whatever it holds.
    pub(crate) fn declared(&self, column: &str) -> Option<DataType> {
        let exact = self.types.iter().find(|(name, _)| name == column);
        let named = exact.or_else(|| self.types.iter().find(|(name, _)| name.eq_ignore_ascii_case(column)));
        named.map(|(_, data_type)| data_type.clone()).or(self.all_varchar.then_some(DataType::Utf8View))
    }
}

fn type_named(name: &str) -> Result<DataType> {
    let words = name.to_ascii_lowercase().replace(' ', "");
    let (base, size) = words.strip_suffix(')').and_then(|words| words.split_once('(')).unwrap_or((&words, "18,3"));
    let (precision, scale) = size.split_once(',').unwrap_or((size, "0"));
    Ok(match (base, precision.parse(), scale.parse::<u8>()) {
        ("boolean" | "bool", ..) => DataType::Boolean,
        ("tinyint", ..) => DataType::Int8,
        ("smallint", ..) => DataType::Int16,
        ("integer" | "int", ..) => DataType::Int32,
        ("bigint", ..) => DataType::Int64,
        ("float" | "real", ..) => DataType::Float32,
        ("double" | "doubleprecision", ..) => DataType::Float64,
        ("decimal" | "numeric", Ok(precision @ 1..=38), Ok(scale)) if scale <= precision => {
            DataType::Decimal128(precision, scale as i8)
        }
        ("varchar" | "text" | "string" | "char", ..) => DataType::Utf8View,
        ("date", ..) => DataType::Date32,
        ("time", ..) => DataType::Time64(TimeUnit::Nanosecond),
        ("timestamp" | "datetime", ..) => DataType::Timestamp(TimeUnit::Microsecond, None),
        ("timestamptz" | "timestampwithtimezone", ..) => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        _ => {
            let error = Error::invalid(format!("a column of a file cannot be read as '{name}'"));
            return Err(error.with_help("use VARCHAR, BOOLEAN, DATE, TIME, TIMESTAMP or a type of numbers"));
        }
    })
}
