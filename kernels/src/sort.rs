//! A parallel, stable sample sort of batches.
//!
//! Keys become byte strings that compare as the rows do. Rows are dealt into buckets between sampled keys,
//! and each bucket is sorted, and gathered into a batch, by one thread.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::compute::{SortOptions, interleave};
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use arrow::row::{RowConverter, Rows, SortField};
use itertools::Itertools;
use tenrel_plan::{Control, Result};

use crate::Team;

const BUCKET_ROWS: usize = 1 << 13;
const SAMPLES_PER_BUCKET: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct SortColumn {
    pub position: usize,
    pub options: SortOptions,
}

/// A row, with enough of its key at hand to settle most comparisons.
#[derive(Clone, Copy)]
struct Entry {
    prefix: [u64; 2],
    batch: u32,
    row: u32,
}

/// Arrow orders floats by their bits, so the two zeros, and all NaNs, must be made alike.
fn canonical(array: &ArrayRef) -> ArrayRef {
    match array.data_type() {
        DataType::Float32 => Arc::new(
            array
                .as_primitive::<Float32Type>()
                .unary::<_, Float32Type>(|x| if x.is_nan() { f32::NAN } else { x + 0.0 }),
        ),
        DataType::Float64 => Arc::new(
            array
                .as_primitive::<Float64Type>()
                .unary::<_, Float64Type>(|x| if x.is_nan() { f64::NAN } else { x + 0.0 }),
        ),
        _ => Arc::clone(array),
    }
}

fn encode(batch: &RecordBatch, order: &[SortColumn]) -> Result<Rows> {
    let arrays = order.iter().map(|key| canonical(batch.column(key.position))).collect_vec();
    let fields = order
        .iter()
        .zip(&arrays)
        .map(|(key, array)| SortField::new_with_options(array.data_type().clone(), key.options));
    Ok(RowConverter::new(fields.collect())?.convert_columns(&arrays)?)
}

fn entries(keys: &Rows, batch: usize) -> impl Iterator<Item = Entry> {
    keys.iter().enumerate().map(move |(row, key)| {
        let (key, mut padded) = (key.data(), [0; 16]);
        padded[..key.len().min(16)].copy_from_slice(&key[..key.len().min(16)]);
        let prefix = bytemuck::cast::<_, [u64; 2]>(padded).map(u64::from_be);
        Entry { prefix, batch: batch as u32, row: row as u32 }
    })
}

/// Orders by key and then by position, so that no two entries are equal.
fn comparator(keys: &[Rows]) -> impl Fn(&Entry, &Entry) -> std::cmp::Ordering + Copy + Sync {
    let key = |entry: &Entry| keys[entry.batch as usize].row(entry.row as usize).data();
    let prefixes_suffice = keys.iter().all(|keys| keys.lengths().all(|length| length <= 16));
    move |a, b| {
        let by_key = a
            .prefix
            .cmp(&b.prefix)
            .then_with(|| if prefixes_suffice { std::cmp::Ordering::Equal } else { key(a).cmp(key(b)) });
        by_key.then((a.batch, a.row).cmp(&(b.batch, b.row)))
    }
}

fn gather(batches: &[RecordBatch], entries: &[Entry]) -> Result<RecordBatch> {
    let places = entries.iter().map(|entry| (entry.batch as usize, entry.row as usize)).collect_vec();
    let column =
        |position| interleave(&batches.iter().map(|batch| batch.column(position).as_ref()).collect_vec(), &places);
    let columns = (0..batches[0].num_columns()).map(column).collect::<Result<_, _>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(entries.len()));
    Ok(RecordBatch::try_new_with_options(batches[0].schema(), columns, &options)?)
}

/// Drops the rows that cannot be among the first `count`, which is not 0. The rest keep their order. Also returns the
/// first key of the last row kept, if any was dropped.
pub fn top(batch: RecordBatch, order: &[SortColumn], count: usize) -> Result<(RecordBatch, Option<ArrayRef>)> {
    if count >= batch.num_rows() / 2 {
        return Ok((batch, None));
    }
    let keys = [encode(&batch, order)?];
    let mut entries = entries(&keys[0], 0).collect_vec();
    let (_, last, _) = entries.select_nth_unstable_by(count - 1, comparator(&keys));
    let bound = batch.column(order[0].position).slice(last.row as usize, 1);
    entries.truncate(count);
    entries.sort_unstable_by_key(|entry| entry.row);
    let kept = gather(&[batch], &entries)?;
    // Without this, a few strings would keep the buffers of all the others alive.
    let compact =
        |array: &ArrayRef| array.as_string_view_opt().map_or(Arc::clone(array), |strings| Arc::new(strings.gc()));
    Ok((RecordBatch::try_new(kept.schema(), kept.columns().iter().map(compact).collect())?, Some(bound)))
}

pub fn sort(batches: &[RecordBatch], order: &[SortColumn], team: &Team, control: &Control) -> Result<Vec<RecordBatch>> {
    let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
    if rows == 0 {
        return Ok(vec![]);
    }
    let keys = team.map(batches.len(), |_, batch| control.check().and_then(|()| encode(&batches[batch], order)))?;
    let compare = comparator(&keys);

    let step = BUCKET_ROWS / SAMPLES_PER_BUCKET;
    let all = keys.iter().enumerate().flat_map(|(batch, keys)| entries(keys, batch));
    let samples = all.skip(step / 2).step_by(step).sorted_unstable_by(compare);
    let splitters = samples.skip(SAMPLES_PER_BUCKET).step_by(SAMPLES_PER_BUCKET).collect_vec();

    let shares = team.size().min(batches.len());
    let dealt = team.map(shares, |_, share| {
        let mut buckets = vec![vec![]; splitters.len() + 1];
        for batch in (share..batches.len()).step_by(shares) {
            control.check()?;
            for entry in entries(&keys[batch], batch) {
                buckets[splitters.partition_point(|splitter| compare(splitter, &entry).is_le())].push(entry);
            }
        }
        Ok(buckets)
    })?;
    team.map(splitters.len() + 1, |_, bucket| {
        control.check()?;
        let mut entries = dealt.iter().map(|buckets| &buckets[bucket][..]).collect_vec().concat();
        entries.sort_unstable_by(compare);
        gather(batches, &entries)
    })
}
