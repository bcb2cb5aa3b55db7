//! Weights and literals.

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::Element;
use super::derived::Derived;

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
}

impl Constant {
    pub fn new(data: Data) -> Self {
        Self { digest: blake3::hash(data.bytes()), data: Arc::new(data), derived: Arc::default() }
    }

    pub fn data(&self) -> &Arc<Data> {
        &self.data
    }

    /// The data in another form, which is made once for each `key` and kept as long as the constant.
    pub fn derived<K: Any + Send + PartialEq, T: Any + Send + Sync>(&self, key: K, make: impl FnOnce() -> T) -> Arc<T> {
        self.derived.get(key, make)
    }
}

impl PartialEq for Constant {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest && self.data.element() == other.data.element()
    }
}

impl Eq for Constant {}

impl Hash for Constant {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest.hash(state);
    }
}

impl fmt::Debug for Constant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.data {
            data if data.size() > 8 => write!(f, "#{}", &self.digest.to_hex()[..8]),
            Data::Bool(values) => write!(f, "{values:?}"),
            Data::I64(values) => write!(f, "{values:?}"),
            Data::F32(values) => write!(f, "{values:?}"),
            Data::F64(values) => write!(f, "{values:?}"),
        }
    }
}
