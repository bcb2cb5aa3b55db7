#![doc = include_str!("../../docs/programs.md")]

mod closures;
mod code;
mod conditions;
mod program;
mod terms;
#[doc(hidden)]
pub mod text;
mod values;

pub use closures::{Aggregate, Functor, Join};
pub use conditions::{Atom, Condition, Relation};
pub use program::{Program, Solution};
pub use terms::{Term, Var, any, count, max, mean, min, sum, var};
pub use values::{Arguments, Number, Row, Value};
