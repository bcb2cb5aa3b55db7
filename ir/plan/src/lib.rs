//! The top level of the IR: what a query computes, with no word on algorithms or memory.
//!
//! A [`Plan`] holds three arenas that refer to each other: relations ([`Rel`]), scalar expressions
//! ([`Expr`]) and tensors ([`tensor::Graph`]). A model is a subgraph of the last, not a call.

mod access;
mod apply;
pub mod cbor;
mod control;
mod error;
mod estimate;
mod expr;
pub mod fixpoint;
mod join;
mod like;
mod moments;
mod plan;
mod print;
mod rel;
mod repr;
pub mod rewrite;
mod source;
pub mod tensor;
mod type_names;
mod typing;
mod verify;

pub use access::{Access, Branch, Entries, Entry, Index, IndexId, IndexKind, Lookup, Version};
pub use apply::Argument;
pub use control::{Control, Reservation, Training};
pub use error::{Cause, Error, ErrorKind, Result, closest, plural};
pub use estimate::Estimator;
pub use expr::{
    Arithmetic, Assurance, BatchFunction, Builtin, Column, ColumnId, Comparison, DatePart, Expr, ExprId, Feed, FeedId,
    FeedValues, LibraryId, Literal, Wrapping,
};
pub use join::{JoinKey, JoinKind, KeyNulls, Side};
pub use like::Pattern;
pub use moments::{Factor, Moments};
pub use plan::Plan;
pub use rel::{Aggregate, AggregateFunction, Population, Rel, RelId, SortKey};
pub use repr::{Range, Repr};
pub use source::{Batches, Bounds, Encoding, Sink, Source, SourceColumn, SourceId, SourceInfo};
pub use type_names::sql_type;
