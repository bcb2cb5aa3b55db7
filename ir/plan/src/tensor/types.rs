//! The types of tensors, and the SQL types that they have as values.

use std::fmt;

use arrow::datatypes::DataType;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Element {
    Bool,
    I64,
    F32,
    F64,
}

impl Element {
    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    /// In memory.
    pub fn bytes(self) -> usize {
        match self {
            Self::Bool => 1,
            Self::F32 => 4,
            Self::I64 | Self::F64 => 8,
        }
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self::Bool => DataType::Boolean,
            Self::I64 => DataType::Int64,
            Self::F32 => DataType::Float32,
            Self::F64 => DataType::Float64,
        }
    }
}

impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bool => "BOOLEAN",
            Self::I64 => "BIGINT",
            Self::F32 => "FLOAT",
            Self::F64 => "DOUBLE",
        })
    }
}

/// Elements are in row-major order. No axis is empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TensorType {
    pub element: Element,
    pub shape: Vec<usize>,
}

impl TensorType {
    pub fn new(element: Element, shape: impl Into<Vec<usize>>) -> Self {
        Self { element, shape: shape.into() }
    }

    pub fn rank(&self) -> usize {
        self.shape.len()
    }

    /// The number of elements, or `usize::MAX` if there are more.
    pub fn size(&self) -> usize {
        self.shape.iter().fold(1, |size, &length| size.saturating_mul(length))
    }

    pub fn bytes(&self) -> usize {
        self.size().saturating_mul(self.element.bytes())
    }

    /// With one more axis, in front.
    pub fn repeated(&self, count: usize) -> Self {
        Self::new(self.element, [&[count], &self.shape[..]].concat())
    }

    /// `FLOAT[?, 384]`, for a sequence of `FLOAT[384]`.
    pub fn sequence_name(&self) -> String {
        format!("{}[?{}]", self.element, self.shape.iter().map(|length| format!(", {length}")).format(""))
    }

    /// The element's type inside one `List` for each axis.
    pub fn data_type(&self) -> DataType {
        self.shape.iter().fold(self.element.data_type(), |item, _| DataType::new_list(item, true))
    }
}

impl fmt::Display for TensorType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.rank() {
            0 => write!(f, "{}", self.element),
            _ => write!(f, "{}[{}]", self.element, self.shape.iter().format(", ")),
        }
    }
}
