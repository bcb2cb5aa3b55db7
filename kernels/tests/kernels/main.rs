//! Kernels against Arrow's and the standard library's.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};

use arrow::array::{AsArray, Int64Array, RecordBatch, StringArray, UInt32Array};
use arrow::compute::SortOptions;
use arrow::compute::kernels::comparison::like;
use arrow::datatypes::UInt32Type;
use tenrel_kernels::{SortColumn, Team, sort, top};
use tenrel_plan::{Control, ErrorKind, Pattern, Result};

fn text(rng: &mut fastrand::Rng, alphabet: &[&str], longest: usize) -> String {
    (0..rng.usize(..=longest)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect()
}

#[test]
fn like_agrees_with_arrow() {
    let mut rng = fastrand::Rng::with_seed(1);
    let texts: Vec<_> = (0..200).map(|_| text(&mut rng, &["a", "b", "é", "%", "_", "\n"], 6)).collect();
    for _ in 0..200 {
        let pattern = text(&mut rng, &["a", "b", "é", "%", "%", "_", "\\%", "\\_"], 5);
        let expected = like(&StringArray::from(texts.clone()), &StringArray::new_scalar(&pattern)).unwrap();
        let ours = Pattern::new(&pattern);
        for (text, expected) in texts.iter().zip(expected.values()) {
            assert_eq!(ours.matches(text), expected, "{text:?} LIKE {pattern:?}");
        }
    }
}

#[test]
fn sorting_is_stable_across_buckets_and_keeps_the_top() -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(2);
    let number = |rng: &mut fastrand::Rng| (rng.u8(..10) > 0).then(|| rng.i64(-20..20));
    let rows: Vec<_> =
        (0..80_000).map(|_| (number(&mut rng), format!("a long prefix {}", text(&mut rng, &["x", "y"], 4)))).collect();
    let batch = |(first, rows): (u32, &[(Option<i64>, String)])| {
        RecordBatch::try_from_iter([
            ("number", Arc::new(rows.iter().map(|row| row.0).collect::<Int64Array>()) as _),
            ("text", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.1))) as _),
            ("row", Arc::new(UInt32Array::from_iter_values(first..first + rows.len() as u32)) as _),
        ])
    };
    let batches = (0..).step_by(7000).zip(rows.chunks(7000)).map(batch).collect::<Result<Vec<_>, _>>()?;
    let order = [(0, true), (1, false)]
        .map(|(position, descending)| SortColumn { position, options: SortOptions::new(descending, false) });
    let mut expected: Vec<u32> = (0..rows.len() as u32).collect();
    expected.sort_by_key(|&row| (std::cmp::Reverse(rows[row as usize].0), &rows[row as usize].1));

    let team = Team::new(3)?;
    let sorted = |batches: &[RecordBatch]| -> Result<Vec<u32>> {
        let sorted = sort(batches, &order, &team, &Control::default())?;
        Ok(sorted.iter().flat_map(|batch| batch.column(2).as_primitive::<UInt32Type>().values().to_vec()).collect())
    };
    assert_eq!(sorted(&batches)?, expected);
    let tops = batches.into_iter().map(|batch| Ok(top(batch, &order, 100)?.0)).collect::<Result<Vec<_>>>()?;
    assert_eq!(sorted(&tops)?[..100], expected[..100]);
    Ok(())
}

#[test]
fn work_finishes_while_the_pool_is_busy() -> Result<()> {
    let (team, all_inside, done) = (Team::new(3)?, Barrier::new(3), AtomicUsize::new(0));
    team.run(3, |_| {
        all_inside.wait();
        team.map(4, |_, _| team.map(4, |_, _| Ok(done.fetch_add(1, Relaxed)))).map(drop)
    })?;
    assert_eq!(done.into_inner(), 48);
    Ok(())
}

#[test]
fn a_panic_becomes_an_error() -> Result<()> {
    let error = Team::new(2)?.map(8, |_, index| if index == 5 { panic!("task five") } else { Ok(index) }).unwrap_err();
    assert_eq!((error.kind, error.message.as_str()), (ErrorKind::Internal, "internal error: task five"));
    Ok(())
}
