//! Writes a function as an ONNX file. Each tensor that depends on the row gains a first axis, which is left open.

mod operations;
mod signature;

use std::collections::{HashMap, HashSet};

use prost::Message;
use tenrel_plan::tensor::{Data, Element, Function, Graph, Level, Op, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use super::proto::{self, data_type};

const IR_VERSION: i64 = 8;
const OPERATOR_SETS: [(&str, i64); 2] = [("", 18), (ML, 3)];
const ML: &str = "ai.onnx.ml";
/// Of any Protocol Buffers message.
const MAX_BYTES: usize = i32::MAX as usize;

struct Writer<'a> {
    graph: &'a Graph,
    file: proto::Graph,
    names: HashMap<TensorId, String>,
    /// Inputs and outputs have the user's names, which no other value may take.
    taken: HashSet<String>,
}

pub fn export(function: &Function) -> Result<Vec<u8>> {
    let file = proto::Graph { name: function.name.clone().into(), ..Default::default() };
    let mut writer = Writer { graph: &function.graph, file, names: HashMap::new(), taken: HashSet::new() };
    let (input_names, output_names) = writer.claim_names(function);
    let inputs = function.parameters.iter().zip(&input_names).map(|(parameter, names)| writer.input(parameter, names));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    for node in function.graph.reachable(&function.values()) {
        let name = if let Op::Input(number) = function.graph[node] {
            inputs[number].clone()
        } else {
            writer.operation(node)?
        };
        writer.names.insert(node, name);
    }
    function
        .outputs
        .iter()
        .zip(output_names)
        .for_each(|(output, name)| writer.output(output, name, function.outputs.len()));

    let used: HashSet<_> = writer.file.nodes.iter().flat_map(|node| node.inputs.clone()).collect();
    writer.file.initializers.retain(|tensor| used.contains(&tensor.name));
    let model = proto::Model {
        version: IR_VERSION,
        producer: "tenrel".into(),
        graph: Some(writer.file),
        operator_sets: OPERATOR_SETS
            .map(|(domain, version)| proto::OperatorSet { domain: domain.into(), version })
            .into(),
        metadata: signature::feature_names(function).into_iter().collect(),
    };
    if model.encoded_len() > MAX_BYTES {
        return Err(Error::new(ErrorKind::Limit, "the model passes the limit of 2 GB for an ONNX file"));
    }
    Ok(model.encode_to_vec())
}

fn type_code(element: Element) -> i32 {
    match element {
        Element::Bool => data_type::BOOL,
        Element::I64 => data_type::INT64,
        Element::F32 => data_type::FLOAT,
        Element::F64 => data_type::DOUBLE,
    }
}

/// An attribute's value.
enum Value {
    Float(f32),
    Integer(i64),
    Text(&'static str),
    Floats(Vec<f32>),
    Integers(Vec<i64>),
    Texts(Vec<String>),
}

impl Value {
    fn named(self, name: &str) -> proto::Attribute {
        let empty = proto::Attribute { name: name.into(), ..Default::default() };
        match self {
            Self::Float(float) => proto::Attribute { float, kind: 1, ..empty },
            Self::Integer(integer) => proto::Attribute { integer, kind: 2, ..empty },
            Self::Text(text) => proto::Attribute { string: text.into(), kind: 3, ..empty },
            Self::Floats(floats) => proto::Attribute { floats, kind: 6, ..empty },
            Self::Integers(integers) => proto::Attribute { integers, kind: 7, ..empty },
            Self::Texts(texts) => {
                proto::Attribute { strings: texts.into_iter().map(Into::into).collect(), kind: 8, ..empty }
            }
        }
    }
}

fn signed(lengths: &[usize]) -> impl Iterator<Item = i64> {
    lengths.iter().map(|&length| length as i64)
}

impl Writer<'_> {
    /// `wanted`, or that with a number if it is taken.
    fn claim(&mut self, wanted: &str) -> String {
        let mut names =
            [wanted.to_string()].into_iter().chain((self.taken.len()..).map(|number| format!("{wanted}_{number}")));
        names.find(|name| !name.is_empty() && self.taken.insert(name.clone())).unwrap_or_default()
    }

    fn has_rows(&self, node: TensorId) -> bool {
        self.graph.level(node) != Level::Shared
    }

    fn node(&mut self, operator: &str, inputs: &[&str], attributes: Vec<(&str, Value)>) -> String {
        let name = self.claim(&operator.to_lowercase());
        self.file.nodes.push(proto::Node {
            inputs: inputs.iter().map(|&input| input.into()).collect(),
            outputs: vec![name.clone()],
            name: name.clone(),
            operator: operator.into(),
            attributes: attributes.into_iter().map(|(name, value)| value.named(name)).collect(),
            domain: if operator == "LabelEncoder" { ML } else { "" }.into(),
        });
        name
    }

    fn constant(&mut self, data: &Data, shape: &[usize]) -> String {
        let (name, raw) = (self.claim("constant"), Some(data.bytes().to_vec().into()));
        let (dims, data_type) = (signed(shape).collect(), type_code(data.element()));
        self.file.initializers.push(proto::Tensor { name: name.clone(), dims, data_type, raw, ..Default::default() });
        name
    }

    fn integers(&mut self, values: impl IntoIterator<Item = i64>) -> String {
        let values: Vec<_> = values.into_iter().collect();
        let length = values.len();
        self.constant(&Data::I64(values), &[length])
    }

    /// A 0 keeps the axis of the rows.
    fn reshape(&mut self, input: &str, has_rows: bool, shape: &[usize]) -> String {
        let shape = self.integers(has_rows.then_some(0).into_iter().chain(signed(shape)));
        self.node("Reshape", &[input, &shape], vec![])
    }

    fn cast(&mut self, input: &str, to: Element) -> String {
        self.node("Cast", &[input], vec![("to", Value::Integer(type_code(to).into()))])
    }

    /// A tensor with the axis of the rows, even if it is the same for all of them.
    fn for_each_row(&mut self, node: TensorId) -> String {
        let (name, first) = (self.names[&node].clone(), self.file.inputs.first().map(|input| input.name.clone()));
        let Some(first) = first.filter(|_| !self.has_rows(node)) else { return name };
        let rows = self.node("Shape", &[&first], vec![("end", Value::Integer(1))]);
        let shape = match self.graph.shape(node) {
            [] => rows,
            lengths => {
                let lengths = self.integers(signed(lengths));
                self.node("Concat", &[&rows, &lengths], vec![("axis", Value::Integer(0))])
            }
        };
        self.node("Expand", &[&name, &shape], vec![])
    }
}
