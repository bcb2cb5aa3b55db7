//! Scalar expressions. Each is NULL if an operand is, unless its description says otherwise.

use std::fmt;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use cranelift_entity::entity_impl;

use crate::Result;
use crate::tensor::{Categories, TensorId, TensorType};

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ExprId(u32);
entity_impl!(ExprId, "e");

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ColumnId(u32);
entity_impl!(ColumnId, "#");

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LibraryId(u32);
entity_impl!(LibraryId, "library");

/// The number of a feed is that of the [`crate::tensor::Op::Input`] that reads it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FeedId(u32);
entity_impl!(FeedId, "feed");

/// A value that each row has. One operator defines it, and those above refer to it by id.
#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub data_type: DataType,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Expr {
    Column(ColumnId),
    Literal(Literal),
    /// On two integers or floats of the result's type, or on two decimals.
    Arithmetic(Arithmetic, ExprId, ExprId),
    /// On two values of one type; decimals may differ in precision. Among floats -0 equals 0, and every NaN
    /// equals every other and is larger than any number. Strings compare by bytes.
    Compare(Comparison, ExprId, ExprId),
    /// Three-valued. The right side raises no error where the left is false.
    And(ExprId, ExprId),
    /// Three-valued. The right side raises no error where the left is true.
    Or(ExprId, ExprId),
    Not(ExprId),
    /// Never NULL.
    IsNull(ExprId),
    /// The value of the first branch whose condition is true. Nothing after it, and no other value, raises an error.
    Case {
        branches: Vec<(ExprId, ExprId)>,
        otherwise: ExprId,
    },
    /// Converts between booleans, integers, decimals and floats as Arrow does, or between kinds of string.
    /// A number truncates toward zero into an integer, and rounds half away from zero into a decimal.
    /// A value that does not fit is an overflow.
    Cast(ExprId),
    Builtin(Builtin, Vec<ExprId>),
    /// A function that the compiler cannot see into. It decides what NULL means.
    Library(LibraryId, Vec<ExprId>),
    /// An item of a list, counted from 1, or back from -1. NULL past either end.
    Item(ExprId, i64),
    /// A tensor as a value: a scalar for rank 0, and nested lists otherwise. NULL if one of `feeds` is incomplete.
    /// `feeds` holds at least those that the tensor reads.
    Tensor {
        value: TensorId,
        feeds: Vec<FeedId>,
        model: Arc<str>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Literal {
    Null,
    Bool(bool),
    /// Any type held as [`crate::Repr::Int`]; a decimal is unscaled.
    Int(i128),
    /// The bits of an `f64`, for both float types.
    Float(u64),
    String(Arc<str>),
}

impl Literal {
    pub fn float(value: f64) -> Self {
        Self::Float(value.to_bits())
    }
}

/// Floats follow IEEE 754. For integers and decimals, a result outside the type and a zero divisor are errors,
/// and division truncates at the result's scale. So does a decimal operand overflow, if it passes 128 bits
/// when brought to the scale that the operation needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    /// Takes the sign of the dividend. The smallest integer modulo -1 is 0.
    Remainder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    /// Equality under which NULL equals NULL. Never NULL.
    NotDistinct,
}

impl Comparison {
    /// Of two values that are not NULL, in this order.
    pub fn holds(self, order: std::cmp::Ordering) -> bool {
        match self {
            Self::Equal | Self::NotDistinct => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Builtin {
    /// Of a number. Overflow is an error.
    Negate,
    /// Of a number. Overflow is an error.
    Abs,
    /// Of a float that is not negative.
    Sqrt,
    /// `(string, pattern)`, where the pattern is a literal in which a backslash escapes the next character.
    Like,
    /// `(string, start[, count])` in characters from 1, where `start` and `count` are literals and `count >= 0`.
    Substring,
    /// The number of characters in a string.
    Length,
    /// Of a `Date32`.
    DatePart(DatePart),
    /// What a function of [`Categories`] gives for a coded string, whose dictionary has no entry that it fails on.
    Category(LibraryId),
    /// On integers of the result's type, which has 32 or 64 bits. Only that many bits are kept, so nothing fails.
    Wrapping(Wrapping),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Wrapping {
    Add,
    Subtract,
    Multiply,
    And,
    Or,
    Xor,
    /// Shifts go by their second operand modulo the width. To the right, a signed type keeps its sign.
    ShiftLeft,
    ShiftRight,
    /// Of one integer of any type.
    Convert,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DatePart {
    Year,
    Quarter,
    Month,
    Day,
}

/// A row's values as a tensor. It is incomplete if any of them is NULL, unless `null_is_nan`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Feed {
    pub ty: TensorType,
    pub values: FeedValues,
    /// A NULL element becomes NaN. A list that is itself NULL still leaves the feed incomplete.
    pub null_is_nan: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FeedValues {
    /// One for each element in row-major order, each of the element's type.
    Scalars(Vec<ExprId>),
    /// Read by [`crate::tensor::read_lists`].
    List(ExprId),
    /// Read by [`crate::tensor::read_sequences`]. The feed's type is that of an item.
    Sequence(ExprId),
}

impl FeedValues {
    pub fn exprs(&self) -> &[ExprId] {
        match self {
            Self::Scalars(scalars) => scalars,
            Self::List(list) | Self::Sequence(list) => std::slice::from_ref(list),
        }
    }

    pub fn exprs_mut(&mut self) -> &mut [ExprId] {
        match self {
            Self::Scalars(scalars) => scalars,
            Self::List(list) | Self::Sequence(list) => std::slice::from_mut(list),
        }
    }
}

/// What lets a call of a library function move onto rows that do not need its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assurance {
    None,
    /// It raises no error.
    Total,
    /// It is a tokenizer that gives NULL for NULL. It raises no error, and neither does its model on what it gives.
    WithModel,
}

/// A scalar function from a library, called once a batch, and only on the rows that need its value.
pub trait BatchFunction: fmt::Debug + Send + Sync {
    fn name(&self) -> &str;

    /// Whether equal arguments give equal results, so that a call may be shared, moved or made ahead of time.
    fn is_pure(&self) -> bool {
        false
    }

    /// What holds for every call with this many arguments.
    fn assurance(&self, _arguments: usize) -> Assurance {
        Assurance::None
    }

    /// The categories, if this function looks its argument up among them.
    fn as_categories(&self) -> Option<&Categories> {
        None
    }

    /// Whether each call has a large fixed cost, so that it should get many rows at once.
    fn wants_long_batches(&self) -> bool {
        false
    }

    /// What a database keeps of a tokenizer.
    fn stored(&self) -> Result<Vec<u8>> {
        Err(crate::Error::internal(format!("{} cannot be stored", self.name())))
    }

    /// `arguments` have the types of the call's operands, and the result has the type of the call.
    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef>;
}

impl Expr {
    /// Whether it works on many rows at once, and so cannot stand inside a loop over rows.
    pub fn is_call(&self) -> bool {
        matches!(self, Self::Library(..) | Self::Item(..) | Self::Tensor { .. })
    }

    /// Every operand, in the order of evaluation. Those of a tensor belong to its feeds.
    pub fn operands_mut(&mut self) -> Vec<&mut ExprId> {
        match self {
            Self::Column(_) | Self::Literal(_) | Self::Tensor { .. } => vec![],
            Self::Not(a) | Self::IsNull(a) | Self::Cast(a) | Self::Item(a, _) => vec![a],
            Self::Arithmetic(_, a, b) | Self::Compare(_, a, b) | Self::And(a, b) | Self::Or(a, b) => vec![a, b],
            Self::Builtin(_, operands) | Self::Library(_, operands) => operands.iter_mut().collect(),
            Self::Case { branches, otherwise } => {
                branches.iter_mut().flat_map(|(when, then)| [when, then]).chain([otherwise]).collect()
            }
        }
    }
}
