//! Files by name, and `COPY TO`.

use std::fs;

use tenrel::ErrorKind::{DivisionByZero, File, Invalid};

use crate::support::{check, fails, rows, session};

/// A folder that is removed with its guard, and its path.
pub fn folder() -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap().into();
    (folder, path)
}

#[test]
fn what_is_written_reads_back() {
    let (_guard, dir) = folder();
    let session = &session("CREATE TABLE t AS FROM (VALUES (2, 'a,\"b\"\nc', 0.5e0), (1, 'é', NULL)) v(Id, Text, x)");
    for extension in ["parquet", "csv", "tsv", "json", "jsonl", "arrow"] {
        let file = format!("'{dir}/Out put.{extension}'");
        assert_eq!(session.sql(&format!("COPY t TO {file}")).unwrap().status(), Some("2 rows written"));
        check(session, &format!("SELECT id + 1, TEXT, x FROM {file}"), &["3 a,\"b\"\nc 0.5", "2 é NULL"]);
    }
    rows(
        session,
        &format!("COPY (SELECT id, x FROM t ORDER BY id) TO '{dir}/t.txt' (FORMAT csv, DELIMITER ';', HEADER false)"),
    )
    .unwrap();
    assert_eq!(fs::read_to_string(format!("{dir}/t.txt")).unwrap(), "1;\n2;0.5\n");
    check(
        session,
        &format!("SELECT sum(t.column0) FROM read_csv('{dir}/t.txt', delim => ';', header = false)"),
        &["3"],
    );
    fs::write(format!("{dir}/array.json"), r#" [{"a": 1}, {"a": 2}]"#).unwrap();
    check(session, &format!("SELECT sum(a) FROM '{dir}/array.json'"), &["3"]);
}

#[test]
fn folders_and_globs_are_read_in_the_order_of_names() {
    let (_guard, dir) = folder();
    fs::create_dir(format!("{dir}/more")).unwrap();
    for (name, text) in
        [("b.csv", "n\n2\n"), ("a.csv", "n\n1\n"), ("more/c.csv", "n\n3\n"), ("_SUCCESS", ""), ("notes.md", "x")]
    {
        fs::write(format!("{dir}/{name}"), text).unwrap();
    }
    let session = &session("");
    check(session, &format!("SELECT n * 1 FROM '{dir}'"), &["1", "2", "3"]);
    check(session, &format!("SELECT * FROM '{dir}/*.csv'"), &["1", "2"]);
    check(session, &format!("SELECT * FROM read_csv(['{dir}/**/c.csv', '{dir}/a.csv'])"), &["3", "1"]);
}

#[test]
fn a_bad_file_is_named() {
    let (_guard, dir) = folder();
    let whole = fs::read("examples/trips.parquet").unwrap();
    let mut damaged = whole.clone();
    damaged[4..4000].fill(0xff);
    let late = format!("n\n{}too,many\n", "1\n".repeat(30_000));
    let files = [
        ("cut.parquet", &whole[..9000]),
        ("damaged.parquet", &damaged),
        ("empty.csv", b""),
        ("text.bin", b"hello"),
        ("late.csv", late.as_bytes()),
        ("bad.json", b"{\"a\": "),
    ];
    let session = &session("");
    for (name, bytes) in files {
        fs::write(format!("{dir}/{name}"), bytes).unwrap();
        fails(session, &format!("SELECT * FROM '{dir}/{name}'"), File, name);
    }
    fails(session, &format!("SELECT * FROM '{dir}/*.arrow'"), File, "found no files");
    let error =
        fails(session, "SELECT * FROM 'examples/trip.parquet'", File, "file 'examples/trip.parquet' does not exist");
    assert_eq!(error.help(), Some("did you mean 'examples/trips.parquet'?"));
    fails(session, "SELECT * FROM read_csv('a.csv', delimm => ';')", Invalid, "unknown option `delimm`");
}

#[test]
fn an_error_of_a_query_is_not_blamed_on_its_file() {
    fails(&session(""), "SELECT 1 / (month - month) FROM 'examples/trips.parquet'", DivisionByZero, "division by zero");
}

#[test]
fn a_failed_copy_leaves_the_old_file() {
    let (_guard, dir) = folder();
    fs::write(format!("{dir}/t.csv"), "old").unwrap();
    let session = &session("");
    fails(
        session,
        &format!("COPY (SELECT 1 / (20000 - value) FROM range(30000)) TO '{dir}/t.csv'"),
        DivisionByZero,
        "zero",
    );
    fails(session, &format!("COPY (SELECT 1) TO '{dir}/none/t.csv'"), File, "none/t.csv");
    assert_eq!(fs::read_to_string(format!("{dir}/t.csv")).unwrap(), "old");
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
}

#[test]
fn pruning_skips_row_groups_and_keeps_nan() {
    let (_guard, dir) = folder();
    let file = format!("'{dir}/n.parquet'");
    let session = &session(&format!(
        "COPY (SELECT value AS i, CASE WHEN value = 5 THEN 'NaN'::DOUBLE ELSE 1 END AS x FROM range(300000)) TO {file}"
    ));
    for condition in ["x > 2", "x <> 1", "NOT x <= 1", "x = 'NaN'::DOUBLE"] {
        check(session, &format!("SELECT i FROM {file} WHERE {condition}"), &["5"]);
    }
    check(session, &format!("SELECT max(x) FROM {file}"), &["NaN"]);
    check(session, &format!("SELECT i FROM {file} ORDER BY x DESC LIMIT 1"), &["5"]);
    for engine in ["interpreted", "compiled"] {
        session.set("engine", engine).unwrap();
        let mut found = session.sql(&format!("SELECT count(*) FROM {file} WHERE i >= 299990 AND x < 2")).unwrap();
        assert_eq!(found.next().unwrap().unwrap().num_rows(), 1);
        assert!((10..100_000).contains(&session.monitor().progress().0), "{:?}", session.monitor().progress());
    }
}

#[test]
fn wide_rows_make_short_row_groups() {
    use datafusion::parquet::file::reader::{FileReader, SerializedFileReader};

    let folder = tempfile::tempdir().unwrap();
    let (file, wide) = (folder.path().join("wide.parquet"), "repeat(md5(value::VARCHAR), 64)");
    session(&format!("COPY (SELECT {wide} AS s FROM range(40000)) TO '{}' (COMPRESSION uncompressed)", file.display()));
    let reader = SerializedFileReader::new(std::fs::File::open(file).unwrap()).unwrap();
    let sizes: Vec<_> = reader.metadata().row_groups().iter().map(|group| group.total_byte_size()).collect();
    assert!(sizes.len() > 1 && sizes.iter().all(|&bytes| bytes < 50 << 20), "{sizes:?}");
}

#[test]
fn each_path_of_a_query_is_its_own_file() {
    let [trips, airports] =
        ["trips.parquet", "airports.csv"].map(|name| format!("'{}/examples/{name}'", env!("CARGO_MANIFEST_DIR")));
    let session = session(&format!("CREATE VIEW pairs AS SELECT 1 FROM {trips} a, {airports} b"));
    for (query, expected) in [
        ("SELECT count(*) FROM pairs".into(), "1860000"),
        (format!("SELECT count(*) FROM {airports} a, {airports} b"), "8649"),
        (format!("SELECT (SELECT count(*) FROM {trips}), count(*) FROM {airports}"), "20000 93"),
        (format!("SELECT count(*) FROM (SELECT 1 FROM {trips} UNION ALL SELECT 1 FROM {airports})"), "20093"),
        (
            format!("SELECT DISTINCT airports.alt FROM {trips} JOIN {airports} ON trips.dest = faa WHERE faa = 'ACK'"),
            "48",
        ),
    ] {
        check(&session, &query, &[expected]);
    }
}
