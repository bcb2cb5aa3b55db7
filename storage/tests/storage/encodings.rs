//! Which encoding a column gets, and what a change costs in copies.

use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{DataType, Field, Int32Type, Schema};
use tenrel_plan::{Control, Encoding, ErrorKind, Range, SourceColumn};
use tenrel_storage::{SEGMENT_ROWS, Table};

use crate::reading::{decoded, interpreted, row_ids, stored};

fn batch(array: impl Array + 'static) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable([("x", Arc::new(array) as ArrayRef, true)]).unwrap()
}

fn with(table: &Table, array: impl Array + 'static) -> Table {
    table.append([Ok(batch(array))].into_iter()).unwrap()
}

fn table_of(array: impl Array + 'static) -> Table {
    with(&Table::new(Arc::new(Schema::new(vec![Field::new("x", array.data_type().clone(), true)]))), array)
}

fn counting(rows: usize) -> Table {
    table_of(Int64Array::from_iter_values(0..rows as i64))
}

fn strings(rows: usize, distinct: usize) -> StringViewArray {
    StringViewArray::from_iter_values(
        (0..rows).map(|row| format!("a string past the inline size: {}", row * distinct / rows)),
    )
}

fn column(table: &Table) -> SourceColumn {
    table.encoded("t", &[0], Arc::default()).info.columns.remove(0)
}

fn stored_type(table: &Table) -> DataType {
    stored(table, &[0])[0].column(0).data_type().clone()
}

fn segment_sizes(table: &Table) -> Vec<usize> {
    stored(table, &[]).iter().map(RecordBatch::num_rows).collect()
}

#[test]
fn numbers_take_the_narrowest_type_that_holds_them() {
    let mut table = table_of(Int64Array::from(vec![-128, 127]));
    assert_eq!(stored_type(&table), DataType::Int8);
    for (value, expected) in [(128, DataType::Int16), (-32_769, DataType::Int32), (1 << 31, DataType::Int64)] {
        table = with(&table, Int64Array::from(vec![value]));
        assert_eq!(stored_type(&table), expected);
    }
    let column = column(&table);
    assert!(matches!(column.encoding, Encoding::Plain) && !column.nullable);
    assert_eq!(column.range, Some(Range { min: -32_769, max: 1 << 31 }));
    assert_eq!(stored_type(&table_of(UInt8Array::from(vec![1]))), DataType::UInt8);
    assert_eq!(stored_type(&table_of(UInt64Array::from(vec![u64::MAX]))), DataType::UInt64);
}

#[test]
fn nulls_stored_before_the_first_value_end_up_in_range() {
    let table = with(&table_of(Int64Array::from(vec![None])), Int64Array::from(vec![7]));
    assert_eq!(column(&table).range, Some(Range::point(7)));
    assert_eq!(interpreted(&table), batch(Int64Array::from(vec![None, Some(7)])));
}

#[test]
fn strings_are_coded_while_they_repeat() {
    assert_eq!(stored_type(&table_of(strings(1000, 256))), DataType::UInt8);
    assert_eq!(stored_type(&table_of(strings(1000, 257))), DataType::UInt16);
    assert_eq!(stored_type(&table_of(strings(10_000, 9900))), DataType::Utf8View);

    let full = table_of(strings(2 << 16, 1 << 16));
    assert_eq!(stored_type(&full), DataType::UInt16);
    let overfull = with(&full, StringViewArray::from(vec!["one more"]));
    assert_eq!(stored_type(&overfull), DataType::Utf8View);
    assert!(interpreted(&overfull).slice(0, full.rows()) == interpreted(&full));
}

#[test]
fn arrow_dictionaries_are_strings_too() {
    let array = || DictionaryArray::<Int32Type>::from_iter([Some("b"), None, Some("a"), Some("b")]);
    assert_eq!(decoded(&table_of(array()), 1), batch(array()));
}

#[test]
fn a_slice_does_not_pin_the_array_it_came_from() {
    let bytes = |table: Table| stored(&table, &[0])[0].get_array_memory_size();
    assert!(bytes(table_of(strings(50_000, 50_000).slice(0, 5000))) < 300_000);
    assert!(bytes(table_of(Float64Array::from(vec![0.5; 50_000]).slice(0, 10))) < 1000);
}

#[test]
fn small_appends_share_sealed_segments_and_fill_new_ones() {
    let address = |table: &Table| stored(table, &[0])[0].column(0).to_data().buffers()[0].as_ptr();
    let first = counting(2 * SEGMENT_ROWS - 1000);
    let mut table = first.clone();
    for _ in 0..1003 {
        table = with(&table, Int64Array::from(vec![5]));
        assert!(segment_sizes(&table).len() <= 12);
    }
    assert_eq!(segment_sizes(&table), [SEGMENT_ROWS, SEGMENT_ROWS, 2, 1]);
    assert_eq!(address(&table), address(&first));
}

#[test]
fn few_deletes_are_marked_and_many_are_rewritten() {
    let table = counting(3 * SEGMENT_ROWS);
    let ids = row_ids(&table);
    let marked = table.delete(&ids[..10]).unwrap();
    assert_eq!(marked.encoded("t", &[0], Arc::default()).live, Some(1));
    assert_eq!(segment_sizes(&marked), [SEGMENT_ROWS; 3]);

    let rewritten = table.delete(&ids.into_iter().filter(|id| id % 8 != 0).collect::<Vec<_>>()).unwrap();
    assert_eq!(rewritten.encoded("t", &[0], Arc::default()).live, None);
    assert_eq!(segment_sizes(&rewritten), [3 * SEGMENT_ROWS / 8]);
    assert!(decoded(&rewritten, 2) == batch(Int64Array::from_iter_values((0..3 * SEGMENT_ROWS as i64).step_by(8))));
}

#[test]
fn both_scans_agree_on_row_ids_and_count_rows_without_columns() {
    let table = with(&counting(5), Int64Array::from(vec![9]));
    let encoded = stored(&table, &[1]).into_iter().map(|batch| UInt64Array::from(batch.column(0).to_data()));
    assert_eq!(encoded.flat_map(|ids| ids.values().to_vec()).collect::<Vec<_>>(), row_ids(&table));
    let table = table.delete(&[1]).unwrap();
    assert_eq!(table.decoded(&[], 0, 1, Arc::default()).map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 5);
    assert_eq!(table.delete(&[5]).unwrap_err().kind, ErrorKind::Internal);
}

#[test]
fn null_is_refused_where_the_schema_forbids_it() {
    let table = Table::new(Arc::new(Schema::new(vec![Field::new("id", DataType::Int64, false)])));
    let error = table.append([Ok(batch(Int64Array::from(vec![Some(1), None])))].into_iter()).unwrap_err();
    assert_eq!(error.message, "column `id` is NOT NULL, but a new row has NULL there");
}

#[test]
fn scans_report_progress_and_stop_when_cancelled() {
    let control = Arc::new(Control::default());
    let mut batches = counting(SEGMENT_ROWS + 1).encoded("t", &[0], control.clone()).source.open(0).unwrap();
    batches.next().unwrap().unwrap();
    assert_eq!(control.progress(), (SEGMENT_ROWS as u64, SEGMENT_ROWS as u64 + 1));
    control.cancel();
    assert_eq!(batches.next().unwrap().unwrap_err().kind, ErrorKind::Cancelled);
}
