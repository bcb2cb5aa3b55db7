//! Following the batch axis.
//!
//! An ONNX graph describes a batch, and ours one row. The two agree as long as no operator looks along the
//! axis of the rows, so each importer asks here for the axes that it works on.

use itertools::Itertools;
use tenrel_plan::tensor::{Binary, Graph, Op, TensorId};
use tenrel_plan::{Error, Result};

use super::node::Node;
use super::value::{Length, Tensor};

pub fn mixes_rows() -> Error {
    Error::unsupported("it mixes the rows of a batch")
        .with_help("a model must score each row by itself, with the rows along the first axis of its inputs")
}

pub fn counts_rows() -> Error {
    Error::unsupported("it computes with the number of rows in a batch")
        .with_help("a model must score each row by itself")
}

/// Transformers do this to index their masks. The importer then reads the model again, for a batch of one row.
pub fn numbers_rows() -> Error {
    Error::unsupported("it numbers the rows of a batch")
}

/// PyTorch's attention layers do this around their products. The importer then tries a batch of one row.
pub fn interleaves_rows() -> Error {
    Error::unsupported("it merges the rows of a batch with an axis before theirs")
        .with_help("export the model for a batch of 1; a query can still score any number of rows")
}

/// Where the rows lie among operands that broadcast against each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Placement {
    /// 1 for the last axis.
    pub from_end: usize,
    pub per_row: usize,
}

impl Node<'_, '_> {
    /// An axis to work along, which cannot be that of the rows.
    pub fn axis(&self, tensor: Tensor, axis: i64) -> Result<usize> {
        let axis = self.graph.axis(tensor.id, axis)?;
        if tensor.batch == Some(axis) { Err(mixes_rows()) } else { Ok(axis) }
    }

    pub fn axes(&self, tensor: Tensor, axes: impl IntoIterator<Item = i64>) -> Result<Vec<usize>> {
        axes.into_iter().map(|axis| self.axis(tensor, axis)).collect()
    }

    /// The axes from `first` to the last.
    pub fn axes_from(&self, tensor: Tensor, first: i64) -> Result<Vec<usize>> {
        self.axes(tensor, self.axis(tensor, first)? as i64..self.rank(tensor) as i64)
    }

    /// The shape that a tensor has for a whole batch.
    pub fn full_shape(&self, tensor: Tensor) -> Vec<Length> {
        let lengths = self.graph.shape(tensor.id).iter().enumerate().map(|(axis, &length)| match self.fixed_rows {
            _ if tensor.batch != Some(axis) => Length::Fixed(length as i64),
            Some(rows) => Length::Fixed((length * rows) as i64),
            None => Length::PerRow(length as i64),
        });
        lengths.collect()
    }

    pub fn placement(&self, tensor: Tensor) -> Option<Placement> {
        let shape = self.graph.shape(tensor.id);
        tensor.batch.map(|axis| Placement { from_end: shape.len() - axis, per_row: shape[axis] })
    }

    /// One row's share of an operand that meets rows which lie at `rows`.
    pub fn conform(&mut self, tensor: Tensor, rows: Placement) -> Result<TensorId> {
        if let Some(own) = self.placement(tensor) {
            return if own == rows { Ok(tensor.id) } else { Err(mixes_rows()) };
        }
        let Some(axis) = self.rank(tensor).checked_sub(rows.from_end) else { return Ok(tensor.id) };
        match self.graph.shape(tensor.id)[axis] {
            1 => Ok(tensor.id),
            // An exporter that knows the number of rows repeats a constant for each of them.
            length
                if self.fixed_rows.map(|count| count * rows.per_row) == Some(length)
                    && repeats(self.graph, tensor.id, axis) =>
            {
                self.graph.slice(tensor.id, axis, 0, 1, rows.per_row)
            }
            _ => Err(mixes_rows()),
        }
    }

    /// Applies an operation whose operands line up from their last axes.
    pub fn combine(
        &mut self,
        operands: &[Tensor],
        operation: impl FnOnce(&mut Graph, &[TensorId]) -> Result<TensorId>,
    ) -> Result<Tensor> {
        let Some(rows) = operands.iter().find_map(|&operand| self.placement(operand)) else {
            return operation(self.graph, &operands.iter().map(|operand| operand.id).collect_vec())
                .map(Tensor::unbatched);
        };
        let ids: Vec<_> = operands.iter().map(|&operand| self.conform(operand, rows)).try_collect()?;
        let id = operation(self.graph, &ids)?;
        Ok(Tensor { id, batch: Some(self.graph.ty(id).rank() - rows.from_end) })
    }

    pub fn binary(&mut self, binary: Binary, a: Tensor, b: Tensor) -> Result<Tensor> {
        self.combine(&[a, b], |graph, ids| graph.binary(binary, ids[0], ids[1]))
    }
}

impl Tensor {
    /// The tensor `id`, which is this one without `axes`.
    pub fn without(self, axes: &[usize], id: TensorId) -> Self {
        Self { id, batch: self.batch.map(|batch| batch - axes.iter().unique().filter(|&&axis| axis < batch).count()) }
    }
}

/// Whether every position of `axis` is sure to hold the same values.
fn repeats(graph: &Graph, id: TensorId, axis: usize) -> bool {
    match &graph[id] {
        Op::Broadcast(input) => graph.shape(*input)[axis] == 1,
        Op::Constant(constant) => {
            let (bytes, shape) = (constant.data().bytes(), graph.shape(id));
            let block = bytes.len() / shape[..axis].iter().product::<usize>();
            bytes.chunks(block).all(|block| block.chunks(block.len() / shape[axis]).all_equal())
        }
        _ => false,
    }
}
