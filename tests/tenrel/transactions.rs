//! `BEGIN`, `COMMIT` and `ROLLBACK`.

use tenrel::{ErrorKind, Session};

use crate::support::{check, rows, session};

fn run(session: &Session, sql: &str) -> Vec<String> {
    rows(session, sql).unwrap_or_else(|error| panic!("{error}\nin: {sql}"))
}

#[track_caller]
fn refuses(session: &Session, sql: &str, words: &str) {
    let error = rows(session, sql).unwrap_err();
    assert!(error.kind() == ErrorKind::Transaction && error.message().contains(words), "{error}");
}

#[test]
fn a_rollback_undoes_every_kind_of_change() {
    let session = session("CREATE TABLE t AS SELECT 1 AS a; CREATE VIEW v AS FROM t");
    run(&session, "BEGIN TRANSACTION; UPDATE t SET a = 5; DROP VIEW v; CREATE TABLE u AS FROM t");
    run(&session, "CREATE FUNCTION f(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ x $$");
    check(&session, "SELECT f(a) FROM u", &["5.0"]);
    assert!(session.in_transaction());
    assert_eq!(run(&session, "ROLLBACK; SHOW TABLES"), ["t", "v"]);
    assert_eq!((run(&session, "FROM v"), run(&session, "SHOW FUNCTIONS")), (vec!["1".into()], vec![]));
    assert_eq!(run(&session, "START TRANSACTION; DELETE FROM t; END; SELECT count(*) FROM t"), ["0"]);
}

#[test]
fn a_change_that_fails_dooms_the_transaction_and_a_typo_does_not() {
    let session = session("CREATE TABLE t (a INT PRIMARY KEY); BEGIN; INSERT INTO t VALUES (1)");
    assert!(session.sql("INSERT INTO tt VALUES (2)").is_err() && rows(&session, "SELECT 1 / (a - 1) FROM t").is_err());
    refuses(&session, "BEGIN", "open already");
    run(&session, "COMMIT; BEGIN; INSERT INTO t VALUES (2)");
    assert!(session.sql("INSERT INTO t VALUES (3), (1)").is_err());
    refuses(&session, "FROM t", "has failed");
    refuses(&session, "DELETE FROM t", "has failed");
    refuses(&session, "COMMIT", "rolled back");
    refuses(&session, "ROLLBACK", "no transaction");
    assert_eq!(run(&session, "FROM t"), ["1"]);
}

#[test]
fn sessions_see_snapshots_and_the_first_to_commit_wins() {
    let folder = tempfile::tempdir().unwrap();
    let [one, two] = [(); 2].map(|()| Session::open(&folder).unwrap());
    run(&one, "CREATE TABLE t AS SELECT 1 AS a; CREATE TABLE u AS FROM t; BEGIN; INSERT INTO t VALUES (2)");
    assert_eq!(run(&two, "INSERT INTO u VALUES (3); FROM t"), ["1"]);
    assert_eq!(run(&one, "FROM u"), ["1"]);
    assert_eq!(run(&one, "COMMIT; FROM u"), ["1", "3"]);

    run(&one, "BEGIN; INSERT INTO u VALUES (4); DELETE FROM t");
    run(&two, "INSERT INTO u VALUES (5)");
    refuses(&one, "COMMIT", "`u` has been changed by another session");
    run(&two, "BEGIN; DROP TABLE t");
    drop((one, two));
    assert_eq!(run(&Session::open(&folder).unwrap(), "FROM t UNION ALL FROM u ORDER BY a"), ["1", "1", "2", "3", "5"]);
}

#[test]
fn readers_never_see_half_a_transaction() {
    let folder = tempfile::tempdir().unwrap();
    let [writer, reader] = [(); 2].map(|()| Session::open(&folder).unwrap());
    run(&writer, "CREATE TABLE a AS SELECT 100 AS n; CREATE TABLE b AS SELECT 0 AS n");
    std::thread::scope(|scope| {
        let moves = scope.spawn(|| {
            (0..30).for_each(|_| _ = run(&writer, "BEGIN; UPDATE a SET n = n - 1; UPDATE b SET n = n + 1; COMMIT"))
        });
        while !moves.is_finished() {
            assert_eq!(run(&reader, "SELECT a.n + b.n FROM a, b"), ["100"]);
        }
    });
    assert_eq!(run(&reader, "FROM b"), ["30"]);
}

#[test]
fn the_shell_says_when_it_ends_inside_one() {
    assert!(crate::shell::run(&["-c", "BEGIN"], "").stderr.ends_with("not committed, so it is rolled back\n"));
}
