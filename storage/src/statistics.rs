//! What the optimizer is told of a table: distinct counts, and a sample of its rows.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::take;
use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_plan::Result;

use crate::Table;
use crate::format::gather;
use crate::segment::{Columns, Segment};

const REGISTER_BITS: u32 = 9;
const SAMPLE_ROWS: usize = 1024;
/// Drawing from saved segments means reading them, so it is from at most this many.
const MOST_SAVED_SEGMENTS: usize = 32;
const MOST_SAMPLES: usize = 64;
/// Odd, and with no pattern in its bits.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A HyperLogLog sketch, whose count is within about 5%. It forgets no value.
#[derive(Clone, Debug)]
pub struct Sketch(Box<[u8; 1 << REGISTER_BITS]>);

fn scramble(value: u64) -> u64 {
    let once = value.wrapping_add(1).wrapping_mul(MULTIPLIER);
    (once ^ once >> 32).wrapping_mul(MULTIPLIER)
}

impl Sketch {
    pub fn new() -> Self {
        Self(Box::new([0; _]))
    }

    pub fn from_bytes(registers: &[u8]) -> Option<Self> {
        Some(Self(Box::new(registers.try_into().ok()?)))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0[..]
    }

    pub fn add(&mut self, value: u64) {
        let hash = scramble(value);
        let register = &mut self.0[(hash >> (u64::BITS - REGISTER_BITS)) as usize];
        *register = (*register).max((hash << REGISTER_BITS).leading_zeros().min(62) as u8 + 1);
    }

    pub fn count(&self) -> usize {
        let registers = self.0.len() as f64;
        let estimate =
            0.72 * registers * registers / self.0.iter().map(|&rank| 1.0 / (1u64 << rank) as f64).sum::<f64>();
        // While registers are still empty, their number is the better guide.
        let empty = self.0.iter().filter(|&&rank| rank == 0).count() as f64;
        (if empty > 0.0 && estimate < 2.5 * registers { registers * (registers / empty).ln() } else { estimate })
            .round() as usize
    }
}

/// Drawn for each set of columns when it is first asked for, and shared by versions until an eighth of the rows have changed.
#[derive(Clone, Default)]
pub struct Sample {
    rows: Arc<Mutex<HashMap<Vec<usize>, RecordBatch>>>,
    changes: usize,
}

impl Sample {
    /// For the version that has `rows` rows after `changes` more were added or deleted.
    pub fn after(&self, changes: usize, rows: usize) -> Self {
        let changes = self.changes + changes;
        if 8 * changes > rows { Self::default() } else { Self { rows: self.rows.clone(), changes } }
    }
}

impl Table {
    /// Of the columns up to the first that is not in the schema.
    pub(crate) fn sample_of(&self, columns: &[usize]) -> Option<RecordBatch> {
        let columns = columns.iter().copied().take_while(|&index| index < self.formats.len()).collect_vec();
        let mut drawn = self.sample.rows.lock();
        if drawn.len() >= MOST_SAMPLES {
            drawn.clear();
        }
        if !drawn.contains_key(&columns) {
            // The scan will report what cannot be read.
            drawn.insert(columns.clone(), self.draw(&columns).ok()??);
        }
        drawn.get(&columns).cloned()
    }

    /// One row from each of many equal runs, at a scrambled place in it, so that no period in the data can mislead.
    fn draw(&self, columns: &[usize]) -> Result<Option<RecordBatch>> {
        let saved = self.scanned().filter(|(_, segment)| matches!(segment.columns, Columns::Saved(_))).count();
        let every = saved.div_ceil(MOST_SAVED_SEGMENTS).max(1);
        let run = self.rows().div_ceil(every * SAMPLE_ROWS).max(1);
        let rows_of = |(position, segment): (usize, &Segment)| -> UInt32Array {
            let rows = (0..segment.stored_rows)
                .step_by(run)
                .map(|start| start + (scramble((position + start) as u64) >> 32) as usize % run);
            let exists =
                |&row: &usize| row < segment.stored_rows && segment.live.as_ref().is_none_or(|live| live.value(row));
            rows.filter(exists).map(|row| row as u32).collect()
        };
        let places = self.scanned().step_by(every).map(|(position, segment)| (segment, rows_of((position, segment))));
        let places = places.filter(|(_, rows)| !rows.is_empty()).collect_vec();
        if places.is_empty() {
            return Ok(None);
        }
        let column = |&index: &usize| -> Result<ArrayRef> {
            let format = &self.formats[index];
            let drawn = |(segment, rows): &(&Segment, UInt32Array)| match &segment.columns {
                Columns::Held(columns, _) => format.conform(take(&columns[index], rows, None)?),
                Columns::Saved(_) => gather(&[take(&segment.column(index, format)?, rows, None)?]),
            };
            format.decode(&gather(&places.iter().map(drawn).collect::<Result<Vec<_>>>()?)?)
        };
        let (schema, columns) = (self.schema().project(columns)?, columns.iter().map(column).collect::<Result<_>>()?);
        let options = RecordBatchOptions::new().with_row_count(Some(places.iter().map(|(_, rows)| rows.len()).sum()));
        Ok(Some(RecordBatch::try_new_with_options(schema.into(), columns, &options)?))
    }
}
