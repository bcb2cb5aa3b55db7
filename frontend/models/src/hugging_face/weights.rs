//! Safetensors files, from which each tensor is read straight into the memory that keeps it.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use half::{bf16, f16};
use safetensors::tensor::{Dtype, Metadata, TensorInfo};
use tenrel_plan::tensor::{Constant, Data, Element, Graph, MAX_CONSTANT_ELEMENTS, Op, TensorId, TensorType};
use tenrel_plan::{Error, ErrorKind, Result};

use super::folder::{Folder, refuse_pointer};
use super::settings::Settings;
use crate::format::unreadable;
use crate::{damaged, within};

const SINGLE: &str = "model.safetensors";
const INDEX: &str = "model.safetensors.index.json";
const MAX_HEADER_BYTES: u64 = 1 << 24;
const MAX_SHARDS: usize = 1 << 10;
const MAX_ELEMENTS: usize = 1 << 30;

const RESAVE: &str = "export it in Python, with `from_pretrained(name).save_pretrained(folder)` of the model's class, \
                      or `SentenceTransformer(name).save(folder)`: both write model.safetensors";

pub struct Weight(Constant, TensorType);

impl Weight {
    pub fn add_to(&self, graph: &mut Graph) -> Result<TensorId> {
        graph.add(Op::Constant(self.0.clone()), self.1.clone())
    }
}

struct Shard {
    place: String,
    path: PathBuf,
    /// Where the tensors begin.
    start: u64,
}

pub struct Weights {
    shards: Vec<Shard>,
    /// Each with its shard, by its present-day name without the prefix.
    tensors: HashMap<String, (usize, TensorInfo)>,
}

impl Weights {
    /// Reads the headers only.
    pub fn open(folder: &Folder, prefix: &str) -> Result<Self> {
        let mut weights = Self { shards: vec![], tensors: HashMap::new() };
        for name in shard_names(folder)? {
            let (place, path) = (folder.place(&name), folder.find(&name)?.ok_or_else(|| folder.missing(&name))?);
            let (start, header) = read_header(&path).map_err(|error| within(&place, error))?;
            for name in header.offset_keys() {
                let Some(info) = header.info(&name) else { continue };
                let usual = name.strip_prefix(prefix).unwrap_or(&name);
                let usual = usual.replace("LayerNorm.gamma", "LayerNorm.weight");
                let usual = usual.replace("LayerNorm.beta", "LayerNorm.bias");
                if weights.tensors.insert(usual, (weights.shards.len(), info.clone())).is_some() {
                    return Err(damaged(format!("{place}: the tensor `{name}` is stored twice")));
                }
            }
            weights.shards.push(Shard { place, path, start });
        }
        let sizes = weights.tensors.values().map(|(_, info)| TensorType::new(Element::F32, &info.shape[..]).size());
        if sizes.fold(0, usize::saturating_add) > MAX_ELEMENTS {
            return Err(Error::new(ErrorKind::Limit, format!("the weights pass the limit of {MAX_ELEMENTS} elements")));
        }
        Ok(weights)
    }

    pub fn shape(&self, name: &str) -> Result<&[usize]> {
        Ok(&self.entry(name)?.1.shape)
    }

    fn entry(&self, name: &str) -> Result<&(usize, TensorInfo)> {
        self.tensors.get(name).ok_or_else(|| damaged(format!("the weights lack the tensor `{name}`")))
    }

    pub fn read(&self, name: &str, shape: &[usize]) -> Result<Weight> {
        let (shard, info) = self.entry(name)?;
        let (shard, ty) = (&self.shards[*shard], TensorType::new(Element::F32, shape));
        let values = if info.shape != shape {
            Err(damaged(format!("its shape is {:?}, but the configuration implies {shape:?}", info.shape)))
        } else if ty.size() > MAX_CONSTANT_ELEMENTS {
            Err(Error::new(ErrorKind::Limit, format!("it passes the limit of {MAX_CONSTANT_ELEMENTS} elements")))
        } else {
            shard.read(info, ty.size())
        };
        let values = values.map_err(|error| within(format_args!("{}: tensor `{name}`", shard.place), error))?;
        Ok(Weight(Constant::new(Data::F32(values)), ty))
    }
}

impl Shard {
    fn read(&self, info: &TensorInfo, size: usize) -> Result<Vec<f32>> {
        let mut file = File::open(&self.path).map_err(unreadable)?;
        file.seek(SeekFrom::Start(self.start + info.data_offsets.0 as u64)).map_err(unreadable)?;
        let mut values = vec![0.0; size];
        let outcome = match info.dtype {
            Dtype::F32 => file.read_exact(bytemuck::cast_slice_mut(&mut values)),
            Dtype::F16 => convert(file, &mut values, |bytes| f16::from_le_bytes(bytes).to_f32()),
            Dtype::BF16 => convert(file, &mut values, |bytes| bf16::from_le_bytes(bytes).to_f32()),
            Dtype::F64 => convert(file, &mut values, |bytes| f64::from_le_bytes(bytes) as f32),
            other => return Err(Error::unsupported(format!("weights of type {other} are not supported"))),
        };
        outcome.map(|()| values).map_err(unreadable)
    }
}

fn convert<const N: usize>(mut file: File, values: &mut [f32], to_float: impl Fn([u8; N]) -> f32) -> io::Result<()> {
    let mut buffer = vec![[0; N]; values.len().min(1 << 15)];
    for chunk in values.chunks_mut(buffer.len().max(1)) {
        file.read_exact(buffer[..chunk.len()].as_flattened_mut())?;
        chunk.iter_mut().zip(&buffer).for_each(|(value, &bytes)| *value = to_float(bytes));
    }
    Ok(())
}

fn shard_names(folder: &Folder) -> Result<BTreeSet<String>> {
    if folder.has(SINGLE)? {
        return Ok([SINGLE.into()].into());
    }
    if !folder.has(INDEX)? {
        for pickle in ["pytorch_model.bin", "pytorch_model.bin.index.json"] {
            if folder.has(pickle)? {
                let message = format!("its weights are a Python pickle, {}, which can run code", folder.place(pickle));
                return Err(damaged(message).with_help(RESAVE));
            }
        }
        return Err(folder.missing(SINGLE));
    }
    let index = Settings::read(folder, INDEX)?;
    let names: BTreeSet<_> = index.require::<HashMap<String, String>>("weight_map")?.into_values().collect();
    if names.len() > MAX_SHARDS {
        return Err(index.fault(Error::new(ErrorKind::Limit, format!("it passes the limit of {MAX_SHARDS} files"))));
    }
    names.iter().try_for_each(|name| folder.confine(name)).map_err(|error| index.fault(error))?;
    Ok(names)
}

/// Also returns the header's end. The tensors that it lists fill the rest of the file exactly.
fn read_header(path: &Path) -> Result<(u64, Metadata)> {
    let mut file = File::open(path).map_err(unreadable)?;
    let (size, mut head) = (file.metadata().map_err(unreadable)?.len(), vec![]);
    file.by_ref().take(32).read_to_end(&mut head).map_err(unreadable)?;
    refuse_pointer(&head)?;
    let truncated = || damaged("the file is truncated");
    let length = u64::from_le_bytes(*head.first_chunk().ok_or_else(truncated)?);
    if length > MAX_HEADER_BYTES {
        let is_pickle = matches!(head[..], [b'P', b'K', 3, 4, ..] | [0x80, 2..=5, ..]);
        let pickle = || damaged("it is a Python pickle, which can run code").with_help(RESAVE);
        return Err(if is_pickle { pickle() } else { damaged("it is not a safetensors file") });
    }
    let rest = size.checked_sub(8 + length).ok_or_else(truncated)?;
    let mut text = vec![0; length as usize];
    file.seek(SeekFrom::Start(8)).and_then(|_| file.read_exact(&mut text)).map_err(unreadable)?;
    let header: Metadata = serde_json::from_slice(&text).map_err(|e| damaged(format!("the header is damaged: {e}")))?;
    match rest.checked_sub(header.data_len() as u64) {
        None => Err(truncated()),
        Some(0) => Ok((8 + length, header)),
        Some(_) => Err(damaged("the file is longer than its header says")),
    }
}
