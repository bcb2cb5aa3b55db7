//! A database in a folder.

mod costs;
mod crashes;
mod damage;
mod released;

use std::fs;
use std::path::{Path, PathBuf};

use itertools::Itertools;
use tempfile::TempDir;
use tenrel::{ErrorKind, Session};

use crate::support::{check, rows};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[track_caller]
fn run(session: &Session, sql: &str) -> Vec<String> {
    rows(session, sql).unwrap_or_else(|error| panic!("{error}\nin: {sql}"))
}

#[track_caller]
fn open(folder: impl AsRef<Path>, setup: &str) -> Session {
    let session = Session::open(folder).unwrap();
    session.set("threads", "2").unwrap();
    run(&session, setup);
    session
}

fn records(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    fs::read_dir(folder.as_ref().join("records")).unwrap().map(|entry| entry.unwrap().path()).sorted().collect()
}

fn folder_bytes(folder: &TempDir) -> u64 {
    records(folder).into_iter().chain([folder.path().join("catalog")]).map(|file| file.metadata().unwrap().len()).sum()
}

/// Each query gives after reopening what it gave before.
#[track_caller]
fn survives(setup: &str, queries: &[&str]) {
    let folder = TempDir::new().unwrap();
    let answers = |session: Session| queries.iter().map(|sql| run(&session, sql)).collect_vec();
    let before = answers(open(&folder, setup));
    assert!(before.iter().all(|rows| !rows.is_empty()));
    assert_eq!(answers(open(&folder, "")), before, "{setup}");
}

#[test]
fn tables_keep_their_types_defaults_and_keys() {
    let folder = TempDir::new().unwrap();
    open(
        &folder,
        r#"CREATE TABLE "Odd/Name" (Id INT PRIMARY KEY, s VARCHAR NOT NULL DEFAULT 'it''''s', n INT DEFAULT abs(-2) + 1);
                     INSERT INTO "odd/name" (id) VALUES (1)"#,
    );
    let session = open(&folder, r#"INSERT INTO "odd/name" VALUES (2, 'b', DEFAULT)"#);
    check(&session, r#"SELECT * FROM "ODD/NAME""#, &["1 it''s 3", "2 b 3"]);
    assert_eq!(run(&session, "SHOW TABLES"), ["Odd/Name"]);
    for row in ["(1, 'c', 0)", "(3, NULL, 0)"] {
        assert!(session.sql(&format!(r#"INSERT INTO "odd/name" VALUES {row}"#)).unwrap_err().breaks_constraint());
    }
    survives(
        "CREATE TABLE t AS SELECT value, -0e0 * value AS zero, 'NaN'::FLOAT AS nan, 1.5::DECIMAL(38, 20) AS d, value % 2 = 0 AS flag,
             DATE '2024-02-29' AS day, now() AS at, TIME '01:02:03' AS clock, INTERVAL '1 month 2 days' AS span, x'00ff' AS bytes,
             [[value, NULL], []] AS lists, {'a': 'a string of some length ' || value, 'b': [1e0]} AS record, NULL AS nothing,
             18446744073709551615::BIGINT UNSIGNED AS huge, 'é' || value % 3 AS text FROM range(5000);
         CREATE TABLE empty (a INT, b VARCHAR); CREATE VIEW v AS SELECT text, count(*) FROM t GROUP BY 1",
        &["SELECT * FROM t", "DESCRIBE t", "DESCRIBE empty", "FROM v ORDER BY 1", "SHOW VIEWS"],
    );
}

#[test]
fn every_kind_of_model_outlives_its_file() {
    let (folder, copies) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    fs::copy(format!("{ROOT}/examples/mlp.onnx"), copies.path().join("m")).unwrap();
    let query = format!("SELECT avg(m(*)) FROM (FROM '{ROOT}/examples/trips.parquet' LIMIT 9)");
    let before = run(&open(&folder, &format!("CREATE MODEL m FROM '{}/m'", copies.path().display())), &query);
    drop(copies);
    assert_eq!(run(&open(&folder, ""), &query), before);

    let fixtures = format!("{ROOT}/frontend/models/tests/fixtures");
    for name in ["bert_classifier", "roberta_cross_encoder", "distilbert_sentences", "xlm_roberta_sentences"] {
        let queries =
            ["SELECT m(t) FROM (VALUES ('A good film, très GOOD'), (repeat('x y ', 200)), ('')) v(t)", "SHOW MODELS"];
        survives(&format!("CREATE MODEL m FROM '{fixtures}/hugging_face/{name}'"), &queries);
    }
}

/// A call of a model on made-up values, some of them NULL.
fn call_of(session: &Session, model: &str) -> String {
    let inputs = run(session, &format!("DESCRIBE MODEL {model}")).into_iter().filter(|row| row.starts_with("input "));
    let arguments = inputs.flat_map(|row| {
        let lengths = row.rsplit_once('[').map_or("1", |(_, lengths)| lengths.trim_end_matches(']'));
        vec![row.contains(" VARCHAR"); lengths.split(", ").map(|length| length.parse().unwrap_or(1)).product()]
    });
    let value = |(at, is_text)| {
        if is_text { "'Oslo'".into() } else { format!("nullif((value * {at} + value / 3) % 41, 40) / 8e0 - value % 2") }
    };
    format!("SELECT {model}({}) FROM range(40)", (1..).zip(arguments).map(value).join(", "))
}

#[test]
fn imported_models_give_the_same_digits_after_reopening() {
    let folder = TempDir::new().unwrap();
    let session = open(&folder, "SET engine = 'interpreted'");
    let files = ["", "/boosted", "/ml"]
        .map(|kind| fs::read_dir(format!("{ROOT}/frontend/models/tests/fixtures{kind}")).unwrap());
    let mut calls = vec![];
    for (number, file) in files.into_iter().flatten().map(|entry| entry.unwrap().path()).sorted().enumerate() {
        if file.is_file() && session.sql(&format!("CREATE MODEL m{number} FROM '{}'", file.display())).is_ok() {
            calls.push(call_of(&session, &format!("m{number}")));
        }
    }
    let answers =
        |session: Session| calls.iter().map(|sql| rows(&session, sql).map_err(|error| error.to_string())).collect_vec();
    let before = answers(session);
    assert!(before.iter().flatten().count() > 100);
    assert_eq!(answers(open(&folder, "SET engine = 'interpreted'")), before);
}

#[test]
fn trained_models_can_be_asked_and_trained_further() {
    let rows = format!("CREATE TABLE t AS FROM '{ROOT}/tests/tenrel/training/fixtures/rows.csv';");
    let loss = "CREATE FUNCTION miss(a DOUBLE, b DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ abs(a - b) $$;";
    let asked = [
        "SELECT m(*) FROM t",
        "FROM evaluate(m, t)",
        "FROM training_history(m)",
        "FROM model_weights(m)",
        "SHOW MODELS",
    ];
    for (options, label) in [
        ("model_type = 'mlp', hidden_units = [3], epochs = 2, label = 'grade'", ", grade"),
        ("model_type = 'mlp', hidden_units = [3], epochs = 2, label = 'y', loss = 'miss'", ", y"),
        ("model_type = 'logistic_reg', label = 'late'", ", late"),
        ("model_type = 'kmeans', num_clusters = 2", ""),
    ] {
        let query = format!("SELECT a, kind, gaps {label} FROM t");
        let further = format!(
            "CREATE OR REPLACE MODEL n OPTIONS (start_from = 'm', epochs = 1) AS {query}; SELECT n(*) FROM t; "
        );
        let queries = asked.into_iter().chain(options.contains("mlp").then_some(&*further)).collect_vec();
        let setup = format!("{rows} {loss} CREATE MODEL m OPTIONS ({options}) AS {query}; DROP FUNCTION miss;");
        survives(&format!("{setup} {}", if options.contains("mlp") { &further } else { "" }), &queries);
    }
}

#[test]
fn a_table_larger_than_memory_is_written_scanned_and_changed() {
    let folder = TempDir::new().unwrap();
    let limit = "SET memory_limit = '2MB';";
    open(
        &folder,
        &format!(
            "{limit} CREATE TABLE t AS SELECT value AS i, value * 1e0 AS x, 'row ' || value AS s FROM range(300000)"
        ),
    );
    assert!(folder_bytes(&folder) > 8_000_000);
    let session = open(&folder, limit);
    check(&session, "SELECT count(*), sum(x), max(s) FROM t", &["300000 44999850000.0 row 99999"]);
    run(&session, "UPDATE t SET x = 1 WHERE i % 3 > 0; DELETE FROM t WHERE i % 3 = 0");
    drop(session);
    check(&open(&folder, limit), "SELECT count(*), sum(x), min(s) FROM t", &["200000 200000.0 row 1"]);
}

#[test]
fn files_go_when_the_last_reader_does() {
    let folder = TempDir::new().unwrap();
    let create = "CREATE OR REPLACE TABLE t AS SELECT value * 1e0 AS x FROM range(140000)";
    let session = open(&folder, &format!("SET memory_limit = '1MB'; {create}"));
    let (files, reader) = (records(&folder), session.sql("SELECT x FROM t").unwrap());
    run(&session, &format!("BEGIN; {create}; ROLLBACK"));
    assert!(session.sql("INSERT INTO t SELECT 1 / (139999 - value) FROM range(140000)").is_err());
    run(&session, "DROP TABLE t");
    assert_eq!(records(&folder), files);
    assert_eq!(reader.map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 140000);
    assert_eq!(records(&folder), [""; 0].map(PathBuf::from));
}

#[test]
fn one_process_has_a_folder_and_its_sessions_share_it() {
    let folder = TempDir::new().unwrap();
    let (first, second) =
        (open(&folder, "CREATE TABLE t AS SELECT 1 AS a"), open(folder.path().join("records/.."), ""));
    run(&second, "INSERT INTO t VALUES (2)");
    assert_eq!(run(&first, "FROM t"), ["1", "2"]);
    let insert = || crate::shell::run(&["--db", folder.path().to_str().unwrap(), "-c", "INSERT INTO t VALUES (3)"], "");
    drop(first);
    let refused = insert();
    assert!(refused.code == Some(1) && refused.stderr.contains("is in use by another process"), "{refused:?}");
    drop(second);
    assert_eq!(insert().code, Some(0));
    assert_eq!(run(&open(&folder, ""), "FROM t"), ["1", "2", "3"]);
}

#[test]
fn a_folder_that_is_made_anew_is_another_database() {
    let folder = TempDir::new().unwrap();
    let stale = open(&folder, "CREATE TABLE t AS SELECT 1 AS a");
    fs::remove_dir_all(&folder).unwrap();
    assert_eq!(run(&open(&folder, ""), "SHOW TABLES"), [""; 0]);
    assert!(stale.sql("INSERT INTO t VALUES (2)").unwrap_err().message().contains("moved or deleted"));
    assert_eq!(stale.sql("CREATE TEMP TABLE u (a INT)").unwrap_err().kind(), ErrorKind::Unsupported);
    assert!(Session::open(folder.path().join("catalog")).unwrap_err().message().contains("is a file"));
}
