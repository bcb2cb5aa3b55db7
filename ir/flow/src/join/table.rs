//! The table of a join: what it stores, and how it is indexed.

use arrow::datatypes::DataType;
use itertools::Itertools;
use tenrel_plan::*;

use super::JoinInput;
use crate::lower::{Lowering, Pipe};
use crate::schedule::Operation;
use crate::*;

/// The bitmap of this many keys takes 16 MB, and its ranks as much.
const LARGEST_BITMAP: i128 = 1 << 27;
/// Clearing and ranking this many bits costs less than hashing one row.
const BITS_PER_ROW: f64 = 64.0;
const FREE_BITS: f64 = 65_536.0;
/// One key of several may index the table alone, if no more rows than this share a value of it.
const MOST_REPEATS: f64 = 8.0;

/// A filled table.
pub(super) struct Built {
    pub table: StateId,
    /// The columns of the plan that it holds, in its order.
    pub stored: Vec<ColumnId>,
    /// The positions of the keys that locate a chain, and of those that are compared along it.
    pub locating: Vec<usize>,
    pub compared: Vec<usize>,
    /// The position of the key that ends the walk along a sorted chain.
    pub ending: Option<usize>,
}

/// What a join needs of its table.
pub(super) struct Wishes {
    pub payload: Vec<ColumnId>,
    pub marks: bool,
    /// Even the rows that can match nothing.
    pub keeps_all: bool,
    /// Given if the keys are not those of equalities.
    pub index: Option<TableIndex>,
    pub probing_rows: f64,
}

impl Built {
    pub(super) fn locator_keys(&self, input: &JoinInput, keys: &[JoinKey]) -> Vec<(ColumnId, bool)> {
        self.locating.iter().map(|&key| (input.keys[key], keys[key].nulls == KeyNulls::Null)).collect()
    }
}

impl Lowering {
    pub(super) fn build(&mut self, input: &JoinInput, keys: &[JoinKey], wishes: Wishes) -> Result<Built> {
        let Wishes { payload, marks, keeps_all, index: sorted, probing_rows } = wishes;
        let mut pipe = self.produce(input.rel, &input.demand)?;
        let all = (0..keys.len()).collect_vec();
        let (index, locating, compared) = match self.bitmap_key(&pipe, input, probing_rows, keys) {
            _ if let Some(sorted) = sorted => (sorted, vec![0], vec![]),
            Some((key, range)) => {
                (TableIndex::Bitmap(range), vec![key], all.into_iter().filter(|&other| other != key).collect())
            }
            None if keys.is_empty() => (TableIndex::Chain, vec![], vec![]),
            None => (TableIndex::Hash, all.clone(), all),
        };
        // Locators have 64 bits, so wider numbers are not quite in order.
        let is_in_order = || self.facts.column(pipe.names[&input.keys[0]]).form != Form::I128;
        let ending = (sorted.is_some() && keys.len() == 2 && is_in_order()).then_some(1);
        let stored = payload
            .into_iter()
            .chain(compared.iter().chain(&ending).map(|&key| input.keys[key]))
            .unique()
            .collect_vec();
        let written = stored.iter().map(|column| pipe.names[column]).collect_vec();
        let columns = written.iter().map(|&column| self.renamed(column, self.facts.column(column).clone())).collect();
        let mark = marks.then(|| self.new_column("matched", DataType::Boolean, |facts| facts));
        let built = Built {
            table: self.states.push(State::Table(Table { index, columns, mark })),
            stored,
            locating,
            compared,
            ending,
        };

        let locator = self.locate(&mut pipe, built.table, built.locator_keys(input, keys), false);
        if let Some(locator) = locator.filter(|&locator| !keeps_all && self.facts.column(locator).nullable) {
            let value = self.plan.read(locator);
            let missing = self.plan.condition(Expr::IsNull(value))?;
            self.keep_where(&mut pipe, Expr::Not(missing))?;
        }
        self.close(pipe, Exit::Insert { table: built.table, locator, columns: written });
        Ok(built)
    }

    /// The key that a bitmap can index, with its range.
    fn bitmap_key(
        &mut self,
        pipe: &Pipe,
        input: &JoinInput,
        probing_rows: f64,
        keys: &[JoinKey],
    ) -> Option<(usize, Range)> {
        let affordable = FREE_BITS + BITS_PER_ROW * (input.rows + probing_rows);
        let candidate = |(position, key): (usize, &JoinKey)| {
            let facts = self.facts.column(pipe.names[&input.keys[position]]).clone();
            let span = facts
                .range
                .max
                .checked_sub(facts.range.min)
                .filter(|_| facts.is_whole() && key.nulls != KeyNulls::Null)?;
            let value = self.plan.read(input.keys[position]);
            let repeats = if keys.len() == 1 { 1.0 } else { self.estimator.repeats(&self.plan, value, input.rows)? };
            (span < LARGEST_BITMAP && span as f64 <= affordable && repeats <= MOST_REPEATS).then_some((
                repeats,
                position,
                facts.range,
            ))
        };
        keys.iter()
            .enumerate()
            .filter_map(candidate)
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, position, range)| (position, range))
    }

    pub(super) fn locate(
        &mut self,
        pipe: &mut Pipe,
        table: StateId,
        keys: Vec<(ColumnId, bool)>,
        prefetch: bool,
    ) -> Option<ColumnId> {
        let State::Table(Table { index, .. }) = self.states[table] else { return None };
        let keys = keys.into_iter().map(|(key, null_matches)| (pipe.names[&key], null_matches)).collect_vec();
        let facts = |key: usize| self.facts.column(keys[key].0);
        let may_be_null = (0..keys.len()).any(|key| facts(key).nullable && !keys[key].1);
        let (data_type, nullable) = match index {
            TableIndex::Chain => return None,
            TableIndex::Bitmap(range) => (DataType::Int32, may_be_null || !range.contains(facts(0).range)),
            TableIndex::Hash | TableIndex::Sorted { .. } => (DataType::Int64, may_be_null),
        };
        let locator = self.new_column("locator", data_type, |facts| Facts { nullable, ..facts });
        pipe.operations.push(Operation::Step(Step::Locate(Locate { table, keys, locator, prefetch })));
        Some(locator)
    }
}
