//! Splits a pipeline into stages, and decides what the tiles between them hold.
//!
//! A leg runs in SIMD lanes for as long as it can. A stage ends where that stops, where too few lanes are left to
//! pay for a lookup, and wherever an operation wants a whole tile. Columns of the input are not copied along: a tile keeps each row's position.

use std::collections::BTreeSet;
use std::mem::take;

use tenrel_plan::{ColumnId, Range, rewrite};

use crate::lower::Lowering;
use crate::schedule::Operation;
use crate::*;

/// A multiple of every block of rows that a tensor program takes, and small enough to stay in cache.
const TILE_ROWS: usize = 960;
/// For a function of the user's program, which may take as long to call as to run on thousands of rows.
const LONG_TILE_ROWS: usize = 18 * TILE_ROWS;
/// The widest vector must fit.
const FEWEST_TILE_ROWS: usize = 16;
/// Under a limit, a model of more operations than this gets tiles of one block, and a slow one the shortest.
const QUICK_WORK: usize = 1000;
const SLOW_WORK: usize = 1_000_000;
const BLOCK_ROWS: usize = 192;
/// Tiles of wide tensors get fewer rows, to stay near this many elements.
const TILE_ELEMENTS: usize = 1 << 20;
/// Whole numbers up to this size can be summed in 64-bit lanes for a morsel, with no check.
const LANE_SUMS: Range = Range::signed(64 - MORSEL_BITS);

/// Compiling a loop of vectors takes more than linear time, which shows with hundreds of features.
const MOST_VECTOR_STEPS: usize = 64;
/// Under this share of live lanes, rows are packed before they are looked up.
const SPARSE_SHARE: f64 = 0.4;

impl Lowering {
    pub fn vectorizable(&self, operation: &Operation) -> bool {
        let fits_lanes = |column: ColumnId| self.facts.column(column).vectorizable;
        let has_bitmap =
            |table: &StateId| matches!(self.states[*table], State::Table(Table { index: TableIndex::Bitmap(_), .. }));
        match operation {
            Operation::Step(Step::Filter(expr) | Step::Compute(_, expr)) => self.facts.expr(*expr).vectorizable,
            Operation::Step(Step::Score(_)) | Operation::Exit(Exit::Discard) => true,
            Operation::Step(Step::Locate(locate)) => {
                !locate.prefetch && has_bitmap(&locate.table) && fits_lanes(locate.keys[0].0)
            }
            Operation::Step(Step::Sieve { table, .. }) => has_bitmap(table),
            Operation::Step(Step::Bound { key, .. }) => fits_lanes(*key) && self.facts.column(*key).form != Form::Code,
            Operation::Step(Step::Lookup { .. } | Step::Probe(_) | Step::Access(_) | Step::Hash { .. })
            | Operation::Exit(Exit::Insert { .. }) => false,
            Operation::Exit(pack @ Exit::Pack { .. }) => pack.reads(&self.plan).into_iter().all(fits_lanes),
            Operation::Exit(Exit::Meet { junction, columns }) => {
                self.junctions[*junction].iter().chain(columns.iter().flatten()).all(|&column| fits_lanes(column))
            }
            Operation::Exit(Exit::Update(update)) => {
                let State::Groups(groups) = &self.states[update.state] else { return false };
                let in_lanes = |(&(fold, _), &argument)| {
                    let facts: &Facts = self.facts.expr(argument);
                    facts.vectorizable
                        && match fold {
                            Fold::Count => true,
                            Fold::Sum => !facts.is_whole() || LANE_SUMS.contains(facts.range),
                            Fold::Min | Fold::Max => facts.form != Form::Code,
                            Fold::Weight | Fold::Mean | Fold::Squares => false,
                        }
                };
                groups.index == GroupIndex::Single && groups.accumulators.iter().zip(&update.arguments).all(in_lanes)
            }
        }
    }

    /// The share of rows that the filters among `steps` are expected to keep.
    fn share(&self, steps: &[Step]) -> f64 {
        let share = |step: &Step| match step {
            Step::Filter(predicate) => self.filter_shares.get(predicate),
            Step::Sieve { locator, .. } => self.sieve_shares.get(locator),
            _ => None,
        };
        steps.iter().filter_map(share).product()
    }

    pub fn tile(&self, input: Input, input_columns: &[ColumnId], operations: Vec<Operation>) -> Leg {
        let is_columnar = !matches!(input, Input::State(state) if !matches!(self.states[state], State::Buffer(_)));
        let mut vectorized = self.options.vectorize && is_columnar;
        let (mut stages, mut steps) = (vec![], vec![]);
        for operation in operations {
            let stays_in_lanes = vectorized && steps.len() < MOST_VECTOR_STEPS && self.vectorizable(&operation);
            let is_sparse =
                || matches!(operation, Operation::Step(Step::Locate(_))) && self.share(&steps) < SPARSE_SHARE;
            // Without a filter, lanes would save less than the tile costs.
            if vectorized && (!stays_in_lanes || is_sparse()) && steps.iter().any(Step::is_filter) {
                stages.push(Stage { vectorized, steps: take(&mut steps), exit: Exit::pack(None) });
            }
            vectorized = stays_in_lanes;
            match operation {
                Operation::Step(step) => steps.push(step),
                Operation::Exit(exit) => {
                    stages.push(Stage { vectorized: take(&mut vectorized), steps: take(&mut steps), exit })
                }
            }
        }
        let read = self.fill_tiles(&mut stages, &input_columns.iter().copied().collect());
        let columns = input_columns.iter().copied().enumerate().filter(|(_, column)| read.contains(column)).collect();
        Leg { input, columns, stages }
    }

    pub fn pipeline(&self, legs: Vec<Leg>) -> Pipeline {
        let pipeline = Pipeline { legs, tile_rows: TILE_ROWS };
        let is_costly = |stage: &Stage| matches!(stage.exit, Exit::Pack { then: Some(TileOp::Call { function, .. }), .. } if self.plan[function].wants_long_batches());
        let most = if pipeline.stages().any(is_costly) { LONG_TILE_ROWS } else { TILE_ROWS };
        let widest = pipeline.scores().map(|score| score.width(&self.plan.tensors)).max().unwrap_or(1);
        Pipeline { tile_rows: (TILE_ELEMENTS / widest).clamp(FEWEST_TILE_ROWS, most), ..pipeline }
    }

    /// Gives short tiles to the pipeline that fills `buffer`, so that its models run on few rows past those `wanted`.
    pub fn stop_early(&mut self, buffer: StateId, wanted: usize) {
        let Some(pipeline) = self.pipelines.iter_mut().find(|pipeline| pipeline.sink() == Some(buffer)) else { return };
        let most_work = pipeline.scores().map(|score| work(&self.plan.tensors, &score.values())).max().unwrap_or(0);
        let rows = wanted.max(if most_work > SLOW_WORK { FEWEST_TILE_ROWS } else { BLOCK_ROWS });
        if self.options.stop_early && most_work > QUICK_WORK && rows < pipeline.tile_rows {
            pipeline.tile_rows = rows;
            self.note(rewrite::SCORE_AFTER_LIMIT);
        }
    }

    /// Puts in each tile what is read after it. Returns the columns that are read from the input.
    fn fill_tiles(&self, stages: &mut [Stage], input: &BTreeSet<ColumnId>) -> BTreeSet<ColumnId> {
        let mut live = BTreeSet::new();
        let pass = |live: &mut BTreeSet<ColumnId>, effects: &dyn Effects| {
            effects.defines().iter().for_each(|column| _ = live.remove(column));
            live.extend(effects.reads(&self.plan));
        };
        // A tile that has been set aside may outlive the input, so it takes along all that is read later.
        let (first_aside, none) = (stages.iter().position(|stage| stage.exit.is_accelerated()), BTreeSet::new());
        for (number, stage) in stages.iter_mut().enumerate().rev() {
            let input = if first_aside.is_some_and(|first| number >= first) { &none } else { input };
            let (operands, reads_input_later) = (stage.exit.reads(&self.plan), !live.is_disjoint(input));
            pass(&mut live, &stage.exit);
            if let Exit::Pack { columns, keeps_position, .. } = &mut stage.exit {
                *keeps_position = reads_input_later;
                *columns = live.iter().copied().filter(|c| operands.contains(c) || !input.contains(c)).collect();
                stage.vectorized &= columns.iter().all(|&column| self.facts.column(column).form.fits_lanes());
            }
            stage.steps.iter().rev().for_each(|step| pass(&mut live, step));
        }
        live
    }
}
