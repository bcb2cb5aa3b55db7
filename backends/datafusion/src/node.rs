//! Our own nodes in DataFusion's logical plans.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};

/// What all the copies of a node share, as plans are rewritten.
pub trait Content: fmt::Debug + Send + Sync + 'static {
    const NAME: &str;

    fn schema(&self) -> &DFSchemaRef;
}

/// DataFusion cannot see into it, so no logical rule may run on a plan that has one.
#[derive(Debug)]
pub struct Node<T> {
    pub(crate) content: Arc<T>,
    inputs: Vec<LogicalPlan>,
}

impl<T: Content> Node<T> {
    pub(crate) fn above(content: T, inputs: Vec<LogicalPlan>) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(Self { content: Arc::new(content), inputs }) })
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Arc<T>> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref::<Self>().map(|node| &node.content)
    }
}

impl<T> PartialEq for Node<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.content, &other.content) && self.inputs == other.inputs
    }
}

impl<T> Eq for Node<T> {}

impl<T> PartialOrd for Node<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl<T> Hash for Node<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.content).hash(state);
    }
}

impl<T: Content> UserDefinedLogicalNodeCore for Node<T> {
    fn name(&self) -> &str {
        T::NAME
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        self.content.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        vec![]
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(T::NAME)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { content: self.content.clone(), inputs })
    }
}
