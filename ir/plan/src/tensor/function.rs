//! A model or a tensor function, as the catalog keeps it.

use std::fmt;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::{Categories, Demands, Graph, TensorId, TensorType};
use crate::{Argument, BatchFunction, Result};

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
    pub intake: Intake,
    /// Only for an intake of numbers.
    pub demands: Option<Arc<Demands>>,
}

/// How the arguments of a call become the tensor of a parameter.
#[derive(Clone, Debug)]
pub enum Intake {
    /// A number for each element, or one list.
    Numbers,
    /// A value for each element. One that has categories becomes its position among them.
    Features(Vec<Option<Arc<Categories>>>),
    /// A list of any length, whose items have the parameter's type. An empty one is incomplete.
    Sequence,
    /// One or two strings, which this function turns into such a list. It is the only parameter.
    Text(Arc<dyn BatchFunction>),
}

impl Parameter {
    pub fn new(name: impl Into<String>, ty: TensorType) -> Self {
        Self { name: name.into(), ty, feature_names: None, null_is_nan: false, intake: Intake::Numbers, demands: None }
    }

    pub fn is_sequence(&self) -> bool {
        matches!(self.intake, Intake::Sequence | Intake::Text(_))
    }

    pub fn categories(&self, element: usize) -> Option<&Arc<Categories>> {
        if let Intake::Features(features) = &self.intake { features.get(element)?.as_ref() } else { None }
    }

    /// The type that the scalar argument at this position is cast to.
    pub fn scalar_type(&self, position: usize) -> DataType {
        match (&self.intake, self.categories(position)) {
            (Intake::Text(_), _) => DataType::Utf8View,
            (_, Some(categories)) => categories.data_type(),
            _ => self.ty.element.data_type(),
        }
    }

    /// The type as users see it.
    pub fn type_name(&self) -> String {
        match self.intake {
            Intake::Text(_) => "VARCHAR".into(),
            Intake::Sequence => self.ty.sequence_name(),
            _ if self.ty.size() == 1 && self.scalar_type(0) == DataType::Utf8View => "VARCHAR".into(),
            _ if (0..self.ty.size()).all(|element| self.scalar_type(element) == DataType::Utf8View) => {
                format!("VARCHAR{:?}", self.ty.shape)
            }
            _ => self.ty.to_string(),
        }
    }

    /// Adds the input that stands for this parameter.
    pub fn input(&self, graph: &mut Graph, number: usize) -> Result<TensorId> {
        if self.is_sequence() { graph.sequence(number, self.ty.clone()) } else { graph.input(number, self.ty.clone()) }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Output {
    pub name: String,
    pub value: TensorId,
    /// If present, `value` is one integer, and the output is the label at that position, or NULL if there is none.
    pub labels: Option<Vec<String>>,
}

impl Output {
    pub fn data_type(&self, graph: &Graph) -> DataType {
        if self.labels.is_some() { DataType::Utf8View } else { graph.data_type(self.value) }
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
