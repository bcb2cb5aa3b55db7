//! What the optimizer is told of a table: distinct counts, and a sample of its rows.

use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::interleave;
use tenrel_plan::Result;

use crate::Table;
use crate::format::{Format, gather};

const REGISTER_BITS: u32 = 9;
const SAMPLE_ROWS: usize = 1024;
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

/// Drawn when it is first asked for, and shared by versions until an eighth of the rows have changed.
#[derive(Clone, Default)]
pub struct Sample {
    rows: Arc<OnceLock<Option<RecordBatch>>>,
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
        let all = self.sample.rows.get_or_init(|| self.draw().ok().flatten()).as_ref()?;
        all.project(&columns.iter().copied().take_while(|&index| index < all.num_columns()).collect::<Vec<_>>()).ok()
    }

    /// One row from each of many equal runs, at a scrambled place in it, so that no period in the data can mislead.
    fn draw(&self) -> Result<Option<RecordBatch>> {
        let mut places = vec![];
        let run = self.rows().div_ceil(SAMPLE_ROWS).max(1);
        for (position, segment) in self.segments().enumerate() {
            let rows = (0..segment.stored_rows)
                .step_by(run)
                .map(|start| start + (scramble((position + start) as u64) >> 32) as usize % run);
            let exists =
                |&row: &usize| row < segment.stored_rows && segment.live.as_ref().is_none_or(|live| live.value(row));
            places.extend(rows.filter(exists).map(|row| (position, row)));
        }
        if places.is_empty() {
            return Ok(None);
        }
        let column = |(index, format): (usize, &Format)| -> Result<ArrayRef> {
            let stored: Vec<&dyn Array> = self.segments().map(|segment| segment.columns[index].as_ref()).collect();
            format.decode(&gather(&[interleave(&stored, &places)?])?)
        };
        let columns = self.formats.iter().enumerate().map(column).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(places.len()));
        Ok(Some(RecordBatch::try_new_with_options(self.schema(), columns, &options)?))
    }
}
