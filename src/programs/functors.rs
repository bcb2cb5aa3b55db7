//! The catalog's models and functions, as what rules call by `@name`.

use std::sync::Arc;

use tenrel_datalog::{Environment, Functor};
use tenrel_plan::Result;

use crate::catalog::Catalog;
use crate::entry::Entry;

impl Environment for Catalog {
    fn functor(&self, name: &str) -> Result<Option<Functor>> {
        Ok(match self.callable(name)? {
            Entry::External(external) => Some(Functor::Batch {
                function: Arc::new(external.clone()),
                parameters: external.parameters.clone(),
                result: external.result.clone(),
            }),
            other => other.function().cloned().map(Functor::Model),
        })
    }
}
