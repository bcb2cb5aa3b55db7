//! Variables, and the values that rules compute from them.

use std::marker::PhantomData;
use std::ops::{Add, Div, Mul, Neg, Rem, Sub};

use super::code::{Code, Piece, identity};
use super::{Condition, Number, Value};

/// A variable. It may be used in any number of rules, and is a new one in each.
#[derive(Debug)]
pub struct Var<T>(u64, PhantomData<fn() -> T>);

impl<T> Clone for Var<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Var<T> {}

/// A variable, a constant, or a value that is computed from those.
#[derive(Clone, Debug)]
#[must_use]
pub struct Term<T> {
    pub(super) code: Code,
    value: PhantomData<fn() -> T>,
}

impl<T> Term<T> {
    pub(super) fn new(code: Code) -> Self {
        Self { code, value: PhantomData }
    }
}

/// A variable that differs from all others.
pub fn var<T: Value>() -> Var<T> {
    Var(identity(), PhantomData)
}

/// An argument of an atom that agrees with every value.
pub fn any<T: Value>() -> Term<T> {
    Term::new(Code::of(Piece::Any))
}

impl<T> From<Var<T>> for Term<T> {
    fn from(variable: Var<T>) -> Self {
        Self::new(Code::of(Piece::Variable(variable.0)))
    }
}

impl From<i64> for Term<i64> {
    fn from(value: i64) -> Self {
        Self::new(Code::text(value.to_string()))
    }
}

impl From<f64> for Term<f64> {
    fn from(value: f64) -> Self {
        Self::new(Code::text(match value.to_string() {
            name if !value.is_finite() => format!("to_float(\"{name}\")"),
            digits if digits.contains('.') => digits,
            digits => digits + ".0",
        }))
    }
}

impl From<&str> for Term<String> {
    fn from(value: &str) -> Self {
        Self::new(Code::string(value))
    }
}

impl From<String> for Term<String> {
    fn from(value: String) -> Self {
        value.as_str().into()
    }
}

fn pair<T>(template: &str, left: impl Into<Term<T>>, right: impl Into<Term<T>>) -> Code {
    Code::fill(template, [left.into().code, right.into().code])
}

macro_rules! operations {
    ($operand:ident) => {
        operations!(@compare $operand: eq "# = #", ne "# != #", lt "# < #", le "# <= #", gt "# > #", ge "# >= #");
        operations!(@compute $operand: Add add "(# + #)", Sub sub "(# - #)", Mul mul "(# * #)", Div div "(# / #)", Rem rem "(# % #)");

        impl<T: Number> Neg for $operand<T> {
            type Output = Term<T>;

            fn neg(self) -> Term<T> {
                Term::new(Code::fill("(-#)", [Term::<T>::from(self).code]))
            }
        }

        impl $operand<i64> {
            pub fn to_float(self) -> Term<f64> {
                Term::new(Code::fill("to_float(#)", [Term::<i64>::from(self).code]))
            }
        }
    };
    (@compare $operand:ident: $($method:ident $template:literal),*) => {
        impl<T: Value> $operand<T> {
            $(pub fn $method(self, other: impl Into<Term<T>>) -> Condition {
                Condition(pair::<T>($template, self, other))
            })*
        }
    };
    (@compute $operand:ident: $($operator:ident $method:ident $template:literal),*) => {
        $(impl<T: Number, Other: Into<Term<T>>> $operator<Other> for $operand<T> {
            type Output = Term<T>;

            fn $method(self, other: Other) -> Term<T> {
                Term::new(pair::<T>($template, self, other))
            }
        })*
    };
}

operations!(Var);
operations!(Term);

pub(super) fn reduce<T, U>(reducer: Code, value: impl Into<Term<T>>, body: impl Into<Condition>) -> Term<U> {
    Term::new(Code::fill("(# (#) : { # })", [reducer, value.into().code, body.into().0]))
}

/// The number of combinations of rows for which `body` holds.
pub fn count(body: impl Into<Condition>) -> Term<i64> {
    Term::new(Code::fill("(count : { # })", [body.into().0]))
}

/// Of `value` for each combination of rows for which `body` holds. The sum of nothing is zero.
pub fn sum<T: Number>(value: impl Into<Term<T>>, body: impl Into<Condition>) -> Term<T> {
    reduce::<T, T>(Code::text("sum"), value, body)
}

/// As [`sum`], but the rule does not hold where there are no values.
pub fn mean(value: impl Into<Term<f64>>, body: impl Into<Condition>) -> Term<f64> {
    reduce::<f64, f64>(Code::text("mean"), value, body)
}

/// As [`sum`], but the rule does not hold where there are no values.
pub fn min<T: Number>(value: impl Into<Term<T>>, body: impl Into<Condition>) -> Term<T> {
    reduce::<T, T>(Code::text("min"), value, body)
}

/// As [`sum`], but the rule does not hold where there are no values.
pub fn max<T: Number>(value: impl Into<Term<T>>, body: impl Into<Condition>) -> Term<T> {
    reduce::<T, T>(Code::text("max"), value, body)
}
