//! Grouping at sizes where directories grow, start afresh and are merged in parallel.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{AsArray, Decimal128Array, Int64Array, StringViewArray};
use arrow::datatypes::{DataType, Int64Type};
use itertools::{Itertools, izip};
use tenrel_plan::*;

use crate::support::{batch, options, run, scan};

fn label(number: i64) -> String {
    format!("{}{number}", "long enough ".repeat(number as usize % 3))
}

/// `SELECT label(key), sum(value), max(label(value)) GROUP BY 1`
fn check(rows: Vec<(i64, i64)>, partitions: usize) -> Result<()> {
    let mut expected = BTreeMap::<String, (i64, String)>::new();
    for &(key, value) in &rows {
        let (sum, max) = expected.entry(label(key)).or_default();
        (*sum, *max) = (*sum + value, label(value).max(max.clone()));
    }
    let batches = rows.chunks(9001).map(|rows| {
        batch([
            Arc::new(StringViewArray::from_iter_values(rows.iter().map(|row| label(row.0)))) as _,
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.1))) as _,
            Arc::new(StringViewArray::from_iter_values(rows.iter().map(|row| label(row.1)))) as _,
        ])
    });
    let (batches, mut plan) = (batches.collect_vec(), Plan::default());
    let (input, columns) = scan(&mut plan, &batches[0]);
    let [key, sum, max] = [DataType::Utf8View, DataType::Int64, DataType::Utf8View].map(|ty| plan.column("c", ty));
    let aggregates = vec![
        (sum, Aggregate { function: AggregateFunction::Sum, argument: columns[1], distinct: false }),
        (max, Aggregate { function: AggregateFunction::Max, argument: columns[2], distinct: false }),
    ];
    let root = plan.rel(Rel::Aggregate { input, keys: vec![(key, columns[0])], aggregates })?;
    plan.set_result(root, vec![key, sum, max]);

    let result =
        run(plan, batches.chunks(batches.len().div_ceil(partitions)).map(<[_]>::to_vec).collect(), &options(256, &[]))?;
    let strings = |position: usize| result.column(position).as_string_view().iter().flatten().map(str::to_owned);
    let groups = izip!(strings(0), result.column(1).as_primitive::<Int64Type>().values(), strings(2));
    assert!(groups.map(|(key, &sum, max)| (key, (sum, max))).sorted().eq(expected));
    Ok(())
}

#[test]
fn many_groups_that_repeat() -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(1);
    check((0..600_000).map(|_| (rng.i64(0..60_000), rng.i64(0..1000))).collect(), 1)
}

#[test]
fn keys_that_hardly_repeat() -> Result<()> {
    check((0..200_000).map(|row| (row % 190_000, row)).collect(), 4)
}

#[test]
fn a_decimal_past_its_precision_does_not_index_an_array() -> Result<()> {
    let keys = Decimal128Array::from(vec![1, 1_000_000_000]).with_precision_and_scale(2, 0)?;
    let (batch, mut plan) = (batch([Arc::new(keys) as _]), Plan::default());
    let (input, columns) = scan(&mut plan, &batch);
    let key = plan.column_for("key", columns[0]);
    let root = plan.rel(Rel::Aggregate { input, keys: vec![(key, columns[0])], aggregates: vec![] })?;
    plan.set_result(root, vec![key]);
    let error = run(plan, vec![vec![batch]], &options(256, &[])).unwrap_err();
    assert_eq!(error.message, "overflow: a value does not fit its type, DECIMAL(2, 0)");
    Ok(())
}
