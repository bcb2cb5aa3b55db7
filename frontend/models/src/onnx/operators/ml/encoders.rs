//! Operators that turn categories into numbers, and back.

use std::rc::Rc;

use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Data, Element};

use super::attributes::{List, check_length};
use super::lookup::{Keys, look_up};
use super::{floats, vector};
use crate::damaged;
use crate::onnx::features::Encoding;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::operators::Family;
use crate::onnx::operators::encoded::codes;
use crate::onnx::value::{Tensor, Value};

pub const OPERATORS: Family =
    &[("CategoryMapper", map_categories), ("LabelEncoder", encode_labels), ("OneHotEncoder", encode_one_hot)];

fn encode_one_hot(node: &mut Node) -> Outputs {
    let categories = node.one_of(&["cats_int64s", "cats_strings"])?;
    let (x, categories, mut encoding) = integer_keys(node, categories)?;
    let is_strict = !node.flag("zeros", true);
    encoding.only = is_strict.then(|| categories.as_slice().into());
    let is_checked = node.features.encode(node.graph, x.id, &encoding);
    let graph = &mut *node.graph;
    let wanted = graph.unsqueeze(x.id, graph.ty(x.id).rank())?;
    let known = vector(graph, Data::I64(categories.clone()))?;
    let hits = graph.binary(Binary::Equal, wanted, known)?;
    let hits = graph.cast(hits, Element::F32)?;
    one(x.like(if is_strict && !is_checked { graph.restrict(hits, x.id, Data::I64(categories))? } else { hits }))
}

/// The first input and its categories, both as integers.
fn integer_keys(node: &mut Node, keys: List) -> Result<(Tensor, Vec<i64>, Encoding)> {
    match keys {
        List::Numbers(Data::I64(keys)) => {
            let x = node.tensor(0)?;
            let x = x.like(node.graph.cast(x.id, Element::I64)?);
            Ok((x, keys, Encoding { is_text: false, only: None, null: None }))
        }
        List::Strings(names) => {
            let keys = node.features.dictionary.codes(&names);
            let null = missing_category(&names).map(|position| keys[position]);
            Ok((codes(node, 0)?, keys, Encoding { is_text: true, only: None, null }))
        }
        List::Numbers(_) => Err(damaged("the categories are neither integers nor strings")),
    }
}

/// scikit-learn sorts the strings and puts None and NaN after them, and the exporter writes those out as text.
fn missing_category(names: &[String]) -> Option<usize> {
    match names {
        [.., last] if last == "nan" => Some(names.len() - 1),
        [.., before, last] if last == "None" && before > last => Some(names.len() - 1),
        _ => None,
    }
}

fn has_text(node: &Node) -> Result<bool> {
    Ok(matches!(node.value(0)?, Value::Text(..) | Value::Strings(_) | Value::Numerals(_)))
}

fn map_categories(node: &mut Node) -> Outputs {
    let (strings, integers) = (node.one_of(&["cats_strings"])?, node.one_of(&["cats_int64s"])?);
    if has_text(node)? { translate(node, strings, integers) } else { translate(node, integers, strings) }
}

fn encode_labels(node: &mut Node) -> Outputs {
    // The first version goes between strings and their positions.
    if let Some(classes) = node.list("classes_strings")? {
        let positions = List::Numbers(Data::I64((0..classes.len() as i64).collect()));
        return if has_text(node)? { translate(node, classes, positions) } else { translate(node, positions, classes) };
    }
    let keys = node.one_of(&["keys_strings", "keys_int64s", "keys_floats", "keys_tensor"])?;
    let values = node.one_of(&["values_strings", "values_int64s", "values_floats", "values_tensor"])?;
    translate(node, keys, values)
}

/// The values, and after them the one for what has no key.
fn with_default(node: &mut Node, values: List) -> Result<List> {
    fn with<T: Clone>(values: &[T], default: &T) -> Vec<T> {
        values.iter().chain([default]).cloned().collect()
    }
    let default = node.list("default_tensor")?.unwrap_or_else(|| match &values {
        List::Strings(_) => List::Strings(Rc::new([node.word("default_string", "_Unused")])),
        List::Numbers(Data::I64(_)) => List::Numbers(Data::I64(vec![node.integer("default_int64", -1)])),
        List::Numbers(other) => List::Numbers(Data::from_f64(other.element(), [node.float("default_float", -0.0)])),
    });
    check_length("default_tensor", default.len(), 1)?;
    Ok(match (values, default) {
        (List::Strings(values), List::Strings(default)) => List::Strings(with(&values, &default[0]).into()),
        (List::Numbers(values), List::Numbers(default)) => List::Numbers(match (values, default) {
            (Data::I64(values), Data::I64(default)) => Data::I64(with(&values, &default[0])),
            (Data::F32(values), Data::F32(default)) => Data::F32(with(&values, &default[0])),
            (Data::F64(values), Data::F64(default)) => Data::F64(with(&values, &default[0])),
            _ => return Err(damaged("the default is not of the values' type")),
        }),
        _ => return Err(damaged("the default is not of the values' type")),
    })
}

fn translate(node: &mut Node, keys: List, values: List) -> Outputs {
    if keys.len() != values.len() {
        return Err(damaged(format!("there are {} values for {} keys", values.len(), keys.len())));
    }
    let (values, labels) = match with_default(node, values)? {
        List::Numbers(numbers) => (numbers, None),
        List::Strings(labels) => (Data::I64((0..labels.len() as i64).collect()), Some(labels)),
    };
    let found = match keys {
        List::Numbers(Data::F32(keys)) => translate_floats(node, keys.into_iter().map(f64::from).collect(), values)?,
        List::Numbers(Data::F64(keys)) => translate_floats(node, keys, values)?,
        keys => match integer_keys(node, keys)? {
            // This is how an imputer of strings tests for its marker.
            (x, keys, _) if values == Data::I64(vec![1, 0]) => {
                let marker = node.graph.constant(Data::I64(keys), &[])?;
                let is_marker = node.graph.binary(Binary::Equal, x.id, marker)?;
                x.like(node.graph.cast(is_marker, Element::I64)?)
            }
            (x, keys, encoding) => {
                node.features.encode(node.graph, x.id, &encoding);
                x.like(look_up(node.graph, x.id, &Keys::Integers(keys), values)?)
            }
        },
    };
    Ok(vec![labels.map_or(Value::Tensor(found), |labels| Value::Text(found, labels))])
}

fn translate_floats(node: &mut Node, keys: Vec<f64>, values: Data) -> Result<Tensor> {
    let (x, has_nan) = (floats(node, 0)?, keys.iter().any(|key| key.is_nan()));
    let found = look_up(node.graph, x.id, &Keys::Floats(keys), values)?;
    if has_nan {
        node.features.absorb(x.id, found);
    }
    Ok(x.like(found))
}
