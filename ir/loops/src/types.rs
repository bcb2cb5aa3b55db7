//! Machine types.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Scalar {
    Bool,
    I8,
    I16,
    I32,
    I64,
    I128,
    F32,
    F64,
    Ptr,
}

impl Scalar {
    pub fn bits(self) -> u32 {
        match self {
            Self::Bool => 1,
            Self::I8 => 8,
            Self::I16 => 16,
            Self::I32 | Self::F32 => 32,
            Self::I64 | Self::F64 | Self::Ptr => 64,
            Self::I128 => 128,
        }
    }

    /// The size in memory, where a boolean is a byte.
    pub fn bytes(self) -> usize {
        self.bits().div_ceil(8) as usize
    }

    /// The narrowest integer of at least `bytes`.
    pub fn int(bytes: usize) -> Self {
        match bytes {
            0..=1 => Self::I8,
            2 => Self::I16,
            3..=4 => Self::I32,
            5..=8 => Self::I64,
            _ => Self::I128,
        }
    }

    pub fn is_int(self) -> bool {
        matches!(self, Self::I8 | Self::I16 | Self::I32 | Self::I64 | Self::I128)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    pub fn by(self, lanes: usize) -> Type {
        Type { scalar: self, lanes }
    }
}

/// A vector, or a scalar if it has one lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Type {
    pub scalar: Scalar,
    pub lanes: usize,
}

impl Type {
    pub fn bits(self) -> usize {
        self.scalar.bits() as usize * self.lanes
    }
}

impl From<Scalar> for Type {
    fn from(scalar: Scalar) -> Self {
        scalar.by(1)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{:?}", self.scalar).to_lowercase())?;
        if self.lanes > 1 { write!(f, "x{}", self.lanes) } else { Ok(()) }
    }
}
