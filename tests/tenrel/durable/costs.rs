//! What a write reads and writes, counted in files and bytes.

use super::*;

const LARGE: &str = "CREATE TABLE t (id INT PRIMARY KEY, name VARCHAR UNIQUE, small BIGINT, kind VARCHAR);
                     INSERT INTO t SELECT value, 'n' || value, value % 100, 'k' || value % 200 FROM range(200000)";

#[test]
fn one_row_touches_no_other_segment() {
    let folder = TempDir::new().unwrap();
    open(&folder, &LARGE.replace(" UNIQUE", ""));
    // With the sealed segments away, only what does not read them can work.
    let hidden = records(&folder).into_iter().filter(|file| file.metadata().unwrap().len() > 1_000_000).collect_vec();
    hidden.iter().for_each(|file| fs::rename(file, file.with_extension("away")).unwrap());
    let (session, before) = (open(&folder, ""), folder_bytes(&folder));
    assert!(hidden.len() == 3 && rows(&session, "SELECT sum(small) FROM t").is_err());
    run(&session, "INSERT INTO t VALUES (200000, 'new', 9000000000, NULL); UPDATE t SET small = -1 WHERE id = 199999");
    run(&session, "DELETE FROM t WHERE id >= 199990 AND id < 199992");
    run(&session, "INSERT INTO t SELECT 300000 + value, NULL, 0, 'new ' || value FROM range(100)");
    assert!(folder_bytes(&folder) < before + 30_000);
    drop(session);

    hidden.iter().for_each(|file| fs::rename(file.with_extension("away"), file).unwrap());
    let query = "SELECT count(*), sum(small), count(DISTINCT kind), count(*) FILTER (WHERE kind = 'k7') FROM t";
    check(&open(&folder, ""), query, &["200099 9009899719 300 1000"]);
}

#[test]
fn keys_are_found_wherever_they_are() {
    let folder = TempDir::new().unwrap();
    let session = open(&folder, LARGE);
    for row in ["(70000, 'x')", "(-1, 'n70000')", "(-1, 'n199999')", "(-1, 'x'), (-2, 'x')"] {
        let error = session.sql(&format!("INSERT INTO t (id, name) VALUES {row}")).unwrap_err();
        assert!(error.breaks_constraint(), "{row}: {error}");
    }
    assert!(session.sql("UPDATE t SET id = 5 WHERE id = 150000").unwrap_err().message().contains("(id) = (5)"));
    run(
        &session,
        "DELETE FROM t WHERE id = 70000; INSERT INTO t (id, name) VALUES (70000, 'n70000'), (-1, NULL), (-2, NULL)",
    );
    run(&session, "UPDATE t SET id = 1 - id WHERE id IN (0, 1)");
    check(&session, "SELECT name FROM t WHERE id <= 1 AND id > -1 ORDER BY id", &["n1", "n0"]);
    check(&session, "SELECT count(*) FROM t WHERE id > 65535 AND id <= 131072", &["65537"]);
}

#[test]
fn strings_that_stop_repeating_stay_readable() {
    let folder = TempDir::new().unwrap();
    let session = open(&folder, "CREATE TABLE t AS SELECT 'old ' || value % 5 AS s FROM range(70000)");
    let reader = session.sql("SELECT s FROM t WHERE s = 'old 3'").unwrap();
    run(&session, "INSERT INTO t SELECT 'new ' || value FROM range(70000)");
    let query = "SELECT count(DISTINCT s), count(*) FILTER (WHERE s = 'old 3') FROM t";
    check(&session, query, &["70005 14000"]);
    assert_eq!(reader.map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 14000);
    drop(session);
    check(&open(&folder, ""), query, &["70005 14000"]);
}

#[test]
fn small_writes_are_compacted() {
    let folder = TempDir::new().unwrap();
    let session = open(&folder, "CREATE TABLE t (i BIGINT, s VARCHAR)");
    (0..600).for_each(|i| _ = run(&session, &format!("INSERT INTO t VALUES ({i}, 'k{}')", i % 7)));
    assert!(folder_bytes(&folder) < 300_000 && records(&folder).is_empty());
    drop(session);
    check(&open(&folder, ""), "SELECT count(*), sum(i), count(DISTINCT s) FROM t", &["600 179700 7"]);
}
