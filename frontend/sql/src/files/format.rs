//! The formats of files, and the options that override what is detected.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use tenrel_plan::{Error, ErrorKind, Result};

use super::file_error;

/// The rows of a text file from which the types of its columns are inferred.
const SAMPLE_ROWS: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Parquet,
    Csv,
    Json,
    Arrow,
}

/// The extension that tells the format, and the compression that a further one adds.
pub(super) fn extensions(path: &Path) -> (String, FileCompressionType) {
    let extension = |path: &Path| path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let compression = match extension(path).as_str() {
        "gz" => FileCompressionType::GZIP,
        "zst" => FileCompressionType::ZSTD,
        "bz2" => FileCompressionType::BZIP2,
        "xz" => FileCompressionType::XZ,
        other => return (other.into(), FileCompressionType::UNCOMPRESSED),
    };
    (extension(&path.with_extension("")), compression)
}

impl Format {
    fn named(name: &str) -> Option<Self> {
        match name {
            "parquet" | "pq" => Some(Self::Parquet),
            "csv" | "tsv" => Some(Self::Csv),
            "json" | "jsonl" | "ndjson" => Some(Self::Json),
            "arrow" | "ipc" | "feather" => Some(Self::Arrow),
            _ => None,
        }
    }

    /// The format that a table function such as `read_csv` reads.
    pub(crate) fn of_function(name: &str) -> Option<Self> {
        Self::named(name.strip_prefix("read_")?.trim_end_matches("_auto"))
    }

    pub(super) fn of_name(path: &Path) -> Option<Self> {
        Self::named(&extensions(path).0)
    }

    fn of_content(path: &Path) -> Option<Self> {
        let mut magic = [0; 6];
        File::open(path).ok()?.read_exact(&mut magic).ok()?;
        if magic.starts_with(b"PAR1") { Some(Self::Parquet) } else { (&magic == b"ARROW1").then_some(Self::Arrow) }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub format: Option<Format>,
    pub delimiter: Option<u8>,
    pub quote: Option<u8>,
    pub escape: Option<u8>,
    pub header: Option<bool>,
    /// The text that stands for NULL.
    pub null: Option<String>,
    pub sample_rows: Option<usize>,
    /// Of the pages of a Parquet file that is written.
    pub compression: Option<String>,
}

impl Options {
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        const NAMES: [&str; 8] =
            ["format", "delim", "quote", "escape", "header", "nullstr", "sample_size", "compression"];
        let wrong = |expected: &str| Error::invalid(format!("option `{name}` must be {expected}, not '{value}'"));
        let character = || match value.as_bytes() {
            b"\\t" => Ok(Some(b'\t')),
            &[byte] => Ok(Some(byte)),
            _ => Err(wrong("one ASCII character")),
        };
        let word = value.to_ascii_lowercase();
        match name.to_ascii_lowercase().trim_start_matches("format.") {
            "format" => self.format = Some(Format::named(&word).ok_or_else(|| wrong("parquet, csv, json or arrow"))?),
            "delim" | "delimiter" | "sep" => self.delimiter = character()?,
            "quote" => self.quote = character()?,
            "escape" => self.escape = character()?,
            "header" | "has_header" => {
                self.header = Some(match word.as_str() {
                    "true" | "1" => true,
                    "false" | "0" => false,
                    _ => return Err(wrong("true or false")),
                });
            }
            "nullstr" | "null" => self.null = Some(value.into()),
            "sample_size" if value == "-1" => self.sample_rows = Some(usize::MAX),
            "sample_size" => {
                let rows = value.parse().ok().filter(|&rows| rows > 0);
                self.sample_rows = Some(rows.ok_or_else(|| wrong("a number of rows, or -1 for all"))?);
            }
            "compression" => self.compression = Some(word),
            _ => return Err(Error::invalid(format!("unknown option `{name}`")).suggesting(name, NAMES)),
        }
        Ok(())
    }

    pub(super) fn delimiter_for(&self, path: &Path) -> u8 {
        self.delimiter.unwrap_or(if extensions(path).0 == "tsv" { b'\t' } else { b',' })
    }

    pub(super) fn format_to_read(&self, path: &Path) -> Result<Format> {
        self.format.or_else(|| Format::of_name(path)).or_else(|| Format::of_content(path)).ok_or_else(|| {
            Error::new(ErrorKind::File, format!("cannot tell the format of '{}'", path.display()))
                .with_help("name it with read_csv, read_json or read_parquet")
        })
    }

    pub(super) fn reader(&self, path: &Path) -> Result<Arc<dyn FileFormat>> {
        let compression = match &self.compression {
            Some(name) => name.parse().map_err(|_| Error::invalid(format!("unknown compression '{name}'")))?,
            None => extensions(path).1,
        };
        let sample_rows = self.sample_rows.unwrap_or(SAMPLE_ROWS);
        Ok(match self.format_to_read(path)? {
            Format::Parquet => Arc::new(ParquetFormat::new()),
            Format::Arrow => Arc::new(ArrowFormat),
            Format::Csv if self.null.is_some() => return Err(Error::unsupported("`nullstr` applies only to COPY")),
            Format::Csv => Arc::new(
                CsvFormat::default()
                    .with_has_header(self.header.unwrap_or(true))
                    .with_delimiter(self.delimiter_for(path))
                    .with_quote(self.quote.unwrap_or(b'"'))
                    .with_escape(self.escape)
                    // Otherwise a file is split among threads at line ends, even at those inside quotes.
                    .with_newlines_in_values(true)
                    .with_schema_infer_max_rec(sample_rows)
                    .with_file_compression_type(compression),
            ),
            Format::Json => Arc::new(
                JsonFormat::default()
                    .with_newline_delimited(!is_json_array(path, compression)?)
                    .with_schema_infer_max_rec(sample_rows)
                    .with_file_compression_type(compression),
            ),
        })
    }
}

fn is_json_array(path: &Path, compression: FileCompressionType) -> Result<bool> {
    let file = File::open(path).map_err(|error| file_error("read", path, error))?;
    let text = compression.convert_read(file).map_err(|error| file_error("read", path, error))?;
    Ok(BufReader::new(text).bytes().map_while(|byte| byte.ok()).find(|byte| !byte.is_ascii_whitespace()) == Some(b'['))
}
