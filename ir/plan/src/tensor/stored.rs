//! Functions as a database keeps them: whole, with their weights, and checked again when they are read.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_bytes::{ByteBuf, Bytes};

use super::forest::{Child, Forest, Node, Set, Test, Tree};
use super::*;
use crate::{BatchFunction, Error, Result};

/// The inverse of [`BatchFunction::stored`].
pub type ReadTokenizer = fn(&[u8]) -> Result<Arc<dyn BatchFunction>>;

#[derive(Serialize, Deserialize)]
pub struct StoredFunction {
    name: String,
    parameters: Vec<StoredParameter>,
    /// An id is a position here.
    nodes: Vec<(Op, TensorType)>,
    outputs: Vec<Output>,
}

#[derive(Serialize, Deserialize)]
struct StoredParameter {
    name: String,
    ty: TensorType,
    feature_names: Option<Vec<String>>,
    null_is_nan: bool,
    intake: StoredIntake,
    demands: Option<Arc<Demands>>,
}

#[derive(Serialize, Deserialize)]
enum StoredIntake {
    Numbers,
    Features(Vec<Option<Arc<Categories>>>),
    Sequence,
    Text(ByteBuf),
}

impl StoredFunction {
    pub fn new(function: Function) -> Result<Self> {
        let Function { name, parameters, graph, outputs } = function.compacted()?;
        let store = |Parameter { name, ty, feature_names, null_is_nan, intake, demands }| {
            let intake = match intake {
                Intake::Numbers => StoredIntake::Numbers,
                Intake::Features(features) => StoredIntake::Features(features),
                Intake::Sequence => StoredIntake::Sequence,
                Intake::Text(tokenizer) => StoredIntake::Text(tokenizer.stored()?.into()),
            };
            Ok(StoredParameter { name, ty, feature_names, null_is_nan, intake, demands })
        };
        let nodes = graph.reachable(&outputs.iter().map(|output| output.value).collect_vec());
        let nodes = nodes.into_iter().map(|node| (graph[node].clone(), graph.ty(node).clone())).collect();
        Ok(Self { name, parameters: parameters.into_iter().map(store).collect::<Result<_>>()?, nodes, outputs })
    }

    pub fn restore(self, read_tokenizer: ReadTokenizer) -> Result<Function> {
        let restore = |StoredParameter { name, ty, feature_names, null_is_nan, intake, demands }| {
            let intake = match intake {
                StoredIntake::Numbers => Intake::Numbers,
                StoredIntake::Features(features) => Intake::Features(features),
                StoredIntake::Sequence => Intake::Sequence,
                StoredIntake::Text(bytes) => Intake::Text(read_tokenizer(&bytes)?),
            };
            Ok(Parameter { name, ty, feature_names, null_is_nan, intake, demands })
        };
        let parameters = self.parameters.into_iter().map(restore).collect::<Result<Vec<_>>>()?;
        let (mut graph, mut ids, mut outputs) = (Graph::default(), vec![], self.outputs);
        let renumber = |ids: &[TensorId], id: &mut TensorId| {
            let found = ids.get(id.as_u32() as usize).map(|&new| *id = new);
            found.ok_or_else(|| Error::invalid(format!("the tensor {id} is missing")))
        };
        for (mut op, ty) in self.nodes {
            op.operands_mut().into_iter().try_for_each(|operand| renumber(&ids, operand))?;
            ids.push(match op {
                Op::Input(number) if let Some(parameter) = parameters.get(number) => {
                    parameter.input(&mut graph, number)
                }
                Op::Input(number) => Err(Error::invalid(format!("the parameter {number} is missing"))),
                op => graph.add(op, ty),
            }?);
        }
        outputs.iter_mut().try_for_each(|output| renumber(&ids, &mut output.value))?;
        Ok(Function { name: self.name, parameters, graph, outputs })
    }
}

#[derive(Serialize, Deserialize)]
struct StoredConstant<'a> {
    element: Element,
    data: Cow<'a, Bytes>,
    param: Option<Arc<Param>>,
}

impl Serialize for Constant {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (element, data) = (self.data().element(), Cow::Borrowed(Bytes::new(self.data().bytes())));
        StoredConstant { element, data, param: self.param().cloned() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Constant {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let StoredConstant { element, data, param } = StoredConstant::deserialize(deserializer)?;
        Ok(Self::new(Data::from_bytes(element, &data)).with_param(param))
    }
}

const MISSING_GOES_LEFT: u64 = 1 << 32;
const IS_SET: u64 = 1 << 33;

#[derive(Serialize, Deserialize)]
struct StoredTree {
    outputs: Range<usize>,
    /// Three words for each: its feature with the flags above, the bits of its threshold or the number of its set, and
    /// its two children, the left in the low half. Leaves are numbered after the splits.
    splits: ByteBuf,
    /// An `f64` for each output of each leaf.
    leaves: ByteBuf,
    sets: Vec<Vec<u32>>,
}

impl StoredTree {
    fn new(tree: &Tree) -> Self {
        let number = |child| match child {
            Child::Split(number) => u64::from(number),
            Child::Leaf(number) => tree.splits().len() as u64 + u64::from(number),
        };
        let words = tree.splits().iter().flat_map(|split| {
            let (test, kind) = match split.test {
                Test::AtMost(threshold) => (threshold.to_bits(), 0),
                Test::In(set) => (set.into(), IS_SET),
            };
            let missing = if split.missing_goes_left { MISSING_GOES_LEFT } else { 0 };
            [u64::from(split.feature) | kind | missing, test, number(split.left) | number(split.right) << 32]
        });
        let leaves = (0..=tree.splits().len() as u32).flat_map(|leaf| tree.leaf(leaf));
        Self {
            outputs: tree.outputs(),
            splits: words.flat_map(u64::to_le_bytes).collect_vec().into(),
            leaves: leaves.flat_map(|value| value.to_le_bytes()).collect_vec().into(),
            sets: tree.sets().iter().map(|set| set.0.clone()).collect(),
        }
    }

    fn restore(self) -> Result<Tree> {
        let (splits, width) = (self.splits.as_chunks().0.as_chunks::<3>().0, self.outputs.len());
        let sets = self.sets.into_iter().map(Set).collect();
        Tree::read(0, 2 * splits.len() + 1, self.outputs, sets, |number, values| {
            let Some([flags, test, children]) = splits.get(number).map(|words| words.map(u64::from_le_bytes)) else {
                let own = self.leaves.as_chunks().0.iter().skip((number - splits.len()) * width).take(width);
                values.extend(own.copied().map(f64::from_le_bytes));
                return Ok(Node::Leaf);
            };
            Ok(Node::Split {
                feature: flags as u32,
                test: if flags & IS_SET == 0 { Test::AtMost(f64::from_bits(test)) } else { Test::In(test as u32) },
                missing_goes_left: flags & MISSING_GOES_LEFT != 0,
                left: children as u32 as usize,
                right: (children >> 32) as usize,
            })
        })
    }
}

#[derive(Serialize, Deserialize)]
struct StoredForest {
    features: usize,
    outputs: usize,
    trees: Vec<StoredTree>,
}

impl Serialize for Forest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let trees = self.trees.iter().map(StoredTree::new).collect();
        StoredForest { features: self.features, outputs: self.outputs, trees }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Forest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let StoredForest { features, outputs, trees } = StoredForest::deserialize(deserializer)?;
        let trees = trees.into_iter().map(StoredTree::restore).collect::<Result<_>>();
        trees.and_then(|trees| Self::new(trees, features, outputs)).map_err(de::Error::custom)
    }
}
