//! `$1` and `?`.

use std::sync::Arc;

use tenrel::ErrorKind;
use tenrel::arrow::array::*;
use tenrel::arrow::compute::cast;
use tenrel::arrow::datatypes::Float64Type;

use crate::support::{rows, session};

fn text(value: &str) -> ArrayRef {
    Arc::new(StringArray::from(vec![value]))
}

fn number(value: i64) -> ArrayRef {
    Arc::new(Int64Array::from(vec![value]))
}

#[test]
fn values_come_back_as_they_went_in() {
    let session = session("");
    let floats =
        [0.1, -0.0, 5e-324, f64::MAX, f64::NEG_INFINITY].map(|x| Arc::new(Float64Array::from(vec![x])) as ArrayRef);
    let others: [ArrayRef; 13] = [
        number(i64::MIN),
        text("'); DROP TABLE t; -- '' \\' $2 ?"),
        text(""),
        Arc::new(UInt64Array::from(vec![u64::MAX])),
        Arc::new(BooleanArray::from(vec![false])),
        Arc::new(Int32Array::from(vec![None])),
        Arc::new(BinaryArray::from(vec![&b"\0\xff'"[..]])),
        Arc::new(Date32Array::from(vec![-1])),
        Arc::new(Time64MicrosecondArray::from(vec![1])),
        Arc::new(TimestampMicrosecondArray::from(vec![1]).with_timezone("Europe/Oslo")),
        Arc::new(Decimal128Array::from(vec![-12345]).with_precision_and_scale(38, 4).unwrap()),
        Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>([Some([Some(-1.5), None])])),
        Arc::new(ListArray::from_iter_primitive::<Float64Type, _, _>([Some::<[Option<f64>; 0]>([])])),
    ];
    for value in floats.into_iter().chain(others) {
        let batch = session.sql_with("SELECT $1", std::slice::from_ref(&value)).unwrap().next().unwrap().unwrap();
        assert_eq!(&cast(batch.column(0), value.data_type()).unwrap(), &value);
    }
}

#[test]
fn they_stand_wherever_a_constant_may() {
    let session = session("");
    let trips = text(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/trips.parquet"));
    let create = "CREATE TABLE t AS SELECT 5 -? AS a, '?' AS b FROM ? LIMIT ?; INSERT INTO t VALUES (?, ?)";
    session.sql_with(create, &[number(-1), trips, number(1), number(7), text("x")]).unwrap();
    session.sql_with("UPDATE t SET b = $2 || $2 WHERE a = $1", &[number(7), text("y")]).unwrap();
    assert_eq!(rows(&session, "FROM t").unwrap(), ["6 ?", "7 yy"]);
}

#[test]
fn the_wrong_number_is_an_error_before_anything_runs() {
    let session = session("");
    for (sql, count, words) in [
        ("CREATE TABLE t (a INT); SELECT $2", 1, "`$2` has no value"),
        ("SELECT $0", 1, "`$0` has no value"),
        ("SELECT $name", 0, "`$name` has no value"),
        ("SELECT ?", 2, "has 1 parameter, but is given 2 values"),
        ("CREATE VIEW v AS SELECT $1", 1, "cannot have parameters"),
        ("CREATE TABLE t (a INT DEFAULT $1)", 1, "cannot have parameters"),
    ] {
        let error = session.sql_with(sql, &vec![number(1); count]).unwrap_err();
        assert!(error.kind() != ErrorKind::Internal && error.message().contains(words), "{sql}: {error}");
    }
    assert_eq!(rows(&session, "SHOW TABLES").unwrap(), [""; 0]);
}
