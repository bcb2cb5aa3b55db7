//! The inputs and outputs of an exported model. As in skl2onnx's files, numbers alone are one matrix, and where there are
//! strings among them, each column is an input.

use itertools::Itertools;
use tenrel_plan::tensor::{Categories, Data, Element, Function, Intake, Output, Parameter, Unknown};
use tenrel_plan::{Error, Result};

use super::{Value, Writer, signed, type_code};
use crate::onnx::proto::{self, data_type};

fn declared(name: &str, data_type: i32, shape: &[usize]) -> proto::ValueInfo {
    let rows = proto::Dimension { length: None, name: "rows".into() };
    let lengths = signed(shape).map(|length| proto::Dimension { length: Some(length), ..Default::default() });
    let shape = Some(proto::Shape { dims: [rows].into_iter().chain(lengths).collect() });
    proto::ValueInfo {
        name: name.into(),
        ty: Some(proto::Type { tensor: Some(proto::TensorType { data_type, shape }) }),
    }
}

/// The entry from which an import learns the names, if all features have one.
pub(super) fn feature_names(function: &Function) -> Option<proto::Entry> {
    let names: Option<Vec<_>> = function.parameters.iter().map(|parameter| parameter.feature_names.clone()).collect();
    Some(proto::Entry { key: "feature_names".into(), value: serde_json::to_string(&names?.concat()).ok()? })
}

impl Writer<'_> {
    /// The names of the inputs of each parameter, and of the outputs.
    pub(super) fn claim_names(&mut self, function: &Function) -> (Vec<Vec<String>>, Vec<String>) {
        let mut inputs = vec![];
        for parameter in &function.parameters {
            let wanted = match (&parameter.intake, &parameter.feature_names) {
                (Intake::Features(_), Some(names)) => names.clone(),
                (Intake::Features(features), None) => vec![parameter.name.clone(); features.len()],
                _ => vec![parameter.name.clone()],
            };
            inputs.push(wanted.iter().map(|name| self.claim(name)).collect());
        }
        (inputs, function.outputs.iter().map(|output| self.claim(&output.name)).collect())
    }

    /// Declares the inputs of a parameter, and returns the name of its tensor.
    pub(super) fn input(&mut self, parameter: &Parameter, names: &[String]) -> Result<String> {
        let (element, shape) = (parameter.ty.element, &parameter.ty.shape[..]);
        let (whole, found) = match &parameter.intake {
            Intake::Text(_) | Intake::Sequence => {
                return Err(Error::unsupported("a model of text or of sequences cannot be exported"));
            }
            Intake::Numbers => {
                let shape = if shape.is_empty() { &[1] } else { shape };
                self.file.inputs.push(declared(&names[0], type_code(element), shape));
                (names[0].clone(), shape.to_vec())
            }
            Intake::Features(features) => {
                let mut columns = vec![];
                for (name, categories) in names.iter().zip(features) {
                    self.file.inputs.push(declared(
                        name,
                        if categories.is_some() { data_type::STRING } else { type_code(element) },
                        &[1],
                    ));
                    columns.push(
                        categories
                            .as_ref()
                            .map_or(Ok(name.clone()), |categories| self.encode(name, categories, element))?,
                    );
                }
                (
                    self.node(
                        "Concat",
                        &columns.iter().map(String::as_str).collect_vec(),
                        vec![("axis", Value::Integer(1))],
                    ),
                    vec![names.len()],
                )
            }
        };
        Ok(if found == shape { whole } else { self.reshape(&whole, true, shape) })
    }

    /// ONNX has no NULL. As in skl2onnx's files, a last key `nan` stands for it, unless that is a category itself.
    fn encode(&mut self, input: &str, categories: &Categories, element: Element) -> Result<String> {
        let Some((known, null)) = categories.strings() else {
            return Err(Error::unsupported(format!("the categories of `{input}` cannot be exported")));
        };
        let (mut keys, mut codes): (Vec<_>, Vec<_>) =
            known.iter().sorted().map(|(key, &code)| (key.clone(), code as f32)).unzip();
        let count = known.values().max().map_or(0, |&last| last as usize + 1);
        let unknown = if let Unknown::Position(position) = categories.unknown() { Some(position as f32) } else { None };
        let of_null = null
            .map_or(unknown.filter(|_| element.is_float()).map(|_| f32::NAN), |null| Some(*known.get(null)? as f32));
        if let Some(code) = of_null.filter(|_| !known.contains_key("nan")) {
            keys.push("nan".into());
            codes.push(code);
        }
        let default = Value::Float(unknown.unwrap_or(count as f32));
        let attributes = vec![
            ("keys_strings", Value::Texts(keys)),
            ("values_floats", Value::Floats(codes)),
            ("default_float", default),
        ];
        let codes = self.node("LabelEncoder", &[input], attributes);
        if unknown.is_some() {
            return Ok(self.cast(&codes, element));
        }
        // An unknown string is an error, which only an index out of range can raise.
        let (table, positions) =
            (Data::from_f64(element, (0..count).map(|code| code as f64)), self.cast(&codes, Element::I64));
        let table = self.constant(&table, &[count]);
        Ok(self.node("Gather", &[&table, &positions], vec![]))
    }

    /// `count` is the number of outputs. One float alone is a column, as other exporters have it.
    pub(super) fn output(&mut self, output: &Output, name: String, count: usize) {
        let (ty, mut value) = (self.graph.ty(output.value), self.for_each_row(output.value));
        let (mut code, mut shape) = (type_code(ty.element), &ty.shape[..]);
        if let Some(labels) = &output.labels {
            let (keys, values) = (Value::Integers((0..labels.len() as i64).collect()), Value::Texts(labels.clone()));
            let attributes =
                vec![("keys_int64s", keys), ("values_strings", values), ("default_string", Value::Text("?"))];
            (value, code) = (self.node("LabelEncoder", &[&value], attributes), data_type::STRING);
        } else if count == 1 && shape.is_empty() && ty.element.is_float() {
            (value, shape) = (self.reshape(&value, true, &[1]), &[1]);
        }
        self.node("Identity", &[&value], vec![]);
        self.file.nodes.iter_mut().last().into_iter().for_each(|node| node.outputs = vec![name.clone()]);
        self.file.outputs.push(declared(&name, code, shape));
    }
}
