//! The Rust API: scripts, settings, threads, progress and cancellation.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use tenrel::ErrorKind::{Cancelled, DivisionByZero, Limit};

use crate::support::{check, fails, rows, session};

#[test]
fn a_script_stops_at_its_first_error() {
    let session = &session("CREATE TABLE t (x INT); ; -- nothing; here");
    let error = session.sql("INSERT INTO t VALUES (0); SELECT 1 / x FROM t; INSERT INTO t VALUES (2)").unwrap_err();
    assert_eq!(error.kind(), DivisionByZero);
    check(session, "SELECT x, ';' FROM t;", &["0 ;"]);
}

#[test]
fn settings_are_shown_and_reset() {
    let session = &session(
        "SET memory_limit = '1.5 GiB'; SET vector_bits TO 256; SET disabled_optimizations = 'fuse, vectorize'",
    );
    check(session, "SHOW memory_limit", &["1536MiB"]);
    check(session, "SHOW disabled_optimizations", &["fuse,vectorize"]);
    check(session, "RESET vector_bits; SHOW vector_bits", &["auto"]);
}

#[test]
fn the_memory_limit_binds_interpreted_operators() {
    let session = &session("SET memory_limit = '1MB'");
    let error = rows(session, "SELECT cardinality(array_agg(value)) FROM range(1000000)").unwrap_err();
    assert_eq!(error.kind(), Limit);
    fails(session, "SET memory_limit = 'lots'", tenrel::ErrorKind::Invalid, "such as 4GB");
}

#[test]
fn rows_come_from_the_version_that_the_query_began_with() {
    let session = &session("CREATE TABLE t AS SELECT * FROM range(50000)");
    let mut old = session.sql("SELECT * FROM t").unwrap();
    let first = old.next().unwrap().unwrap().num_rows();
    assert_eq!(session.monitor().progress(), (first as u64, Some(50_000)));
    session.sql("DELETE FROM t; DROP TABLE t").unwrap();
    assert_eq!(first + old.map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 50_000);
}

#[test]
fn no_change_is_lost_among_threads() {
    let session = &session("CREATE TABLE counter AS SELECT 0 AS n");
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..5).for_each(|_| drop(session.sql("UPDATE counter SET n = n + 1").unwrap())));
        }
    });
    check(session, "SELECT n FROM counter", &["20"]);
}

#[test]
fn cancelling_stops_endless_work_and_nothing_later() {
    let session = &session("");
    let endless = "range(9000000000000000000)";
    for (engine, sql) in [
        ("compiled", format!("SELECT max(value % 7) FROM {endless}")),
        ("interpreted", format!("SELECT max(value % 7) FROM {endless}")),
        ("auto", format!("CREATE TABLE t AS SELECT * FROM {endless} WHERE value % 7 > 7")),
        ("auto", "SELECT max(a.value + b.value + c.value) FROM range(9000) a, range(9000) b, range(9000) c".into()),
        ("compiled", "WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT n + 1 FROM r) SELECT count(*) FROM r".into()),
        ("auto", "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT count(*) FROM r".into()),
    ] {
        session.set("engine", engine).unwrap();
        let (monitor, stopped) = (session.monitor(), AtomicBool::new(false));
        let outcome = thread::scope(|scope| {
            scope.spawn(|| {
                while !stopped.load(Ordering::Relaxed) {
                    thread::sleep(Duration::from_millis(100));
                    monitor.cancel();
                }
            });
            let outcome = rows(session, &sql);
            stopped.store(true, Ordering::Relaxed);
            outcome
        });
        assert_eq!(outcome.unwrap_err().kind(), Cancelled, "{sql}");
        check(session, "SHOW TABLES", &[]);
    }
}

#[test]
fn a_session_works_inside_an_async_runtime() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async { check(&session(""), "SELECT max(month) FROM 'examples/trips.parquet'", &["12"]) });
}
