//! A program as it is written.

use tenrel_plan::Comparison;

use crate::source::Span;

/// It may be qualified, with dots.
#[derive(Clone, Debug)]
pub struct Name {
    pub text: String,
    pub span: Span,
}

pub enum Item {
    Type(Name, Definition),
    Relation(Relation),
    Rule(Rule),
    Directive(Directive),
    Functor(Functor),
    Lattice(Lattice),
    Component(Component),
    Instance(Name, Application),
    Override(Name),
    Pragma(String, String),
}

pub enum Definition {
    Subset(Name),
    /// With one member, an alias.
    Union(Vec<Name>),
    Record(Vec<Attribute>),
    Branches(Vec<(Name, Vec<Attribute>)>),
}

pub struct Attribute {
    pub name: Name,
    pub ty: Name,
    pub is_lattice: bool,
}

#[derive(Default)]
pub struct Relation {
    pub names: Vec<Name>,
    pub attributes: Vec<Attribute>,
    pub is_equivalence: bool,
    pub is_inline: bool,
    pub is_overridable: bool,
    /// Whether it asks for magic sets, or against them.
    pub magic: Option<bool>,
    /// The old way to write a directive, as a qualifier.
    pub directions: Vec<Direction>,
    pub choices: Vec<Vec<Name>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Input,
    Output,
    PrintSize,
    LimitSize,
}

pub struct Directive {
    pub direction: Direction,
    pub relations: Vec<Name>,
    pub parameters: Vec<(Name, String)>,
}

pub struct Functor {
    pub name: Name,
    pub parameters: Vec<Name>,
    pub result: Name,
}

pub struct Lattice {
    pub ty: Name,
    pub operators: Vec<(Name, Term)>,
}

pub struct Component {
    pub head: Application,
    pub bases: Vec<Application>,
    pub items: Vec<Item>,
}

pub struct Application {
    pub name: Name,
    pub arguments: Vec<Name>,
}

pub struct Rule {
    pub heads: Vec<Atom>,
    /// The right side of `<=`, in a rule of subsumption.
    pub dominant: Option<Atom>,
    pub body: Literal,
    pub span: Span,
}

pub struct Atom {
    pub relation: Name,
    pub arguments: Vec<Term>,
    pub span: Span,
}

pub enum Literal {
    All(Vec<Literal>),
    Any(Vec<Literal>),
    Not(Box<Literal>),
    Simple(Simple),
}

pub enum Simple {
    Atom(Atom),
    Compare(Comparison, Term, Term),
    Match(Term, Term),
    Contains(Term, Term),
    Truth(bool, Span),
}

pub struct Term {
    pub form: Form,
    pub span: Span,
}

pub enum Form {
    Variable(String),
    Wildcard,
    Constant(Constant),
    Record(Vec<Term>),
    Branch(Name, Vec<Term>),
    Cast(Box<Term>, Name),
    Apply(Intrinsic, Vec<Term>),
    Call(Name, Vec<Term>),
    Aggregate(Box<Aggregate>),
}

#[derive(Clone, Debug)]
pub enum Constant {
    /// Of whichever numeric kind its place needs.
    Integer(i128),
    /// Likewise, but it may also give the bits of a negative number.
    Bits(i128),
    Unsigned(i128),
    /// The text, since the precision depends on the dialect.
    Float(String),
    Symbol(String),
    Nil,
}

pub struct Aggregate {
    pub reducer: Reducer<Name>,
    pub target: Option<Term>,
    pub initial: Option<Term>,
    pub body: Literal,
}

#[derive(Clone, Debug)]
pub enum Reducer<F> {
    Count,
    Sum,
    Mean,
    Min,
    Max,
    Functor(F),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intrinsic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
    Negate,
    BitAnd,
    BitOr,
    BitXor,
    BitNot,
    ShiftLeft,
    ShiftRight,
    ShiftRightUnsigned,
    And,
    Or,
    Xor,
    Not,
    Min,
    Max,
    Concatenate,
    Length,
    Substring,
    Ordinal,
    Range,
    ToNumber,
    ToUnsigned,
    ToFloat,
    ToString,
    Counter,
}
