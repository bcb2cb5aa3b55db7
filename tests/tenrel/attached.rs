//! Tables and functions of the program.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tenrel::arrow::array::*;
use tenrel::arrow::datatypes::{DataType, Float64Type, Int8Type};
use tenrel::{ErrorKind, Session};

use crate::support::{ENGINES, check, fails, rows, session};

fn doubled(arguments: &[ArrayRef]) -> ArrayRef {
    Arc::new(arguments[0].as_primitive::<Float64Type>().unary::<_, Float64Type>(|x| 2.0 * x))
}

#[test]
fn registered_batches_are_read_where_they_lie() {
    let (session, count) = (session("CREATE TABLE stored (a INT)"), 150_001);
    let columns: [(_, ArrayRef); 3] = [
        ("I", Arc::new(Int64Array::from_iter((0..count).map(|i| (i % 10 > 0).then_some(i))))),
        ("s", Arc::new(LargeStringArray::from_iter_values((0..count).map(|i| format!("a long name, {}", i % 2))))),
        ("d", Arc::new((0..count).map(|i| ["x", "y", "z"][i as usize % 3]).collect::<DictionaryArray<Int8Type>>())),
    ];
    let whole = RecordBatch::try_from_iter(columns).unwrap();
    session.register("t", whole.schema(), &[whole.slice(1, 6), whole.slice(7, 0), whole.slice(7, 149_994)]).unwrap();
    check(&session, "SELECT count(*), count(i), sum(i) FROM t", &["150000 135000 10125000000"]);
    check(
        &session,
        "SELECT s, d, count(*) FROM t WHERE i > 5 AND d <> 'z' GROUP BY s, d ORDER BY s, d LIMIT 1",
        &["a long name, 0 x 20000"],
    );
    session.set("engine", "auto").unwrap();
    let first = session.sql("SELECT i FROM t").unwrap().next().unwrap().unwrap();
    assert_eq!(
        first.column(0).to_data().buffers()[0].as_ptr(),
        whole.column(0).slice(1, 6).to_data().buffers()[0].as_ptr()
    );

    for sql in ["DELETE FROM t", "DROP TABLE t", "CREATE OR REPLACE TABLE t (a INT)"] {
        fails(&session, sql, ErrorKind::Invalid, "registered by the program");
    }
    assert!(session.register("Stored", whole.schema(), &[]).unwrap_err().message().contains("already exists"));
    assert!(session.register("u", whole.schema(), &[whole.project(&[1]).unwrap()]).is_err());
    assert_eq!([session.unregister("T"), session.unregister("stored")], [true, false]);
    assert_eq!(rows(&session, "SHOW TABLES").unwrap(), ["stored"]);
}

#[test]
fn a_closure_is_called_once_a_batch_and_only_for_rows_that_need_it() {
    let (session, calls) =
        (session("CREATE TABLE t AS SELECT value AS i FROM range(100000)"), Arc::new(AtomicUsize::new(0)));
    let counted = calls.clone();
    let twice = move |arguments: &[ArrayRef]| {
        counted.fetch_add(1, Relaxed);
        let is_odd = arguments[0].as_primitive::<Float64Type>().iter().flatten().any(|x| x % 2.0 == 1.0);
        if is_odd { Err(std::io::Error::other("an odd one").into()) } else { Ok(doubled(arguments)) }
    };
    session.create_function("Twice", &[DataType::Float64], DataType::Int64, twice).unwrap();
    check(&session, "SELECT sum(CASE WHEN i % 2 = 0 THEN TWICE(i) END), twice(NULL) FROM t", &["4999900000 NULL"]);
    assert!(calls.load(Relaxed) < 20 * ENGINES.len());
    check(&session, "SELECT twice(i % 2 * 2) AS k, count(*) FROM t GROUP BY k ORDER BY k", &["0 50000", "4 50000"]);

    let error = fails(&session, "SELECT sum(twice(i)) FROM t", ErrorKind::Function, "`Twice` failed: an odd one");
    assert!(error.source().unwrap().is::<std::io::Error>());
    fails(&session, "SELECT twice(1, 2)", ErrorKind::Invalid, "takes 1 argument, not 2");
    fails(&session, "SELECT twice('two')", ErrorKind::Data, "two");
    let caller = "CREATE FUNCTION f(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ twice(x) $$";
    fails(&session, caller, ErrorKind::Invalid, "only SQL can call it");
    assert_eq!(rows(&session, "SHOW FUNCTIONS").unwrap(), ["Twice $1 DOUBLE BIGINT"]);
}

#[test]
fn a_closure_that_misbehaves_is_an_error() {
    let session: Arc<Session> = session("CREATE TABLE t AS SELECT * FROM range(3)").into();
    let inner = Arc::downgrade(&session);
    type Closure = dyn Fn(&[ArrayRef]) -> Result<ArrayRef, Box<dyn std::error::Error + Send + Sync>> + Send + Sync;
    let define = |name, function: Box<Closure>| {
        session.create_function(name, &[DataType::Float64], DataType::Float64, function).unwrap();
    };
    define("short", Box::new(|arguments| Ok(arguments[0].slice(0, 1))));
    define("words", Box::new(|arguments| Ok(Arc::new(StringArray::from(vec!["no"; arguments[0].len()])))));
    define("panics", Box::new(|_| panic!("at the disco")));
    define(
        "writes",
        Box::new(move |arguments| Ok(inner.upgrade().unwrap().sql("DELETE FROM t").map(|_| doubled(arguments))?)),
    );
    for (name, words) in [
        ("short", "1 value for 3 rows"),
        ("words", "that is no DOUBLE"),
        ("panics", "at the disco"),
        ("writes", "cannot change"),
    ] {
        fails(&session, &format!("INSERT INTO t SELECT {name}(value) FROM t"), ErrorKind::Function, words);
    }
    assert!(
        session
            .create_function("abs", &[DataType::Float64], DataType::Float64, |arguments| Ok(doubled(arguments)))
            .is_err()
    );
}
