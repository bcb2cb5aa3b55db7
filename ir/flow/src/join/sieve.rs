//! Filters passed from the table of a join down to the scans of its other side.

use itertools::Itertools;
use tenrel_plan::*;

use super::JoinInput;
use super::table::Built;
use crate::lower::{Lowering, Pipe};
use crate::schedule::Operation;
use crate::*;

/// A sieve that keeps more than this share is not worth its time.
const USEFUL_SHARE: f64 = 0.8;

/// A table that the rows of a scan must have a match in.
#[derive(Clone, PartialEq)]
pub(crate) struct Sieve {
    pub table: StateId,
    pub keys: Vec<ColumnId>,
    /// Of the rows, that it is expected to keep.
    pub share: f64,
}

impl Lowering {
    pub(super) fn sieve_for(
        &mut self,
        built: &Built,
        keys: &[JoinKey],
        built_side: &JoinInput,
        probing: &JoinInput,
    ) -> Option<Sieve> {
        let mut used = vec![];
        for &key in &built.locating {
            let (left, right) = (self.plan.read(probing.keys[key]), self.plan.read(built_side.keys[key]));
            used.push((keys[key].nulls == KeyNulls::Nothing).then_some(JoinKey {
                left,
                right,
                nulls: KeyNulls::Nothing,
            })?);
        }
        let rows = built_side.rows * built_side.demand.sieves.iter().map(|sieve| sieve.share).product::<f64>();
        let share = self.estimator.match_share(&self.plan, &used, rows);
        let keys = built.locating.iter().map(|&key| probing.keys[key]).collect();
        (self.options.sieve && !used.is_empty() && share < USEFUL_SHARE).then_some(Sieve {
            table: built.table,
            keys,
            share,
        })
    }

    /// Applies the sieves whose keys the pipeline has: those with a bitmap first, and the finest first among them.
    pub fn sieve(&mut self, pipe: &mut Pipe, sieves: &[Sieve]) {
        let is_hashed =
            |sieve: &Sieve| matches!(self.states[sieve.table], State::Table(Table { index: TableIndex::Hash, .. }));
        let usable = sieves.iter().filter(|sieve| sieve.keys.iter().all(|key| pipe.names.contains_key(key)));
        let usable = usable.unique_by(|sieve| (sieve.table, &sieve.keys));
        for sieve in usable.sorted_by(|a, b| is_hashed(a).cmp(&is_hashed(b)).then(a.share.total_cmp(&b.share))) {
            let keys = sieve.keys.iter().map(|&key| (key, false)).collect();
            let Some(locator) = self.locate(pipe, sieve.table, keys, false) else { continue };
            self.sieve_shares.insert(locator, sieve.share);
            pipe.operations.push(Operation::Step(Step::Sieve { table: sieve.table, locator }));
        }
    }
}
