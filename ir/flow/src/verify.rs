//! The invariants of a flow.

use std::collections::{BTreeSet, HashSet};

use tenrel_plan::{ColumnId, Error, ExprId, Result};

use crate::*;

impl Flow {
    /// Checks that state is filled once and before it is read, that each stage finds the columns that it reads,
    /// and that nothing is left in a loop that cannot run there.
    pub fn verify(&self) -> Result<()> {
        let mut filled = HashSet::new();
        for (number, pipeline) in self.pipelines.iter().enumerate() {
            let fault = |fault: String| Error::internal(format!("pipeline {number} {fault}"));
            let mut met = HashSet::new();
            for leg in &pipeline.legs {
                let probed = leg.stages.iter().flat_map(|stage| &stage.steps).filter_map(Step::table_read);
                let scanned = if let Input::State(state) = leg.input { Some(state) } else { None };
                if let Some(state) = probed.chain(scanned).find(|state| !filled.contains(state)) {
                    return Err(fault(format!("reads {state} before it is filled")));
                }
                if matches!(leg.input, Input::Junction(junction) if !met.remove(&junction)) {
                    return Err(fault("reads a junction that no leg before it fills".into()));
                }
                self.verify_stages(leg).map_err(fault)?;
                if let Some(Stage { exit: Exit::Meet { junction, .. }, .. }) = leg.stages.last() {
                    met.insert(*junction);
                }
            }
            if !met.is_empty() || pipeline.sink().is_some_and(|state| !filled.insert(state)) {
                return Err(fault("leaves a junction unread, or fills a state again".into()));
            }
        }
        let (state, positions) = &self.result;
        let is_last = self.pipelines.last().and_then(Pipeline::sink) == Some(*state);
        match &self.states[*state] {
            State::Buffer(buffer) if is_last && positions.iter().all(|&at| at < buffer.columns.len()) => Ok(()),
            _ => Err(Error::internal("the result is not in the last buffer")),
        }
    }

    fn verify_stages(&self, leg: &Leg) -> Result<(), String> {
        let input: BTreeSet<_> = leg.columns.iter().map(|column| column.1).collect();
        let mut present = input.clone();
        for (number, stage) in leg.stages.iter().enumerate() {
            for step in &stage.steps {
                match step {
                    Step::Filter(expr) | Step::Compute(_, expr) => self.verify_expr(*expr, stage)?,
                    Step::Probe(_) | Step::Access(_) if stage.vectorized => {
                        return Err("has a nested loop in SIMD lanes".into());
                    }
                    Step::Probe(probe) => {
                        probe.conditions.iter().try_for_each(|&expr| self.verify_expr(expr, stage))?
                    }
                    _ => {}
                }
                self.pass(&mut present, step)?;
            }
            require(&present, stage.exit.reads(&self.plan))?;
            let (given, held) = match &stage.exit {
                Exit::Pack { columns, keeps_position, then } => {
                    if stage.vectorized && columns.iter().any(|&column| !self.facts.column(column).form.fits_lanes()) {
                        return Err("packs a column that does not fit SIMD lanes".into());
                    }
                    present = columns.iter().copied().collect();
                    then.iter().try_for_each(|op| self.pass(&mut present, op))?;
                    present.extend(input.iter().filter(|_| *keeps_position));
                    continue;
                }
                Exit::Update(update) => {
                    update.keys.iter().chain(&update.arguments).try_for_each(|&expr| self.verify_expr(expr, stage))?;
                    (update.keys.len() + update.arguments.len(), self.states[update.state].columns().len())
                }
                Exit::Insert { table, columns, .. } => (columns.len(), self.table(*table).columns.len()),
                Exit::Meet { junction, columns } => (columns.len(), self.junctions[*junction].len()),
                Exit::Discard => (0, 0),
            };
            if given != held || number + 1 < leg.stages.len() {
                return Err("has a sink that lacks columns, or is not last".into());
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
        if self.plan.subexpressions([expr]).into_iter().any(|part| self.plan[part].is_call()) {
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
