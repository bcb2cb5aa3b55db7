//! The operations of a program that may really raise an error.

use std::collections::BTreeSet;

use super::*;

impl Graph {
    /// Those under `roots` that can fail, less the look-ups whose positions are known to be in range.
    pub fn hazards(&self, roots: &[TensorId]) -> BTreeSet<TensorId> {
        let is_hazard = |&node: &TensorId| match self[node] {
            Op::Gather { table, indices } if self.stays_below(indices, self.shape(table)[0]) => false,
            _ => can_fail(self, node),
        };
        self.reachable(roots).into_iter().filter(is_hazard).collect()
    }

    fn stays_below(&self, indices: TensorId, length: usize) -> bool {
        match &self[indices] {
            Op::Constant(constant) => match &**constant.data() {
                Data::I64(values) => values.iter().all(|value| (-(length as i64)..length as i64).contains(value)),
                _ => false,
            },
            Op::Reduce { reduction: Reduction::ArgMin | Reduction::ArgMax, input, axis } => {
                self.shape(*input)[*axis] <= length
            }
            Op::Cast(input) => self.element(*input) == Element::Bool && length >= 2,
            Op::Reshape(input) | Op::Broadcast(input) | Op::Transpose(input, _) | Op::Slice { input, .. } => {
                self.stays_below(*input, length)
            }
            _ => false,
        }
    }
}
