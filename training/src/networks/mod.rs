//! Models as graphs with parameters, from the raw columns to the outputs.

mod built_in;
mod features;
mod functions;
mod heads;
mod imported;
mod logits;

use std::collections::HashMap;
use std::sync::Arc;

use tenrel_plan::tensor::{Constant, Data, Element, Function, Graph, Op, Output, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

pub use self::built_in::{linear, mlp};
pub use self::features::{Feature, Features, MAX_CATEGORIES, Profile, Term};
pub use self::functions::call_function;
pub use self::heads::{ClassType, Classes, MAX_CLASSES, Target};
pub use self::imported::open_up;

const MAX_WEIGHTS: usize = 1 << 28;

#[derive(Clone, Debug)]
pub enum Loss {
    Squared,
    Absolute,
    CrossEntropy,
    /// Of the prediction, and of the label if it has a second parameter.
    Own(Arc<Function>),
}

#[derive(Clone, Debug)]
pub struct Network {
    /// As users call it, but with parameters.
    pub function: Function,
    /// What the loss reads.
    pub prediction: TensorId,
    pub target: Target,
    /// Of a linear model: what each row of its weights multiplies. The biases follow them.
    pub terms: Option<Vec<Term>>,
}

impl Network {
    /// A function of the features that has no outputs yet.
    pub fn new(name: &str, features: Features, prediction: TensorId) -> Self {
        let function =
            Function { name: name.into(), parameters: features.parameters, graph: features.graph, outputs: vec![] };
        Self { function, prediction, target: Target::Given, terms: None }
    }

    pub fn params(&self) -> Vec<Constant> {
        self.function.graph.params(&[self.prediction])
    }

    /// That of the weights in training.
    pub fn element(&self) -> Element {
        let is_double = |param: &Constant| param.data().element() == Element::F64;
        if self.params().iter().any(is_double) { Element::F64 } else { Element::F32 }
    }

    /// All parameters end to end, as they start under `seed`.
    pub fn start(&self, seed: u64) -> Data {
        let (element, mut bytes) = (self.element(), vec![]);
        for param in self.params() {
            let drawn = param.param().and_then(|start| start.draw(element, param.data().size(), seed));
            bytes.extend(drawn.unwrap_or_else(|| Data::from_f64(element, param.data().numbers())).bytes());
        }
        Data::from_bytes(element, &bytes)
    }

    /// With its parameters starting from `weights`.
    pub fn with_weights(&self, weights: &Data) -> Result<Self> {
        let (mut numbers, mut trained) = (weights.numbers(), HashMap::new());
        for param in self.params() {
            let values = Data::from_f64(param.data().element(), numbers.by_ref().take(param.data().size()));
            trained.insert(param, Constant::new(values));
        }
        self.replacing(|graph, constant, shape| {
            let Some((values, param)) = trained.get(constant).zip(constant.param()) else { return Ok(None) };
            graph.given_param(&param.name, values, shape).map(Some)
        })
    }

    /// The function with plain constants, which no later training changes and the optimiser sees through.
    pub fn frozen(&self) -> Result<Function> {
        let frozen = self.replacing(|graph, constant, shape| {
            let ty = tenrel_plan::tensor::TensorType::new(constant.data().element(), shape);
            graph.add(Op::Constant(constant.with_param(None)), ty).map(Some)
        });
        frozen?.function.compacted()
    }

    fn replacing(
        &self,
        mut constant: impl FnMut(&mut Graph, &Constant, &[usize]) -> Result<Option<TensorId>>,
    ) -> Result<Self> {
        let from = &self.function.graph;
        self.translated(|graph, node, op| match &op {
            Op::Constant(old) if let Some(new) = constant(graph, old, from.shape(node))? => Ok(new),
            _ => graph.add(op, from.ty(node).clone()),
        })
    }

    /// A copy in which `make` adds each node but the inputs.
    fn translated(&self, mut make: impl FnMut(&mut Graph, TensorId, Op) -> Result<TensorId>) -> Result<Self> {
        let (old, mut graph) = (&self.function, Graph::default());
        let roots = [&[self.prediction], &old.values()[..]].concat();
        let copies = graph.translate(&old.graph, &roots, |graph, node, op| match op {
            Op::Input(number) => old.parameters[number].input(graph, number),
            op => make(graph, node, op),
        })?;
        let outputs = old.outputs.iter().zip(&copies[1..]).map(|(output, &value)| Output { value, ..output.clone() });
        let function =
            Function { name: old.name.clone(), parameters: old.parameters.clone(), graph, outputs: outputs.collect() };
        Ok(Self { function, prediction: copies[0], target: self.target.clone(), terms: self.terms.clone() })
    }
}

pub fn check_weight_count(count: usize) -> Result<()> {
    if count > MAX_WEIGHTS {
        return Err(Error::new(
            ErrorKind::Limit,
            format!("the model passes the limit of {MAX_WEIGHTS} weights to train"),
        ));
    }
    Ok(())
}
