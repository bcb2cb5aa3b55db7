//! Reverse-mode differentiation. A gradient is more operations of the same graph, so every back end runs it, and it
//! can be differentiated again.

mod elementwise;
mod structure;

use std::collections::{HashMap, HashSet};

use itertools::Itertools;

use super::*;
use crate::{Error, Result};

/// What one use of a tensor adds to its gradient.
#[derive(Clone, Copy)]
enum Share {
    Whole(TensorId),
    /// The positions of an axis from `start` on. Those of several slices are joined, and not padded one by one.
    Part {
        axis: usize,
        start: usize,
        gradient: TensorId,
    },
}

impl Graph {
    /// The gradient of the sum of the elements of `of`, by each of the float tensors `by`.
    pub fn gradients(&mut self, of: TensorId, by: &[TensorId]) -> Result<Vec<TensorId>> {
        let nodes = self.reachable(&[of]);
        let mut varying: HashSet<_> = by.iter().copied().collect();
        for &node in &nodes {
            if self.element(node).is_float() && self[node].operands().iter().any(|operand| varying.contains(operand)) {
                varying.insert(node);
            }
        }
        let ones = self.filled(&self.ty(of).clone(), 1.0)?;
        let (mut shares, mut totals) = (HashMap::from([(of, vec![Share::Whole(ones)])]), HashMap::new());
        for node in nodes.into_iter().rev().filter(|node| varying.contains(node)) {
            let Some(own) = shares.remove(&node) else { continue };
            let gradient = self.total(node, own)?;
            totals.insert(node, gradient);
            if let Some((x, axis)) = self.softmax_of(node).filter(|(x, _)| varying.contains(x)) {
                shares.entry(x).or_default().push(Share::Whole(self.through_softmax(node, axis, gradient)?));
                continue;
            }
            for (position, operand) in self[node].operands().into_iter().enumerate() {
                if varying.contains(&operand)
                    && let Some(share) = self.share(node, position, gradient)?
                {
                    shares.entry(operand).or_default().push(share);
                }
            }
        }
        by.iter().map(|by| totals.get(by).map_or_else(|| self.filled(&self.ty(*by).clone(), 0.0), |&g| Ok(g))).collect()
    }

    /// The share of the operand at `position`, from the gradient `g` of `node`. `None` where the slope is always 0.
    fn share(&mut self, node: TensorId, position: usize, g: TensorId) -> Result<Option<Share>> {
        let operand = self[node].operands()[position];
        let whole = match self[node].clone() {
            Op::Input(_) | Op::Constant(_) | Op::Position(_) | Op::Forest(..) => return Ok(None),
            Op::Unary(unary, x) => return Ok(self.through_unary(unary, x, node, g)?.map(Share::Whole)),
            Op::Binary(binary, a, b) => self.through_binary(binary, [a, b], position == 0, node, g),
            Op::Select([condition, ..]) if position == 1 => self.or_number(condition, g, 0.0),
            Op::Select([condition, ..]) => self.number_or(condition, 0.0, g),
            Op::Cast(x) => self.cast(g, self.element(x)),
            Op::Reshape(x) => self.reshape_like(g, x),
            Op::Broadcast(x) => self.through_broadcast(x, g),
            Op::Transpose(_, order) => self.through_transpose(&order, g),
            Op::Slice { axis, start, step: 1, .. } => return Ok(Some(Share::Part { axis, start, gradient: g })),
            Op::Slice { axis, start, step, .. } => self.spread_out(g, axis, start, step, self.shape(operand)[axis]),
            Op::Windows { input, axis, step, dilation } => self.through_windows(input, axis, [step, dilation], g),
            Op::Concat { inputs, axis } => {
                let start = inputs[..position].iter().map(|&input| self.shape(input)[axis]).sum();
                self.slice(g, axis, start, 1, self.shape(operand)[axis])
            }
            Op::Gather { table, indices } => self.scatter(g, indices, self.shape(table)[0]),
            Op::Scatter { indices, .. } => self.gather(g, indices),
            Op::Reduce { reduction, input, axis } => self.through_reduction(reduction, input, axis, node, g),
            Op::MatMul(_, b) if position == 0 => self.transpose_matrices(b).and_then(|b| self.matmul(g, b)),
            Op::MatMul(a, _) => self.transpose_matrices(a).and_then(|a| self.matmul(a, g)),
            Op::Attention { .. } | Op::Pool(..) => Err(Error::internal("a sequence is differentiated unpadded")),
        };
        Ok(Some(Share::Whole(whole?)))
    }

    fn total(&mut self, node: TensorId, shares: Vec<Share>) -> Result<TensorId> {
        let (mut terms, mut parts) = (vec![], vec![]);
        for share in shares {
            match share {
                Share::Whole(gradient) => terms.push(gradient),
                Share::Part { axis, start, gradient } => parts.push((axis, start, gradient)),
            }
        }
        parts.sort();
        while let Some(&(axis, ..)) = parts.first() {
            let (mut end, mut apart) = (0, vec![]);
            parts.retain(|&(other, start, gradient)| {
                let follows = other == axis && start >= end;
                if follows {
                    apart.push((start, gradient));
                    end = start + self.shape(gradient)[axis];
                }
                !follows
            });
            terms.push(self.among_zeros(&apart, axis, self.shape(node)[axis])?);
        }
        self.sum_of(&terms)
    }

    fn sum_of(&mut self, terms: &[TensorId]) -> Result<TensorId> {
        terms[1..].iter().try_fold(terms[0], |sum, &term| self.binary(Binary::Add, sum, term))
    }

    /// An axis of `length` that has each of `parts` from its start on. They are in order, and do not overlap.
    fn among_zeros(&mut self, parts: &[(usize, TensorId)], axis: usize, length: usize) -> Result<TensorId> {
        let (mut pieces, mut end, mut gap) = (vec![], 0, self.ty(parts[0].1).clone());
        for (start, part) in
            parts.iter().map(|&(start, part)| (start, Some(part))).chain([(length, None)]).collect_vec()
        {
            if start > end {
                gap.shape[axis] = start - end;
                pieces.push(self.filled(&gap, 0.0)?);
            }
            pieces.extend(part);
            end = start + part.map_or(0, |part| self.shape(part)[axis]);
        }
        self.concat(&pieces, axis)
    }
}
