//! Seeded tables that must read back as they were written, and damaged files that must not panic.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Date32Array, Float64Array, Int64Array, RecordBatch, RecordBatchWriter, StringViewArray,
    TimestampMicrosecondArray,
};
use fastrand::Rng;
use serde_json::Value;
use tenrel_files::CsvWriter;
use tenrel_plan::ErrorKind;

use crate::support::{csv, json, lines, options};

fn text(rng: &mut Rng) -> String {
    let parts = ["a", "é", "🙂", " ", ",", ";", "|", "\t", "\"", "'", "\\", "\n", "\r", "NA", "\\N", "1", "#", "{"];
    (0..rng.usize(..4)).map(|_| parts[rng.usize(..parts.len())]).collect()
}

/// The first value is not NULL, so that the column shows its type.
fn values<T>(rng: &mut Rng, rows: usize, mut value: impl FnMut(&mut Rng, usize) -> T) -> Vec<Option<T>> {
    (0..rows).map(|row| (row == 0 || rng.u8(..3) > 0).then(|| value(rng, row))).collect()
}

fn table(rng: &mut Rng) -> RecordBatch {
    let rows = rng.usize(1..8);
    let floats = [0.1, -0.0, 1.234, 1e300, 5e-324, f64::NAN, f64::NEG_INFINITY, 1e16];
    let column = |rng: &mut Rng| -> ArrayRef {
        match rng.u8(..7) {
            0 => Arc::new(Int64Array::from(values(rng, rows, |rng, _| rng.i64(..) >> rng.u8(..64)))),
            1 => Arc::new(Float64Array::from(values(rng, rows, |rng, _| floats[rng.usize(..floats.len())]))),
            2 => Arc::new(BooleanArray::from(values(rng, rows, |rng, _| rng.bool()))),
            3 => Arc::new(Date32Array::from(values(rng, rows, |rng, _| rng.i32(-700_000..2_900_000)))),
            4 => Arc::new(TimestampMicrosecondArray::from(values(rng, rows, |rng, _| rng.i64(..) >> 9))),
            _ => Arc::new(StringViewArray::from(values(rng, rows, |rng, row| {
                text(rng) + if row == 0 { "z" } else { "" }
            }))),
        }
    };
    RecordBatch::try_from_iter((0..rng.usize(1..5)).map(|index| (format!("c{index}"), column(rng)))).unwrap()
}

fn written(batch: &RecordBatch, settings: &str) -> Vec<u8> {
    let mut bytes = vec![];
    let mut writer = CsvWriter::new(&mut bytes, &batch.schema(), &options(settings)).unwrap();
    writer.write(batch).unwrap();
    writer.close().unwrap();
    bytes
}

#[test]
fn written_csv_reads_back() {
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let batch = table(rng);
        let (to_write, to_read) =
            [("", ""), ("delim=\t", ""), ("delim=|", ""), ("delim=;", "thousands=,"), ("nullstr=NA", "nullstr=NA")]
                [rng.usize(..5)];
        let bytes = written(&batch, to_write);
        let read = csv(&bytes, to_read).unwrap_or_else(|error| vec![String::new(), error.message]);
        assert_eq!(read[1..], lines(&[batch]), "seed {seed}: {:?}", String::from_utf8_lossy(&bytes));
    }
}

fn value(rng: &mut Rng, depth: usize) -> Value {
    match rng.u8(..if depth == 0 { 5 } else { 7 }) {
        0 => Value::Null,
        1 => rng.bool().into(),
        2 => (rng.i64(..) >> rng.u8(..64)).into(),
        3 => (rng.f64() * 1e6).into(),
        4 => text(rng).into(),
        5 => (0..rng.usize(..3)).map(|_| value(rng, depth - 1)).collect(),
        _ => (0..rng.usize(..3)).map(|_| (text(rng), value(rng, depth - 1))).collect(),
    }
}

fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let signs = b"\"\\,;:\n\r\t []{}-.e0\0\xff\xc3";
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..=bytes.len());
        match rng.u8(..8) {
            0 => bytes.truncate(at),
            1..4 if at < bytes.len() => drop(bytes.remove(at)),
            _ => bytes.insert(at, signs[rng.usize(..signs.len())]),
        }
    }
}

#[test]
fn json_is_accepted_as_serde_accepts_it() {
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let records: Value = (0..rng.usize(1..5)).map(|_| Value::from_iter([("v", value(rng, 3))])).collect();
        let (compact, pretty) = (records.to_string(), format!("{records:#}"));
        assert_eq!(json(&compact, "").unwrap(), json(&pretty, "").unwrap(), "{compact}");
        let mut bytes = compact.into_bytes();
        damage(rng, &mut bytes);
        match (serde_json::from_slice::<Vec<Value>>(&bytes), json(&bytes, "encoding=utf-8")) {
            (Ok(records), ours) => assert_eq!(ours.unwrap().len() - 1, records.len(), "seed {seed}"),
            (Err(_), Err(error)) => {
                assert!(error.message.contains("line ") || bytes.trim_ascii().is_empty(), "{error}")
            }
            (Err(error), Ok(_)) => {
                let is_sequence = serde_json::Deserializer::from_slice(&bytes).into_iter::<Value>().all(|v| v.is_ok());
                assert!(is_sequence || error.to_string().contains("out of range"), "seed {seed}: {error}");
            }
        }
    }
}

#[test]
fn damaged_csv_is_read_or_refused_with_a_line() {
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let mut bytes = written(&table(rng), "");
        damage(rng, &mut bytes);
        if let Err(error) = csv(&bytes, ["", "null_padding=true", "header=false escape=\\"][rng.usize(..3)]) {
            let is_placed = error.message.contains("line ") || error.message.ends_with("it is empty");
            assert!(error.kind == ErrorKind::File && is_placed, "seed {seed}: {error}");
            assert!(!error.message.contains(" is not a"), "seed {seed}: an inferred type does not fit: {error}");
        }
    }
}
