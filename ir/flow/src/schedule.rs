//! Orders the work of a pipeline: filters early, and values late.
//!
//! Nothing that can fail moves, and no filter passes it, so the rows that raise an error stay the same.

use std::collections::BTreeMap;

use tenrel_plan::{ColumnId, ExprId};

use crate::lower::Lowering;
use crate::*;

/// A part of a pipeline that is not yet split into stages.
pub(crate) enum Operation {
    Step(Step),
    Exit(Exit),
}

impl Operation {
    pub fn is_filter(&self) -> bool {
        matches!(self, Self::Step(step) if step.is_filter())
    }

    pub fn drops_rows(&self) -> bool {
        self.is_filter() || matches!(self, Self::Step(Step::Probe(_) | Step::Access(_)))
    }

    fn effects(&self) -> &dyn Effects {
        match self {
            Self::Step(step) => step,
            Self::Exit(exit) => exit,
        }
    }
}

impl Lowering {
    pub fn schedule(&self, operations: Vec<Operation>) -> Vec<Operation> {
        let (mut scheduled, mut waiting) = (vec![], BTreeMap::new());
        for operation in operations {
            let operation = match operation {
                Operation::Step(Step::Compute(column, _)) if !self.is_fixed(&operation) => {
                    waiting.insert(column, operation);
                    continue;
                }
                Operation::Exit(Exit::Pack { then: Some(TileOp::Score(score)), .. })
                    if score.selection.is_none()
                        && !score.is_accelerated
                        && score.fits_registers(&self.plan.tensors) =>
                {
                    Operation::Step(Step::Score(score))
                }
                other => other,
            };
            self.place(operation, &mut waiting, &mut scheduled);
        }
        scheduled
    }

    /// Schedules an operation after the values that it is the first to read.
    fn place(&self, operation: Operation, waiting: &mut BTreeMap<ColumnId, Operation>, scheduled: &mut Vec<Operation>) {
        let reads = operation.effects().reads(&self.plan);
        for column in &reads {
            if let Some(definition) = waiting.remove(column) {
                self.place(definition, waiting, scheduled);
            }
        }
        let mut position = scheduled.len();
        if operation.is_filter() && !self.is_fixed(&operation) {
            // Among filters the written order stays, except that comparisons in SIMD lanes go before all others.
            let is_cheap = |filter: &Operation| {
                matches!(filter, Operation::Step(Step::Filter(_) | Step::Bound { .. })) && self.vectorizable(filter)
            };
            let stays_ahead = |earlier: &Operation| {
                self.is_fixed(earlier)
                    || earlier.effects().defines().iter().any(|column| reads.contains(column))
                    || earlier.is_filter() && (is_cheap(earlier) || !is_cheap(&operation))
            };
            position = scheduled.iter().rposition(stays_ahead).map_or(0, |last| last + 1);
        }
        scheduled.insert(position, operation);
    }

    /// Whether an operation can fail, or leaves a trace of the rows that it sees.
    fn is_fixed(&self, operation: &Operation) -> bool {
        let can_fail = |expr: &ExprId| self.facts.expr(*expr).can_fail;
        match operation {
            Operation::Step(Step::Filter(expr) | Step::Compute(_, expr)) => can_fail(expr),
            Operation::Step(Step::Score(score))
            | Operation::Exit(Exit::Pack { then: Some(TileOp::Score(score)), .. }) => {
                score.can_fail(&self.plan.tensors)
            }
            Operation::Step(Step::Probe(Probe { conditions, mode, .. })) => {
                conditions.iter().any(can_fail)
                    || matches!(mode, ProbeMode::Matches { marks: true, .. } | ProbeMode::Mark { .. })
            }
            Operation::Step(Step::Access(access)) => access.clone().exprs_mut().into_iter().any(|expr| can_fail(expr)),
            Operation::Step(_) | Operation::Exit(Exit::Pack { then: None, .. }) => false,
            Operation::Exit(_) => true,
        }
    }
}
