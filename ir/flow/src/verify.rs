//! The invariants of a flow.

use std::collections::{BTreeSet, HashSet};

use tenrel_plan::{ColumnId, Error, Expr, ExprId, Result};

use crate::*;

impl Flow {
    /// Checks that state is filled once and before it is read, that each stage finds the columns that it reads,
    /// and that nothing is left in a loop that cannot run there.
    pub fn verify(&self) -> Result<()> {
        let mut filled = HashSet::new();
        for (number, pipeline) in self.pipelines.iter().enumerate() {
            let fault = |fault: String| Error::internal(format!("pipeline {number} {fault}"));
            if let Input::State(state) = pipeline.input
                && !filled.contains(&state)
            {
                return Err(fault(format!("reads {state} before it is filled")));
            }
            self.verify_stages(pipeline).map_err(fault)?;
            if !pipeline.sink().is_some_and(|state| filled.insert(state)) {
                return Err(fault("fills no state of its own".into()));
            }
        }
        let (state, positions) = &self.result;
        let is_last = self.pipelines.last().and_then(Pipeline::sink) == Some(*state);
        match &self.states[*state] {
            State::Buffer(buffer) if is_last && positions.iter().all(|&at| at < buffer.columns.len()) => Ok(()),
            _ => Err(Error::internal("the result is not in the last buffer")),
        }
    }

    fn verify_stages(&self, pipeline: &Pipeline) -> Result<(), String> {
        let input: BTreeSet<_> = pipeline.columns.iter().map(|column| column.1).collect();
        let mut present = input.clone();
        for (number, stage) in pipeline.stages.iter().enumerate() {
            if stage.vectorized && number > 0 {
                return Err("has a vectorized stage after the first".into());
            }
            for step in &stage.steps {
                if let Step::Filter(expr) | Step::Compute(_, expr) = step {
                    self.verify_expr(*expr, stage)?;
                }
                self.pass(&mut present, step)?;
            }
            match &stage.exit {
                Exit::Update(update) => {
                    update.keys.iter().chain(&update.arguments).try_for_each(|&expr| self.verify_expr(expr, stage))?;
                    self.pass(&mut present, update)?;
                    let held = self.states[update.state].columns().len();
                    if update.keys.len() + update.arguments.len() != held || number + 1 < pipeline.stages.len() {
                        return Err(format!("does not end by updating all of {}", update.state));
                    }
                }
                Exit::Pack { columns, keeps_position, then } => {
                    require(&present, columns.iter().copied())?;
                    if stage.vectorized && columns.iter().any(|&column| !self.facts.column(column).form.fits_lanes()) {
                        return Err("packs a column that does not fit SIMD lanes".into());
                    }
                    present = columns.iter().copied().collect();
                    then.iter().try_for_each(|op| self.pass(&mut present, op))?;
                    present.extend(input.iter().filter(|_| *keeps_position));
                }
            }
        }
        Ok(())
    }

    fn pass(&self, present: &mut BTreeSet<ColumnId>, effects: &dyn Effects) -> Result<(), String> {
        require(present, effects.reads(&self.plan))?;
        match effects.defines().into_iter().find(|&column| !present.insert(column)) {
            Some(column) => Err(format!("defines {column} twice")),
            None => Ok(()),
        }
    }

    fn verify_expr(&self, expr: ExprId, stage: &Stage) -> Result<(), String> {
        let is_call = |part| matches!(self.plan[part], Expr::Library(..) | Expr::Item(..) | Expr::Tensor { .. });
        if self.plan.subexpressions([expr]).into_iter().any(is_call) {
            return Err(format!("has a call inside {}", self.plan.expr_text(expr)));
        }
        if stage.vectorized && !self.facts.expr(expr).vectorizable {
            return Err(format!("cannot compute {} in SIMD lanes", self.plan.expr_text(expr)));
        }
        Ok(())
    }
}

fn require(present: &BTreeSet<ColumnId>, columns: impl IntoIterator<Item = ColumnId>) -> Result<(), String> {
    match columns.into_iter().find(|column| !present.contains(column)) {
        Some(column) => Err(format!("reads {column}, which is not there")),
        None => Ok(()),
    }
}
