//! Models whose second axis is open, such as the tokens of a text.
//!
//! Such a graph is read for a batch of one row, which leaves the importer free to follow the axis of the items just as
//! it otherwise follows that of the rows: a tensor is one item's share, and a length may be a multiple of their number.
//! Every operator that keeps the items apart then works as it is. Here are those that look along the axis.

mod attention;
mod masks;
mod pools;
mod positions;

use tenrel_plan::tensor::{Graph, Output, TensorId};
use tenrel_plan::{Error, Result};

pub use self::attention::Scores;
use super::batch::{counts_rows, interleaves_rows, mixes_rows};
use super::node::Node;
use super::value::{Length, Tensor, Value};

/// A tensor with two axes of items. None is ever computed.
#[derive(Clone)]
pub enum Pairs {
    /// A tensor that is repeated along a second `axis`, as a mask of the keys is for each query.
    Mask { tensor: Tensor, axis: usize },
    /// The products of queries and keys.
    Scores(Scores),
    /// Their softmax over the keys.
    Weights(Scores),
    /// Whether each of those weights is NaN.
    Undefined(Scores),
}

/// The outputs of a node, or `None` if the rule is not for it.
type Imported = Result<Option<Vec<Value>>>;

fn found(value: Value) -> Imported {
    Ok(Some(vec![value]))
}

/// `items` is any of the model's sequences.
pub fn import(node: &mut Node, items: TensorId) -> Imported {
    for rule in [attention::import, positions::import, pools::import, masks::import] {
        if let Some(outputs) = rule(node, items)? {
            return Ok(Some(outputs));
        }
    }
    Ok(None)
}

pub fn along_items() -> Error {
    Error::unsupported("it works along the open axis of a sequence in a way that is not supported")
        .with_help("export the model with a fixed length, and only its first axis dynamic")
}

/// What the importer says of rows, it means of items.
pub fn reword(error: Error) -> Error {
    match error.message.as_str() {
        message if [mixes_rows(), counts_rows(), interleaves_rows()].iter().any(|known| known.message == message) => {
            along_items()
        }
        message if message.contains("items of a sequence") => Error { help: along_items().help, ..error },
        _ => error,
    }
}

impl Pairs {
    pub fn full_shape(&self, node: &Node) -> Vec<Length> {
        match self {
            Self::Mask { tensor, axis } => {
                let mut lengths = node.full_shape(*tensor);
                lengths[*axis] = Length::PerRow(1);
                lengths
            }
            Self::Scores(scores) | Self::Weights(scores) | Self::Undefined(scores) => {
                scores.heads.iter().map(|&length| Length::Fixed(length as i64)).chain([Length::PerRow(1); 2]).collect()
            }
        }
    }
}

/// Input `number` and its axis of items, if that has one position for each.
fn itemwise(node: &Node, number: usize) -> Option<(Tensor, usize)> {
    let Ok(Value::Tensor(tensor)) = node.value(number) else { return None };
    tensor.batch.filter(|&axis| node.graph.shape(tensor.id)[axis] == 1).map(|axis| (tensor, axis))
}

/// An output with a value for each item, which SQL sees as a list of those.
pub fn output(graph: &mut Graph, name: &str, tensor: Tensor, axis: usize, items: TensorId) -> Result<Output> {
    let (outer, item) = graph.shape(tensor.id).split_at(axis + 1);
    if outer.iter().any(|&length| length > 1) {
        return Err(along_items());
    }
    let item = item.to_vec();
    let value = graph.reshape(tensor.id, &item)?;
    Ok(Output { name: name.into(), value: graph.for_each_item(value, items)?, labels: None })
}
