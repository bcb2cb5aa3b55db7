//! Datalog in the syntax of Soufflé, lowered to a [`tenrel_plan::fixpoint::Fixpoint`].
//!
//! `syntax` preprocesses and parses. `declare` instantiates components, and gathers types and relations. `rules` makes
//! each rule a flat conjunction of goals, and checks it. `lower` turns those into the plan's rules, with helper
//! relations for aggregates. Symbols and records are numbers there, whose tables and functions are in `values`.
//! `files` reads facts and writes results.

mod declare;
mod dialect;
mod environment;
mod files;
mod lower;
mod program;
mod rules;
mod source;
mod syntax;
mod values;

pub use dialect::Dialect;
pub use environment::{Environment, Functor, NoFunctors};
pub use files::Destination;
pub use program::{Options, Port, Program};
pub use source::{Place, Sources};
