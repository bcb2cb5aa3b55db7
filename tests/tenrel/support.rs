//! Runs SQL on every engine, and holds each to the same answer.

use tenrel::arrow::util::display::{ArrayFormatter, FormatOptions};
use tenrel::{Error, ErrorKind, Result, Session};

pub const ENGINES: [&str; 3] = ["interpreted", "compiled", "auto"];

/// A session on two threads in which `setup` has run.
pub fn session(setup: &str) -> Session {
    let session = Session::new().unwrap();
    session.set("threads", "2").unwrap();
    rows(&session, setup).unwrap_or_else(|error| panic!("{error}\nin: {setup}"));
    session
}

/// The rows of the last statement, each as its values with a space between them.
pub fn rows(session: &Session, sql: &str) -> Result<Vec<String>> {
    let options = FormatOptions::new().with_null("NULL");
    let mut lines = vec![];
    for batch in session.sql(sql)? {
        let batch = batch?;
        let columns: Vec<_> = batch.columns().iter().map(|c| ArrayFormatter::try_new(c, &options).unwrap()).collect();
        let line = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join(" ");
        lines.extend((0..batch.num_rows()).map(line));
    }
    Ok(lines)
}

fn shortened(sql: &str) -> String {
    sql.chars().take(400).collect()
}

#[track_caller]
pub fn check_on(engines: &[&str], session: &Session, sql: &str, expected: &[&str]) {
    for engine in engines {
        session.set("engine", engine).unwrap();
        match rows(session, sql) {
            Ok(rows) => assert_eq!(rows, expected, "under {engine}: {}", shortened(sql)),
            Err(error) => panic!("under {engine}: {error}\nin: {}", shortened(sql)),
        }
    }
}

/// Every engine returns these rows, in this order.
#[track_caller]
pub fn check(session: &Session, sql: &str, expected: &[&str]) {
    check_on(&ENGINES, session, sql, expected);
}

/// As [`check`], for a query that has an operator which is not compiled.
#[track_caller]
pub fn check_interpreted(session: &Session, sql: &str, expected: &[&str]) {
    check_on(&["interpreted", "auto"], session, sql, expected);
}

/// Every engine fails with this kind of error, and with `words` in its message. Returns the last of the errors.
#[track_caller]
pub fn fails(session: &Session, sql: &str, kind: ErrorKind, words: &str) -> Error {
    let mut last = None;
    for engine in ENGINES {
        session.set("engine", engine).unwrap();
        let Err(error) = rows(session, sql) else { panic!("no error under {engine}: {}", shortened(sql)) };
        let is_expected = error.kind() == kind && error.message().contains(words);
        assert!(is_expected, "under {engine}, expected {kind:?} with '{words}': {error:?}\nin: {}", shortened(sql));
        last = Some(error);
    }
    last.unwrap()
}

/// Two small tables with repeated keys, NULLs, NaN and both zeros, and an empty one.
pub const PAIR: &str = "
    CREATE TABLE t (a BIGINT, b INTEGER, f DOUBLE, s VARCHAR);
    CREATE TABLE u (a BIGINT, b INTEGER, f DOUBLE, s VARCHAR);
    CREATE TABLE nothing (a BIGINT NOT NULL);
    INSERT INTO t VALUES (1, 1, 0e0, 'x'), (2, NULL, 'NaN'::DOUBLE, 'y'), (2, 3, 1.5, NULL), (NULL, 0, NULL, 'x');
    INSERT INTO u VALUES (2, 3, 'NaN'::DOUBLE, 'x'), (2, 1, -0e0, 'z'), (3, NULL, 2.5, 'y'), (NULL, 0, NULL, NULL);";

#[track_caller]
fn check_rows_on(engines: &[&str], session: &Session, sql: &str, expected: &str) {
    for engine in engines {
        session.set("engine", engine).unwrap();
        let mut rows = rows(session, sql).unwrap_or_else(|error| panic!("under {engine}: {error}\nin: {sql}"));
        rows.sort();
        assert_eq!(rows.join(" | "), expected, "under {engine}: {sql}");
    }
}

/// Every engine returns these rows in some order. They are written sorted as text, with ` | ` between them.
#[track_caller]
pub fn check_rows(session: &Session, sql: &str, expected: &str) {
    check_rows_on(&ENGINES, session, sql, expected);
}

/// As [`check_rows`], for a query that has an operator which is not compiled.
#[track_caller]
pub fn check_rows_interpreted(session: &Session, sql: &str, expected: &str) {
    check_rows_on(&["interpreted", "auto"], session, sql, expected);
}
