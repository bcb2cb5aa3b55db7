//! `WITH RECURSIVE`, which the compiled engine solves as a fixpoint.

use tenrel::{ErrorKind, Session};

use crate::support::{check, check_interpreted, check_on, check_rows, check_rows_interpreted, fails, rows, session};

/// A cycle through 1, 2 and 3, a tail, a repeated road and one that leads nowhere.
const ROADS: &str = "
    CREATE TABLE road (a INTEGER, b INTEGER, toll DECIMAL(6, 2), name VARCHAR);
    INSERT INTO road VALUES (1, 2, 0.50, 'the long way round'), (2, 3, 1.25, 'b'), (3, 1, 2.00, NULL), (3, 4, NULL, 'd'),
        (3, 4, NULL, 'd'), (4, NULL, 0.10, 'e'), (7, 8, 9.00, 'f');
    CREATE TABLE town (id BIGINT, open BOOLEAN);
    INSERT INTO town VALUES (1, true), (2, true), (3, true), (4, false);";

const COUNT: &str = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r)";

fn explain(session: &Session, engine: &str, sql: &str) -> String {
    session.set("engine", engine).unwrap();
    rows(session, &format!("EXPLAIN {sql}")).unwrap().join("\n")
}

#[test]
fn rows_come_round_by_round() {
    let session = &session("");
    let fibonacci =
        "WITH RECURSIVE f(a, b) AS (SELECT 0, 1 UNION ALL SELECT b, a + b FROM f WHERE b < 10) SELECT a FROM f";
    check(session, fibonacci, &["0", "1", "1", "2", "3", "5", "8"]);
    let words = "WITH RECURSIVE w(s) AS (SELECT 'a' UNION ALL SELECT s || s || '-' FROM w WHERE length(s) < 8) FROM w";
    check(session, words, &["a", "aa-", "aa-aa--", "aa-aa--aa-aa---"]);
    let lists = "WITH RECURSIVE p(n, path) AS
        (SELECT 1, [0] UNION ALL SELECT n + 1, array_append(path, n) FROM p WHERE n < 3) SELECT path FROM p";
    check(session, lists, &["[0]", "[0, 1]", "[0, 1, 2]"]);
    let long = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 3000) SELECT sum(n) FROM r";
    check(session, long, &["4501500"]);
}

#[test]
fn union_drops_repeats_and_so_ends_on_cycles() {
    let session = &session(ROADS);
    let reach = "WITH RECURSIVE r(n) AS (SELECT 1::INTEGER UNION SELECT b FROM r JOIN road ON a = n) FROM r";
    check_rows(session, reach, "1 | 2 | 3 | 4 | NULL");
    let all = "WITH RECURSIVE r(n, toll, name) AS (SELECT b, toll, name FROM road WHERE a = 3
        UNION SELECT b, road.toll, road.name FROM r JOIN road ON a = n) FROM r";
    check_rows(session, all, "1 2.00 NULL | 2 0.50 the long way round | 3 1.25 b | 4 NULL d | NULL 0.10 e");
    check_rows(
        session,
        "WITH RECURSIVE r(n) AS (VALUES (1), (1), (NULL), (NULL) UNION SELECT n FROM r) FROM r",
        "1 | NULL",
    );
    let floats =
        "WITH RECURSIVE r(x) AS (VALUES (0e0), ('NaN'::DOUBLE), (1e0) UNION SELECT -x FROM r) SELECT count(*) FROM r";
    check(session, floats, &["4"]);
}

#[test]
fn union_all_keeps_repeats() {
    let session = &session(ROADS);
    let trips = "WITH RECURSIVE r(n, paid, hops) AS (SELECT 2::INTEGER, 0::DECIMAL(9, 2), 0
        UNION ALL SELECT b, paid + toll, hops + 1 FROM r, road WHERE a = n AND hops < 3) FROM r";
    let expected = "1 3.25 2 | 2 0.00 0 | 2 3.75 3 | 3 1.25 1 | 4 NULL 2 | 4 NULL 2 | NULL NULL 3 | NULL NULL 3";
    check_rows(session, trips, expected);
}

#[test]
fn a_recursive_term_may_be_any_compiled_query() {
    let session = &session(ROADS);
    for (term, expected) in [
        ("SELECT b FROM r JOIN road ON a = n JOIN town ON id = b WHERE open", "1 | 2 | 3"),
        ("SELECT y.b FROM road x, road y, r WHERE x.a = n AND y.a = x.b", "1 | 2 | 3 | 4 | NULL"),
        ("SELECT b FROM r LEFT JOIN road ON a = n AND toll < 1", "1 | 2 | NULL"),
        ("SELECT b FROM road, r WHERE a = n AND b NOT IN (SELECT id FROM town WHERE NOT open)", "1 | 2 | 3"),
        ("SELECT max(b) FROM r JOIN road ON a = n", "1 | 2 | 3 | 4 | NULL"),
        ("(SELECT b FROM r JOIN road ON a = n ORDER BY b LIMIT 1)", "1 | 2 | 3"),
        ("(SELECT n * 2 FROM r WHERE n < 8 UNION ALL SELECT 3)", "1 | 12 | 2 | 3 | 4 | 6 | 8"),
        (
            "SELECT place + 1 FROM r JOIN (SELECT rank() OVER (ORDER BY id) AS place FROM town) ON place = n",
            "1 | 2 | 3 | 4 | 5",
        ),
        ("SELECT 5 FROM r", "1 | 5"),
        ("SELECT n FROM r WHERE false", "1"),
    ] {
        let sql = format!("WITH RECURSIVE r(n) AS (SELECT 1 UNION {term}) FROM r");
        if term.contains("OVER") {
            assert!(explain(session, "auto", &sql).contains("compiled fixpoint"));
            check_rows_interpreted(session, &sql, expected);
        } else {
            check_rows(session, &sql, expected);
        }
    }
}

#[test]
fn recursions_read_one_another() {
    let sql = "WITH RECURSIVE step(k) AS (SELECT 2 UNION ALL SELECT k + 1 FROM step WHERE k < 3),
        r(n) AS (SELECT max(k) FROM step UNION SELECT n * k FROM r, step WHERE n < 9) FROM r";
    check_rows(&session(""), sql, "12 | 18 | 3 | 6 | 9");
}

#[test]
fn no_start_means_no_round() {
    let sql = "WITH RECURSIVE r(n) AS (SELECT id FROM town WHERE id > 9 UNION ALL SELECT count(*) FROM r) FROM r";
    check(&session(ROADS), sql, &[]);
}

#[test]
fn errors_are_those_of_the_interpreter() {
    let session = &session(ROADS);
    fails(
        session,
        "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n * 1000 FROM r) FROM r",
        ErrorKind::Overflow,
        "",
    );
    let divide = "WITH RECURSIVE r(n) AS (SELECT 3 UNION ALL SELECT n - n / n FROM r) FROM r";
    fails(session, divide, ErrorKind::DivisionByZero, "");
    let twice = "WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT a.n FROM r a, r b) FROM r";
    fails(session, twice, ErrorKind::Unsupported, "recursive");
    let nested = "WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT b FROM road WHERE a IN (SELECT n FROM r)) FROM r";
    fails(session, nested, ErrorKind::Unsupported, "cannot read itself in a subquery");
}

#[test]
fn what_does_not_compile_is_interpreted_or_named() {
    let session = &session("");
    for (sql, cause, expected) in [
        ("r(n) AS (SELECT 1 UNION SELECT 1 + row_number() OVER () FROM r)", "a window function", ["1", "2"]),
        ("r(n) AS (SELECT [1] UNION SELECT [2] FROM r)", "a recursive UNION of type", ["[1]", "[2]"]),
    ] {
        let sql = &format!("WITH RECURSIVE {sql} FROM r");
        check_interpreted(session, sql, &expected);
        session.set("engine", "compiled").unwrap();
        let error = rows(session, sql).unwrap_err();
        assert!(error.kind() == ErrorKind::Unsupported && error.message().contains(cause), "{error}");
    }
}

#[test]
fn a_limit_ends_an_endless_recursion() {
    let session = &session("");
    check(session, &format!("{COUNT} SELECT n * 10 FROM r LIMIT 3"), &["10", "20", "30"]);
    check(session, &format!("{COUNT} FROM r LIMIT 2 OFFSET 2000"), &["2001", "2002"]);
    check(session, &format!("{COUNT} SELECT sum(n) FROM (FROM r LIMIT 100)"), &["5050"]);
    check_interpreted(session, &format!("{COUNT} SELECT n FROM r WHERE n % 500 = 0 LIMIT 2"), &["500", "1000"]);
    let powers = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n * 1000 FROM r) SELECT n FROM r LIMIT 3";
    check(session, powers, &["1", "1000", "1000000"]);
    let sorted = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 9) SELECT n FROM r ORDER BY n DESC LIMIT 1";
    check(session, sorted, &["9"]);
}

#[test]
fn the_memory_limit_ends_an_endless_recursion() {
    let session = &session("SET memory_limit = '5MB'");
    for engine in ["compiled", "auto"] {
        session.set("engine", engine).unwrap();
        let sql = "WITH RECURSIVE r(n) AS (FROM range(1000) UNION SELECT n + 1000 FROM r) SELECT count(*) FROM r";
        assert_eq!(rows(session, sql).unwrap_err().kind(), ErrorKind::Limit, "under {engine}");
    }
    check(session, "SELECT 1", &["1"]);
}

#[test]
fn a_union_all_keeps_only_its_latest_round() {
    let sql = "WITH RECURSIVE r(n) AS (FROM range(5000) UNION ALL SELECT n + 5000 FROM r WHERE n < 2000000)
               SELECT count(*) FROM r";
    check(&session("SET memory_limit = '5MB'"), sql, &["2005000"]);
}

#[test]
fn an_endless_recursion_streams() {
    let session = &session("");
    for engine in ["compiled", "auto"] {
        session.set("engine", engine).unwrap();
        let mut seen = 0;
        let mut batches = session.sql(&format!("{COUNT} SELECT n FROM r")).unwrap();
        while seen < 3000 {
            seen += batches.next().unwrap().unwrap().num_rows();
        }
    }
    check(session, &format!("{COUNT} SELECT n FROM r WHERE n % 500 = 0 LIMIT 2"), &["500", "1000"]);
}

#[test]
fn closures_of_a_large_graph() {
    let session = &session(
        "CREATE TABLE edge AS SELECT value % 3000 AS a, value * value % 2999 AS b, 'n' || (value % 7) AS label FROM range(5000)",
    );
    for recursion in [
        "SELECT a, b, label FROM edge WHERE a < 40 UNION SELECT r.a, e.b, e.label FROM r JOIN edge e ON r.b = e.a",
        "SELECT a, b, '' AS label FROM edge
         UNION ALL SELECT r.a, e.b, r.label || e.label FROM r JOIN edge e ON r.b = e.a WHERE length(r.label) < 8",
    ] {
        let sql = &format!("WITH RECURSIVE r AS ({recursion}) SELECT count(*), sum(a * b), max(label) FROM r");
        session.set("engine", "interpreted").unwrap();
        let expected = rows(session, sql).unwrap().remove(0);
        assert!(expected.split(' ').next().unwrap().parse::<usize>().unwrap() > 10_000, "{expected}");
        check_on(&["compiled", "auto"], session, sql, &[&expected]);
    }
}

#[test]
fn explain_shows_the_fixpoint() {
    let session = &session(ROADS);
    let sql = "WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT b FROM r JOIN road ON a = n) FROM r";
    let compiled = explain(session, "compiled", sql);
    assert!(compiled.contains("compiled fixpoint\n") && !compiled.contains("RecursiveQuery"), "{compiled}");
    assert!(explain(session, "auto", sql).contains("unless its last input ends within"));
    let large = "WITH RECURSIVE r(n) AS (FROM range(200000) UNION SELECT n / 2 FROM r) FROM r";
    assert!(explain(session, "auto", large).contains("compiled fixpoint\n"));
    assert!(explain(session, "compiled", &format!("ANALYZE {sql}")).contains("the recursive term of r"));
    for (level, word) in [("plan", "join"), ("flow", "pipeline"), ("loops", "load"), ("llvm", "define"), ("asm", "ret")]
    {
        let text = explain(session, "auto", &format!("(LEVEL {level}) {sql}"));
        assert!(text.contains(word), "{level}: {text}");
    }
}
