//! A code for each string that a model mentions. Nothing in the model can tell the other strings apart.

use std::collections::HashMap;
use std::sync::Arc;

use prost::bytes::Bytes;
use tenrel_plan::tensor::{Categories, Unknown};
use tenrel_plan::{Error, ErrorKind, Result};

use crate::onnx::proto::{self, data_type::STRING};

/// The code of every string that the model does not mention.
pub const UNKNOWN: i64 = -1;
const MAX_STRINGS: usize = 1 << 20;
/// The most features in an input of strings.
const MAX_FEATURES: i64 = 1 << 16;

#[derive(Default)]
pub struct Dictionary {
    names: Vec<String>,
    codes: HashMap<String, u32>,
}

impl Dictionary {
    pub fn of(model: &proto::Model) -> Result<Self> {
        let (mut dictionary, mut pending) = (Self::default(), Vec::from_iter(&model.graph));
        while let Some(graph) = pending.pop() {
            graph.inputs.iter().try_for_each(check_width)?;
            let attributes = graph.nodes.iter().flat_map(|node| &node.attributes);
            // The categories of each encoder come first and together, so that their codes are dense.
            for attribute in attributes.clone().filter(|attribute| attribute.name != "nodes_modes") {
                dictionary.add(&attribute.strings)?;
                dictionary.add(attribute.tensor.iter().flat_map(|tensor| &tensor.strings))?;
                pending.extend(attribute.graph.as_deref());
            }
            dictionary.add(attributes.filter(|a| a.name == "default_string").map(|attribute| &attribute.string))?;
            dictionary.add(graph.initializers.iter().flat_map(|tensor| &tensor.strings))?;
        }
        Ok(dictionary)
    }

    /// What is not UTF-8 equals no argument, and is refused where it is used.
    fn add<'a>(&mut self, strings: impl IntoIterator<Item = &'a Bytes>) -> Result<()> {
        for name in strings.into_iter().filter_map(|bytes| str::from_utf8(bytes).ok()) {
            if self.codes.contains_key(name) {
                continue;
            }
            if self.names.len() == MAX_STRINGS {
                let message = format!("the model passes the limit of {MAX_STRINGS} different strings");
                return Err(Error::new(ErrorKind::Limit, message));
            }
            self.codes.insert(name.into(), self.names.len() as u32);
            self.names.push(name.into());
        }
        Ok(())
    }

    pub fn codes(&self, names: &[String]) -> Vec<i64> {
        names.iter().map(|name| self.codes.get(name).map_or(UNKNOWN, |&code| code.into())).collect()
    }

    /// The integers whose text is here, and the codes of that text.
    pub fn numerals(&self) -> (Vec<i64>, Vec<i64>) {
        let number = |name: &String| name.parse::<i64>().ok().filter(|number| number.to_string() == *name);
        self.names.iter().zip(0..).filter_map(|(name, code)| Some((number(name)?, code))).unzip()
    }

    fn name(&self, code: i64) -> Option<String> {
        self.names.get(usize::try_from(code).ok()?).cloned()
    }

    /// The categories of a feature that takes any string.
    pub(super) fn any(&self, null: Option<i64>) -> Arc<Categories> {
        let null = null.and_then(|code| self.name(code));
        Categories::of_positions("", self.codes.clone(), Unknown::Position(UNKNOWN as f64), null)
    }

    /// Those of a column that is never read, in which NULL is one more string.
    pub(super) fn ignored() -> Arc<Categories> {
        Categories::of_positions("", HashMap::new(), Unknown::Position(UNKNOWN as f64), Some(String::new()))
    }

    pub(super) fn only(
        &self,
        feature: &str,
        codes: impl IntoIterator<Item = i64>,
        null: Option<i64>,
    ) -> Arc<Categories> {
        let positions = codes.into_iter().filter_map(|code| Some((self.name(code)?, code as u32))).collect();
        Categories::of_positions(feature, positions, Unknown::Error, null.and_then(|code| self.name(code)))
    }
}

/// Each feature gets categories of its own, so a few bytes of a file must not ask for billions.
fn check_width(input: &proto::ValueInfo) -> Result<()> {
    let tensor = input.ty.as_ref().and_then(|ty| ty.tensor.as_ref()).filter(|tensor| tensor.data_type == STRING);
    let lengths = tensor.iter().flat_map(|tensor| &tensor.shape).flat_map(|shape| &shape.dims);
    if lengths.fold(1i64, |size, axis| size.saturating_mul(axis.length.unwrap_or(1).max(1))) > MAX_FEATURES {
        let message = format!("input `{}` passes the limit of {MAX_FEATURES} strings", input.name);
        return Err(Error::new(ErrorKind::Limit, message));
    }
    Ok(())
}
