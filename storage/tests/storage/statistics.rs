//! The estimates and bounds that a table gives the optimizer.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float32Array, Int64Array, RecordBatch};
use arrow::datatypes::Int64Type;
use tenrel_plan::{Bounds, Result, SourceInfo};
use tenrel_storage::Table;

/// `(n, n / 4 * 1000, n % 64)`
fn rows(numbers: std::ops::Range<i64>) -> Result<RecordBatch> {
    let column = |value: fn(i64) -> i64| Arc::new(Int64Array::from_iter_values(numbers.clone().map(value))) as ArrayRef;
    Ok(RecordBatch::try_from_iter([
        ("all", column(|n| n)),
        ("sparse", column(|n| n / 4 * 1000)),
        ("few", column(|n| n % 64)),
    ])?)
}

fn info(table: &Table) -> SourceInfo {
    table.encoded("t", &[0, 1, 2], Arc::default()).info
}

#[test]
fn distinct_counts_are_close() -> Result<()> {
    let table = Table::new(rows(0..0)?.schema()).append([rows(0..100_000)].into_iter())?;
    for (column, exact) in info(&table).columns.iter().zip([100_000.0, 25_000.0, 64.0]) {
        let ratio = column.estimated_distinct.unwrap() as f64 / exact;
        assert!((0.85..1.15).contains(&ratio), "{} is off by {ratio}", column.name);
    }
    Ok(())
}

#[test]
fn floats_have_bounds_that_leave_out_null_and_nan() -> Result<()> {
    let batch = |values: Vec<Option<f32>>| {
        let column = Arc::new(Float32Array::from(values)) as ArrayRef;
        RecordBatch::try_from_iter_with_nullable([("x", column, true)]).map_err(Into::into)
    };
    let bounds = |table: &Table| table.encoded("t", &[0], Arc::default()).info.columns[0].bounds.unwrap();
    let table = Table::new(batch(vec![])?.schema());
    assert_eq!(bounds(&table), Bounds::EMPTY);
    let table = table.append([batch((3..30).map(|n| Some(n as f32)).collect())].into_iter())?;
    assert_eq!(bounds(&table), Bounds { min: 3.0, max: 29.0, has_nan: false, has_null: false });
    let table = table.append([batch(vec![Some(f32::NAN), None, Some(2.5)])].into_iter())?;
    assert_eq!(bounds(&table), Bounds { min: 2.5, max: 29.0, has_nan: true, has_null: true });
    Ok(())
}

#[test]
fn the_sample_follows_the_rows_and_not_their_period() -> Result<()> {
    let share = |table: &Table, column: usize, test: fn(i64) -> bool| {
        let sample = info(table).sample.unwrap();
        let values = sample.column(column).as_primitive::<Int64Type>().values();
        values.iter().filter(|&&value| test(value)).count() as f64 / values.len() as f64
    };
    let first = Table::new(rows(0..0)?.schema()).append([rows(0..65_536)].into_iter())?;
    assert!((0.2..0.3).contains(&share(&first, 2, |few| few < 16)));
    let second = first.append([rows(65_536..131_072)].into_iter())?;
    assert!((0.45..0.55).contains(&share(&second, 0, |all| all >= 65_536)));
    Ok(())
}
