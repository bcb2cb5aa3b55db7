//! Keeps the first row for each value of each key.

use itertools::Itertools;

use super::words::{Numbered, Rows};

/// The columns of each key, and the values that are taken.
pub struct Choice(Vec<(Vec<usize>, Numbered)>);

impl Choice {
    pub fn new(keys: &[Vec<usize>]) -> Self {
        Self(keys.iter().map(|columns| (columns.clone(), Numbered::new(columns.len()))).collect())
    }

    /// Returns the bytes that it holds.
    pub fn merge(&mut self, derived: &Rows, added: &mut Rows) -> usize {
        let mut keys = vec![vec![]; self.0.len()];
        for row in derived.iter().sorted_unstable() {
            for (key, (columns, _)) in keys.iter_mut().zip(&self.0) {
                key.splice(.., columns.iter().map(|&column| row[column]));
            }
            if !keys.iter().zip(&self.0).any(|(key, (_, taken))| taken.contains(key)) {
                keys.iter().zip(&mut self.0).for_each(|(key, (_, taken))| _ = taken.add(key));
                added.push(row.iter().copied());
            }
        }
        self.0.iter().map(|(_, taken)| taken.bytes()).sum()
    }
}
