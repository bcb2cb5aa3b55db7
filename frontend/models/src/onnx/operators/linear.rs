//! Matrix products.

use itertools::Itertools;
use tenrel_plan::tensor::Binary;
use tenrel_plan::{Error, Result};

use super::Family;
use crate::onnx::batch::mixes_rows;
use crate::onnx::node::{Node, Outputs, one};
use crate::onnx::value::Tensor;

pub const OPERATORS: Family = &[
    ("Einsum", einsum),
    ("Gemm", gemm),
    ("MatMul", |node| {
        let (a, b) = (node.tensor(0)?, node.tensor(1)?);
        one(matmul(node, a, b)?)
    }),
];

pub fn matmul(node: &mut Node, a: Tensor, b: Tensor) -> Result<Tensor> {
    let (a_rank, b_rank) = (node.rank(a), node.rank(b));
    // Neither operand may have its rows on the axis that is summed over.
    node.axis(a, -1)?;
    node.axis(b, if b_rank == 1 { -1 } else { -2 })?;
    let (a, b, from_end) = match (node.placement(a), node.placement(b)) {
        (None, None) => return node.graph.matmul(a.id, b.id).map(Tensor::unbatched),
        (Some(rows), _) | (_, Some(rows)) if rows.from_end > 2 => {
            (node.conform(a, rows)?, node.conform(b, rows)?, rows.from_end - usize::from(a_rank.min(b_rank) == 1))
        }
        (Some(_), None) => (a.id, b.id, 2 - usize::from(b_rank == 1)),
        (None, Some(_)) => (a.id, b.id, 1),
        (Some(_), Some(_)) => return Err(mixes_rows()),
    };
    let id = node.graph.matmul(a, b)?;
    Ok(Tensor { id, batch: Some(node.graph.ty(id).rank() - from_end) })
}

/// `alpha * a @ b + beta * c`, where `a` and `b` may be stored transposed.
fn gemm(node: &mut Node) -> Outputs {
    let mut matrix = |number, transposed| {
        let tensor = node.tensor(number)?;
        let mut order = (0..node.rank(tensor)).collect_vec();
        if let [.., down, across] = &mut order[..]
            && node.flag(transposed, false)
        {
            std::mem::swap(down, across);
        }
        super::layout::permute(node, tensor, &order)
    };
    let (a, b) = (matrix(0, "transA")?, matrix(1, "transB")?);
    let (alpha, beta) = (node.float("alpha", 1.0), node.float("beta", 1.0));
    let product = matmul(node, a, b)?;
    let product = product.like(node.graph.scale(product.id, alpha)?);
    let Some(bias) = node.optional_tensor(2)?.filter(|_| beta != 0.0) else { return one(product) };
    let bias = bias.like(node.graph.scale(bias.id, beta)?);
    one(node.binary(Binary::Add, product, bias)?)
}

fn einsum(node: &mut Node) -> Outputs {
    let (operands, equation) = (node.tensors()?, node.word("equation", "").replace(' ', ""));
    let id = node.graph.einsum(&equation, &operands.iter().map(|operand| operand.id).collect_vec())?;
    if operands.iter().all(|operand| operand.batch.is_none()) {
        return one(Tensor::unbatched(id));
    }
    let Some((inputs, output)) = equation.split_once("->").filter(|_| !equation.contains('.')) else {
        return Err(Error::unsupported("only an equation with `->` and without `...` is supported"));
    };
    // The rows must have one letter, which no other axis has, and which the output keeps.
    let axes = inputs.split(',').zip(&operands).flat_map(|(letters, &operand)| {
        let lengths = node.graph.shape(operand.id).iter().enumerate();
        letters.chars().zip(lengths.map(move |(axis, &length)| (operand.batch == Some(axis)).then_some(length)))
    });
    let (rows, others): (Vec<_>, Vec<_>) = axes.partition(|(_, per_row)| per_row.is_some());
    let letter = rows[0].0;
    let batch = output.find(letter).filter(|_| rows.iter().all_equal() && others.iter().all(|axis| axis.0 != letter));
    one(Tensor { id, batch: Some(batch.ok_or_else(mixes_rows)?) })
}
