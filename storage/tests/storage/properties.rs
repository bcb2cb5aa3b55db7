//! Random appends and deletes, against a model that keeps all rows in one batch.

use std::path::Path;
use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::NullBuffer;
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::datatypes::Int32Type;
use fastrand::Rng;
use tenrel_storage::{Commit, SEGMENT_ROWS, Store, Table};

use crate::reading::{decoded, interpreted, row_ids};

/// A sliced batch with numbers of up to `bits` bits, and numbers far outside their range under its NULLs.
fn random_batch(rng: &mut Rng, rows: usize, bits: u32) -> RecordBatch {
    let null_share = [0.0, 0.1, 1.0][rng.usize(..3)];
    let nulls = NullBuffer::from_iter((0..=rows).map(|_| rng.f64() >= null_share));
    let numbers: Vec<_> = nulls.iter().map(|valid| valid.then(|| rng.i64(1..1 << bits))).collect();
    let slots = || numbers.iter().map(|number| number.unwrap_or(-1 << 62));
    let nulls = || Some(nulls.clone());
    let decimals = Decimal128Array::new(slots().map(|n| i128::from(n) * -i128::from(n)).collect(), nulls());
    let lists = numbers.iter().map(|n| n.map(|n| vec![Some(n as i32); n as usize % 3]));
    let columns: [(_, ArrayRef); 10] = [
        ("big", Arc::new(Int64Array::new(slots().collect(), nulls()))),
        ("unsigned", Arc::new(UInt32Array::new(slots().map(|n| n as u32).collect(), nulls()))),
        ("date", Arc::new(Date32Array::new(slots().map(|n| n as i32).collect(), nulls()))),
        ("time", Arc::new(TimestampSecondArray::new(slots().collect(), nulls()).with_timezone("+01:00"))),
        ("decimal", Arc::new(decimals.with_precision_and_scale(38, 2).unwrap())),
        ("float", Arc::new(Float64Array::new(slots().map(|n| n as f64).collect(), nulls()))),
        ("flag", Arc::new(BooleanArray::from_iter(numbers.iter().map(|n| n.map(|n| n % 2 == 0))))),
        ("view", Arc::new(StringViewArray::from_iter(numbers.iter().map(|n| n.map(|n| format!("the number {n}")))))),
        ("text", Arc::new(StringArray::from_iter(numbers.iter().map(|n| n.map(|n| (n % 300).to_string()))))),
        ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists))),
    ];
    let batch = RecordBatch::try_from_iter_with_nullable(columns.map(|(name, array)| (name, array, true)));
    batch.unwrap().slice(1, rows)
}

/// Commits `table` in the place of `saved`. Sometimes it is read back, by a store that is opened anew.
fn commit(rng: &mut Rng, table: &Table, saved: &Table, store: &mut Option<Store>, path: &Path) -> Table {
    let (mut commit, old) = (Commit::default(), Some(saved).filter(|saved| table.follows(saved) && saved.rows() > 0));
    if old.is_none() {
        commit.remove_all("t");
    }
    let saved = table.save(old, "t", &mut commit).unwrap();
    store.as_mut().unwrap().commit(commit).unwrap();
    if rng.u8(..3) > 0 {
        return saved;
    }
    *store = None;
    let store = store.insert(Store::open(path).unwrap());
    store.folder().limit_cache([0, 100_000, usize::MAX][rng.usize(..3)]);
    Table::load(&store.objects()["t"], store.folder()).unwrap()
}

fn holds_to_the_model(seed: u64, steps: usize, max_rows: usize, is_saved: bool) {
    let rng = &mut Rng::with_seed(seed);
    let mut model = random_batch(rng, 0, 1);
    let folder = tempfile::tempdir().unwrap();
    let mut store = is_saved.then(|| Store::open(folder.path()).unwrap());
    let mut table = Table::in_folder(model.schema(), store.as_ref().map(|store| store.folder().clone()));
    let (mut history, mut saved) = (Vec::new(), table.clone());
    for step in 0..steps {
        if step < 2 || rng.u8(..3) > 0 {
            let bits = 2 + (step * 40 / steps) as u32;
            let sizes: Vec<_> =
                (0..rng.usize(1..4)).map(|_| [1, rng.usize(..=max_rows)][rng.usize(..3).min(1)]).collect();
            let batches: Vec<_> = sizes.into_iter().map(|rows| random_batch(rng, rows, bits)).collect();
            table = table.append(batches.iter().cloned().map(Ok)).unwrap();
            model = concat_batches(&model.schema(), [&model].into_iter().chain(&batches)).unwrap();
        } else {
            let share = [0.01, 0.3, 0.3, 0.9, 0.9, 1.0][rng.usize(..6)];
            let keep: Vec<_> = (0..model.num_rows()).map(|_| rng.f64() >= share).collect();
            let mut ids: Vec<_> =
                row_ids(&table).into_iter().zip(&keep).filter(|(_, k)| !**k).map(|(id, _)| id).collect();
            ids.extend(ids.first().copied());
            rng.shuffle(&mut ids);
            table = table.delete(&ids).unwrap();
            model = filter_record_batch(&model, &keep.into()).unwrap();
        }
        if is_saved && rng.u8(..4) > 0 {
            table = commit(rng, &table, &saved, &mut store, folder.path());
            // The files of earlier versions last only as long as their store.
            if !table.follows(&saved) {
                history.clear();
            }
            saved = table.clone();
            assert!(decoded(&table, 1) == model && interpreted(&table) == model, "seed {seed}, step {step}");
        }
        history.push((table.clone(), model.clone()));
    }
    // Checked last, so that a change which damages an earlier version is caught.
    for (step, (table, model)) in history.iter().enumerate() {
        assert_eq!(table.rows(), model.num_rows(), "seed {seed}, step {step}");
        assert!(is_saved || table.version() == step as u64 + 1, "seed {seed}, step {step}");
        assert!(decoded(table, rng.usize(1..5)) == *model, "seed {seed}, step {step}: decoded rows differ");
        assert!(interpreted(table) == *model, "seed {seed}, step {step}: encoded rows differ");
    }
}

#[test]
fn small_tables_hold_to_the_model() {
    (0..20).for_each(|seed| holds_to_the_model(seed, 30, 150, seed % 2 == 1));
}

#[test]
fn tables_of_several_segments_hold_to_the_model() {
    holds_to_the_model(1, 6, SEGMENT_ROWS, false);
    holds_to_the_model(2, 8, SEGMENT_ROWS, true);
}
