//! `COPY ... TO`: rows go to a temporary file, which takes the target's place only once it is whole.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use arrow::array::{RecordBatch, RecordBatchWriter};
use arrow::datatypes::SchemaRef;
use datafusion::arrow::json::writer::LineDelimited;
use datafusion::arrow::{csv, ipc, json};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use tenrel_plan::{Error, Result};

use super::format::extensions;
use super::{Format, Options, file_error};

/// Few enough that a reader's threads share a file well, and that a writer holds little.
const ROW_GROUP_ROWS: usize = 1 << 17;

pub struct Destination {
    path: PathBuf,
    format: Format,
    compression: Compression,
    options: Options,
}

impl Destination {
    pub(crate) fn new(path: &str, options: Options) -> Result<Self> {
        let path = PathBuf::from(path);
        let format = options.format.or_else(|| Format::of_name(&path)).ok_or_else(|| {
            Error::invalid(format!("cannot tell in which format to write '{}'", path.display()))
                .with_help("add (FORMAT parquet), csv, json or arrow")
        })?;
        if extensions(&path).1.is_compressed() || options.compression.is_some() && format != Format::Parquet {
            return Err(Error::unsupported("only Parquet files are written compressed"));
        }
        let compression = match options.compression.as_deref() {
            None | Some("snappy") => Compression::SNAPPY,
            Some("zstd") => Compression::ZSTD(Default::default()),
            Some("gzip") => Compression::GZIP(Default::default()),
            Some("uncompressed" | "none") => Compression::UNCOMPRESSED,
            Some(other) => {
                return Err(Error::invalid(format!("compression must be snappy, zstd, gzip or none, not '{other}'")));
            }
        };
        Ok(Self { path, format, compression, options })
    }

    /// Returns the number of rows written.
    pub fn write(&self, schema: SchemaRef, batches: impl Iterator<Item = Result<RecordBatch>>) -> Result<usize> {
        let target = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        let replaced = target.metadata().ok();
        if replaced.as_ref().is_some_and(|replaced| !replaced.is_file()) {
            return Err(self.failed("it is not a regular file"));
        }
        let folder = target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let temporary = tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path));
        let temporary = temporary.map_err(|error| self.failed(error.kind()))?;

        let mut out = BufWriter::new(temporary.as_file());
        // The empty batch gives a CSV file its header even if no row follows.
        let batches = std::iter::once(Ok(RecordBatch::new_empty(schema.clone()))).chain(batches);
        let rows = match self.format {
            Format::Parquet => {
                let properties = WriterProperties::builder()
                    .set_compression(self.compression)
                    .set_max_row_group_row_count(Some(ROW_GROUP_ROWS));
                let writer = ArrowWriter::try_new(&mut out, schema, Some(properties.build()));
                self.pour(batches, writer.map_err(|error| self.failed(error))?)
            }
            Format::Arrow => {
                let writer = ipc::writer::FileWriter::try_new(&mut out, &schema);
                self.pour(batches.skip(1), writer.map_err(|error| self.failed(error))?)
            }
            Format::Json => self.pour(
                batches,
                json::WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(&mut out),
            ),
            Format::Csv => self.pour(batches, self.csv_writer().build(&mut out)),
        }?;
        out.flush().map_err(|error| self.failed(error))?;
        drop(out);
        if let Some(replaced) = replaced {
            temporary.as_file().set_permissions(replaced.permissions()).map_err(|error| self.failed(error))?;
        }
        temporary.persist(&target).map_err(|error| self.failed(error.error))?;
        Ok(rows)
    }

    fn csv_writer(&self) -> csv::WriterBuilder {
        let options = &self.options;
        csv::WriterBuilder::new()
            .with_header(options.header.unwrap_or(true))
            .with_delimiter(options.delimiter_for(&self.path))
            .with_quote(options.quote.unwrap_or(b'"'))
            .with_double_quote(options.escape.is_none())
            .with_escape(options.escape.unwrap_or(b'\\'))
            .with_null(options.null.clone().unwrap_or_default())
    }

    fn pour(
        &self,
        batches: impl Iterator<Item = Result<RecordBatch>>,
        mut writer: impl RecordBatchWriter,
    ) -> Result<usize> {
        let mut rows = 0;
        for batch in batches {
            let batch = batch?;
            writer.write(&batch).map_err(|error| self.failed(error))?;
            rows += batch.num_rows();
        }
        writer.close().map_err(|error| self.failed(error))?;
        Ok(rows)
    }

    fn failed(&self, cause: impl ToString) -> Error {
        file_error("write", &self.path, cause)
    }
}
