//! Inputs that repeat.

use super::*;

#[test]
fn each_distinct_input_is_scored_once() {
    let session = &tables();
    rows(
        session,
        "CREATE FUNCTION of_list(v DOUBLE[2]) RETURNS DOUBLE[2] LANGUAGE tensor AS $$ [slow(v[0], 1), slow(v[1], 2)] $$;
         CREATE TABLE lists AS SELECT CASE WHEN k > 0 THEN [n * 1e0, k % 2] END AS v FROM f",
    )
    .unwrap();
    for (model, sql, expected) in [
        ("net", "SELECT id, net(k, 1) FROM f", 100),
        ("net", "SELECT id, net(n, id % 2) FROM f", 10),
        ("pair", "SELECT id, pair(n, 1), pair(n, 1)[2] FROM f", 5),
        ("net", "SELECT id, CASE WHEN k < 30 THEN net(k, 0) END FROM f", 30),
        ("risky", "SELECT risky(y, g) FROM f JOIN d USING (k) WHERE id % 10 < 3", 30),
        ("net", "SELECT net(coalesce(y, -1), 1) FROM f LEFT JOIN d ON f.k + 30 = d.k", 71),
        ("slow", "SELECT slow(floor(x / 4), 1) FROM f", 500),
        (
            "slow",
            "WITH c AS (SELECT id, slow(x, k) AS m FROM f) SELECT a.m - b.m FROM c a JOIN c b ON a.id = 1999 - b.id",
            2000,
        ),
        ("of_list", "SELECT of_list(v) FROM lists", 10),
    ] {
        assert_gains(session, "score_distinct", model, sql, expected);
    }
    assert_idle(session, "score_distinct", "net", "SELECT net(x, k) FROM f");
}

#[test]
fn inputs_are_told_apart_by_their_bits() {
    let session = &session(&format!(
        "{} CREATE FUNCTION inverse(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ 1 / x + slow(1, bigint(isnan(x))) $$;
         CREATE TABLE t AS SELECT column1 AS x FROM (VALUES (0e0), (-0e0), ('NaN'::DOUBLE), (NULL)), range(50)",
        network("slow", 16, "DOUBLE", "sum(h)")
    ));
    assert_gains(session, "score_distinct", "inverse", "SELECT inverse(x) FROM t", 3);
}

#[test]
fn workers_share_results_and_failures() {
    let session = &tables();
    rows(session, "SET threads = 4; CREATE TABLE long AS SELECT value % 3000 AS k FROM range(60000)").unwrap();
    assert_eq!(analyzed(session, "", "risky", "SELECT sum(risky(k, 1)) FROM long").0, 3000);
    for _ in 0..10 {
        let error = sorted(session, "compiled", "", "SELECT sum(risky(k, k / 900)) FROM long").unwrap_err();
        assert_eq!(error.kind(), Data);
    }
}

#[test]
fn a_memo_that_is_full_starts_again() {
    let session = &tables();
    rows(session, "CREATE TABLE long AS SELECT value % 9000 AS k FROM range(90000); SET memory_limit = '1MB'").unwrap();
    let sql = "SELECT sum(net(k, 1)) FROM long";
    assert_eq!(sorted(session, "compiled", "", sql).unwrap(), sorted(session, "compiled", ALL, sql).unwrap());
    let (scored, text) = analyzed(session, "", "net", sql);
    assert!(scored > 9000 && text.contains("score_distinct"), "{text}");
}

#[test]
fn a_memo_that_does_not_pay_gives_up() {
    let session = &session(&format!("{} SET threads = 1", network("net", 3, "DOUBLE", "sum(h)")));
    // Nothing is known of a range, so the memo is on trial. One row in twenty repeats, which is too few.
    let sql = "SELECT sum(net(value - (value % 20 = 1)::INT, 1)) FROM range(200000)";
    assert_eq!(sorted(session, "compiled", "", sql).unwrap(), sorted(session, "compiled", ALL, sql).unwrap());
    let (scored, text) = analyzed(session, "", "net", sql);
    assert!((192_000..199_000).contains(&scored), "{text}");
}
