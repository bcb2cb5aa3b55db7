//! Where models are scored: on how many rows, and with no change to any answer.

mod imported;
mod joins;
mod properties;
mod repeats;
mod text;
mod uncompiled;

use tenrel::ErrorKind::{Data, DivisionByZero};
use tenrel::Session;

use crate::support::{fails, rows, session};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/frontend/models/tests/fixtures");
const ALL: &str =
    "score_once, score_after_filters, score_after_limit, score_before_join, split_first_layer, score_distinct";

/// Small whole numbers, so that sums are exact in any order.
fn matrix(rows: usize, columns: usize) -> String {
    let mut random = fastrand::Rng::with_seed((rows * columns) as u64);
    let mut row = || (0..columns).map(|_| format!("{}.0", random.i32(-2..=2))).collect::<Vec<_>>().join(", ");
    format!("[{}]", (0..rows).map(|_| format!("[{}]", row())).collect::<Vec<_>>().join(", "))
}

/// A function of `x` and `i` with this many hidden layers, whose last is `h`.
fn network(name: &str, layers: usize, returns: &str, result: &str) -> String {
    format!(
        "CREATE FUNCTION {name}(x DOUBLE, i BIGINT) RETURNS {returns} LANGUAGE tensor AS $$
         let w = {}; let h = clip([x, double(i)] @ {}, -5000, 5000); {} {result} $$;",
        matrix(48, 48),
        matrix(2, 48),
        "let h = clip(h @ w, -5000, 5000) % 7 - 3;".repeat(layers)
    )
}

/// `f` has 2,000 rows, 20 for each of the 100 of `d`. `risky` fails unless `i` is from -3 to 2.
fn tables() -> Session {
    session(&format!(
        "{} {} {} {} {}
         CREATE TABLE f AS SELECT value AS id, value % 100 AS k, value * 1e0 AS x, concat('s', value % 10) AS s,
             CASE WHEN value % 4 > 0 THEN value % 5 END AS n FROM range(2000);
         CREATE TABLE d AS SELECT value AS k, CASE WHEN value <> 7 THEN value * 2e0 END AS y, value % 10 AS g FROM range(100)",
        network("net", 1, "DOUBLE", "sum(h)"),
        network("deep", 4, "DOUBLE", "sum(h)"),
        network("slow", 16, "DOUBLE", "sum(h)"),
        network("pair", 1, "DOUBLE[2]", "h[:2]"),
        network("risky", 1, "DOUBLE", "sum(h) + [1.0, 2.0, 3.0][i]"),
    ))
}

fn sorted(session: &Session, engine: &str, disabled: &str, sql: &str) -> tenrel::Result<Vec<String>> {
    session.set("engine", engine)?;
    session.set("disabled_optimizations", disabled)?;
    let mut rows = rows(session, sql)?;
    rows.sort();
    Ok(rows)
}

/// The rows that `model` scores, and the text that says so.
fn analyzed(session: &Session, disabled: &str, model: &str, sql: &str) -> (usize, String) {
    session.set("engine", "compiled").unwrap();
    session.set("disabled_optimizations", disabled).unwrap();
    let text = rows(session, &format!("EXPLAIN ANALYZE {sql}")).unwrap_or_else(|error| panic!("{error}\nin: {sql}"));
    let label = format!("rows scored by {model}: ");
    (text.iter().filter_map(|line| line.split_once(&label)?.1.trim().parse::<usize>().ok()).sum(), text.join("\n"))
}

/// The rows that `model` scores with `rewrite` and without it, where the answer is that of the interpreted engine.
/// The memo is off unless it is the subject, since it would hide repeated work, and the model stays whole.
#[track_caller]
fn scored(session: &Session, rewrite: &str, model: &str, sql: &str) -> [usize; 2] {
    let expected = sorted(session, "interpreted", "", sql).unwrap_or_else(|error| panic!("{error}\nin: {sql}"));
    let memo = if rewrite == "score_distinct" { "" } else { "score_distinct" };
    let others = format!("drop_features, drop_outputs, {memo}");
    let [(on, shown), (off, hidden)] = [others.clone(), format!("{others}, {rewrite}")].map(|disabled| {
        let answer = sorted(session, "compiled", &disabled, sql).unwrap_or_else(|error| panic!("{error}\nin: {sql}"));
        assert_eq!(answer, expected, "without [{disabled}]: {sql}");
        analyzed(session, &disabled, model, sql)
    });
    assert!(!hidden.contains(rewrite) && (on == off || shown.contains(rewrite)), "{sql}\n{shown}\n{hidden}");
    [on, off]
}

#[track_caller]
fn assert_gains(session: &Session, rewrite: &str, model: &str, sql: &str, expected: usize) {
    let [on, off] = scored(session, rewrite, model, sql);
    assert!(on == expected && off > on, "{on} rows, and {off} without {rewrite}, instead of {expected}: {sql}");
}

#[track_caller]
fn assert_idle(session: &Session, rewrite: &str, model: &str, sql: &str) {
    scored(session, rewrite, model, sql);
    let (_, text) = analyzed(session, "", model, sql);
    assert!(!text.contains(rewrite), "{sql}\n{text}");
}

#[test]
fn a_row_is_scored_once_wherever_the_call_is_written() {
    let session = &tables();
    rows(session, "CREATE VIEW v AS SELECT id, x * 2 AS twice, k FROM f").unwrap();
    for sql in [
        "SELECT net(x, k) FROM f WHERE net(x, k) > 0",
        "SELECT net(x, k), count(*) FROM f WHERE net(x, k) > 0 GROUP BY net(x, k)",
        "SELECT id, net(x, k) + 1 FROM f WHERE net(x, k) > 0 ORDER BY id LIMIT 1500",
        "SELECT id, net(x, k) * 2 FROM (SELECT * FROM f ORDER BY net(x, k), id LIMIT 300)",
        "SELECT twice, net(twice, k) FROM v WHERE net(twice, k) > 0",
        "SELECT net(x, f.k), y FROM f JOIN d ON f.k = d.k WHERE net(x, f.k) > 0",
        "SELECT net(x, f.k), y FROM f JOIN d ON net(x, f.k) = y",
        "SELECT net(x, f.k), y FROM d LEFT JOIN f ON f.k = d.k AND net(x, f.k) > 20",
        "WITH c AS (SELECT id, x, k FROM f WHERE net(x, k) > 0) SELECT max(net(x, k)) FROM c",
        "SELECT net(x, k) FROM f WHERE k < 50 OR net(x, k) > -1000",
    ] {
        assert_gains(session, "score_once", "net", sql, 2000);
    }
    assert_gains(
        session,
        "score_once",
        "pair",
        "SELECT pair(x, k)[1], pair(x, k) FROM f WHERE pair(x, k)[2] > 0",
        2000,
    );
    assert_gains(session, "score_once", "risky", "SELECT risky(x, k % 3) FROM f WHERE risky(x, k % 3) > 0", 2000);
    let overlapping =
        "SELECT sum(net(x, k)) FILTER (WHERE k < 20), sum(net(x, k)) FILTER (WHERE k BETWEEN 10 AND 29) FROM f";
    assert_gains(session, "score_once", "net", overlapping, 600);
    assert_idle(session, "score_once", "net", "SELECT net(x, k) FROM f WHERE net(x, 1) > 0");
}

#[test]
fn cheaper_conditions_go_first_whatever_the_written_order() {
    let session = &tables();
    for (model, sql, expected) in [
        ("net", "SELECT id FROM f WHERE net(x, k) > 0 AND s ~ '[12]$'", 400),
        ("net", "SELECT id FROM f WHERE net(x, k) > 0 AND upper(s) = 'S3'", 200),
        ("risky", "SELECT id FROM f WHERE risky(x, k % 3) > 0 AND (id + 1) % 8 = 0", 250),
        ("net", "SELECT * FROM (SELECT id, s, net(x, k) AS m FROM f) WHERE m > 0 AND upper(s) LIKE '%S1'", 200),
        ("deep", "SELECT id FROM f WHERE deep(x, k) > 0 AND substr(s, 2)::INT = 3", 200),
        ("deep", "SELECT deep(x, k) FROM f WHERE deep(x, k) > 0 AND 100 / nullif(k, 0) > 9", 200),
        ("net", "SELECT sum(CASE WHEN k < 10 THEN net(x, k) END) FROM f", 200),
        ("net", "SELECT id FROM f WHERE k >= 10 OR net(x, k) > 0", 200),
    ] {
        assert_gains(session, "score_after_filters", model, sql, expected);
    }
    let passed = sorted(session, "interpreted", "", "SELECT id FROM f WHERE net(x, k) > 0").unwrap().len();
    assert_gains(
        session,
        "score_after_filters",
        "slow",
        "SELECT id FROM f WHERE slow(x, k) > 0 AND net(x, k) > 0",
        passed,
    );
    assert_idle(session, "score_after_filters", "net", "SELECT id FROM f WHERE k < 10 AND net(x, k) > 0");
}

#[test]
fn a_model_still_guards_what_is_written_after_it() {
    let session = &tables();
    rows(session, "CREATE TABLE t AS SELECT id, x, k, (deep(x, k) > 0)::INT AS passes FROM f").unwrap();
    for sql in [
        "SELECT id FROM t WHERE deep(x, k) > 0 AND 10 / passes > 1",
        "SELECT id FROM t WHERE deep(x, k) > 0 AND risky(x, 5 - 5 * passes) > 0",
        "SELECT 10 / passes FROM t JOIN d USING (k) WHERE deep(x, k) > 0 AND g = 1",
        "SELECT id FROM (SELECT id, 10 / passes AS q FROM t WHERE deep(x, k) > 0) JOIN d ON q = k WHERE g = 0",
        "SELECT id FROM t WHERE deep(x, k) > 1e9 AND regexp_like(id::VARCHAR, concat('(', k))",
    ] {
        scored(session, "score_after_filters", "deep", sql);
    }
    fails(session, "SELECT id FROM t WHERE 10 / passes > 1 AND deep(x, k) > 0", DivisionByZero, "");
    fails(session, "SELECT id FROM t WHERE risky(x, k) > 0 AND id % 2 = 0", Data, "out of range");
}

#[test]
fn only_the_rows_that_a_limit_keeps_are_scored() {
    let session = &tables();
    for sql in [
        "SELECT id, net(x, k) FROM f ORDER BY id DESC LIMIT 5",
        "SELECT id, net(x, k) FROM f ORDER BY s, id LIMIT 5 OFFSET 700",
        "SELECT id, m + 1 FROM (SELECT id, m * 2 AS m, m AS o FROM (SELECT id, net(x, k) AS m FROM f)) ORDER BY -id LIMIT 5",
        "SELECT id, m, y FROM (SELECT id, k, net(x, k) AS m FROM f) JOIN d USING (k) ORDER BY y, id LIMIT 5",
        "SELECT id, net(x, k) FROM f ORDER BY slow(x, k), id LIMIT 5",
    ] {
        assert_gains(session, "score_after_limit", "net", sql, 5);
    }
    assert_gains(session, "score_after_limit", "risky", "SELECT risky(x, k % 3) FROM f ORDER BY id LIMIT 5", 5);
    for sql in [
        "SELECT id FROM f WHERE slow(x, k) > 0 ORDER BY s DESC, id LIMIT 5",
        "SELECT count(*) FROM (SELECT id FROM f WHERE slow(x, k) > 0 LIMIT 5)",
    ] {
        let [on, off] = scored(session, "score_after_limit", "slow", sql);
        assert!(on < 1000 && on < off, "{on} rows, and {off} without: {sql}");
    }
    assert_idle(
        session,
        "score_after_limit",
        "pair",
        "SELECT id, pair(x, k)[1] FROM f ORDER BY pair(x, k)[2], id LIMIT 5",
    );
}
