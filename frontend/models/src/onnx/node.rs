//! What the importer of an operator sees: one node's inputs and attributes, and the graph to add to.

use tenrel_plan::tensor::{Data, Element, Graph, TensorId};
use tenrel_plan::{Error, Result};

use super::features::{Features, Tracer};
use super::value::{Known, Length, Tensor, Value};
use super::weights::Weights;
use super::{operators, proto};
use crate::damaged;

pub struct Node<'a, 'w> {
    pub graph: &'a mut Graph,
    pub weights: &'a mut Weights<'w>,
    pub features: &'a mut Features,
    pub proto: &'a proto::Node,
    pub inputs: Vec<Option<Value>>,
    /// The version of the standard operators.
    pub opset: i64,
    /// The number of rows, if the model was exported for exactly that many and they are more than one.
    pub fixed_rows: Option<usize>,
    /// Any of the inputs that are sequences, if the model has some.
    pub items: Option<TensorId>,
}

pub type Outputs = Result<Vec<Value>>;

pub fn one(tensor: Tensor) -> Outputs {
    Ok(vec![Value::Tensor(tensor)])
}

impl<'a> Node<'a, '_> {
    pub fn has_input(&self, number: usize) -> bool {
        matches!(self.inputs.get(number), Some(Some(_)))
    }

    pub fn value(&self, number: usize) -> Result<Value> {
        self.inputs.get(number).cloned().flatten().ok_or_else(|| damaged(format!("input {} is missing", number + 1)))
    }

    pub fn tensor(&mut self, number: usize) -> Result<Tensor> {
        self.value(number)?.to_tensor(self.graph)
    }

    pub fn optional_tensor(&mut self, number: usize) -> Result<Option<Tensor>> {
        self.has_input(number).then(|| self.tensor(number)).transpose()
    }

    /// All the inputs, of which there is at least one.
    pub fn tensors(&mut self) -> Result<Vec<Tensor>> {
        (0..self.inputs.len().max(1)).map(|number| self.tensor(number)).collect()
    }

    pub fn rank(&self, tensor: Tensor) -> usize {
        self.graph.ty(tensor.id).rank()
    }

    /// An input that is a shape.
    pub fn lengths(&self, number: usize) -> Result<Vec<Length>> {
        match self.value(number)? {
            Value::Known(known) => Ok(known.items),
            Value::Tensor(Tensor { id, batch: None }) if self.graph.ty(id).size() <= Known::MAX_ITEMS => {
                let mut tracer = Tracer::default();
                let items = (0..self.graph.ty(id).size()).map(|position| tracer.integer(self.graph, (id, position)));
                items.map(|item| item.map(Length::Fixed).ok_or_else(|| not_constant(number))).collect()
            }
            _ => Err(not_constant(number)),
        }
    }

    /// Integers that older versions of an operator take as an attribute, and newer ones as an input.
    pub fn integers(&self, attribute: &str, number: usize) -> Result<Option<Vec<i64>>> {
        match self.attribute(attribute) {
            Some(attribute) => Ok(Some(attribute.integers.clone())),
            None if self.has_input(number) => self.lengths(number)?.into_iter().map(|l| l.fixed().map(Some)).collect(),
            None => Ok(None),
        }
    }

    /// An input of floats that is stored in the model.
    pub fn stored_floats(&mut self, number: usize) -> Result<Vec<f64>> {
        // Some exporters leave an input out by giving it no elements.
        if self.value(number)?.is_empty() {
            return Ok(vec![]);
        }
        let (id, mut tracer) = (self.tensor(number)?.id, Tracer::default());
        let floats = (0..self.graph.ty(id).size()).map(|position| tracer.float(self.graph, (id, position)));
        floats.collect::<Option<_>>().ok_or_else(|| not_constant(number))
    }

    pub fn single_integer(&self, number: usize) -> Result<i64> {
        match self.lengths(number)?[..] {
            [length] => length.fixed(),
            _ => Err(damaged(format!("input {} is not one number", number + 1))),
        }
    }

    pub fn attribute(&self, name: &str) -> Option<&'a proto::Attribute> {
        self.proto.attributes.iter().find(|attribute| attribute.name == name)
    }

    pub fn required(&self, name: &str) -> Result<&'a proto::Attribute> {
        self.attribute(name).ok_or_else(|| damaged(format!("the attribute `{name}` is missing")))
    }

    pub fn integer(&self, name: &str, default: i64) -> i64 {
        self.attribute(name).map_or(default, |attribute| attribute.integer)
    }

    pub fn flag(&self, name: &str, default: bool) -> bool {
        self.integer(name, default.into()) != 0
    }

    pub fn optional_float(&self, name: &str) -> Option<f64> {
        self.attribute(name).map(|attribute| attribute.float.into())
    }

    pub fn float(&self, name: &str, default: f32) -> f64 {
        self.optional_float(name).unwrap_or(default.into())
    }

    pub fn word(&self, name: &str, default: &str) -> String {
        self.attribute(name).map_or(default.into(), |attribute| String::from_utf8_lossy(&attribute.string).into())
    }

    /// An attribute of floats as a vector of `element`, unless it is absent or empty.
    pub fn vector(&mut self, name: &str, element: Element) -> Result<Option<TensorId>> {
        let floats = self.attribute(name).map(|attribute| &attribute.floats).filter(|floats| !floats.is_empty());
        let vector = floats.map(|floats| Data::from_f64(element, floats.iter().map(|&value| value.into())));
        vector.map(|data| (data.size(), data)).map(|(size, data)| self.graph.constant(data, &[size])).transpose()
    }

    /// The first output of another operator, with no attributes.
    pub fn call<const N: usize>(&mut self, operator: &str, inputs: [Value; N]) -> Result<Value> {
        let proto = &proto::Node { operator: operator.into(), ..Default::default() };
        let (graph, weights, features) = (&mut *self.graph, &mut *self.weights, &mut *self.features);
        let mut node = Node { graph, weights, features, proto, inputs: inputs.map(Some).into(), ..*self };
        Ok(operators::import(&mut node)?.remove(0))
    }

    /// The first input, through a function that keeps its axes.
    pub fn map(&mut self, function: impl FnOnce(&mut Graph, TensorId) -> Result<TensorId>) -> Outputs {
        let input = self.tensor(0)?;
        one(input.like(function(self.graph, input.id)?))
    }
}

fn not_constant(number: usize) -> Error {
    Error::unsupported(format!("input {} is computed, but only a constant is supported", number + 1))
}
