//! A model's inputs and outputs, as the parameters and results of a function of one row.

use std::collections::HashSet;

use itertools::Itertools;
use tenrel_plan::tensor::{Element, Graph, Intake, MAX_ROW_ELEMENTS, Output, Parameter, TensorType};
use tenrel_plan::{Error, ErrorKind, Result};

use super::proto;
use super::value::{Tensor, Value};
use super::weights::element;
use crate::{damaged, within};

/// How many rows the model was exported for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Batch {
    Any,
    /// Of one row, nothing can be mixed, so no axis needs following.
    Fixed(usize),
    /// The inputs have no axis for rows.
    Absent,
}

pub struct Input {
    pub name: String,
    /// With length 1 on the first axis, if that is open.
    ty: TensorType,
    pub is_open: bool,
    /// Whether the second axis is open. Its length is 1 too.
    is_sequence: bool,
    pub is_text: bool,
}

/// The inputs that a caller gives. Old files list their weights as inputs too.
pub fn inputs(graph: &proto::Graph) -> Result<Vec<Input>> {
    let stored: HashSet<_> = graph.initializers.iter().map(|tensor| &tensor.name).collect();
    let given = graph.inputs.iter().filter(|info| !stored.contains(&info.name));
    let inputs: Vec<_> =
        given.map(|info| Input::new(info).map_err(|e| within(format!("input `{}`", info.name), e))).try_collect()?;
    if inputs.is_empty() || graph.outputs.is_empty() {
        return Err(damaged("a model needs an input and an output"));
    }
    let names = [inputs.iter().map(|input| &input.name).collect_vec(), graph.outputs.iter().map(|o| &o.name).collect()];
    match names.iter().find_map(|names| names.iter().duplicates().next()) {
        Some(name) => Err(damaged(format!("two inputs or outputs are named `{name}`"))),
        None => Ok(inputs),
    }
}

/// The ways to read the inputs, the likeliest first. A vector of fixed length may be many rows, or the features of one.
pub fn readings(inputs: &[Input]) -> Vec<Batch> {
    match inputs.iter().find_map(|input| input.ty.shape.first()) {
        _ if inputs.iter().any(|input| input.is_sequence) => vec![Batch::Fixed(1)],
        _ if inputs.iter().any(|input| input.is_open) => vec![Batch::Any],
        Some(&rows) if inputs.iter().any(|input| input.ty.rank() > 1) => vec![Batch::Fixed(rows)],
        Some(&rows) => vec![Batch::Fixed(rows), Batch::Absent],
        None => vec![Batch::Absent],
    }
}

impl Input {
    fn new(info: &proto::ValueInfo) -> Result<Self> {
        let tensor = info.ty.as_ref().and_then(|ty| ty.tensor.as_ref());
        let tensor = tensor.ok_or_else(|| Error::unsupported("only tensors are supported"))?;
        let is_text = tensor.data_type == proto::data_type::STRING;
        let element = if is_text { Element::I64 } else { element(tensor.data_type)?.0 };
        let shape = tensor.shape.as_ref().ok_or_else(|| Error::unsupported("it has no declared shape"))?;
        let lengths = shape.dims.iter().map(|dim| dim.length.filter(|&length| length > 0)).collect_vec();
        let is_sequence = matches!(lengths[..], [None | Some(1), None, ..]) && !is_text;
        if let Some(axis) = (1 + usize::from(is_sequence)..lengths.len()).find(|&axis| lengths[axis].is_none()) {
            return Err(Error::unsupported(format!("axis {axis} has no fixed length"))
                .with_help("export the model with only its first axis dynamic"));
        }
        let ty = TensorType::new(element, lengths.iter().map(|length| length.unwrap_or(1) as usize).collect_vec());
        if ty.shape.iter().any(|&length| length > MAX_ROW_ELEMENTS) {
            return Err(Error::new(ErrorKind::Limit, format!("{ty} passes the limit of {MAX_ROW_ELEMENTS} elements")));
        }
        Ok(Self { name: info.name.clone(), ty, is_open: lengths.first() == Some(&None), is_sequence, is_text })
    }

    /// Adds the input to the graph as parameter `number`.
    pub fn bind(&self, graph: &mut Graph, number: usize, batch: Batch, widen: bool) -> Result<(Parameter, Value)> {
        if self.is_sequence {
            let ty = TensorType::new(self.ty.element, &self.ty.shape[2..]);
            let parameter = Parameter { intake: Intake::Sequence, ..Parameter::new(&self.name, ty) };
            let item = parameter.input(graph, number)?;
            return Ok((parameter, Tensor { id: graph.reshape(item, &self.ty.shape)?, batch: Some(1) }.into()));
        }
        let has_rows = self.is_open || self.ty.shape.first().is_some_and(|&rows| batch == Batch::Fixed(rows));
        let ty = TensorType::new(
            if widen { Element::F64 } else { self.ty.element },
            &self.ty.shape[usize::from(has_rows)..],
        );
        let id = graph.input(number, ty.clone())?;
        let id = if has_rows { graph.unsqueeze(id, 0)? } else { id };
        // A model that was exported from a data frame has an input for each column.
        let feature_names = (ty.size() == 1).then(|| vec![self.name.clone()]);
        let parameter = Parameter { feature_names, ..Parameter::new(&self.name, ty) };
        let tensor = Tensor { id, batch: (has_rows && batch != Batch::Fixed(1)).then_some(0) };
        let value = match (self.is_text, widen) {
            (true, _) => Value::Strings(tensor),
            (_, true) => Value::Whole(tensor),
            _ => Value::Tensor(tensor),
        };
        Ok((parameter, value))
    }
}

pub fn output(graph: &mut Graph, name: &str, value: &Value, batch: Batch) -> Result<Output> {
    let (tensor, labels) = match value {
        Value::Text(positions, labels) => (*positions, Some(labels.to_vec())),
        // scikit-learn gives the probabilities of several targets so.
        Value::Sequence(parts) if batch == Batch::Any && parts.iter().all(|part| part.batch == Some(0)) => {
            let parts = parts.iter().map(|part| part.id).collect_vec();
            (Tensor { id: graph.stack(&parts, 0)?, batch: Some(1) }, None)
        }
        other => (other.to_tensor(graph)?, None),
    };
    let mut shape = graph.shape(tensor.id).to_vec();
    match tensor.batch.or((batch == Batch::Fixed(1)).then_some(0)) {
        _ if shape.iter().all(|&length| length == 1) => shape.clear(),
        _ if labels.is_some() => return Err(Error::unsupported("several labels for a row are not supported")),
        Some(axis) if shape[axis] == 1 => drop(shape.remove(axis)),
        // scikit-learn reshapes several targets into one column.
        Some(_) => shape.retain(|&length| length > 1),
        None => {}
    }
    Ok(Output { name: name.into(), value: graph.reshape(tensor.id, &shape)?, labels })
}

/// Names the features after the metadata entry `feature_names`, if that is a JSON array with a name for each.
pub fn name_features(parameters: &mut [Parameter], metadata: &[proto::Entry]) {
    let names =
        proto::lookup(metadata, "feature_names").and_then(|json| serde_json::from_str::<Vec<String>>(json).ok());
    let features: usize = parameters.iter().map(|parameter| parameter.ty.size()).sum();
    if let Some(mut names) = names.filter(|names| names.len() == features).map(Vec::into_iter) {
        for parameter in parameters {
            parameter.feature_names = Some(names.by_ref().take(parameter.ty.size()).collect());
        }
    }
}
