//! Reads a table back, checking on the way every promise that generated code relies on.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, make_array};
use arrow::compute::{cast, concat_batches, filter_record_batch, take};
use arrow::datatypes::{DataType, Decimal128Type, UInt32Type, UInt64Type};
use tenrel_plan::{Encoding, SourceColumn};
use tenrel_storage::Table;

pub fn all_columns(table: &Table) -> Vec<usize> {
    (0..table.schema().fields().len()).collect()
}

pub fn decoded(table: &Table, partitions: usize) -> RecordBatch {
    let parts = (0..partitions).flat_map(|part| table.decoded(&all_columns(table), part, partitions, Arc::default()));
    concat_batches(&table.schema(), &parts.map(Result::unwrap).collect::<Vec<_>>()).unwrap()
}

pub fn row_ids(table: &Table) -> Vec<u64> {
    let batches = table.decoded(&[table.schema().fields().len()], 0, 1, Arc::default());
    batches.flat_map(|batch| batch.unwrap().column(0).as_primitive::<UInt64Type>().values().to_vec()).collect()
}

pub fn stored(table: &Table, columns: &[usize]) -> Vec<RecordBatch> {
    table.encoded("t", columns, Arc::default()).source.open(0).unwrap().map(Result::unwrap).collect()
}

/// The live rows, rebuilt from the encoded scan and its description alone.
pub fn interpreted(table: &Table) -> RecordBatch {
    let scan = table.encoded("t", &all_columns(table), Arc::default());
    let rebuild = |batch: &RecordBatch| {
        let described = scan.info.columns.iter().zip(batch.columns()).take(table.schema().fields().len());
        let rows = RecordBatch::try_new(table.schema(), described.map(|(c, array)| interpret(c, array)).collect());
        match scan.live {
            Some(live) => filter_record_batch(&rows.unwrap(), batch.column(live).as_boolean()).unwrap(),
            None => rows.unwrap(),
        }
    };
    concat_batches(&table.schema(), &stored(table, &all_columns(table)).iter().map(rebuild).collect::<Vec<_>>())
        .unwrap()
}

fn interpret(column: &SourceColumn, array: &ArrayRef) -> ArrayRef {
    assert!(column.nullable || array.null_count() == 0, "{} has NULLs", column.name);
    if let Some(range) = column.range {
        let slots = slots(array);
        assert!(slots.iter().all(|slot| (range.min..=range.max).contains(slot)), "{} leaves its range", column.name);
    }
    match &column.encoding {
        Encoding::Plain => array.clone(),
        Encoding::Narrow(narrow) => {
            assert_eq!(array.data_type(), narrow);
            retype(&cast(array, &integer_like(&column.data_type)).unwrap(), &column.data_type)
        }
        Encoding::Dictionary { codes, values } => {
            assert_eq!(array.data_type(), codes);
            assert_eq!(values.iter().flatten().collect::<std::collections::HashSet<_>>().len(), values.len());
            let slots = cast(&without_nulls(array), &DataType::UInt32).unwrap();
            assert!(slots.as_primitive::<UInt32Type>().values().iter().all(|&code| (code as usize) < values.len()));
            cast(&take(values, array, None).unwrap(), &column.data_type).unwrap()
        }
    }
}

/// The number in each slot, NULL or not.
fn slots(array: &ArrayRef) -> Vec<i128> {
    let integers = retype(&without_nulls(array), &integer_like(array.data_type()));
    cast(&integers, &DataType::Decimal128(38, 0)).unwrap().as_primitive::<Decimal128Type>().values().to_vec()
}

fn integer_like(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Date32 => DataType::Int32,
        DataType::Timestamp(..) => DataType::Int64,
        DataType::Decimal128(..) => DataType::Decimal128(38, 0),
        other => other.clone(),
    }
}

fn retype(array: &ArrayRef, to: &DataType) -> ArrayRef {
    make_array(array.to_data().into_builder().data_type(to.clone()).build().unwrap())
}

fn without_nulls(array: &ArrayRef) -> ArrayRef {
    make_array(array.to_data().into_builder().nulls(None).build().unwrap())
}
