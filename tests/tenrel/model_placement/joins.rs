//! Models above and below joins.

use super::*;

#[test]
fn a_join_that_drops_rows_goes_before_a_model() {
    let session = &tables();
    rows(session, "CREATE TABLE many AS SELECT value * 20 AS id FROM range(100), range(60) r(copy)").unwrap();
    for (sql, expected) in [
        ("SELECT id FROM f JOIN d ON f.k::DOUBLE = y WHERE slow(x, f.k) > 0 AND d.k < 5", 100),
        ("SELECT id FROM f WHERE slow(x, k) > 0 AND id IN (SELECT id FROM many)", 100),
        ("SELECT id, m FROM (SELECT id, k, slow(x, k) AS m FROM f) WHERE k NOT IN (SELECT k FROM d WHERE g > 0)", 200),
        ("SELECT m FROM d LEFT JOIN (SELECT id, slow(x, k) AS m FROM f) ON id = 2 * d.k", 100),
    ] {
        let [on, off] = scored(session, "score_after_filters", "slow", sql);
        assert!(on == expected && off >= on, "{on} rows, and {off} without: {sql}");
    }
    let multiplying = "SELECT id FROM f JOIN d USING (k) WHERE slow(y, g) > 0";
    assert_eq!(scored(session, "score_after_filters", "slow", multiplying), [100, 100]);
}

#[test]
fn a_model_of_one_table_runs_below_a_join_that_multiplies_rows() {
    let session = &tables();
    for sql in [
        "SELECT id, net(y, g) FROM f JOIN d USING (k)",
        "SELECT s, sum(net(y, 1) + x) FROM f JOIN d USING (k) GROUP BY s",
        "SELECT id FROM f JOIN d USING (k) WHERE net(y, g) > x",
        "SELECT id, net(y, g) FROM f LEFT JOIN d ON f.k + 30 = d.k",
        "SELECT id, net(y, g) FROM f FULL JOIN d ON f.k + 30 = d.k",
        "SELECT a, net(a, g) FROM (SELECT y * 3 AS a, g, id FROM f JOIN d USING (k))",
        "SELECT net(e.y, e.g) FROM f JOIN d USING (k) JOIN d e ON e.k = id % 100",
        "SELECT count(*), sum(net(y, g)) FROM f CROSS JOIN d WHERE id < 9",
    ] {
        assert_gains(session, "score_before_join", "net", sql, 100);
    }
    assert_gains(session, "score_before_join", "pair", "SELECT id, pair(y, g) FROM f JOIN d USING (k)", 100);
    for (model, sql) in [
        ("net", "SELECT net(x, f.k) FROM f JOIN d USING (k) WHERE g = 1"),
        ("net", "SELECT net(y, g) FROM f JOIN d USING (k) WHERE id < 10"),
        ("net", "SELECT net(coalesce(y, 0), 1) FROM f LEFT JOIN d ON f.k + 30 = d.k"),
        ("net", "SELECT net(y, 10 / g) FROM f JOIN d USING (k) WHERE id % 10 > 0"),
        ("risky", "SELECT risky(y, g) FROM f JOIN d USING (k) WHERE id % 10 < 3"),
    ] {
        assert_idle(session, "score_before_join", model, sql);
    }
}

#[test]
fn the_first_layer_is_split_where_a_table_gives_it_many_features() {
    let columns = |table: &str| (0..40).map(|n| format!("{table}{n}")).collect::<Vec<_>>().join(", ");
    let values = |name: &str| {
        let value = |n| format!("nullif(value * {} % 101, 100) * 1e0 AS {name}{n}", 1 + n % 3);
        (0..40).map(value).collect::<Vec<_>>().join(", ")
    };
    let function = |name: &str, width: usize, body: String| {
        format!("CREATE FUNCTION {name}(x DOUBLE[{width}]) RETURNS DOUBLE LANGUAGE tensor AS $$ {body} $$;")
    };
    let session = &session(&format!(
        "CREATE TABLE f AS SELECT value % 110 AS k, value % 47 AS j, nullif(value % 13, 0) * 1e0 AS x FROM range(40000);
         CREATE TABLE d AS SELECT value AS k, {} FROM range(100);
         CREATE TABLE e AS SELECT value AS j, {} FROM range(47);
         {} {} {} {} {}",
        values("a"),
        values("b"),
        function("m", 42, format!("sum(relu((x - 1) * 2 @ {} + 3))", matrix(42, 3))),
        function("left_weights", 41, format!("sum(abs({} @ x))", matrix(3, 41))),
        function("towers", 80, format!("sum(relu(x @ {}))", matrix(80, 3))),
        function("mixed", 41, format!("sum(relu((x - max(x)) @ {}))", matrix(41, 3))),
        function("narrow", 3, format!("sum(relu(x @ {}))", matrix(3, 64))),
    ));
    let (a, b) = (columns("a"), columns("b"));
    let query = |call: &str, joins: &str| format!("SELECT k, count({call}), sum({call}) FROM f {joins} GROUP BY k");
    for (model, arguments, joins, expected) in [
        ("m", format!("x, {a}, j"), "JOIN d USING (k)", 100),
        ("m", format!("{a}, x, 2"), "LEFT JOIN d USING (k)", 100),
        ("left_weights", format!("x, {a}"), "JOIN d USING (k)", 100),
        ("towers", format!("{a}, {b}"), "JOIN d USING (k) JOIN e USING (j)", 147),
    ] {
        let sql = query(&format!("{model}({arguments})"), joins);
        assert_eq!(
            scored(session, "split_first_layer", &format!("{model} (first layer)"), &sql),
            [expected, 0],
            "{sql}"
        );
    }
    assert_idle(session, "split_first_layer", "mixed", &query(&format!("mixed(x, {a})"), "JOIN d USING (k)"));
    assert_idle(session, "split_first_layer", "narrow", &query("narrow(x, a0, a1)", "JOIN d USING (k)"));
}
