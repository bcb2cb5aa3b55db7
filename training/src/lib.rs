//! Fits models to the rows of a query.
//!
//! ```text
//! query ─► examples ─► networks ─► objective ─► solvers ─► Trained
//!          rows of     a graph     the loss,    passes
//!          raw bytes   with params as a Step    and updates
//! ```
//!
//! A model's graph starts from the raw columns, so the examples are never rewritten, and the graph that is trained is
//! the one that is scored. All arithmetic on examples is a [`tenrel_plan::tensor::Step`], which a back end runs.

mod examples;
mod fit;
mod metrics;
mod networks;
mod objective;
mod options;
mod solvers;
mod trained;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tenrel_plan::tensor::{Function, Runner};
use tenrel_plan::{Batches, Control, Moments, Result, Sink};

pub use self::fit::{moments_to_explain, train};
pub use self::metrics::Metrics;
pub use self::options::{Options, Setting, Word};
pub use self::trained::{StoredTrained, Trained};

/// The query of `CREATE MODEL ... AS`. It may be run more than once.
pub trait Query {
    fn schema(&self) -> SchemaRef;

    /// Gives all the rows to `sink`: if `in_order`, then from one thread and in the query's order.
    fn pour(&self, sink: Sink, in_order: bool) -> Result<()>;

    fn moments(&self, moments: &Moments) -> Result<Batches>;
}

/// What an option may name.
pub enum Known {
    Function(Arc<Function>),
    Imported(Arc<Function>),
    Trained(Arc<Trained>),
}

pub struct Environment<'a> {
    pub runner: &'a dyn Runner,
    pub control: Arc<Control>,
    pub threads: usize,
    pub memory_limit: Option<usize>,
    pub find: &'a dyn Fn(&Word) -> Result<Known>,
}
