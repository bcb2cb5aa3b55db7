//! A model or a tensor function, as the catalog keeps it.

use std::fmt;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;

use super::{Graph, TensorId, TensorType};
use crate::{Argument, Result};

/// A graph whose input `i` is parameter `i`. Every output is NULL for a row with an incomplete argument.
#[derive(Clone, Debug)]
pub struct Function {
    pub name: String,
    pub parameters: Vec<Parameter>,
    pub graph: Graph,
    /// At least one. Several are a struct in SQL.
    pub outputs: Vec<Output>,
}

#[derive(Clone, Debug)]
pub struct Parameter {
    pub name: String,
    pub ty: TensorType,
    /// A name for each element, if the model knows the columns that it was trained on.
    pub feature_names: Option<Vec<String>>,
    /// See [`crate::Feed::null_is_nan`]. Only for floats.
    pub null_is_nan: bool,
}

#[derive(Clone, Debug)]
pub struct Output {
    pub name: String,
    pub value: TensorId,
    /// If present, `value` is one integer, and the output is the label at that position, or NULL if there is none.
    pub labels: Option<Vec<String>>,
}

impl Output {
    pub fn data_type(&self, graph: &Graph) -> DataType {
        if self.labels.is_some() { DataType::Utf8View } else { graph.ty(self.value).data_type() }
    }
}

impl Function {
    pub fn values(&self) -> Vec<TensorId> {
        self.outputs.iter().map(|output| output.value).collect()
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for node in self.graph.reachable(&self.values()) {
            writeln!(f, "{}", self.graph.node_text(node))?;
        }
        self.outputs.iter().try_for_each(|output| writeln!(f, "return {} = {}", output.name, output.value))
    }
}

/// Runs a function without compiling it. Front ends reach the reference evaluator through this.
pub trait Evaluator: fmt::Debug + Send + Sync {
    /// One array of `rows` values for each output, in the type that [`Output::data_type`] names.
    fn evaluate(&self, function: &Function, arguments: &[Argument<ArrayRef>], rows: usize) -> Result<Vec<ArrayRef>>;
}
