//! Relations that are defined by rules, which may refer to each other.
//!
//! A *stratum* is a largest set of relations that all depend on one another. Strata are solved one after another, each
//! after those that it reads. A stratum starts from its facts, and goes in rounds until one changes nothing:
//!
//! 1. Every rule that adds rows runs on the relations as they were when the round began.
//! 2. Each relation takes in those rows, as its [`Merge`] says. It has taken in its facts in the same way.
//! 3. Every rule of [`Action::Retire`] runs on the relations as they are now, and then those rows are removed. This
//!    also happens once before the first round.

mod body;
mod classes;
mod lower;
mod order;
mod rule;
mod strata;
mod tombstones;
mod variant;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use cranelift_entity::{PrimaryMap, SecondaryMap, entity_impl};

pub use self::body::Body;
pub use self::lower::{Lowered, Scanned};
pub use self::order::{Order, Statistics};
pub use self::rule::{Action, Atom, Clause, Reduction, Rule};
pub use self::strata::Stratum;
pub use self::tombstones::Tombstones;
pub use self::variant::{IndexKey, Variant};
use self::variant::{Move, Range};
use crate::{BatchFunction, Result};

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RelationId(u32);
entity_impl!(RelationId, "relation");

#[derive(Clone, Debug, Default)]
pub struct Fixpoint {
    pub relations: PrimaryMap<RelationId, Relation>,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug)]
pub struct Relation {
    pub name: String,
    /// It may have no columns. No type is [`crate::Repr::Foreign`], except in a bag that only queries read.
    pub schema: SchemaRef,
    pub merge: Merge,
    /// Its stratum ends after the round in which it reaches this many rows.
    pub limit: Option<usize>,
    /// The rows of the others are freed once no rule needs them.
    pub is_result: bool,
}

/// How a relation takes in rows. Values are alike as under [`crate::Comparison::NotDistinct`]. In all kinds but the
/// first two, every column is an integer or a float of 32 or 64 bits, and is not nullable.
#[derive(Clone, Debug)]
pub enum Merge {
    /// Keeps a row each time that it is derived, and derives it once for each combination of the body's rows.
    Bag,
    Set,
    /// The columns of each key. The rows of a round are taken in ascending order, and one that agrees in some key
    /// with a row that is there is dropped.
    Choice(Vec<Vec<usize>>),
    /// Two columns of one type, closed under reflexivity, symmetry and transitivity.
    Equivalence,
    /// Made by [`Fixpoint::replace_equivalences`]. It is given equivalent pairs, and holds each value with every value
    /// that has stood for its class.
    Classes,
    /// One for each of the last columns. Rows that agree in all the others become one.
    Lattice(Vec<Join>),
}

/// The least upper bound of two values.
#[derive(Clone, Debug)]
pub enum Join {
    Min,
    Max,
    /// Associative, commutative and idempotent.
    Function(Arc<dyn BatchFunction>),
}

/// The rows of each relation, in its schema and in no order.
pub type Contents = SecondaryMap<RelationId, Vec<RecordBatch>>;

pub trait Solver {
    /// Returns the rows of the relations that are results. An error of a rule has that rule's span.
    fn solve(&self, fixpoint: &Fixpoint, facts: Contents) -> Result<Contents>;
}
