//! The syntax tree of a function's body.
//!
//! Its depth is that of the nesting in the text, which the parser limits: a long sum is a flat [`Kind::Chain`].

use std::collections::HashSet;

use tenrel_plan::tensor::{Element, TensorType};

pub type Span = std::ops::Range<usize>;

pub struct Name {
    pub text: String,
    pub span: Span,
}

pub struct Program {
    pub statements: Vec<Statement>,
    pub result: Expr,
    /// The names that a `grad` is taken by.
    pub differentiated: HashSet<String>,
}

/// What stands between braces.
#[derive(Default)]
pub struct Block {
    pub statements: Vec<Statement>,
    pub result: Option<Expr>,
    pub span: Span,
}

pub enum Statement {
    Let {
        name: Name,
        ty: Option<TensorType>,
        value: Expr,
    },
    Param {
        name: Name,
        ty: TensorType,
        start: Expr,
    },
    Assign {
        name: Name,
        value: Expr,
    },
    For {
        name: Name,
        items: Expr,
        body: Block,
    },
    /// An `if` whose blocks have no results.
    If(Expr),
}

pub struct Conditional {
    pub condition: Expr,
    /// If it is true, and if it is false.
    pub blocks: [Block; 2],
}

pub struct Expr {
    pub kind: Kind,
    pub span: Span,
}

pub enum Kind {
    Literal(Literal),
    Text(String),
    None,
    Name(String),
    /// `[a, b]` or `(a, b)`
    List(Vec<Expr>),
    Prefix(Prefix, Box<Expr>),
    Call(Call),
    Grad(Vec<Expr>),
    If(Box<Conditional>),
    /// A value and the steps that are applied to it in turn, each with the position at which its text ends.
    Chain(Box<Expr>, Vec<(Step, usize)>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Literal {
    Bool(bool),
    /// Wider than a BIGINT, whose smallest value is written as a negation.
    Integer(i128),
    /// Each is rounded from the digits, since rounding one from the other can be off by a unit.
    Float {
        double: f64,
        single: f32,
    },
}

pub enum Step {
    Infix(Infix, Expr),
    Index(Vec<Index>),
    Field(Name),
    /// `x.f(a)` is `f(x, a)`.
    Method(Call),
    Cast(Element),
}

pub struct Call {
    pub name: Name,
    pub arguments: Vec<(Option<Name>, Expr)>,
}

pub enum Index {
    /// An integer, a tensor of them, `None` for a new axis, or the name of an output.
    At(Expr),
    Slice {
        bounds: Box<[Option<Expr>; 3]>,
        span: Span,
    },
    Ellipsis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefix {
    Plus,
    Minus,
    Not,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Infix {
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    FloorDivide,
    Modulo,
    MatMul,
    Power,
}

impl Expr {
    /// Whether it is an `if` that only assigns.
    pub fn is_statement(&self) -> bool {
        matches!(&self.kind, Kind::If(conditional) if conditional.blocks[0].result.is_none())
    }
}
