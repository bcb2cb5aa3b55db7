//! Weights and literals.

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::derived::Derived;
use super::{Element, Param};

/// Elements in row-major order.
#[derive(Clone, Debug, PartialEq)]
pub enum Data {
    Bool(Vec<bool>),
    I64(Vec<i64>),
    F32(Vec<f32>),
    F64(Vec<f64>),
}

impl Data {
    /// Converts as Rust's `as` does, and to a boolean by comparing with zero.
    pub fn from_f64(element: Element, values: impl IntoIterator<Item = f64>) -> Self {
        let values = values.into_iter();
        match element {
            Element::Bool => Self::Bool(values.map(|value| value != 0.0).collect()),
            Element::I64 => Self::I64(values.map(|value| value as i64).collect()),
            Element::F32 => Self::F32(values.map(|value| value as f32).collect()),
            Element::F64 => Self::F64(values.collect()),
        }
    }

    pub fn element(&self) -> Element {
        match self {
            Self::Bool(_) => Element::Bool,
            Self::I64(_) => Element::I64,
            Self::F32(_) => Element::F32,
            Self::F64(_) => Element::F64,
        }
    }

    /// The number of elements.
    pub fn size(&self) -> usize {
        match self {
            Self::Bool(values) => values.len(),
            Self::I64(values) => values.len(),
            Self::F32(values) => values.len(),
            Self::F64(values) => values.len(),
        }
    }

    /// The elements as they lie in memory, a byte for each boolean.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bool(values) => bytemuck::cast_slice(values),
            Self::I64(values) => bytemuck::cast_slice(values),
            Self::F32(values) => bytemuck::cast_slice(values),
            Self::F64(values) => bytemuck::cast_slice(values),
        }
    }

    /// The elements in order, where true is 1.
    pub fn numbers(&self) -> impl Iterator<Item = f64> {
        (0..self.size()).map(move |at| match self {
            Self::Bool(values) => values[at].into(),
            Self::I64(values) => values[at] as f64,
            Self::F32(values) => values[at].into(),
            Self::F64(values) => values[at],
        })
    }

    /// The inverse of [`Self::bytes`], at any alignment.
    pub fn from_bytes(element: Element, bytes: &[u8]) -> Self {
        fn read<T: bytemuck::Pod>(bytes: &[u8]) -> Vec<T> {
            bytes.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned).collect()
        }
        match element {
            Element::Bool => Self::Bool(bytes.iter().map(|&byte| byte != 0).collect()),
            Element::I64 => Self::I64(read(bytes)),
            Element::F32 => Self::F32(read(bytes)),
            Element::F64 => Self::F64(read(bytes)),
        }
    }

    /// The elements at `positions`.
    pub fn take(&self, positions: impl Iterator<Item = usize>) -> Self {
        match self {
            Self::Bool(values) => Self::Bool(positions.map(|at| values[at]).collect()),
            Self::I64(values) => Self::I64(positions.map(|at| values[at]).collect()),
            Self::F32(values) => Self::F32(positions.map(|at| values[at]).collect()),
            Self::F64(values) => Self::F64(positions.map(|at| values[at]).collect()),
        }
    }
}

/// Shared data that is hashed once, so that copying and comparing it cost nothing however large it is.
#[derive(Clone)]
pub struct Constant {
    data: Arc<Data>,
    digest: blake3::Hash,
    derived: Arc<Derived>,
    param: Option<Arc<Param>>,
}

impl Constant {
    pub fn new(data: Data) -> Self {
        Self { digest: blake3::hash(data.bytes()), data: Arc::new(data), derived: Arc::default(), param: None }
    }

    /// The same data as a parameter, or as a plain constant.
    pub fn with_param(&self, param: Option<Arc<Param>>) -> Self {
        Self { param, ..self.clone() }
    }

    pub fn param(&self) -> Option<&Arc<Param>> {
        self.param.as_ref()
    }

    pub fn data(&self) -> &Arc<Data> {
        &self.data
    }

    /// Equal only for equal bytes.
    pub fn digest(&self) -> [u8; 32] {
        self.digest.into()
    }

    /// The data in another form, which is made once for each `key` and kept as long as the constant.
    pub fn derived<K: Any + Send + PartialEq, T: Any + Send + Sync>(&self, key: K, make: impl FnOnce() -> T) -> Arc<T> {
        self.derived.get(key, make)
    }
}

impl PartialEq for Constant {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest && self.data.element() == other.data.element() && self.param == other.param
    }
}

impl Eq for Constant {}

impl Hash for Constant {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.digest, self.param.as_ref().map(|param| &param.name)).hash(state);
    }
}

impl fmt::Debug for Constant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.data {
            _ if let Some(param) = &self.param => write!(f, "param {}", param.name),
            data if data.size() > 8 => write!(f, "#{}", &self.digest.to_hex()[..8]),
            Data::Bool(values) => write!(f, "{values:?}"),
            Data::I64(values) => write!(f, "{values:?}"),
            Data::F32(values) => write!(f, "{values:?}"),
            Data::F64(values) => write!(f, "{values:?}"),
        }
    }
}
