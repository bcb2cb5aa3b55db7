//! Modules, functions, statements and operations.

use cranelift_entity::{PrimaryMap, entity_impl};

use crate::Type;

/// The bytes in the table of an [`Op::Lookup`].
pub const LOOKUP_LANES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Value(u32);
entity_impl!(Value, "v");

/// A mutable local.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Var(u32);
entity_impl!(Var, "var");

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LoopId(u32);
entity_impl!(LoopId, "loop");

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FunctionId(u32);
entity_impl!(FunctionId, "fn");

/// Equal modules compile to equal code, so a module is its own key in a cache. Callees come before their callers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Module {
    pub functions: PrimaryMap<FunctionId, Function>,
}

/// Every function takes scalars, and returns an `i64`. On a GPU each is a kernel, whose result is dropped.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Function {
    pub name: String,
    /// It runs too briefly to be worth optimizing.
    pub cold: bool,
    pub parameters: Vec<Value>,
    pub values: PrimaryMap<Value, (Op, Type)>,
    pub vars: PrimaryMap<Var, Type>,
    pub body: Block,
}

pub type Block = Vec<Statement>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Statement {
    Let(Value),
    Set(Var, Value),
    /// Needs no alignment, but on a GPU.
    Store {
        address: Value,
        value: Value,
    },
    /// A hint, harmless on any address.
    Prefetch(Value),
    /// On a GPU: waits for all threads of the block, each of which must reach it.
    Barrier,
    /// `rare` keeps `then` off the hot path.
    If {
        condition: Value,
        rare: bool,
        then: Block,
    },
    /// Runs `body` for `index = start, start + step, ...` while that is less than `end`.
    For {
        id: LoopId,
        index: Value,
        start: Value,
        end: Value,
        step: usize,
        body: Block,
    },
    /// Runs `body` until it breaks or returns.
    Loop {
        id: LoopId,
        body: Block,
    },
    Break(LoopId),
    Continue(LoopId),
    Return(Value),
}

/// Integers wrap, and are signed unless an operation says otherwise.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    /// A parameter, or the index of a loop.
    Bound,
    /// The same in every lane, and visible everywhere. Integers are sign-extended; floats are the bits of an `f64`.
    Constant(i128),
    /// `0, 1, 2, ...` across the lanes.
    Iota,
    /// The address of this many bytes that last as long as the call.
    StackSlot(usize),
    /// On a GPU: the address of this many bytes that the threads of a block share.
    SharedSlot(usize),
    /// On a GPU: an `i64` from 0.
    Place(Grid),
    Get(Var),
    Unary(Unary, Value),
    Binary(Binary, Value, Value),
    /// Whether an addition, subtraction or multiplication wraps.
    Overflows(Binary, Value, Value),
    Compare(Compare, Value, Value),
    /// `a * b + c` on floats, fused where the machine can.
    MultiplyAdd([Value; 3]),
    Select([Value; 3]),
    Convert(Convert, Value),
    Splat(Value),
    /// Whether some lane is true.
    Any(Value),
    /// Moves the lanes where `mask` is true to the front. The rest hold anything.
    Compress {
        value: Value,
        mask: Value,
    },
    /// The listed lanes of two vectors, where those of the second are numbered after those of the first.
    Shuffle([Value; 2], Vec<usize>),
    /// For each byte of `indices`, the byte of `table` that its low four bits number, or zero if it is negative.
    Lookup {
        table: Value,
        indices: Value,
    },
    /// An address plus an `i64` of bytes.
    Offset(Value, Value),
    /// Needs no alignment, but on a GPU.
    Load(Value),
    /// Loads each lane from an address plus that lane's `i64` of bytes.
    Gather(Value, Value),
    Call(Callee, Vec<Value>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Grid {
    /// In its block.
    Thread,
    /// In the launch.
    Block,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Callee {
    Local(FunctionId),
    /// A C function of the host that takes and returns 64-bit words.
    Host {
        name: &'static str,
        address: usize,
    },
}

/// The last two are for integers, and the rest for floats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unary {
    Negate,
    Abs,
    Sqrt,
    Floor,
    Ceil,
    Truncate,
    RoundHalfEven,
    RoundHalfAway,
    CountOnes,
    /// Undefined for zero.
    TrailingZeros,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Binary {
    Add,
    Subtract,
    Multiply,
    /// On integers, undefined for a divisor of zero and for the smallest number over -1. So is `Remainder`.
    Divide,
    Remainder,
    UnsignedDivide,
    UnsignedRemainder,
    And,
    Or,
    Xor,
    /// Shifts are undefined by the width or more.
    ShiftLeft,
    ShiftRight,
    UnsignedShiftRight,
}

/// With a NaN operand, only `NotEqual` is true.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Compare {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    UnsignedLess,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Convert {
    /// Keeps the number: extends the sign, truncates, or goes between integers and floats. A float must fit.
    Signed,
    /// Extends an integer or a boolean with zeros.
    Unsigned,
    /// Keeps the bits. Lane 0 of a boolean vector is the lowest bit.
    Bits,
}

impl Compare {
    /// Of operands in this order, which is `None` if one is NaN.
    pub fn holds(self, order: Option<std::cmp::Ordering>) -> bool {
        match self {
            Self::Equal => order.is_some_and(|order| order.is_eq()),
            Self::NotEqual => order.is_none_or(|order| order.is_ne()),
            Self::Less | Self::UnsignedLess => order.is_some_and(|order| order.is_lt()),
            Self::LessOrEqual => order.is_some_and(|order| order.is_le()),
        }
    }
}

impl Op {
    pub fn operands(&self) -> Vec<Value> {
        match *self {
            Self::Bound | Self::Constant(_) | Self::Iota | Self::StackSlot(_) | Self::Get(_) => vec![],
            Self::SharedSlot(_) | Self::Place(_) => vec![],
            Self::Unary(_, a) | Self::Convert(_, a) | Self::Splat(a) | Self::Any(a) | Self::Load(a) => vec![a],
            Self::Binary(_, a, b)
            | Self::Overflows(_, a, b)
            | Self::Compare(_, a, b)
            | Self::Compress { value: a, mask: b }
            | Self::Shuffle([a, b], _)
            | Self::Lookup { table: a, indices: b }
            | Self::Offset(a, b)
            | Self::Gather(a, b) => vec![a, b],
            Self::MultiplyAdd(operands) | Self::Select(operands) => operands.to_vec(),
            Self::Call(_, ref arguments) => arguments.clone(),
        }
    }
}

impl Function {
    pub fn type_of(&self, value: Value) -> Type {
        self.values[value].1
    }
}
