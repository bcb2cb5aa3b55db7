//! Reading the tensors that a model stores, in itself or in files beside it.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use half::{bf16, f16};
use prost::bytes::Bytes;
use tenrel_plan::tensor::{Data, Element, Graph, MAX_CONSTANT_ELEMENTS, TensorType};
use tenrel_plan::{Error, ErrorKind, Result};

use super::proto::{self, data_type::*, lookup};
use super::value::Value;
use crate::format::unreadable;
use crate::{damaged, paths, within};

/// The most elements in all the weights of a model.
const MAX_WEIGHTS: usize = 2 * MAX_CONSTANT_ELEMENTS;

/// The element that we compute in for a stored type, and the bytes that one takes in a file.
pub fn element(data_type: i32) -> Result<(Element, usize)> {
    Ok(match data_type {
        BOOL => (Element::Bool, 1),
        INT8 | UINT8 => (Element::I64, 1),
        INT16 | UINT16 => (Element::I64, 2),
        INT32 | UINT32 => (Element::I64, 4),
        INT64 | UINT64 => (Element::I64, 8),
        FLOAT16 | BFLOAT16 => (Element::F32, 2),
        FLOAT => (Element::F32, 4),
        DOUBLE => (Element::F64, 8),
        STRING => return Err(Error::unsupported("text is supported only as categories and as the labels of classes")),
        other => return Err(Error::unsupported(format!("ONNX element type {other} is not supported"))),
    })
}

pub struct Weights<'a> {
    folder: &'a Path,
    elements_read: usize,
}

impl<'a> Weights<'a> {
    pub fn beside(model: &'a Path) -> Self {
        let folder = model.parent().filter(|folder| !folder.as_os_str().is_empty());
        Self { folder: folder.unwrap_or(Path::new(".")), elements_read: 0 }
    }

    pub fn read(&mut self, graph: &mut Graph, tensor: &proto::Tensor) -> Result<Value> {
        self.decode(graph, tensor).map_err(|error| within(format!("tensor `{}`", tensor.name), error))
    }

    fn decode(&mut self, graph: &mut Graph, tensor: &proto::Tensor) -> Result<Value> {
        let shape = tensor.dims.iter().map(|&length| usize::try_from(length)).collect::<Result<Vec<_>, _>>();
        let shape = shape.map_err(|_| damaged("an axis has a negative length"))?;
        if tensor.data_type == STRING {
            return Value::text(graph, &tensor.strings, &shape);
        }
        let (element, width) = element(tensor.data_type)?;
        let ty = TensorType::new(element, shape);
        if ty.size() > MAX_CONSTANT_ELEMENTS {
            return Err(Error::new(
                ErrorKind::Limit,
                format!("{ty} passes the limit of {MAX_CONSTANT_ELEMENTS} elements"),
            ));
        }
        self.elements_read += ty.size();
        if self.elements_read > MAX_WEIGHTS {
            return Err(Error::new(ErrorKind::Limit, format!("the model passes the limit of {MAX_WEIGHTS} weights")));
        }
        let bytes = ty.size() * width;
        let raw = if tensor.is_external { Some(self.external(&tensor.external, bytes)?) } else { tensor.raw.clone() };
        let data = match raw {
            Some(raw) if raw.len() == bytes => from_bytes(tensor.data_type, &raw)?,
            Some(raw) => return Err(damaged(format!("a {ty} takes {bytes} bytes, but there are {}", raw.len()))),
            None => from_fields(tensor)?,
        };
        Value::constant(graph, data, &ty.shape)
    }

    fn external(&self, entries: &[proto::Entry], bytes: usize) -> Result<Bytes> {
        let location = lookup(entries, "location").ok_or_else(|| damaged("its data file is not named"))?;
        let read = || {
            if !paths::descends(location) || paths::links_out(self.folder, location) {
                return Err(damaged("it is outside the model's folder"));
            }
            let path = self.folder.join(location);
            let number = |key| lookup(entries, key).map(str::parse::<u64>).transpose();
            let (Ok(offset), Ok(length)) = (number("offset"), number("length")) else {
                return Err(damaged("the offset or the length is not a number"));
            };
            if let Some(length) = length.filter(|&length| length != bytes as u64) {
                return Err(damaged(format!("the tensor takes {bytes} bytes, not {length}")));
            }
            let (offset, metadata) = (offset.unwrap_or(0), path.metadata().map_err(unreadable)?);
            if !metadata.is_file() || offset.saturating_add(bytes as u64) > metadata.len() {
                return Err(damaged("the file is truncated"));
            }
            let (mut file, mut raw) = (File::open(path).map_err(unreadable)?, vec![0; bytes]);
            file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut raw)).map_err(unreadable)?;
            Ok(raw.into())
        };
        read().map_err(|error| within(format!("data file '{location}'"), error))
    }
}

fn from_bytes(data_type: i32, raw: &[u8]) -> Result<Data> {
    fn each<const N: usize, T>(raw: &[u8], decode: impl Fn([u8; N]) -> T) -> Vec<T> {
        raw.as_chunks().0.iter().copied().map(decode).collect()
    }
    Ok(match data_type {
        BOOL => Data::Bool(each(raw, |[byte]| byte != 0)),
        INT8 => Data::I64(each(raw, |bytes| i8::from_le_bytes(bytes).into())),
        UINT8 => Data::I64(each(raw, |[byte]| byte.into())),
        INT16 => Data::I64(each(raw, |bytes| i16::from_le_bytes(bytes).into())),
        UINT16 => Data::I64(each(raw, |bytes| u16::from_le_bytes(bytes).into())),
        INT32 => Data::I64(each(raw, |bytes| i32::from_le_bytes(bytes).into())),
        UINT32 => Data::I64(each(raw, |bytes| u32::from_le_bytes(bytes).into())),
        INT64 => Data::I64(each(raw, i64::from_le_bytes)),
        UINT64 => signed(&each(raw, u64::from_le_bytes))?,
        FLOAT16 => Data::F32(each(raw, |bytes| f16::from_le_bytes(bytes).into())),
        BFLOAT16 => Data::F32(each(raw, |bytes| bf16::from_le_bytes(bytes).into())),
        FLOAT => Data::F32(each(raw, f32::from_le_bytes)),
        _ => Data::F64(each(raw, f64::from_le_bytes)),
    })
}

fn from_fields(tensor: &proto::Tensor) -> Result<Data> {
    let narrow = tensor.narrow.iter().copied();
    Ok(match tensor.data_type {
        BOOL => Data::Bool(narrow.map(|value| value != 0).collect()),
        INT64 => Data::I64(tensor.integers.clone()),
        UINT32 | UINT64 => signed(&tensor.unsigned)?,
        FLOAT16 => Data::F32(narrow.map(|bits| f16::from_bits(bits as u16).into()).collect()),
        BFLOAT16 => Data::F32(narrow.map(|bits| bf16::from_bits(bits as u16).into()).collect()),
        FLOAT => Data::F32(tensor.floats.clone()),
        DOUBLE => Data::F64(tensor.doubles.clone()),
        _ => Data::I64(narrow.map(i64::from).collect()),
    })
}

fn signed(values: &[u64]) -> Result<Data> {
    let values = values.iter().map(|&value| i64::try_from(value)).collect::<Result<_, _>>();
    values.map(Data::I64).map_err(|_| Error::new(ErrorKind::Overflow, "overflow: a value does not fit a BIGINT"))
}
