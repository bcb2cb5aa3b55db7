//! What the choice of an order knows of relations: exact sizes, and how often rows agree in a sample.
//!
//! Counting the pairs that agree weighs each key by its rows, as a join does. So a few heavy keys show, where a count
//! of distinct values would hide them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use arrow::compute::interleave;
use arrow::error::ArrowError;
use arrow::row::{RowConverter, SortField};
use itertools::Itertools;
use tenrel_plan::Version;
use tenrel_plan::fixpoint::{IndexKey, RelationId, Statistics};

use super::rows::Rows;
use super::store::Stores;

/// Four times the root of the rows give eight pairs for each row. Up to this many, all are read.
const FEWEST_SAMPLED: usize = 512;
/// A sample serves until its relation has grown by a half.
const STALE_GROWTH: f64 = 1.5;

/// By columns, and whether it is of the latest round: the rows that were sampled, and the estimate.
type Estimates = HashMap<(Vec<usize>, bool), (Range<usize>, f64)>;

#[derive(Default)]
pub(super) struct Samples(RefCell<Estimates>);

/// How many rows agree with one, itself included.
fn rows_alike(rows: &Rows, span: Range<usize>, columns: &[usize]) -> Result<f64, ArrowError> {
    let (mut random, wanted) =
        (fastrand::Rng::with_seed(span.len() as u64), FEWEST_SAMPLED.max(4 * span.len().isqrt()));
    let chosen = match span.len() <= wanted {
        true => span.clone().collect_vec(),
        false => (0..wanted).map(|_| random.usize(span.clone())).sorted_unstable().dedup().collect(),
    };
    let places = chosen.into_iter().map(|row| rows.locate(row)).collect_vec();
    let arrays: Vec<_> = columns.iter().map(|&column| interleave(&rows.column(column), &places)).try_collect()?;
    let fields = arrays.iter().map(|array| SortField::new(array.data_type().clone()));
    let keys = RowConverter::new(fields.collect())?.convert_columns(&arrays)?;
    let agreeing: usize = keys.iter().counts().into_values().map(|count| count * (count - 1)).sum();
    Ok(1.0 + (span.len() - 1) as f64 * agreeing as f64 / (places.len() * (places.len() - 1)) as f64)
}

impl Statistics for Stores {
    fn rows(&self, relation: RelationId, version: Version) -> f64 {
        self[relation].rows.span(version).len().max(1) as f64
    }

    fn distinct(&self, relation: RelationId, version: Version, columns: &[usize]) -> f64 {
        let (store, is_new) = (&self[relation], version == Version::New);
        let span = store.rows.span(if is_new { Version::New } else { Version::All });
        if columns.is_empty() || span.len() < 2 {
            return 1.0;
        }
        let (mut estimates, key) = (store.samples.0.borrow_mut(), (columns.to_vec(), is_new));
        let is_fresh =
            |seen: &Range<usize>| seen.start == span.start && seen.len() as f64 * STALE_GROWTH > span.len() as f64;
        let distinct = match estimates.get(&key).filter(|(seen, _)| is_fresh(seen)) {
            Some(&(_, distinct)) => distinct,
            None => {
                let distinct = span.len() as f64 / rows_alike(&store.rows, span.clone(), columns).unwrap_or(1.0);
                estimates.insert(key, (span, distinct));
                distinct
            }
        };
        distinct.min(self.rows(relation, version))
    }

    fn grows(&self, relation: RelationId) -> bool {
        self[relation].grows()
    }

    fn rows_to_enter(&self, index: &IndexKey) -> f64 {
        let store = &self[index.relation];
        let earlier = store.rows.span(if store.grows() { Version::Old } else { Version::All });
        earlier.end.saturating_sub(store.entered(index)) as f64
    }
}
