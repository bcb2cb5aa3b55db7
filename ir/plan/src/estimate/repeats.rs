//! How many different inputs a function of some columns is given.

use std::collections::HashMap;

use arrow::array::ArrayRef;
use arrow::row::{RowConverter, SortField};
use itertools::Itertools;

use super::Estimator;
use crate::*;

impl Estimator {
    /// The distinct combinations of `exprs` before any filter, unless too little is known of them.
    pub fn combinations(&self, plan: &Plan, exprs: &[ExprId]) -> Option<f64> {
        let of_values: Option<f64> = exprs.iter().map(|&expr| self.distinct(plan, expr)).product();
        // A table is told by its number of rows.
        let mut tables = HashMap::<u64, Vec<_>>::new();
        for column in plan.columns_read(exprs.iter().copied()) {
            let Some(estimate) = self.columns.get(&column) else { return of_values };
            tables.entry(estimate.table_rows.to_bits()).or_default().push(estimate);
        }
        let of_table = |(rows, columns): (u64, Vec<&super::ColumnEstimate>)| {
            let rows = f64::from_bits(rows);
            let origins = columns.iter().map(|column| column.origin).collect::<Option<Vec<_>>>();
            let sampled = origins.and_then(|origins| sampled_combinations(plan, &origins, rows));
            let counted: Option<f64> = columns.iter().map(|column| column.distinct).product();
            sampled.into_iter().chain(counted).reduce(f64::min).map(|count| count.min(rows))
        };
        let of_columns: Option<f64> = tables.into_iter().map(of_table).product();
        of_values.into_iter().chain(of_columns).reduce(f64::min)
    }
}

/// Chao's estimate, from the combinations that a sample has once and twice.
fn sampled_combinations(plan: &Plan, origins: &[(SourceId, usize)], rows: f64) -> Option<f64> {
    let sample = plan[origins.iter().map(|origin| origin.0).all_equal_value().ok()?].sample.as_ref()?;
    let columns: Vec<ArrayRef> =
        origins.iter().map(|origin| sample.columns().get(origin.1).cloned()).collect::<Option<_>>()?;
    // Copying long lists would take longer than a wrong guess costs.
    if columns.iter().any(|column| Repr::of(column.data_type()) == Repr::Foreign) {
        return None;
    }
    let fields = columns.iter().map(|column| SortField::new(column.data_type().clone())).collect();
    let encoded = RowConverter::new(fields).and_then(|converter| converter.convert_columns(&columns)).ok()?;
    let counts = encoded.iter().counts();
    let [once, twice] = [1, 2].map(|times| counts.values().filter(|&&count| count == times).count() as f64);
    let if_unique = once * (rows / sample.num_rows().max(1) as f64 - 1.0).max(0.0);
    // With hardly a pair, what the sample has once is taken never to repeat.
    let unseen = if twice < 3.0 { if_unique } else { if_unique.min(once * once / (2.0 * twice)) };
    Some(counts.len() as f64 + unseen)
}
