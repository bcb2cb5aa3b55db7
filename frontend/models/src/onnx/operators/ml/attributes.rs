//! Lists in attributes, which newer versions of the operators may store as tensors.

use std::borrow::Cow;
use std::rc::Rc;

use tenrel_plan::Result;
use tenrel_plan::tensor::{Data, Graph};

use crate::damaged;
use crate::onnx::node::Node;
use crate::onnx::value::Value;

pub enum List {
    Numbers(Data),
    Strings(Rc<[String]>),
}

impl List {
    pub fn len(&self) -> usize {
        match self {
            Self::Numbers(numbers) => numbers.size(),
            Self::Strings(strings) => strings.len(),
        }
    }
}

impl<'a> Node<'a, '_> {
    /// An attribute of any kind of list, unless it is absent or empty.
    pub(super) fn list(&mut self, name: &str) -> Result<Option<List>> {
        let Some(attribute) = self.attribute(name) else { return Ok(None) };
        let Some(tensor) = attribute.tensor.as_ref().filter(|tensor| !tensor.dims.contains(&0)) else {
            let lists = [
                List::Numbers(Data::F32(attribute.floats.clone())),
                List::Numbers(Data::I64(attribute.integers.clone())),
                List::Strings(Value::labels(&attribute.strings)?),
            ];
            return Ok(lists.into_iter().find(|list| list.len() > 0));
        };
        let mut scratch = Graph::default();
        Ok(match self.weights.read(&mut scratch, tensor)? {
            Value::Text(_, strings) => Some(List::Strings(strings)),
            other => other.to_tensor(&mut scratch).map(|t| scratch.constant_data(t.id).cloned().map(List::Numbers))?,
        })
    }

    /// The first of these lists that the node has.
    pub(super) fn one_of(&mut self, names: &[&str]) -> Result<List> {
        let list = names.iter().find_map(|name| self.list(name).transpose());
        list.unwrap_or_else(|| Err(damaged(format!("the attribute `{}` is missing", names.join("` or `")))))
    }

    /// The floats of `name` or of `name_as_tensor`. There are none if both are absent.
    pub(super) fn float_list(&mut self, name: &str) -> Result<Vec<f64>> {
        match self.list(&format!("{name}_as_tensor"))?.map_or_else(|| self.list(name), |list| Ok(Some(list)))? {
            None => Ok(vec![]),
            Some(List::Numbers(Data::F32(values))) => Ok(values.into_iter().map(f64::from).collect()),
            Some(List::Numbers(Data::F64(values))) => Ok(values),
            Some(_) => Err(damaged(format!("the attribute `{name}` does not hold floats"))),
        }
    }

    pub(super) fn integer_list(&mut self, name: &str) -> Result<Cow<'a, [i64]>> {
        match self.attribute(name) {
            Some(attribute) if !attribute.integers.is_empty() => Ok(Cow::Borrowed(&attribute.integers)),
            _ => match self.list(name)? {
                None => Ok(Cow::Borrowed(&[])),
                Some(List::Numbers(Data::I64(values))) => Ok(Cow::Owned(values)),
                Some(_) => Err(damaged(format!("the attribute `{name}` does not hold integers"))),
            },
        }
    }
}

/// Refuses a list that does not have a value for each of `count` things.
pub fn check_length(name: &str, length: usize, count: usize) -> Result<()> {
    if length == count { Ok(()) } else { Err(damaged(format!("`{name}` has {length} values instead of {count}"))) }
}
