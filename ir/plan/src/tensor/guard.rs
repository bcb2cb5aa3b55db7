//! Making a branch harmless to the rows that do not take it.
//!
//! Both sides of a choice are computed. So that the other side raises no error, and sends no NaN back as a gradient,
//! it is given safe operands wherever its guard is false.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::*;
use crate::Result;

impl Graph {
    /// `root`, which is unchanged where the scalar `guard` is true. The tensors of `outside` are computed either way.
    pub fn guarded(&mut self, root: TensorId, guard: TensorId, outside: &HashSet<TensorId>) -> Result<TensorId> {
        let (mut pending, mut nodes) = (vec![root], BTreeSet::new());
        while let Some(node) = pending.pop() {
            if nodes.insert(node) && !outside.contains(&node) {
                pending.extend(self[node].operands());
            }
        }
        // What has no copy comes from outside as it is, or as a view.
        let mut copies = HashMap::new();
        for node in nodes.into_iter().filter(|node| !outside.contains(node)) {
            let mut op = self[node].clone();
            let is_view = matches!(op, Op::Reshape(_) | Op::Slice { .. } | Op::Transpose(..) | Op::Broadcast(_));
            if op.operands().iter().all(|operand| is_view && !copies.contains_key(operand)) {
                continue;
            }
            for (position, operand) in op.operands_mut().into_iter().enumerate() {
                let copy = copies.get(operand).copied();
                let may_be_nan = self.element(*operand).is_float() && self.level(*operand) != Level::Shared;
                let safe = self.safe_operand(node, position).or((copy.is_none() && may_be_nan).then_some(1.0));
                let copy = copy.unwrap_or(*operand);
                *operand = safe.map_or(Ok(copy), |safe| self.or_number(guard, copy, safe))?;
            }
            copies.insert(node, self.add(op, self.ty(node).clone())?);
        }
        Ok(copies.get(&root).copied().unwrap_or(root))
    }

    /// A value for which the operation is finite and succeeds, if it may not for others.
    fn safe_operand(&self, node: TensorId, position: usize) -> Option<f64> {
        let is_constant = |operand: &TensorId| self.level(*operand) == Level::Shared;
        match (&self[node], position) {
            (Op::Gather { .. } | Op::Scatter { .. }, 1) if can_fail(self, node) => Some(0.0),
            (Op::Gather { .. } | Op::Scatter { .. }, _) => None,
            _ if can_fail(self, node) => Some(1.0),
            (op, _) if is_constant(&op.operands()[position]) => None,
            (Op::Unary(Unary::Sqrt | Unary::Log | Unary::Log1p | Unary::Exp, _) | Op::Binary(Binary::Power, ..), _)
            | (Op::Binary(Binary::Divide | Binary::Remainder, ..), 1) => Some(1.0),
            _ => None,
        }
    }
}
