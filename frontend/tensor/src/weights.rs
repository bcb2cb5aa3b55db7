//! Reading one tensor from a safetensors file, without reading the others.

use std::fmt::Display;
use std::fs;
use std::io::{self, Read, Seek, SeekFrom};

use half::{bf16, f16};
use itertools::Itertools;
use safetensors::Dtype;
use safetensors::tensor::Metadata;
use tenrel_plan::tensor::{Data, MAX_CONSTANT_ELEMENTS};
use tenrel_plan::{Error, ErrorKind, Result};

/// The format's own limit.
const MAX_HEADER_BYTES: u64 = 100_000_000;
/// The most elements that one function loads.
const MAX_LOADED: usize = 2 * MAX_CONSTANT_ELEMENTS;

pub struct File<'a> {
    path: &'a str,
    file: fs::File,
    metadata: Metadata,
    data_start: u64,
}

impl<'a> File<'a> {
    pub fn open(path: &'a str) -> Result<Self> {
        let unreadable = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => failure(path, "the file does not exist"),
            _ => failure(path, error),
        };
        let foreign = || failure(path, "it is not a safetensors file, or is damaged");
        let size =
            Some(fs::metadata(path).map_err(unreadable)?).filter(fs::Metadata::is_file).ok_or_else(foreign)?.len();
        let (mut file, mut prefix) = (fs::File::open(path).map_err(unreadable)?, [0; 8]);
        file.read_exact(&mut prefix).map_err(|_| foreign())?;
        let header_bytes =
            Some(u64::from_le_bytes(prefix)).filter(|&bytes| bytes <= MAX_HEADER_BYTES).ok_or_else(foreign)?;
        let header = io::BufReader::new((&file).take(header_bytes));
        // Reading the header also checks each tensor's offsets against its shape.
        let metadata: Metadata = serde_json::from_reader(header).map_err(|_| foreign())?;
        let data_start = 8 + header_bytes;
        if data_start.saturating_add(metadata.data_len() as u64) > size {
            return Err(failure(path, "the file is truncated"));
        }
        Ok(Self { path, file, metadata, data_start })
    }

    /// The elements and shape of a tensor. Their number is added to `loaded`.
    pub fn read(mut self, name: &str, loaded: &mut usize) -> Result<(Data, Vec<usize>)> {
        let Some(info) = self.metadata.info(name) else {
            let (names, error) =
                (self.metadata.offset_keys(), Error::invalid(format!("'{}' has no tensor `{name}`", self.path)));
            let some = names.iter().take(5).join(", ") + if names.len() > 5 { ", ..." } else { "" };
            return Err(error.with_help(format!("it holds {some}")).suggesting(name, names.iter().map(String::as_str)));
        };
        let size = info.shape.iter().fold(1usize, |size, &length| size.saturating_mul(length));
        count_elements(name, size, loaded)?;
        let (start, end) = info.data_offsets;
        let mut raw = vec![0; end - start];
        let sought = self.file.seek(SeekFrom::Start(self.data_start + start as u64));
        sought.and_then(|_| self.file.read_exact(&mut raw)).map_err(|error| failure(self.path, error))?;
        Ok((decode(info.dtype, &raw)?, info.shape.clone()))
    }
}

/// Adds a tensor of weights to the elements that a function has `loaded`.
pub fn count_elements(name: &str, size: usize, loaded: &mut usize) -> Result<()> {
    *loaded = loaded.saturating_add(size);
    if size > MAX_CONSTANT_ELEMENTS || *loaded > MAX_LOADED {
        let limits = format!("{MAX_CONSTANT_ELEMENTS} elements in a tensor, or {MAX_LOADED} in a function");
        return Err(Error::new(ErrorKind::Limit, format!("`{name}` passes the limit of {limits}")));
    }
    Ok(())
}

fn decode(dtype: Dtype, raw: &[u8]) -> Result<Data> {
    fn each<const N: usize, T>(raw: &[u8], decode: impl Fn([u8; N]) -> T) -> Vec<T> {
        raw.as_chunks().0.iter().copied().map(decode).collect()
    }
    Ok(match dtype {
        Dtype::BOOL => Data::Bool(each(raw, |[byte]| byte != 0)),
        Dtype::I8 => Data::I64(each(raw, |bytes| i8::from_le_bytes(bytes).into())),
        Dtype::U8 => Data::I64(each(raw, |[byte]| byte.into())),
        Dtype::I16 => Data::I64(each(raw, |bytes| i16::from_le_bytes(bytes).into())),
        Dtype::U16 => Data::I64(each(raw, |bytes| u16::from_le_bytes(bytes).into())),
        Dtype::I32 => Data::I64(each(raw, |bytes| i32::from_le_bytes(bytes).into())),
        Dtype::U32 => Data::I64(each(raw, |bytes| u32::from_le_bytes(bytes).into())),
        Dtype::I64 => Data::I64(each(raw, i64::from_le_bytes)),
        Dtype::U64 => match each(raw, i64::from_le_bytes) {
            values if values.iter().all(|&value| value >= 0) => Data::I64(values),
            _ => return Err(Error::new(ErrorKind::Overflow, "overflow: an element does not fit a BIGINT")),
        },
        Dtype::F16 => Data::F32(each(raw, |bytes| f16::from_le_bytes(bytes).into())),
        Dtype::BF16 => Data::F32(each(raw, |bytes| bf16::from_le_bytes(bytes).into())),
        Dtype::F32 => Data::F32(each(raw, f32::from_le_bytes)),
        Dtype::F64 => Data::F64(each(raw, f64::from_le_bytes)),
        other => return Err(Error::unsupported(format!("weights of type {other:?} are not supported"))),
    })
}

fn failure(path: &str, cause: impl Display) -> Error {
    Error::new(ErrorKind::File, format!("cannot load weights from '{path}': {cause}"))
}
