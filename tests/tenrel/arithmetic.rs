//! Numbers: nothing wraps, decimals are exact, and floats have one order. Expected values are worked out by hand.

use tenrel::ErrorKind::{Data, DivisionByZero, Overflow};

use crate::support::{check, check_interpreted, fails, session};

const EXTREMES: &str = "CREATE TABLE t (id INT, n BIGINT, small TINYINT);
    INSERT INTO t VALUES (1, 9223372036854775807, 127), (2, -9223372036854775808, -128), (3, 7, 0), (4, NULL, NULL)";

#[test]
fn integers_overflow_and_never_wrap() {
    let session = &session(EXTREMES);
    for value in ["n + 1", "n - 1", "n * 2", "n / -1", "-n", "abs(n)", "small + small", "-small", "CAST(n AS INT)"] {
        fails(session, &format!("SELECT {value} FROM t"), Overflow, "overflow");
    }
    fails(session, "SELECT 9223372036854775807 + 1", Overflow, "overflow");
    fails(session, "SELECT count(*) FROM t WHERE n + 1 > n", Overflow, "overflow");
    fails(session, "VALUES (9223372036854775807 * 2)", Overflow, "overflow");
    check(session, "SELECT n % -1, small + 1 FROM t", &["0 128", "0 -127", "0 1", "NULL NULL"]);
}

#[test]
fn integer_division_truncates_and_refuses_zero() {
    let session = &session(EXTREMES);
    check(session, "SELECT n / 2, -n / 2, n % 4, -n % 4 FROM t WHERE id = 3", &["3 -3 3 -3"]);
    for query in ["SELECT 1 / 0", "SELECT n / small FROM t", "SELECT n % small FROM t", "SELECT 1.5 / small FROM t"] {
        fails(session, query, DivisionByZero, "division by zero");
    }
    check(session, "SELECT n / 0 FROM t WHERE id = 4", &["NULL"]);
    check(session, "SELECT 1e0 / small FROM t WHERE id = 3", &["inf"]);
}

#[test]
fn only_the_result_of_a_sum_must_fit() {
    let session = &session(
        "CREATE TABLE t (id INT, g INT, n BIGINT);
         INSERT INTO t VALUES (1, 1, 9223372036854775807), (2, 1, 9223372036854775806), (3, 1, -9223372036854775807),
                              (4, 2, -5), (5, 2, -5), (6, 3, NULL)",
    );
    check(session, "SELECT sum(n) FROM t", &["9223372036854775796"]);
    check(session, "SELECT g, sum(n) FROM t GROUP BY g ORDER BY g", &["1 9223372036854775806", "2 -10", "3 NULL"]);
    check(session, "SELECT sum(DISTINCT n) FROM t", &["9223372036854775801"]);
    check_interpreted(session, "SELECT sum(DISTINCT n), count(DISTINCT g) FROM t", &["9223372036854775801 3"]);
    check_interpreted(session, "SELECT sum(n) OVER () FROM t LIMIT 1", &["9223372036854775796"]);
    check_interpreted(
        session,
        "SELECT sum(n) OVER (ORDER BY id ROWS 1 PRECEDING) FROM t WHERE id > 3 ORDER BY id",
        &["-5", "-10", "-5"],
    );
    fails(session, "SELECT sum(n) FROM t WHERE n > 0", Overflow, "overflow");
    fails(session, "SELECT g, sum(n) FILTER (WHERE n > 0) FROM t GROUP BY g", Overflow, "overflow");
    fails(session, "SELECT sum(DISTINCT n) FROM t WHERE n > 0", Overflow, "overflow");
    let running = crate::support::rows(session, "SELECT sum(n) OVER (ORDER BY id) FROM t");
    assert_eq!(running.unwrap_err().kind(), Overflow);
}

#[test]
fn decimals_are_exact_and_checked() {
    let session = &session(
        "CREATE TABLE t (price DECIMAL(15, 2), huge DECIMAL(38, 0));
         INSERT INTO t VALUES (0.10, 99999999999999999999999999999999999999), (0.25, 1), (-1, -1)",
    );
    check(session, "SELECT 0.1 + 0.2 = 0.3, 0.06 * 100, 7.5 % 2", &["true 6.00 1.5"]);
    check(session, "SELECT price * (1 - 0.06), price + 0.001 FROM t LIMIT 1", &["0.0940 0.101"]);
    check(session, "SELECT price / 3, 2 / price FROM t LIMIT 1", &["0.0333333333333333 20.0000000000000000"]);
    check(session, "SELECT sum(price), avg(price) FROM t", &["-0.65 -0.2166666666666666"]);
    check(session, "SELECT sum(huge) FROM t", &["99999999999999999999999999999999999999"]);
    for value in ["huge + 1", "huge * 2", "huge + 0.5", "CAST(price * 1000 AS DECIMAL(4, 2))"] {
        fails(session, &format!("SELECT {value} FROM t"), Overflow, "overflow");
    }
    fails(session, "SELECT sum(huge) FROM t WHERE huge > 0", Overflow, "overflow");
}

#[test]
fn a_decimal_beside_a_float_becomes_a_float() {
    let session = &session("CREATE TABLE t (x DOUBLE); INSERT INTO t VALUES (1e300), (0.30000000000000004), (1e-20)");
    check(session, "SELECT x * 0.5, x > 0.0 FROM t WHERE x <> 0.30000000000000004", &["5e299 true", "5e-21 true"]);
    check(session, "SELECT count(*) FROM t WHERE x BETWEEN 0.0 AND 0.5 AND x NOT IN (0.3, 0.5)", &["2"]);
    check(session, "SELECT max(CASE WHEN x < 1 THEN 0.5 ELSE x END), max(coalesce(x, 0.5)) FROM t", &["1e300 1e300"]);
    check(session, "SELECT [x, 0.5], greatest(x, 0.5) FROM t LIMIT 1", &["[1e300, 0.5] 1e300"]);
    check(session, "SELECT array_has([x], 0.0), [[x], [0.5]] FROM t WHERE x < 0.1", &["false [[1e-20], [0.5]]"]);
    check(
        session,
        "SELECT array_append([1.5], x), array_distance([x], [-2.0]) FROM t WHERE x < 0.1",
        &["[1.5, 1e-20] 2.0"],
    );
    check(session, "VALUES (0.5), (1e300)", &["0.5", "1e300"]);
    check(
        session,
        "SELECT power(2, 0.5), sqrt(2.25), round(2.5), round(1.2345, 2)",
        &["1.4142135623730951 1.5 3 1.23"],
    );
    check_interpreted(session, "SELECT max(v) FROM (SELECT 0.5 AS v UNION ALL SELECT x FROM t)", &["1e300"]);
    check_interpreted(session, "SELECT count(*) FROM t WHERE x NOT IN (SELECT 0.5)", &["3"]);
}

#[test]
fn failed_casts_are_errors() {
    let session = &session("CREATE TABLE t AS SELECT '12' AS good, 'twelve' AS bad, 1e19 AS large, -2.7e0 AS x");
    check(session, "SELECT CAST(good AS INT), TRY_CAST(bad AS INT), CAST(x AS INT) FROM t", &["12 NULL -2"]);
    fails(session, "SELECT CAST(bad AS INT) FROM t", Data, "cannot convert 'twelve' to INTEGER");
    fails(session, "SELECT DATE '2013-02-30'", Data, "cannot convert '2013-02-30' to DATE");
    fails(session, "SELECT CAST(large AS BIGINT) FROM t", Overflow, "overflow");
    fails(session, "SELECT CAST(300 AS TINYINT)", Overflow, "does not fit TINYINT");
}

#[test]
fn what_is_not_evaluated_raises_nothing() {
    let session = &session(
        "CREATE TABLE t (x BIGINT, text VARCHAR); INSERT INTO t VALUES (0, 'none'), (5, '5'), (2, '2'), (NULL, NULL)",
    );
    check(session, "SELECT CASE WHEN false THEN 1 / 0 ELSE 1 END, CASE WHEN false THEN 'a'::INT END", &["1 NULL"]);
    check(session, "SELECT sum(CASE WHEN x > 9 THEN 1 / 0 WHEN x <> 0 THEN 10 / x END) FROM t", &["7"]);
    check(
        session,
        "SELECT CASE WHEN x = 0 THEN false WHEN 10 / x > 2 THEN true END FROM t",
        &["false", "NULL", "true", "NULL"],
    );
    check(
        session,
        "SELECT x <> 0 AND 10 / x > 2, x = 0 OR 10 / x > 2 FROM t",
        &["false true", "false false", "true true", "NULL NULL"],
    );
    check(session, "SELECT coalesce(x, 1 / 0) FROM t WHERE x >= 0", &["0", "5", "2"]);
    check(session, "SELECT x FROM t WHERE x > 0 AND 10 / x > 2 AND 10 / x < 9 AND random() < 2", &["2"]);
    check(session, "SELECT x FROM t WHERE x + 1 <> 1 AND 10 / x > 2", &["2"]);
    check(session, "SELECT x FROM t WHERE text NOT LIKE 'n%' AND CAST(text AS INT) = 5", &["5"]);
    check(session, "SELECT q FROM (SELECT 10 / x AS q FROM t WHERE x <> 0) WHERE q > 2", &["5"]);
    check(session, "SELECT x FROM t WHERE (x > 3 AND 10 / x > 0) OR (x = 2 AND 10 / x > 0)", &["5", "2"]);
    check(
        session,
        "SELECT x < 3, sum(10 / x) FILTER (WHERE x <> 0) FROM t GROUP BY 1 ORDER BY 1",
        &["false 2", "true 5", "NULL NULL"],
    );
    check(session, "SELECT 1 / 0 FROM t WHERE x > 9", &[]);
}

#[test]
fn floats_have_one_order() {
    let session = &session(
        "CREATE TABLE t (id INT, x DOUBLE);
         INSERT INTO t VALUES (1, 0), (2, -0e0), (3, 'NaN'::DOUBLE), (4, -('NaN'::DOUBLE)), (5, '-inf'::DOUBLE), (6, 1), (7, NULL)",
    );
    check(session, "SELECT id FROM t WHERE x = 0", &["1", "2"]);
    check(session, "SELECT id FROM t WHERE x > 1e308", &["3", "4"]);
    check(session, "SELECT count(*) FROM t WHERE x IN (0, 'NaN'::DOUBLE, 5, 6, 7)", &["4"]);
    check(session, "SELECT id FROM t ORDER BY x, id", &["5", "1", "2", "6", "3", "4", "7"]);
    check(session, "SELECT id FROM t ORDER BY x DESC, id LIMIT 3", &["7", "3", "4"]);
    check(session, "SELECT count(*) FROM t GROUP BY x ORDER BY x", &["1", "2", "1", "2", "1"]);
    check(session, "SELECT count(DISTINCT x) FROM t", &["4"]);
    check(session, "SELECT min(x), max(x) FROM t WHERE id > 3", &["-inf NaN"]);
    check(
        session,
        "SELECT min(x), max(x) FROM t WHERE id > 2 GROUP BY id % 2 ORDER BY id % 2",
        &["1.0 NaN", "-inf NaN"],
    );
    check(session, "SELECT max(x) FROM t WHERE id = 5 GROUP BY id", &["-inf"]);
    check_interpreted(session, "SELECT count(*) FROM t a JOIN t b USING (x)", &["10"]);
    check_interpreted(
        session,
        "SELECT rank() OVER (ORDER BY x) FROM t ORDER BY id",
        &["2", "2", "5", "5", "1", "4", "7"],
    );
}

#[test]
fn shifts_lose_no_bit_on_the_left() {
    let session = &session(EXTREMES);
    check(
        session,
        "SELECT n << 2, n >> 1, n >> 64, -n >> 70, n << -1, small << 99 FROM t WHERE id = 3",
        &["28 3 0 -1 3 0"],
    );
    for value in ["n << 1", "id << 63", "id << 64"] {
        fails(session, &format!("SELECT {value} FROM t"), Overflow, "overflow");
    }
}

#[test]
fn a_large_unsigned_number_divides() {
    let session = &session("CREATE TABLE t (u BIGINT UNSIGNED); INSERT INTO t VALUES (18446744073709551615)");
    check(session, "SELECT u % 10, u / 2, u / 10 % 10, u % 10 - 7 FROM t", &["5 9223372036854775807 1 -2"]);
}

#[test]
fn a_function_guards_arithmetic_on_dates() {
    let session = &session(
        "CREATE TABLE t AS SELECT k, arrow_cast(day::INTEGER, 'Date32') AS d FROM (VALUES (1, 5), (0, 2147483647)) v(k, day)",
    );
    let later = "abs(k) > 0 AND d + INTERVAL 1 DAY > DATE '1970-01-01'";
    check(session, &format!("SELECT k FROM t WHERE {later}"), &["1"]);
    check(session, &format!("SELECT k FROM t JOIN (SELECT k FROM t) u USING (k) WHERE {later}"), &["1"]);
}

#[test]
fn arithmetic_binds_tighter_than_concatenation() {
    let session = session("CREATE TABLE t AS SELECT 7 AS i");
    let sql =
        "SELECT 'k' || i % 3, i + 1 || 'x', 'a' || i * 2 - 1 || '/' || 20 - i - 3, 1 + 2 || '' || i * 2 || 0 FROM t";
    check(&session, sql, &["k1 8x a13/10 3140"]);
}

#[test]
fn intervals_are_compared_and_sorted_by_length() {
    let session = &session(
        "CREATE TABLE spans AS SELECT * FROM (VALUES (1, INTERVAL '36 hours'), (2, INTERVAL '1 day'), (3, INTERVAL '45 days'),
             (4, INTERVAL '1 month'), (5, INTERVAL '1 day -25 hours'), (6, INTERVAL '24 hours'), (7, NULL)) AS t(id, span)",
    );
    let ids = |rest: &str, expected: &[&str]| check(session, &format!("SELECT id FROM spans {rest}"), expected);
    ids("WHERE span > INTERVAL '1 day'", &["1", "3", "4"]);
    ids("WHERE span BETWEEN INTERVAL '25 hours' AND INTERVAL '30 days'", &["1", "4"]);
    ids("WHERE span IN (INTERVAL '1440 minutes', INTERVAL '-1 hour')", &["2", "5", "6"]);
    ids("WHERE TIMESTAMP '2020-01-11' - TIMESTAMP '2020-01-01' > span", &["1", "2", "5", "6"]);
    ids("ORDER BY span DESC, id LIMIT 2 OFFSET 1", &["3", "4"]);
    check(session, "SELECT a.id, b.id FROM spans a JOIN spans b USING (span) WHERE a.id < b.id", &["2 6"]);
}
