//! `COPY ... TO`.

use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{Array, RecordBatch, RecordBatchWriter};
use arrow::datatypes::{DataType, FieldRef, SchemaRef};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::ipc::writer::FileWriter;
use datafusion::arrow::json::writer::{LineDelimited, NullableEncoder};
use datafusion::arrow::json::{Encoder, EncoderFactory, EncoderOptions, WriterBuilder};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression as Codec;
use datafusion::parquet::file::properties::WriterProperties;
use tenrel_files::{Compression, CsvWriter};
use tenrel_plan::{Error, ErrorKind, Result};

use super::format::extensions;
use super::replace::{cannot_write, check_local, replace_file};
use super::{Format, Options};

/// Few enough that a reader's threads share a file well, and that a writer holds little.
const ROW_GROUP_ROWS: usize = 1 << 17;
/// For wide rows, such as embeddings.
const ROW_GROUP_BYTES: usize = 32 << 20;
/// Readers of Arrow's schemas, which Parquet files hold too, refuse much more.
const MAX_NESTING: usize = 50;

pub struct Destination {
    path: PathBuf,
    format: Format,
    /// Of the whole file, and of the pages of Parquet.
    compression: Compression,
    codec: Codec,
    options: Box<tenrel_files::Options>,
}

impl Destination {
    pub(crate) fn new(path: &str, options: Options) -> Result<Self> {
        let path = PathBuf::from(path);
        check_local(&path)?;
        let (format, (extension, by_name)) = (options.format_to_write(&path)?, extensions(&path));
        let mut options = Box::new(options.text);
        options.delimiter = options.delimiter.or((extension == "tsv").then_some(b'\t'));
        let (compression, codec) = match (format, options.compression) {
            (Format::Csv | Format::Json, stated) => (stated.unwrap_or(by_name), Codec::UNCOMPRESSED),
            _ if by_name != Compression::None => {
                return Err(Error::unsupported("only CSV and JSON files are compressed as a whole"));
            }
            (_, None) => (by_name, Codec::SNAPPY),
            (_, Some(Compression::None)) => (by_name, Codec::UNCOMPRESSED),
            (_, Some(Compression::Zstd)) => (by_name, Codec::ZSTD(Default::default())),
            (_, Some(Compression::Gzip)) => (by_name, Codec::GZIP(Default::default())),
            _ => return Err(Error::invalid("the compression of Parquet must be snappy, zstd, gzip or none")),
        };
        Ok(Self { path, format, compression, codec, options })
    }

    /// Returns the number of rows written.
    pub fn write(&self, schema: SchemaRef, batches: impl Iterator<Item = Result<RecordBatch>>) -> Result<usize> {
        let is_too_deep = schema.fields().iter().any(|field| nesting(field.data_type()) > MAX_NESTING);
        if is_too_deep && matches!(self.format, Format::Parquet | Format::Arrow) {
            let error = self.failed(format!("a column passes the limit of {MAX_NESTING} levels of nesting"));
            return Err(Error { kind: ErrorKind::Limit, ..error }.with_help("write it as JSON"));
        }
        replace_file(&self.path, |file| {
            let mut out = self.compression.writer(BufWriter::new(file)).map_err(|error| self.failed(error))?;
            let rows = self.encode(schema, batches, &mut out)?;
            out.finish().and_then(|mut out| out.flush()).map_err(|error| self.failed(error))?;
            Ok(rows)
        })
    }

    fn encode(
        &self,
        schema: SchemaRef,
        batches: impl Iterator<Item = Result<RecordBatch>>,
        out: impl Write + Send,
    ) -> Result<usize> {
        match self.format {
            Format::Parquet => {
                let properties = WriterProperties::builder()
                    .set_compression(self.codec)
                    .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
                    .set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
                self.pour(batches, ArrowWriter::try_new(out, schema, Some(properties.build())))
            }
            Format::Arrow => self.pour(batches, FileWriter::try_new(out, &schema)),
            Format::Json => {
                let writer = WriterBuilder::new().with_explicit_nulls(true).with_encoder_factory(Arc::new(Floats));
                self.pour(batches, Ok::<_, Error>(writer.build::<_, LineDelimited>(out)))
            }
            Format::Csv => self.pour(batches, CsvWriter::new(out, &schema, &self.options)),
        }
    }

    fn pour(
        &self,
        batches: impl Iterator<Item = Result<RecordBatch>>,
        writer: Result<impl RecordBatchWriter, impl ToString>,
    ) -> Result<usize> {
        let (mut writer, mut rows) = (writer.map_err(|error| self.failed(error))?, 0);
        for batch in batches {
            let batch = batch?;
            writer.write(&batch).map_err(|error| self.failed(error))?;
            rows += batch.num_rows();
        }
        writer.close().map_err(|error| self.failed(error))?;
        Ok(rows)
    }

    fn failed(&self, cause: impl ToString) -> Error {
        cannot_write(&self.path, cause)
    }
}

fn nesting(data_type: &DataType) -> usize {
    use DataType::*;
    match data_type {
        Struct(fields) => 1 + fields.iter().map(|field| nesting(field.data_type())).max().unwrap_or(0),
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => 1 + nesting(item.data_type()),
        _ => 0,
    }
}

/// JSON has no numbers for NaN and the infinities. Arrow would write NULL; these write strings, which read back.
#[derive(Debug)]
struct Floats;

impl EncoderFactory for Floats {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        if !array.data_type().is_floating() {
            return Ok(None);
        }
        let encoder = FloatEncoder(ArrayFormatter::try_new(array, &FormatOptions::new())?, String::new());
        Ok(Some(NullableEncoder::new(Box::new(encoder), array.nulls().cloned())))
    }
}

struct FloatEncoder<'a>(ArrayFormatter<'a>, String);

impl Encoder for FloatEncoder<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let Self(formatter, text) = self;
        text.clear();
        // Writing a float to a string cannot fail.
        let _ = formatter.value(row).write(text);
        let json = match text.as_str() {
            "NaN" => "\"NaN\"",
            "inf" => "\"Infinity\"",
            "-inf" => "\"-Infinity\"",
            number => number,
        };
        out.extend(json.as_bytes());
    }
}
