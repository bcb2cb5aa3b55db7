//! Relations, and what the body of a rule says of them.

use std::marker::PhantomData;
use std::ops::{BitAnd, BitOr, Not};

use super::code::{Code, Piece};
use super::{Arguments, Row};

/// A set of rows of the type `R`, in the [`super::Program`] that declared it.
///
/// An atom of another arity does not compile, nor does one of other types:
///
/// ```compile_fail,E0277
/// let edge = tenrel::datalog::Program::new().relation::<(i64, String)>("edge");
/// _ = edge.of((1, "a", 2));
/// ```
///
/// ```compile_fail,E0277
/// let edge = tenrel::datalog::Program::new().relation::<(i64, String)>("edge");
/// let x = tenrel::datalog::var::<i64>();
/// _ = edge.of((x, x));
/// ```
#[derive(Debug)]
pub struct Relation<R>(pub(super) u64, pub(super) PhantomData<fn() -> R>);

impl<R> Clone for Relation<R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R> Copy for Relation<R> {}

impl<R: Row> Relation<R> {
    pub fn of(self, arguments: impl Arguments<R>) -> Atom {
        Atom(Code::fill("#(#)", [Code::of(Piece::Relation(self.0)), arguments.code()]))
    }
}

/// Says that a relation has a row. `!atom` says that it has none.
#[derive(Clone, Debug)]
#[must_use]
pub struct Atom(pub(super) Code);

/// Atoms and comparisons, joined by `&` and `|`.
#[derive(Clone, Debug)]
#[must_use]
pub struct Condition(pub(super) Code);

impl Condition {
    /// With no conditions, it holds.
    pub fn all<C: Into<Self>>(conditions: impl IntoIterator<Item = C>) -> Self {
        let all = Code::list(conditions.into_iter().map(|condition| condition.into().0));
        Self(if all.0.is_empty() { Code::text("true") } else { all })
    }
}

impl From<Atom> for Condition {
    fn from(atom: Atom) -> Self {
        Self(atom.0)
    }
}

impl Not for Atom {
    type Output = Condition;

    fn not(self) -> Condition {
        let open = |piece| if let Piece::Any = piece { Piece::Text("_".into()) } else { piece };
        Condition(Code::fill("!#", [Code(self.0.0.into_iter().map(open).collect())]))
    }
}

macro_rules! connective {
    ($operator:ident $method:ident $template:literal for $($operand:ty),*) => {
        $(impl<Other: Into<Condition>> $operator<Other> for $operand {
            type Output = Condition;

            fn $method(self, other: Other) -> Condition {
                Condition(Code::fill($template, [self.0, other.into().0]))
            }
        })*
    };
}

connective!(BitAnd bitand "#, #" for Atom, Condition);
connective!(BitOr bitor "(#; #)" for Atom, Condition);
