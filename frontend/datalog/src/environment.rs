//! What a program calls by `@name`.

use std::sync::Arc;

use arrow::datatypes::DataType;
use tenrel_plan::{BatchFunction, Result, tensor};

/// Gives functors, the operators of lattices, and aggregates. `@@f x : first, {...}` folds with a function of two
/// values, and `@@f x : {...}` calls one that takes a list of each group's values.
pub trait Environment {
    fn functor(&self, name: &str) -> Result<Option<Functor>>;

    /// What to tell the user about a name that is not found.
    fn help(&self) -> Option<String> {
        None
    }
}

/// It needs no `.functor` declaration, unless it takes or gives records. Where it gives NULL, the rule does not hold.
#[derive(Clone, Debug)]
pub enum Functor {
    /// Values are cast to and from these types. Symbols are strings, and records are their text.
    Batch { function: Arc<dyn BatchFunction>, parameters: Vec<DataType>, result: DataType },
    /// `@name(...)` is its first output, and `@name.output(...)` another.
    Model(Arc<tensor::Function>),
}

pub struct NoFunctors;

impl Environment for NoFunctors {
    fn functor(&self, _: &str) -> Result<Option<Functor>> {
        Ok(None)
    }
}
