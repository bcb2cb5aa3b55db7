//! Joins, set operations and distinct aggregates. The expected rows on `PAIR` are DuckDB's.

use itertools::Itertools;
use tenrel::ErrorKind::Invalid;

use crate::support::*;

#[test]
fn every_kind_of_join() {
    let session = &session(PAIR);
    check_rows(session, "SELECT t.b, u.b FROM t JOIN u ON t.a = u.a", "3 1 | 3 3 | NULL 1 | NULL 3");
    check_rows(
        session,
        "SELECT t.b, u.b FROM t LEFT JOIN u ON t.a = u.a AND t.b > u.b",
        "0 NULL | 1 NULL | 3 1 | NULL NULL",
    );
    check_rows(
        session,
        "SELECT t.s, u.s FROM t RIGHT JOIN u ON t.a = u.a AND t.s = 'y'",
        "NULL NULL | NULL y | y x | y z",
    );
    check_rows(
        session,
        "SELECT t.a, u.a FROM t FULL JOIN u ON t.b > u.b + 1",
        "1 NULL | 2 2 | 2 NULL | 2 NULL | NULL 2 | NULL 3 | NULL NULL",
    );
    check_rows(session, "SELECT count(*), sum(t.a * u.b) FROM t, u", "16 20");
    check_rows(session, "SELECT b FROM t SEMI JOIN u ON t.a = u.a", "3 | NULL");
    check_rows(session, "SELECT b FROM t ANTI JOIN u ON t.a = u.a", "0 | 1");
    check_rows(session, "SELECT t.s, u.s FROM t JOIN u ON t.f = u.f", "x z | y x");
    check_rows(session, "SELECT t.a FROM t JOIN u ON t.b = u.b AND t.f < 1 AND t.a * 1e0 = u.b", "1");
    check_rows(session, "SELECT count(*) FROM t JOIN (SELECT b::FLOAT AS b FROM u) u ON t.b = u.b AND t.f = u.b", "0");
    check_rows(
        session,
        "SELECT t.a, nothing.a FROM t LEFT JOIN nothing ON true",
        "1 NULL | 2 NULL | 2 NULL | NULL NULL",
    );
    check_rows(session, "SELECT count(*) FROM t JOIN u ON 2 = t.a WHERE t.a = 2", "8");
    check_rows(
        session,
        "SELECT t.b, u.b FROM t LEFT JOIN u ON t.a = u.a AND t.b <> u.b AND 4 % (t.b - u.b) = 0",
        "0 NULL | 1 NULL | 3 1 | NULL NULL",
    );
}

#[test]
fn null_keys_match_only_where_asked() {
    let session = &session(PAIR);
    check_rows(
        session,
        "SELECT t.b, u.b FROM t JOIN u ON t.a IS NOT DISTINCT FROM u.a",
        "0 0 | 3 1 | 3 3 | NULL 1 | NULL 3",
    );
    check_rows(session, "SELECT t.b FROM t, u WHERE t.b IS NOT DISTINCT FROM u.b AND t.a = u.a", "3");
    check_rows(session, "SELECT count(*) FROM t JOIN u ON t.a IS NOT DISTINCT FROM u.a JOIN t v ON v.f = u.f", "4");
    check_rows(
        session,
        "SELECT b FROM t WHERE NOT a IS DISTINCT FROM 2 AND b = 3 OR a IS NOT DISTINCT FROM NULL",
        "0 | 3",
    );
}

#[test]
fn using_merges_its_columns() {
    let session = &session(PAIR);
    check_rows(
        session,
        "SELECT a, t.a, u.a FROM t FULL JOIN u USING (a, b)",
        "1 1 NULL | 2 2 2 | 2 2 NULL | 2 NULL 2 | 3 NULL 3 | NULL NULL NULL | NULL NULL NULL",
    );
    check_rows(session, "SELECT a FROM t RIGHT JOIN u USING (a)", "2 | 2 | 2 | 2 | 3 | NULL");
    check_rows(
        session,
        "SELECT * FROM u LEFT JOIN (SELECT a, s AS other FROM t) t USING (a)",
        "2 1 -0.0 z NULL | 2 1 -0.0 z y | 2 3 NaN x NULL | 2 3 NaN x y | 3 NULL 2.5 y NULL | NULL 0 NULL NULL NULL",
    );
    check_rows(
        session,
        "SELECT * FROM (SELECT a, b FROM t) NATURAL FULL JOIN (SELECT b, s FROM u)",
        "1 1 z | 2 3 x | 2 NULL NULL | NULL 0 NULL | NULL NULL y",
    );
    check_rows(
        session,
        "WITH v(a) AS (VALUES (3), (4)) SELECT a, count(*) FROM t FULL JOIN u USING (a) FULL JOIN v USING (a)
         WHERE a > 1 GROUP BY a",
        "2 4 | 3 1 | 4 1",
    );
    check_rows(session, "SELECT u.s FROM t FULL JOIN u USING (a) WHERE a IS NOT NULL ORDER BY a DESC LIMIT 1", "y");
}

#[test]
fn set_operations() {
    let session = &session(PAIR);
    check_rows(session, "SELECT a FROM t UNION ALL SELECT b FROM u", "0 | 1 | 1 | 2 | 2 | 3 | NULL | NULL");
    check_rows(session, "SELECT s FROM t UNION SELECT s FROM u", "NULL | x | y | z");
    check_rows(session, "SELECT a FROM t INTERSECT SELECT a FROM u", "2 | NULL");
    check_rows(session, "SELECT a, b FROM t EXCEPT SELECT a, b FROM u", "1 1 | 2 NULL");
    check_rows(session, "SELECT count(*) FROM (SELECT f FROM t INTERSECT SELECT f FROM u)", "3");
    check_rows(session, "SELECT s FROM t INTERSECT ALL SELECT s FROM u", "NULL | x | y");
    check_rows(session, "SELECT s FROM t EXCEPT ALL SELECT s FROM u", "x");
    check_rows(
        session,
        "SELECT k, count(*) FROM (SELECT v % 2 AS k FROM range(5000) r(v) EXCEPT ALL SELECT 1 FROM
         range(1100)) GROUP BY k",
        "0 2500 | 1 1400",
    );
}

#[test]
fn distinct_aggregates_and_variance() {
    let session = &session(PAIR);
    check_rows(
        session,
        "SELECT count(DISTINCT a), count(DISTINCT s), sum(DISTINCT a), avg(DISTINCT a), count(*) FROM t",
        "2 2 3 1.5 4",
    );
    check_rows(
        session,
        "SELECT a, count(DISTINCT s) FILTER (WHERE b > 1), sum(DISTINCT b) FROM u GROUP BY a",
        "2 1 4 | 3 0 NULL | NULL 0 0",
    );
    check_rows(session, "SELECT count(DISTINCT f) FROM (SELECT f FROM t UNION ALL SELECT f FROM u)", "4");
    check_rows(
        session,
        "SELECT round(variance(b), 6), round(var_pop(b), 6), round(stddev_samp(b), 6), round(stddev_pop(b), 6) FROM t",
        "2.333333 1.555556 1.527525 1.247219",
    );
    check_rows(
        session,
        "SELECT round(stddev(DISTINCT a), 6), var_pop(DISTINCT a), var_samp(a) FILTER (WHERE a = 1) FROM t",
        "0.707107 0.25 NULL",
    );
}

#[test]
fn a_using_column_must_be_on_each_side_once() {
    let session = &session(PAIR);
    fails(session, "SELECT * FROM t FULL JOIN nothing USING (b)", Invalid, "`b` is not in the right side");
}

/// In the written order, the first half of these tables would make a product of 10^15 rows.
#[test]
fn joins_follow_their_conditions_and_not_their_written_order() {
    let session = &session("CREATE TABLE n AS SELECT value AS i FROM range(1000)");
    let tables = (0..10).step_by(2).chain((1..10).step_by(2)).map(|number| format!("n t{number}")).join(", ");
    let chain = (1..10).map(|number| format!("t{}.i = t{number}.i", number - 1)).join(" AND ");
    check(session, &format!("SELECT count(*) FROM {tables} WHERE {chain}"), &["1000"]);
    check(session, &format!("SELECT count(*) FROM {tables} WHERE {}", chain.replace(" =", " + 1 =")), &["991"]);
}

#[test]
fn a_condition_on_two_tables_sees_only_joined_rows() {
    let session = &session(PAIR);
    let query = "SELECT count(*) FROM t, u, (VALUES (1, 3)) v(x, y) WHERE t.a = x AND u.a = y AND 4 / (u.a - t.a) = 2";
    check(session, query, &["1"]);
}

#[test]
fn nothing_that_can_fail_moves_ahead_of_its_guard() {
    let session = &session("CREATE TABLE t AS SELECT * FROM (VALUES (1, 0, 1), (2, 5, 1)) v(id, b, c)");
    check(session, "SELECT id, 10 / (b * c) FROM t WHERE id = 2", &["2 2"]);
    check(session, "SELECT id FROM t WHERE id = 2 ORDER BY 10 / b", &["2"]);
    check(session, "SELECT b FROM t GROUP BY b HAVING min(b) > 0 AND 10 / b > 1", &["5"]);
    check(session, "SELECT b FROM (SELECT b, b * random() AS r FROM t) WHERE r > 0 AND 10 / b > 1", &["5"]);
    let windowed = "SELECT b FROM (SELECT b, min(b) OVER (PARTITION BY b) AS m FROM t) WHERE m > 0 AND 10 / b > 1";
    check_interpreted(session, windowed, &["5"]);
}

#[test]
fn a_volatile_function_is_evaluated_once_for_each_row() {
    let session = &session("CREATE TABLE n AS SELECT value AS i FROM range(1000)");
    check(session, "SELECT max(x) < 0.5 FROM (SELECT random() AS x FROM n) WHERE x < 0.5", &["true"]);
    check(session, "SELECT max(x) < 0.5 FROM (SELECT random() AS x FROM n GROUP BY 1) WHERE x < 0.5", &["true"]);
    // Were it tested before the join or the grouping, all of the rows or none would pass.
    let joined = "SELECT count(*) BETWEEN 1 AND 999 FROM (VALUES (1)) one, n WHERE random() < 0.5";
    check(session, joined, &["true"]);
    let grouped = "SELECT min(c) FROM (SELECT count(*) AS c FROM n GROUP BY i % 100 HAVING random() < 0.5)";
    check(session, grouped, &["10"]);
    check(session, "WITH r AS (SELECT random() AS x FROM n) SELECT count(*) FROM r a JOIN r b USING (x)", &["1000"]);
    check(session, "SELECT count(*) FROM n HAVING false", &[]);
}

#[test]
fn models_are_scored_on_either_side_of_a_join() {
    let session =
        &session(&format!("{PAIR} CREATE FUNCTION twice(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ x * 2.0 $$"));
    check_rows(session, "SELECT t.a, u.b FROM t JOIN u ON twice(t.a) = u.a AND twice(u.b) > 2", "1 3");
    let padded = "SELECT t.a, y FROM t LEFT JOIN (SELECT a, twice(b) AS y FROM u) u ON t.a = u.a AND y > 2";
    check_rows(session, padded, "1 NULL | 2 6.0 | 2 6.0 | NULL NULL");
    check_rows(session, "SELECT twice(t.b + u.b) FROM t JOIN u USING (s)", "6.0 | 8.0 | NULL");

    let filtered = "SELECT y, z FROM (SELECT twice(a) AS y, twice(b) AS z FROM t) WHERE y > 2";
    check_rows(session, filtered, "4.0 6.0 | 4.0 NULL");
    session.set("engine", "interpreted").unwrap();
    let plan = rows(session, &format!("EXPLAIN {filtered}")).unwrap().join("\n");
    assert_eq!(plan.matches("twice(").count(), 2, "{plan}");
}

#[test]
fn compiled_code_follows_the_rows_that_break_its_assumptions() {
    let session = &session(
        "CREATE TABLE facts (k BIGINT, s VARCHAR); CREATE TABLE names (k BIGINT, s VARCHAR);
         INSERT INTO facts VALUES (1, 'a'), (2, 'b'); INSERT INTO names VALUES (1, 'a'), (2, 'a')",
    );
    let query = "SELECT count(*), count(k), max(k), max(s), sum(n) FROM (
        SELECT f.k, f.s, count(*) AS n FROM facts f JOIN names a ON f.k IS NOT DISTINCT FROM a.k
        WHERE f.s IN (SELECT s FROM names) GROUP BY f.k, f.s)";
    check(session, query, &["1 1 1 a 1"]);
    for (rows, expected) in [
        ("VALUES (2, 'a')", "2 2 2 a 3"),
        ("VALUES (-70000, 'a'), (9000000000000000000, 'a')", "4 4 9000000000000000000 a 5"),
        ("VALUES (NULL, 'a')", "5 4 9000000000000000000 a 6"),
        ("VALUES (3, 'new'), (4, NULL)", "6 5 9000000000000000000 new 7"),
        ("SELECT value + 10, 'w' || value FROM range(6000)", "6006 6005 9000000000000000000 w999 6007"),
    ] {
        let inserts = format!("INSERT INTO facts {rows}; INSERT INTO names {rows}");
        crate::support::rows(session, &inserts).unwrap();
        check(session, query, &[expected]);
    }
}

#[test]
fn a_guard_in_a_join_condition_protects_a_call_on_its_side() {
    let session = &session(
        "CREATE TABLE a AS SELECT * FROM (VALUES (1, '1'), (2, 'x')) AS v(k, s);
         CREATE TABLE b AS SELECT * FROM (VALUES (1, 0), (2, 5)) AS v(k, y)",
    );
    check_rows(session, "SELECT a.k, y FROM a LEFT JOIN b ON a.k = b.k AND s <> 'x' AND s::INT > y", "1 0 | 2 NULL");
}

#[test]
fn with_before_a_change_is_refused() {
    let change = "WITH d AS (SELECT 1 AS a) DELETE FROM t WHERE a IN (SELECT a FROM d)";
    fails(&session(PAIR), change, tenrel::ErrorKind::Unsupported, "WITH cannot come before");
}
