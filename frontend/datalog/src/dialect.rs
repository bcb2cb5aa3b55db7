//! The kinds of value, and how each dialect holds them.

use arrow::datatypes::DataType;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Numbers have 32 bits and wrap. Symbols are bytes.
    Souffle,
    /// Numbers have 64 bits, and overflow is an error. Symbols are characters.
    Sql,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Number,
    Unsigned,
    Float,
    Symbol,
    Record,
    /// Of an algebraic data type.
    Branch,
    /// This and the next are what aggregates accumulate in. No program can name them.
    WideNumber,
    WideFloat,
}

impl Kind {
    pub fn is_numeric(self) -> bool {
        !matches!(self, Self::Symbol | Self::Record | Self::Branch)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float | Self::WideFloat)
    }

    pub fn noun(self) -> &'static str {
        match self {
            Self::Number | Self::WideNumber => "a number",
            Self::Unsigned => "an unsigned",
            Self::Float | Self::WideFloat => "a float",
            Self::Symbol => "a symbol",
            Self::Record => "a record",
            Self::Branch => "a branch of a data type",
        }
    }
}

impl Dialect {
    pub(crate) fn bits(self) -> u32 {
        if self == Self::Souffle { 32 } else { 64 }
    }

    /// The type of a column of the fixpoint.
    pub(crate) fn stored_type(self, kind: Kind) -> DataType {
        match (kind, self) {
            (Kind::Symbol | Kind::Record | Kind::Branch, _) | (Kind::Number, Self::Souffle) => DataType::Int32,
            (Kind::Unsigned, Self::Souffle) => DataType::UInt32,
            (Kind::Float, Self::Souffle) => DataType::Float32,
            (Kind::Number | Kind::WideNumber, _) => DataType::Int64,
            (Kind::Unsigned, _) => DataType::UInt64,
            (Kind::Float | Kind::WideFloat, _) => DataType::Float64,
        }
    }

    /// The type that tables and functions see. A record is its text.
    pub(crate) fn plain_type(self, kind: Kind) -> DataType {
        if kind.is_numeric() { self.stored_type(kind) } else { DataType::Utf8View }
    }

    /// The values of `Number` or `Unsigned`.
    pub(crate) fn range(self, kind: Kind) -> std::ops::Range<i128> {
        let size = 1 << self.bits();
        if kind == Kind::Unsigned { 0..size } else { -size / 2..size / 2 }
    }
}
