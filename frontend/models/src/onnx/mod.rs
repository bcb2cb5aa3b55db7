//! ONNX graphs as functions of one row.

mod batch;
mod census;
mod distances;
pub(crate) mod export;
mod features;
mod node;
mod operators;
mod proto;
mod sequence;
mod signature;
mod value;
mod weights;

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use itertools::Itertools;
use prost::Message;
use prost::bytes::Bytes;
use tenrel_plan::tensor::{Function, Graph, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use self::features::Features;
use self::node::{Node, Outputs};
use self::signature::{Batch, Input};
use self::value::{Length, Tensor, Value};
use self::weights::Weights;
use crate::format::unreadable;
use crate::{damaged, within};

/// Protocol buffers hold no more. Larger models keep their weights in other files.
const MAX_FILE_BYTES: u64 = 1 << 31;
const MAX_FILE_NODES: usize = 100_000;

pub fn import(name: &str, path: &Path) -> Result<Function> {
    if path.metadata().map_err(unreadable)?.len() > MAX_FILE_BYTES {
        return Err(Error::new(ErrorKind::Limit, "an ONNX file passes the limit of 2 GiB"));
    }
    let bytes = Bytes::from(std::fs::read(path).map_err(unreadable)?);
    let broken = || damaged("the file is truncated or damaged, or is not an ONNX model");
    if !census::is_within_limit(&bytes).ok_or_else(broken)? {
        let message = format!("the file passes the limit of {} nodes, attributes and names", census::MAX_PARTS);
        return Err(Error::new(ErrorKind::Limit, message));
    }
    let model = proto::Model::decode(bytes).map_err(|_| broken())?;
    let graph = model.graph.as_ref().filter(|_| !model.operator_sets.is_empty()).ok_or_else(broken)?;
    check_operators(graph)?;
    let inputs = signature::inputs(graph)?;
    let opset = model.operator_sets.iter().find(|set| operators::is_standard(&set.domain)).map_or(1, |set| set.version);

    let read = |batch, widened: &[usize]| {
        let (values, stored, weights) = (HashMap::new(), HashMap::new(), Weights::beside(path));
        let features = Features::new(&model)?;
        let importer =
            Importer { graph: Graph::default(), values, stored, weights, features, opset, batch, items: None };
        importer.function(name, graph, &model.metadata, &inputs, widened)
    };
    let read_widening = |batch| match read(batch, &[])? {
        (function, to_widen) if to_widen.is_empty() => Ok(function),
        (_, to_widen) => read(batch, &to_widen).map(|(function, _)| function),
    };
    let mut outcome = Err(broken());
    for batch in signature::readings(&inputs) {
        outcome = outcome.or_else(|_| read_widening(batch));
    }
    match outcome {
        Err(error) if error.message.ends_with(&batch::numbers_rows().message) => read_widening(Batch::Fixed(1)),
        Err(error)
            if error.message.ends_with(&batch::interleaves_rows().message)
                && inputs.iter().any(|input| input.is_open) =>
        {
            read_widening(Batch::Fixed(1))
        }
        outcome => outcome,
    }
}

/// Names every operator that we lack at once, so that nobody learns of them one export at a time.
fn check_operators(graph: &proto::Graph) -> Result<()> {
    let (mut pending, mut missing, mut nodes) = (vec![graph], BTreeSet::new(), 0);
    while let Some(graph) = pending.pop() {
        nodes += graph.nodes.len();
        if nodes > MAX_FILE_NODES {
            return Err(Error::new(ErrorKind::Limit, format!("the graph passes the limit of {MAX_FILE_NODES} nodes")));
        }
        for node in &graph.nodes {
            pending.extend(node.attributes.iter().filter_map(|attribute| attribute.graph.as_deref()));
            if !is_branch(node) && distances::body(node).is_none() && operators::find(node).is_none() {
                missing.insert(operators::full_name(node));
            }
        }
    }
    let names = missing.iter().join(", ");
    match missing.len() {
        0 => Ok(()),
        1 => Err(Error::unsupported(format!("the ONNX operator {names} is not supported"))),
        _ => Err(Error::unsupported(format!("the ONNX operators {names} are not supported"))),
    }
}

fn is_branch(node: &proto::Node) -> bool {
    node.operator == "If" && operators::is_standard(&node.domain)
}

struct Importer<'a> {
    graph: Graph,
    /// `None` for an optional output that an operator's importer does not make, such as the mask of a dropout.
    values: HashMap<&'a str, Option<Value>>,
    /// Weights are read when they are first used.
    stored: HashMap<&'a str, &'a proto::Tensor>,
    weights: Weights<'a>,
    features: Features,
    opset: i64,
    batch: Batch,
    /// Any of the inputs that are sequences.
    items: Option<TensorId>,
}

impl<'a> Importer<'a> {
    /// Also returns the integer inputs that may have missing values. Only once they are `widened` to floats can they.
    fn function(
        mut self,
        name: &str,
        source: &'a proto::Graph,
        metadata: &[proto::Entry],
        inputs: &'a [Input],
        widened: &[usize],
    ) -> Result<(Function, Vec<usize>)> {
        let mut parameters = vec![];
        for (number, input) in inputs.iter().enumerate() {
            let bound = input.bind(&mut self.graph, number, self.batch, widened.contains(&number));
            let (parameter, value) = bound.map_err(|error| within(format!("input `{}`", input.name), error))?;
            if let (true, Value::Tensor(tensor)) = (parameter.is_sequence(), &value) {
                self.items.get_or_insert(tensor.id);
            }
            parameters.push(parameter);
            self.values.insert(&input.name, Some(value));
        }
        let results = self.run(source)?;
        let outputs = source.outputs.iter().zip(&results).map(|(info, value)| {
            let output = match (value, self.items) {
                (&Value::Tensor(tensor @ Tensor { batch: Some(axis), .. }), Some(items)) => {
                    sequence::output(&mut self.graph, &info.name, tensor, axis, items)
                }
                _ => signature::output(&mut self.graph, &info.name, value, self.batch),
            };
            output.map_err(|error| within(format!("output `{}`", info.name), error))
        });
        let outputs = outputs.try_collect()?;
        signature::name_features(&mut parameters, metadata);
        let mut function = Function { name: name.into(), parameters, graph: self.graph, outputs };
        let to_widen = self.features.describe(&mut function, inputs);
        Ok((function.compacted()?, to_widen))
    }

    /// The nodes of a file are in order, so a cycle shows as a value that is used before it is made.
    fn run(&mut self, source: &'a proto::Graph) -> Outputs {
        self.stored.extend(source.initializers.iter().map(|tensor| (tensor.name.as_str(), tensor)));
        for node in &source.nodes {
            let name = [&node.name].into_iter().chain(&node.outputs).find(|name| !name.is_empty());
            let place = || format!("{} node `{}`", node.operator, name.map_or("", String::as_str));
            let outputs = self
                .apply(node)
                .map_err(|error| within(place(), if self.items.is_some() { sequence::reword(error) } else { error }))?;
            let outputs = outputs.into_iter().map(Some).chain(std::iter::repeat(None));
            self.values.extend(node.outputs.iter().map(String::as_str).zip(outputs));
        }
        source.outputs.iter().map(|output| self.value(&output.name)).collect()
    }

    fn value(&mut self, name: &'a str) -> Result<Value> {
        if let Some(value) = self.values.get(name) {
            return value
                .clone()
                .ok_or_else(|| Error::unsupported(format!("the optional output `{name}` is not supported")));
        }
        let tensor =
            self.stored.get(name).ok_or_else(|| damaged(format!("`{name}` is used before anything computes it")))?;
        let value = self.weights.read(&mut self.graph, tensor)?;
        self.values.insert(name, Some(value.clone()));
        Ok(value)
    }

    fn apply(&mut self, proto: &'a proto::Node) -> Outputs {
        let inputs = proto.inputs.iter().map(|name| (!name.is_empty()).then(|| self.value(name)).transpose());
        let inputs: Vec<_> = inputs.try_collect()?;
        if is_branch(proto) {
            return self.branch(proto, &inputs);
        }
        if let Some(body) = distances::body(proto) {
            return self.distances(body, &inputs);
        }
        let fixed_rows = if let Batch::Fixed(rows @ 2..) = self.batch { Some(rows) } else { None };
        let (graph, weights, features) = (&mut self.graph, &mut self.weights, &mut self.features);
        operators::import(&mut Node {
            graph,
            weights,
            features,
            proto,
            inputs,
            opset: self.opset,
            fixed_rows,
            items: self.items,
        })
    }

    /// PyTorch branches on shapes, as in `squeeze`. Those are known by now.
    fn branch(&mut self, node: &'a proto::Node, inputs: &[Option<Value>]) -> Outputs {
        let [Some(Value::Known(condition))] = inputs else {
            return Err(Error::unsupported("a condition that depends on the data is not supported"));
        };
        let side = if condition.items == [Length::Fixed(0)] { "else_branch" } else { "then_branch" };
        let branch = node.attributes.iter().find(|attribute| attribute.name == side).and_then(|a| a.graph.as_deref());
        self.run(branch.ok_or_else(|| damaged(format!("the attribute `{side}` is missing")))?)
    }
}
