//! Subqueries in every place. Both engines share their unnesting, so the expected rows on `PAIR` are DuckDB's.

use tenrel::ErrorKind::{Data, Invalid, Limit, Unsupported};

use crate::support::*;

#[test]
fn scalar_subqueries() {
    let session = &session(PAIR);
    check_rows(
        session,
        "SELECT a, (SELECT count(*) FROM u WHERE u.a = t.a), (SELECT sum(b) + t.b FROM u WHERE u.a = t.a) FROM t",
        "1 0 NULL | 2 2 7 | 2 2 NULL | NULL 0 NULL",
    );
    check_rows(session, "SELECT a, (SELECT count(*) FROM u WHERE u.a < t.a + 1) FROM t", "1 0 | 2 2 | 2 2 | NULL 0");
    check_rows(session, "SELECT b, (SELECT s FROM u WHERE u.b = t.b) FROM t", "0 NULL | 1 z | 3 x | NULL NULL");
    check_rows(session, "SELECT b FROM t WHERE (SELECT count(*) FROM u WHERE u.a = t.a) = 0", "0 | 1");
    check_rows(
        session,
        "SELECT a, (SELECT count(*) FROM u WHERE u.a = t.a HAVING count(*) < 2) FROM t",
        "1 0 | 2 NULL | 2 NULL | NULL 0",
    );
    check_rows(
        session,
        "SELECT (SELECT a FROM nothing) IS NULL, (SELECT count(*) FROM nothing), (SELECT max(a) FROM u)",
        "true 0 3",
    );
    check_rows(
        session,
        "SELECT b, (SELECT count(*) FROM u WHERE u.b > t.b OR t.b IS NULL) FROM t",
        "0 2 | 1 1 | 3 0 | NULL 4",
    );
    check_rows(
        session,
        "SELECT s, (SELECT count(*) FROM u WHERE u.f = t.f), (SELECT count(*) FROM u WHERE u.f <= t.f) FROM t",
        "NULL 0 1 | x 0 0 | x 1 1 | y 1 3",
    );
    check_rows(
        session,
        "SELECT (SELECT count(*) FROM u WHERE u.f < t.g) FROM (SELECT coalesce(f, 0.5) AS g FROM t) t",
        "0 | 1 | 1 | 2",
    );
}

#[test]
fn tests_of_subqueries_have_three_values() {
    let session = &session(PAIR);
    check_rows(
        session,
        "SELECT a, a IN (SELECT a FROM u), a NOT IN (SELECT a FROM u WHERE a > 0), a IN (SELECT a FROM
         nothing) FROM t",
        "1 NULL true false | 2 true false false | 2 true false false | NULL NULL NULL false",
    );
    check_rows(session, "SELECT a FROM t WHERE a NOT IN (SELECT a FROM u)", "");
    check_rows(session, "SELECT a FROM t WHERE a NOT IN (SELECT a FROM u WHERE a > 0)", "1");
    check_rows(session, "SELECT a FROM t WHERE a NOT IN (SELECT a FROM nothing)", "1 | 2 | 2 | NULL");
    check_rows(session, "SELECT a FROM t WHERE b NOT IN (SELECT b FROM u WHERE u.s = t.s)", "1 | 2 | NULL");
    check_rows(
        session,
        "SELECT b, b > ALL (SELECT b FROM u WHERE u.a = t.a), b <= ANY (SELECT b FROM u), b <> ANY (SELECT 1) FROM t",
        "0 true true true | 1 true true false | 3 false true true | NULL NULL NULL NULL",
    );
    check_rows(
        session,
        "SELECT a, EXISTS (SELECT 1 FROM u WHERE u.a > t.a AND u.b > 1), NOT EXISTS (SELECT t.a FROM u) FROM t",
        "1 true false | 2 false false | 2 false false | NULL false false",
    );
    check_rows(session, "SELECT b FROM t WHERE b = 0 OR NOT (f IN (SELECT f FROM u WHERE f >= 0))", "0 | 3");
    check_rows(
        session,
        "SELECT a, (a, b) IN (SELECT a, b FROM u WHERE b > 0) FROM t",
        "1 false | 2 NULL | 2 true | NULL false",
    );
    check_rows(session, "SELECT a FROM t WHERE (a, b) NOT IN (SELECT a, b FROM u)", "1");
    check_rows(
        session,
        "SELECT mark FROM (SELECT a AS mark FROM t) WHERE mark IN (SELECT a FROM u) OR mark = 0",
        "2 | 2",
    );
}

#[test]
fn a_subquery_stands_wherever_an_expression_does() {
    let session = &session(PAIR);
    check_rows(
        session,
        "SELECT sum((SELECT max(b) FROM u WHERE u.a = t.a)), sum((SELECT max(b) FROM u WHERE u.s = t.s)) FROM t",
        "6 6",
    );
    check_rows(session, "SELECT a FROM t GROUP BY a HAVING count(*) = (SELECT count(*) FROM u WHERE u.a = t.a)", "2");
    check_rows(
        session,
        "SELECT (SELECT count(*) FROM u WHERE u.a > t.a), count(*) FROM t GROUP BY 1",
        "0 1 | 1 2 | 3 1",
    );
    check_rows(session, "SELECT s FROM t ORDER BY (SELECT count(*) FROM u WHERE u.b > t.b) LIMIT 1 OFFSET 2", "x");
    check_rows(
        session,
        "SELECT t.b, u.b FROM t FULL JOIN u ON t.a = u.a AND u.b IN (SELECT a FROM t)",
        "0 NULL | 1 NULL | 3 1 | NULL 0 | NULL 1 | NULL 3 | NULL NULL",
    );
    check_rows(
        session,
        "SELECT t.b, u.b FROM t JOIN u ON u.b = (SELECT max(b) FROM u v WHERE v.a = t.a)",
        "3 3 | NULL 3",
    );
    check_rows(session, "VALUES (7), ((SELECT max(a) FROM u))", "3 | 7");
    check_rows(
        session,
        "SELECT t.a, n FROM t, LATERAL (SELECT count(*) AS n FROM u WHERE u.a <= t.a)",
        "1 0 | 2 2 | 2 2 | NULL 0",
    );
    check_rows(
        session,
        "SELECT t.b, x FROM t LEFT JOIN LATERAL (SELECT u.b + t.b AS x FROM u WHERE u.a = t.a) v ON true",
        "0 NULL | 1 NULL | 3 4 | 3 6 | NULL NULL | NULL NULL",
    );
    check_rows_interpreted(
        session,
        "SELECT a, x FROM (SELECT a, [a, b] AS l FROM t WHERE a = 2) t, unnest(t.l) AS z(x)",
        "2 2 | 2 2 | 2 3 | 2 NULL",
    );
}

#[test]
fn correlation_passes_through_every_operator() {
    let session = &session(PAIR);
    check_rows(
        session,
        "SELECT a, (SELECT count(*) FROM (SELECT DISTINCT u.a FROM u WHERE u.a >= t.a)) FROM t",
        "1 2 | 2 2 | 2 2 | NULL 0",
    );
    check_rows(
        session,
        "SELECT a, (SELECT max(n) FROM (SELECT count(*) AS n FROM u WHERE u.a > t.a GROUP BY u.a)) FROM t",
        "1 2 | 2 1 | 2 1 | NULL NULL",
    );
    check_rows(
        session,
        "SELECT b, (SELECT sum(x) FROM (SELECT u.b AS x FROM u WHERE u.a = t.a UNION ALL SELECT t.b)) FROM t",
        "0 0 | 1 1 | 3 7 | NULL 4",
    );
    check_rows(
        session,
        "SELECT b, (SELECT count(*) FROM (SELECT a FROM u EXCEPT SELECT t.b)) FROM t",
        "0 3 | 1 3 | 3 2 | NULL 2",
    );
    check_rows(
        session,
        "SELECT a, (SELECT count(v.a) FROM u LEFT JOIN (SELECT * FROM u WHERE u.a = t.a) v ON u.b = v.b) FROM t",
        "1 0 | 2 2 | 2 2 | NULL 0",
    );
    check_rows(
        session,
        "SELECT a, (SELECT sum(n) FROM (SELECT count(*) AS n FROM u WHERE u.a = t.a) x, u) FROM t",
        "1 0 | 2 8 | 2 8 | NULL 0",
    );
    check_rows(
        session,
        "SELECT b, (SELECT count(*) FROM u WHERE EXISTS (SELECT 1 FROM u v WHERE v.b < u.b AND v.a = t.a)) FROM t",
        "0 0 | 1 0 | 3 1 | NULL 1",
    );
    check_rows(
        session,
        "SELECT b, (SELECT count(*) FROM u t WHERE EXISTS (SELECT 1 FROM u WHERE u.b < t.b)) FROM t",
        "0 2 | 1 2 | 3 2 | NULL 2",
    );
    check_rows_interpreted(
        session,
        "SELECT b, (SELECT s FROM u WHERE u.b <= t.b ORDER BY u.b DESC LIMIT 1) FROM t",
        "0 NULL | 1 z | 3 x | NULL NULL",
    );
    check_rows_interpreted(
        session,
        "SELECT a, (SELECT max(r) FROM (SELECT rank() OVER (ORDER BY b) AS r FROM u WHERE u.a = t.a)) FROM t",
        "1 NULL | 2 2 | 2 2 | NULL NULL",
    );
}

/// The expected rows here are worked out by hand.
#[test]
fn outer_joins_and_subqueries_may_read_each_other() {
    let session = &session(PAIR);
    let both_sides =
        "SELECT t.b, u.b FROM t LEFT JOIN u ON EXISTS (SELECT 1 FROM u v WHERE v.a = t.a AND v.b = u.b + 2)";
    check_rows(session, both_sides, "0 NULL | 1 NULL | 3 1 | NULL 1");
    let full = "SELECT a, (SELECT count(*) FROM (SELECT b FROM u WHERE u.a = t.a) x FULL JOIN (SELECT t.b) y ON x.b = y.b) FROM t";
    check_rows(session, full, "1 1 | 2 2 | 2 3 | NULL 1");
}

#[test]
fn a_subquery_tells_the_two_zeros_apart() {
    let session = &session(&format!(
        "{PAIR} CREATE TABLE zeros AS SELECT f FROM t WHERE f = 0 UNION ALL SELECT f FROM u WHERE f = 0"
    ));
    check_rows(session, "SELECT f, (SELECT max(1 / z.f + u.a) FROM u) FROM zeros z", "-0.0 -inf | 0.0 inf");
    check_rows(session, "SELECT (SELECT f FROM u WHERE b = 1)", "-0.0");
}

#[test]
fn a_subquery_raises_errors_only_for_the_rows_that_evaluate_it() {
    let session = &session(PAIR);
    fails(session, "SELECT (SELECT b FROM u WHERE u.a = t.a) FROM t", Data, "more than one row");
    fails(session, "SELECT a FROM t WHERE a = (SELECT a FROM u)", Data, "more than one row");
    check_rows(session, "SELECT (SELECT b FROM u WHERE u.a = t.a + 2) FROM t WHERE a = 1", "NULL");
    check_rows(session, "SELECT count(CASE WHEN a > 5 THEN (SELECT a FROM u) END) FROM t", "0");
    let guarded = "SELECT CASE WHEN b <> 0 THEN (SELECT sum(u.a / t.b) FROM u) END FROM t";
    check_rows(session, guarded, "1 | 7 | NULL | NULL");
    check_rows(session, "SELECT b FROM t WHERE b = 0 OR 3 / b IN (SELECT a FROM u)", "0 | 1");
}

#[test]
fn a_subquery_sees_the_same_random_rows_as_its_query() {
    let session = &session(PAIR);
    let query =
        "SELECT min((SELECT count(*) FROM u WHERE u.a > x)), count(*) FROM (SELECT random() AS x FROM range(100))";
    check(session, query, &["3 100"]);
}

#[test]
fn changes_may_have_any_subquery() {
    for engine in ENGINES {
        let session = &session(&format!("SET engine = '{engine}'; {PAIR}"));
        let check =
            |sql, expected| check_on(&[engine], session, &format!("{sql}; SELECT a, b FROM t ORDER BY a, b"), expected);
        check("UPDATE t SET b = (SELECT count(*) FROM t x WHERE x.b < t.b)", &["1 1", "2 0", "2 2", "NULL 0"]);
        check("DELETE FROM t WHERE a NOT IN (SELECT a FROM u)", &["1 1", "2 0", "2 2", "NULL 0"]);
        assert_eq!(rows(session, "UPDATE t SET b = (SELECT b FROM u WHERE u.a = t.a)").unwrap_err().kind(), Data);
        check("DELETE FROM t WHERE b < (SELECT max(b) FROM t x WHERE x.a = t.a)", &["1 1", "2 2", "NULL 0"]);
        check("DELETE FROM t WHERE a IN (SELECT a FROM u) OR NOT EXISTS (SELECT 1 FROM u WHERE u.a > t.a)", &["1 1"]);
        check("INSERT INTO t (a, b) VALUES ((SELECT max(a) + 1 FROM t), 5), (9, 9)", &["1 1", "2 5", "9 9"]);
    }
}

#[test]
fn what_cannot_be_unnested_is_refused() {
    let session = &session(PAIR);
    fails(session, "SELECT (SELECT sum(t.a)) FROM t", Unsupported, "an aggregate of only an outer query's columns");
    fails(session, "SELECT (SELECT t.b FROM nothing) FROM t GROUP BY a", Invalid, "`t.b` must be in GROUP BY");
    let doubling = (0..11)
        .fold("SELECT a FROM u".to_string(), |inner, _| format!("SELECT a FROM u WHERE (a IN ({inner})) IS NULL"));
    fails(session, &doubling, Limit, "operators that its nested subqueries repeat");
}
