//! What a row of a pipeline costs, and what follows from that: the length of a morsel, and the tier to start in.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use tenrel_flow::{MORSEL_BITS, Score, State, Step, work};
use tenrel_kernels::{JoinTable, MAX_LANES};

use super::Shared;
use crate::engine::QUICK_TIER;
use crate::native::Tier;

/// The operations in one morsel: some milliseconds, so that threads share evenly and cancelling is prompt.
const MORSEL_WORK: usize = 1 << 27;
/// What a row costs without a model, in a model's operations.
const ROW_WORK: usize = 128;
/// About how many threads an accelerator is worth.
const ACCELERATOR_SPEED: usize = 64;
/// Morsels that become batches are kept short enough for the cache.
const BATCH_ROWS: usize = 1 << 14;
/// A short input is still cut into a few morsels for each thread, if they have this many rows.
const FEWEST_SHARED_ROWS: usize = 1 << 12;
/// About what the quick tier loses on a thousand operations.
const QUICK_LOSS: Duration = Duration::from_nanos(150);

const RUNS_OF_A_RECURSION: f64 = 8.0;

/// Interpreting this many rows takes about as long as compiling, and a morsel that is sure to have no more than the
/// second number ends soon enough if the estimate was wrong.
const INTERPRETED_ROWS: usize = 2_000;
const MOST_INTERPRETED_ROWS: usize = 100_000;

pub(super) struct Pace {
    /// The rows of a morsel that may be interpreted, or 0.
    interpreted_rows: usize,
    /// The rows that joins make of one.
    fan_out: usize,
    row_work: usize,
    fewest_rows: usize,
    makes_batches: bool,
    threads: usize,
    allows_quick: bool,
    runs: f64,
}

impl Pace {
    pub fn new(shared: &Shared, number: usize, tables: &[Arc<JoinTable>]) -> Self {
        let (flow, layout) = (&shared.query.flow, &shared.query.programs[number].1);
        let pipeline = &flow.pipelines[number];
        let is_probed = |number: u32| {
            pipeline.steps().any(|step| matches!(step, Step::Probe(probe) if probe.table.as_u32() == number))
        };
        let probed = layout.probed.iter().zip(tables).filter(|((number, _), _)| is_probed(*number));
        let fan_out = probed.map(|(_, table)| table.chain_length()).fold(shared.fan_out.max(1), usize::saturating_mul);
        let speed = |score: &Score| if score.is_accelerated { ACCELERATOR_SPEED } else { 1 };
        let scores = pipeline.scores().map(|score| work(&flow.plan.tensors, &score.values()) / speed(score));
        let model_rows = if layout.offloads.is_empty() { layout.model_rows } else { pipeline.tile_rows };
        Self {
            interpreted_rows: shared.most_fan_out.map_or(0, |most| MOST_INTERPRETED_ROWS / most),
            fan_out,
            row_work: scores.fold(ROW_WORK, usize::saturating_add).saturating_mul(fan_out),
            fewest_rows: (pipeline.tile_rows.min(model_rows) / fan_out).max(1),
            makes_batches: layout.entered.is_none()
                && pipeline.sink().is_some_and(|state| matches!(flow.states[state], State::Buffer(_))),
            threads: shared.team.size(),
            runs: if shared.recurs { RUNS_OF_A_RECURSION } else { 1.0 },
            allows_quick: shared.query.options.enables(QUICK_TIER),
        }
    }

    /// The rows of the first morsel, and the most that one may grow to where rows cost less than their models.
    pub fn morsel_rows(&self, input_rows: Option<usize>, is_interpreted: bool) -> RangeInclusive<usize> {
        if is_interpreted {
            return self.interpreted_rows..=self.interpreted_rows;
        }
        let most = if self.makes_batches { BATCH_ROWS / self.fan_out } else { 1 << MORSEL_BITS };
        let share = input_rows.map_or(most, |rows| (rows / (4 * self.threads)).max(FEWEST_SHARED_ROWS / self.fan_out));
        let fewest = self.fewest_rows.min(input_rows.map_or(usize::MAX, |rows| rows.div_ceil(self.threads).max(1)));
        let whole_vectors = |rows: usize| if rows < MAX_LANES { rows } else { rows - rows % MAX_LANES };
        let longest = most.min(share).max(fewest);
        whole_vectors(longest.min(MORSEL_WORK / self.row_work).max(fewest))..=whole_vectors(longest)
    }

    pub fn is_brief(&self, input_rows: usize) -> bool {
        input_rows.saturating_mul(self.row_work) < FEWEST_SHARED_ROWS * ROW_WORK
    }

    pub fn tier(&self, input_rows: usize, compile_time: Duration) -> Tier {
        let loss = self.runs * input_rows as f64 * self.row_work as f64 / 1e3 * QUICK_LOSS.as_secs_f64();
        let is_tiny =
            self.interpreted_rows > 0 && input_rows.saturating_mul(self.row_work) <= INTERPRETED_ROWS * ROW_WORK;
        match self.allows_quick {
            true if is_tiny => Tier::Interpreted,
            true if loss < compile_time.as_secs_f64() => Tier::Quick,
            _ => Tier::Optimized,
        }
    }
}
