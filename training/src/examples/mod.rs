//! The rows of the query, as examples: each the bytes of a model's inputs and of its label, end to end.

mod collect;
mod columns;
mod dictionary;
mod pages;
mod spill;
mod spread;
mod tally;

use std::sync::Arc;

use tenrel_plan::{Control, Result};

pub(crate) use self::collect::not_finite;
pub use self::collect::{Collected, collect};
pub use self::columns::{Column, Reading, Sort, numbers_of, shape_of_lists};
pub use self::dictionary::{Key, each_key, whole_key, whole_of};
use self::pages::Pages;
use self::spill::Spilled;
pub use self::spread::Spread;
pub use self::tally::Seen;

/// Examples in an order that depends on their content and the seed, and not on how the query's threads ran.
pub struct Examples(Store);

enum Store {
    /// The low half of each entry is a row of the pages.
    Held(Arc<Pages>, Vec<u64>),
    Spilled(Spilled),
}

/// Takes some examples.
pub type Visit<'a> = &'a mut dyn FnMut(&[&[u8]]) -> Result<()>;

/// How a pass hands the examples out.
pub struct Pass<'a> {
    pub control: &'a Control,
    /// Each call but the last takes a multiple of this.
    pub batch: usize,
    /// About how many a call takes.
    pub chunk: usize,
    pub shuffle: Option<&'a mut fastrand::Rng>,
}

impl Examples {
    pub fn count(&self) -> usize {
        match &self.0 {
            Store::Held(_, order) => order.len(),
            Store::Spilled(spilled) => spilled.rows(),
        }
    }

    /// Calls `visit` once, with at most `count` examples.
    pub fn with_first<T>(&mut self, count: usize, visit: impl FnOnce(&[&[u8]]) -> Result<T>) -> Result<T> {
        match &mut self.0 {
            Store::Held(pages, order) => {
                visit(&order.iter().take(count).map(|&entry| pages.row(entry)).collect::<Vec<_>>())
            }
            Store::Spilled(spilled) => spilled.with_first(count, visit),
        }
    }

    pub fn each(&mut self, mut pass: Pass, visit: Visit) -> Result<()> {
        pass.chunk = pass.chunk.max(1).next_multiple_of(pass.batch);
        let (pages, order) = match &mut self.0 {
            Store::Held(pages, order) => (pages, order),
            Store::Spilled(spilled) => return spilled.each(pass, visit),
        };
        if let Some(random) = pass.shuffle {
            random.shuffle(order);
        }
        let mut examples = Vec::with_capacity(pass.chunk.min(order.len()));
        for entries in order.chunks(pass.chunk) {
            pass.control.check()?;
            examples.clear();
            examples.extend(entries.iter().map(|&entry| pages.row(entry)));
            visit(&examples)?;
        }
        Ok(())
    }
}

/// What turns collected rows into examples.
pub struct Arrangement<'a> {
    /// For each column that has a dictionary: what stands for each entry, in their sorted order.
    pub codes: Vec<(usize, Vec<usize>)>,
    /// Without a seed, the rows keep the query's order.
    pub seed: Option<u64>,
    pub validation_split: f64,
    pub threads: usize,
    pub control: &'a Control,
}

impl Arrangement<'_> {
    /// Whether the example at a position is held out. They are evenly spread, so equal rows are shared out fairly.
    fn holds_out(&self, position: usize, rows: usize) -> bool {
        let held = self.held_out(rows) as u128;
        held > 0 && (position as u128 + 1) * held / rows as u128 > position as u128 * held / rows as u128
    }

    /// At least one row of two or more, and never all.
    fn held_out(&self, rows: usize) -> usize {
        ((rows as f64 * self.validation_split - 1e-9).ceil() as usize).min(rows - 1)
    }
}
