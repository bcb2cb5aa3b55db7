//! What a name in an ONNX graph stands for while the graph is imported.

use std::rc::Rc;

use prost::bytes::Bytes;
use tenrel_plan::tensor::{Data, Element, Graph, TensorId};
use tenrel_plan::{Error, Result};

use super::batch::{counts_rows, mixes_rows};
use super::sequence::{Pairs, along_items};
use crate::damaged;

#[derive(Clone)]
pub enum Value {
    Tensor(Tensor),
    Known(Known),
    /// Strings, as positions in a list of labels.
    Text(Tensor, Rc<[String]>),
    /// Strings that may be any, as their codes in the model's dictionary.
    Strings(Tensor),
    /// Strings that are these integers, written out.
    Numerals(Tensor),
    /// Integers of an input that are held as floats, so that NaN can stand for a missing one.
    Whole(Tensor),
    /// Batches that are joined end to end, with a first axis to tell them apart. Only a reshape can use them.
    Batches(Tensor),
    Sequence(Rc<[Tensor]>),
    Pairs(Pairs),
    /// A part of a split that has no elements.
    Empty,
}

impl From<Tensor> for Value {
    fn from(tensor: Tensor) -> Self {
        Self::Tensor(tensor)
    }
}

/// One row's share of an ONNX tensor. It keeps every axis, so that operators number them alike.
#[derive(Clone, Copy)]
pub struct Tensor {
    pub id: TensorId,
    /// The axis along which the rows lie, each after the one before. Its length here is 1, unless a reshape
    /// has merged it with the axes after it. In a model of sequences, it is the axis of the items.
    pub batch: Option<usize>,
}

/// A few integers or booleans that do not depend on the data: shapes, axes and the arithmetic on them.
#[derive(Clone)]
pub struct Known {
    pub element: Element,
    /// Otherwise it has one axis, which may be empty.
    pub is_scalar: bool,
    pub items: Vec<Length>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Length {
    Fixed(i64),
    /// This many times the number of rows.
    PerRow(i64),
}

impl Length {
    pub fn fixed(self) -> Result<i64> {
        match self {
            Self::Fixed(value) => Ok(value),
            Self::PerRow(_) => Err(counts_rows()),
        }
    }
}

impl Known {
    pub const MAX_ITEMS: usize = 1024;

    pub fn list(items: Vec<Length>) -> Self {
        Self { element: Element::I64, is_scalar: false, items }
    }

    pub fn integers(&self) -> Result<Vec<i64>> {
        self.items.iter().map(|item| item.fixed()).collect()
    }
}

impl Tensor {
    pub fn unbatched(id: TensorId) -> Self {
        Self { id, batch: None }
    }

    /// Another tensor with the rows on the same axis.
    pub fn like(self, id: TensorId) -> Self {
        Self { id, ..self }
    }
}

impl Value {
    pub fn constant(graph: &mut Graph, data: Data, shape: &[usize]) -> Result<Self> {
        let is_small =
            shape.len() <= 1 && data.size() == shape.iter().product::<usize>() && data.size() <= Known::MAX_ITEMS;
        let items = match &data {
            Data::I64(values) if is_small => values.iter().map(|&value| Length::Fixed(value)).collect(),
            Data::Bool(values) if is_small => values.iter().map(|&value| Length::Fixed(value.into())).collect(),
            _ if is_small && shape == [0] => vec![],
            _ => return Ok(Self::Tensor(Tensor::unbatched(graph.constant(data, shape)?))),
        };
        Ok(Self::Known(Known { element: data.element(), is_scalar: shape.is_empty(), items }))
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Empty) || matches!(self, Self::Known(known) if known.items.is_empty())
    }

    /// The element of numbers or booleans.
    pub fn element(&self, graph: &Graph) -> Option<Element> {
        match self {
            Self::Tensor(tensor) | Self::Pairs(Pairs::Mask { tensor, .. }) => Some(graph.element(tensor.id)),
            Self::Known(known) => Some(known.element),
            _ => None,
        }
    }

    pub fn labels(strings: &[Bytes]) -> Result<Rc<[String]>> {
        strings
            .iter()
            .map(|bytes| String::from_utf8(bytes.to_vec()).map_err(|_| damaged("a label is not UTF-8")))
            .collect()
    }

    pub fn text(graph: &mut Graph, strings: &[Bytes], shape: &[usize]) -> Result<Self> {
        let positions = graph.constant(Data::I64((0..strings.len() as i64).collect()), shape)?;
        Ok(Self::Text(Tensor::unbatched(positions), Self::labels(strings)?))
    }

    pub fn to_tensor(&self, graph: &mut Graph) -> Result<Tensor> {
        match self {
            Self::Tensor(tensor) => Ok(*tensor),
            Self::Whole(tensor) => Ok(tensor.like(graph.cast(tensor.id, Element::I64)?)),
            Self::Text(..) | Self::Strings(_) | Self::Numerals(_) => {
                Err(Error::unsupported("text is supported only as categories and as the labels of classes"))
            }
            Self::Batches(_) => Err(mixes_rows()),
            Self::Sequence(_) => Err(Error::unsupported("a sequence is supported only as the input of SequenceAt")),
            Self::Pairs(_) => Err(along_items()),
            Self::Empty => Err(Error::unsupported("an empty tensor is not supported")),
            Self::Known(known) => {
                let length = [known.items.len()];
                let integers =
                    graph.constant(Data::I64(known.integers()?), if known.is_scalar { &[] } else { &length })?;
                graph.convert(integers, known.element).map(Tensor::unbatched)
            }
        }
    }
}
