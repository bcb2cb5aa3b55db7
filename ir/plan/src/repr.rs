//! How the compiler sees Arrow's types, which are also the types of plans.

use arrow::datatypes::DataType;

/// The class of machine value that holds a type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Repr {
    Bool,
    /// Integers, unscaled decimals, dates and times: whole numbers within the type's range.
    Int(Range),
    F32,
    F64,
    String,
    /// Lists, structs and the rest. Generated code carries these along, and only library functions look inside.
    Foreign,
}

impl Repr {
    pub fn of(data_type: &DataType) -> Self {
        use DataType::*;
        match data_type {
            Boolean => Self::Bool,
            Int8 => Self::Int(Range::signed(8)),
            Int16 => Self::Int(Range::signed(16)),
            Int32 | Date32 | Time32(_) => Self::Int(Range::signed(32)),
            Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) => Self::Int(Range::signed(64)),
            UInt8 => Self::Int(Range::unsigned(8)),
            UInt16 => Self::Int(Range::unsigned(16)),
            UInt32 => Self::Int(Range::unsigned(32)),
            UInt64 => Self::Int(Range::unsigned(64)),
            &Decimal128(precision @ 1..=38, 0..=38) => {
                let max = 10i128.pow(precision.into()) - 1;
                Self::Int(Range { min: -max, max })
            }
            Float32 => Self::F32,
            Float64 => Self::F64,
            Utf8 | LargeUtf8 | Utf8View => Self::String,
            Dictionary(_, values) if Self::of(values) == Self::String => Self::String,
            _ => Self::Foreign,
        }
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    /// The digits after the point of an integer (none) or a decimal. Other types have no scale.
    pub fn scale(data_type: &DataType) -> Option<u32> {
        match (data_type, Self::of(data_type)) {
            (&DataType::Decimal128(_, scale), Self::Int(_)) => Some(scale as u32),
            _ => data_type.is_integer().then_some(0),
        }
    }
}

/// The whole numbers from `min` to `max`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Range {
    pub min: i128,
    pub max: i128,
}

impl Range {
    pub const fn point(value: i128) -> Self {
        Self { min: value, max: value }
    }

    pub const fn signed(bits: u32) -> Self {
        Self { min: i128::MIN >> (128 - bits), max: i128::MAX >> (128 - bits) }
    }

    pub const fn unsigned(bits: u32) -> Self {
        Self { min: 0, max: (1 << bits) - 1 }
    }

    pub fn contains(self, other: Self) -> bool {
        self.min <= other.min && other.max <= self.max
    }

    pub fn union(self, other: Self) -> Self {
        Self { min: self.min.min(other.min), max: self.max.max(other.max) }
    }

    /// The part inside `bounds`, or their nearest end if there is none.
    pub fn clamp(self, bounds: Self) -> Self {
        Self { min: self.min.clamp(bounds.min, bounds.max), max: self.max.clamp(bounds.min, bounds.max) }
    }

    /// The bounds of an operation that is monotone in each operand, or `None` if they pass 128 bits.
    pub fn combine(self, other: Self, op: fn(i128, i128) -> Option<i128>) -> Option<Self> {
        let corners = [(self.min, other.min), (self.min, other.max), (self.max, other.min), (self.max, other.max)];
        corners.into_iter().map(|(a, b)| op(a, b).map(Self::point)).reduce(|a, b| Some(a?.union(b?)))?
    }

    /// The largest absolute value.
    pub fn magnitude(self) -> i128 {
        self.min.saturating_abs().max(self.max.saturating_abs())
    }
}
