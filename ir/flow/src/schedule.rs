//! Orders the work of a pipeline: filters early, and values late.
//!
//! Nothing that can fail moves, and no filter passes it, so the rows that raise an error stay the same.

use std::collections::{BTreeMap, BTreeSet};

use tenrel_plan::{ColumnId, Plan};

use crate::lower::Lowering;
use crate::*;

/// A part of a pipeline that is not yet split into stages.
pub(crate) enum Operation {
    Step(Step),
    Tile(TileOp),
    Update(Update),
}

impl Operation {
    pub fn is_filter(&self) -> bool {
        matches!(self, Self::Step(Step::Filter(_)))
    }

    fn effects(&self) -> &dyn Effects {
        match self {
            Self::Step(step) => step,
            Self::Tile(op) => op,
            Self::Update(update) => update,
        }
    }

    pub fn reads(&self, plan: &Plan) -> BTreeSet<ColumnId> {
        self.effects().reads(plan)
    }
}

impl Lowering {
    pub fn schedule(&self, operations: Vec<Operation>) -> Vec<Operation> {
        let (mut scheduled, mut waiting) = (vec![], BTreeMap::new());
        for operation in operations {
            let operation = match operation {
                Operation::Step(Step::Compute(column, _)) if !self.can_fail(&operation) => {
                    waiting.insert(column, operation);
                    continue;
                }
                Operation::Tile(TileOp::Score(score)) if score.fits_registers(&self.plan.tensors) => {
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
        let reads = operation.reads(&self.plan);
        for column in &reads {
            if let Some(definition) = waiting.remove(column) {
                self.place(definition, waiting, scheduled);
            }
        }
        let mut position = scheduled.len();
        if operation.is_filter() && !self.can_fail(&operation) {
            // Among filters the written order stays, except that one in SIMD lanes goes before one that is not.
            let stays_ahead = |earlier: &Operation| {
                self.can_fail(earlier)
                    || earlier.effects().defines().iter().any(|column| reads.contains(column))
                    || earlier.is_filter() && self.vectorizable(earlier)
            };
            position = scheduled.iter().rposition(stays_ahead).map_or(0, |last| last + 1);
            if !self.vectorizable(&operation) {
                position += scheduled[position..].iter().take_while(|earlier| earlier.is_filter()).count();
            }
        }
        scheduled.insert(position, operation);
    }

    fn can_fail(&self, operation: &Operation) -> bool {
        match operation {
            Operation::Step(Step::Filter(expr) | Step::Compute(_, expr)) => self.facts.expr(*expr).can_fail,
            Operation::Step(Step::Score(score)) | Operation::Tile(TileOp::Score(score)) => {
                score.can_fail(&self.plan.tensors)
            }
            Operation::Tile(_) | Operation::Update(_) => true,
        }
    }
}
