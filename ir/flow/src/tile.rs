//! Splits a pipeline into stages, and decides what the tiles between them hold.
//!
//! The first stage runs in SIMD lanes for as long as it can. A stage ends where that stops, and wherever an
//! operation wants a whole tile. Columns of the input are not copied along: a tile keeps each row's position.

use std::collections::BTreeSet;
use std::mem::take;

use tenrel_plan::{ColumnId, Range};

use crate::lower::Lowering;
use crate::schedule::Operation;
use crate::*;

/// A multiple of every block of rows that a tensor program takes, and small enough to stay in cache.
const TILE_ROWS: usize = 960;
/// The widest vector must fit.
const FEWEST_TILE_ROWS: usize = 16;
/// Tiles of wide tensors get fewer rows, to stay near this many elements.
const TILE_ELEMENTS: usize = 1 << 20;
/// Whole numbers up to this size can be summed in 64-bit lanes for a morsel, with no check.
const LANE_SUMS: Range = Range::signed(64 - MORSEL_BITS);

impl Lowering {
    pub fn vectorizable(&self, operation: &Operation) -> bool {
        match operation {
            Operation::Step(Step::Filter(expr) | Step::Compute(_, expr)) => self.facts.expr(*expr).vectorizable,
            Operation::Step(Step::Score(_)) => true,
            Operation::Tile(op) => {
                op.reads(&self.plan).into_iter().all(|column| self.facts.column(column).vectorizable)
            }
            Operation::Update(update) => {
                let State::Groups(groups) = &self.states[update.state] else { return false };
                let in_lanes = |(&(fold, _), &argument)| {
                    let facts: &Facts = self.facts.expr(argument);
                    let summable = fold != Fold::Sum || !facts.is_whole() || LANE_SUMS.contains(facts.range);
                    facts.vectorizable && summable && (fold == Fold::Count || facts.form != Form::Code)
                };
                groups.index == GroupIndex::Single && groups.accumulators.iter().zip(&update.arguments).all(in_lanes)
            }
        }
    }

    pub fn tile(&self, input: Input, input_columns: &[ColumnId], operations: Vec<Operation>) -> Pipeline {
        let is_columnar = !matches!(input, Input::State(state) if matches!(self.states[state], State::Groups(_)));
        let mut vectorized = self.options.vectorize && is_columnar;
        let (mut stages, mut steps) = (vec![], vec![]);
        let pack = |then| Exit::Pack { columns: vec![], keeps_position: false, then };
        for operation in operations {
            if vectorized && !self.vectorizable(&operation) {
                // Without a filter, lanes would save less than the tile costs.
                if steps.iter().any(|step| matches!(step, Step::Filter(_))) {
                    stages.push(Stage { vectorized, steps: take(&mut steps), exit: pack(None) });
                }
                vectorized = false;
            }
            let exit = match operation {
                Operation::Step(step) => {
                    steps.push(step);
                    continue;
                }
                Operation::Tile(op) => pack(Some(op)),
                Operation::Update(update) => Exit::Update(update),
            };
            stages.push(Stage { vectorized: take(&mut vectorized), steps: take(&mut steps), exit });
        }
        let read = self.fill_tiles(&mut stages, &input_columns.iter().copied().collect());
        let columns = input_columns.iter().copied().enumerate().filter(|(_, column)| read.contains(column)).collect();
        let mut pipeline = Pipeline { input, columns, stages, tile_rows: TILE_ROWS };
        let widest = pipeline.scores().map(|score| score.width(&self.plan.tensors)).max().unwrap_or(1);
        pipeline.tile_rows = (TILE_ELEMENTS / widest).clamp(FEWEST_TILE_ROWS, TILE_ROWS);
        pipeline
    }

    /// Puts in each tile what is read after it. Returns the columns that are read from the input.
    fn fill_tiles(&self, stages: &mut [Stage], input: &BTreeSet<ColumnId>) -> BTreeSet<ColumnId> {
        let mut live = BTreeSet::new();
        let pass = |live: &mut BTreeSet<ColumnId>, effects: &dyn Effects| {
            effects.defines().iter().for_each(|column| _ = live.remove(column));
            live.extend(effects.reads(&self.plan));
        };
        for stage in stages.iter_mut().rev() {
            match &mut stage.exit {
                Exit::Update(update) => pass(&mut live, update),
                Exit::Pack { columns, keeps_position, then } => {
                    *keeps_position = !live.is_disjoint(input);
                    let operands = then.as_ref().map(|op| op.reads(&self.plan)).unwrap_or_default();
                    then.iter().for_each(|op| pass(&mut live, op));
                    *columns = live.iter().copied().filter(|c| operands.contains(c) || !input.contains(c)).collect();
                }
            }
            stage.steps.iter().rev().for_each(|step| pass(&mut live, step));
        }
        live
    }
}
