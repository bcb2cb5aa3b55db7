//! Columns and schemas as bytes: Arrow's IPC streams.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::MetadataVersion;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use tenrel_plan::{Error, ErrorKind, Result};

/// The least that every buffer can be read in place with. The usual 64 would swell a segment of one row.
const ALIGNMENT: usize = 16;

fn write(schema: &Schema, batch: Option<&RecordBatch>) -> Result<Vec<u8>> {
    let options = IpcWriteOptions::try_new(ALIGNMENT, false, MetadataVersion::V5)?;
    let bytes = Vec::with_capacity(batch.map_or(0, RecordBatch::get_array_memory_size));
    let mut writer = StreamWriter::try_new_with_options(bytes, schema, options)?;
    batch.into_iter().try_for_each(|batch| writer.write(batch))?;
    Ok(writer.into_inner()?)
}

fn unreadable(error: ArrowError) -> Error {
    Error::new(ErrorKind::File, format!("a stored column cannot be read: {error}"))
}

pub fn write_schema(schema: &Schema) -> Result<Vec<u8>> {
    write(schema, None)
}

pub fn read_schema(bytes: &[u8]) -> Result<SchemaRef> {
    Ok(StreamReader::try_new(bytes, None).map_err(unreadable)?.schema())
}

pub fn write_array(array: &ArrayRef) -> Result<Vec<u8>> {
    let schema = Arc::new(Schema::new(vec![Field::new("", array.data_type().clone(), true)]));
    write(&schema, Some(&RecordBatch::try_new(schema.clone(), vec![array.clone()])?))
}

pub fn read_array(bytes: &[u8]) -> Result<ArrayRef> {
    let batch =
        StreamReader::try_new(bytes, None).and_then(|mut reader| reader.next().transpose()).map_err(unreadable)?;
    let array = batch.and_then(|batch| batch.columns().first().cloned());
    array.ok_or_else(|| Error::new(ErrorKind::File, "a stored column is empty"))
}
