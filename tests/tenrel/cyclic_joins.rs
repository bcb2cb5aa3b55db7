//! Joins whose equations form a cycle, which are joined all at once where that pays.

use tenrel::Session;

use crate::support::{check, rows, session};

/// A tenth of the edges repeat, and some lack an end.
fn graph(nodes: usize, edges: usize) -> Session {
    session(&format!(
        "CREATE TABLE edge AS
         SELECT nullif(n * 7919 % {nodes}, 50) AS a, nullif((n * n + n / {nodes} * 13) % {nodes}, 3)::INTEGER AS b, id,
                CASE WHEN id % 5 > 0 THEN 'a label that is long ' || (id % 9) END AS label, (id % 8)::DECIMAL(5, 1) AS toll
         FROM (SELECT value AS id, value % ({edges} * 9 / 10) AS n FROM range({edges}));
         CREATE TABLE node AS SELECT value AS id, value % 3 AS kind FROM range({nodes})"
    ))
}

fn graph_with_a_hub() -> Session {
    let session = graph(307, 5000);
    rows(&session, "UPDATE edge SET a = 0 WHERE id % 9 = 0; UPDATE edge SET b = 0 WHERE id % 9 = 1").unwrap();
    session
}

const TRIANGLE: &str = "edge x JOIN edge y ON x.b = y.a JOIN edge z ON y.b = z.a AND z.b = x.a";

fn is_multiway(session: &Session, engine: &str, sql: &str) -> bool {
    session.set("engine", engine).unwrap();
    rows(session, &format!("EXPLAIN {sql}")).unwrap().iter().any(|line| line.contains("rewrites: multiway_joins"))
}

#[track_caller]
fn agrees_with_binary_joins(session: &Session, sql: &str) {
    session.set("engine", "interpreted").unwrap();
    let mut expected = rows(session, sql).unwrap();
    expected.sort();
    assert!(!expected.is_empty() && !expected[0].starts_with("0"), "nothing matches: {sql}");
    for engine in ["compiled", "auto"] {
        assert!(is_multiway(session, engine, sql), "under {engine}: {sql}");
        let mut found = rows(session, sql).unwrap();
        found.sort();
        assert!(found == expected, "under {engine}, {:?} for {:?}: {sql}", found.first(), expected.first());
    }
}

#[test]
fn triangles_keep_their_repeats_and_other_columns() {
    let session = &graph_with_a_hub();
    for sql in [
        format!("SELECT count(*) FROM {TRIANGLE}"),
        format!("SELECT x.id + 1, x.a, x.b, y.a, y.label, z.toll FROM {TRIANGLE} WHERE x.a < y.a AND y.a <= z.a"),
        format!("SELECT count(*), sum(z.id) FROM {TRIANGLE} WHERE x.id <> y.id AND 100 / (x.id - y.id) = 0"),
        format!("SELECT count(*), n.kind FROM {TRIANGLE} JOIN node n ON n.id = x.a WHERE y.toll < 7 GROUP BY n.kind"),
    ] {
        agrees_with_binary_joins(session, &sql);
    }
}

#[test]
fn keys_may_be_strings_and_floats() {
    let session = &graph_with_a_hub();
    for key in [
        "'the node with number ' || #",
        "CASE WHEN # = 1 THEN 'NaN'::DOUBLE WHEN # = 0 AND id % 2 = 0 THEN -0e0 ELSE #::DOUBLE END",
    ] {
        let [a, b] = ["a", "b"].map(|column| key.replace('#', column));
        rows(session, &format!("CREATE OR REPLACE TABLE other AS SELECT {a} AS a, {b} AS b FROM edge")).unwrap();
        agrees_with_binary_joins(session, &format!("SELECT 1, x.a, z.b FROM {}", TRIANGLE.replace("edge", "other")));
    }
}

#[test]
fn cliques_of_four() {
    let sql = "SELECT count(*), sum(ab.a * cd.b) FROM edge ab, edge ac, edge ad, edge bc, edge bd, edge cd
        WHERE ab.a = ac.a AND ab.a = ad.a AND ab.b = bc.a AND ab.b = bd.a AND ac.b = bc.b AND ac.b = cd.a
          AND ad.b = bd.b AND ad.b = cd.b";
    agrees_with_binary_joins(&graph(149, 4500), sql);
}

#[test]
fn a_hub_is_noticed_though_most_nodes_have_one_edge() {
    // Each of the three edges of the hub's two triangles can come first.
    let session = &session(
        "CREATE TABLE edge AS SELECT 0 AS a, value AS b FROM range(1, 1000) UNION ALL SELECT value, 0 FROM range(1, 1000)
         UNION ALL VALUES (1, 2), (7, 5)",
    );
    let sql = &format!("SELECT count(*) FROM {TRIANGLE}");
    assert!(is_multiway(session, "auto", sql));
    check(session, sql, &["6"]);
}

#[test]
fn binary_joins_stay_where_they_do_better() {
    let session = &graph_with_a_hub();
    rows(session, "CREATE TABLE lists AS SELECT a, b, [id] AS ids FROM edge").unwrap();
    for sql in [
        "SELECT count(*) FROM edge x JOIN edge y ON x.b = y.a JOIN edge z ON y.b = z.a".into(),
        "SELECT count(*) FROM edge e, node m, node n WHERE e.a = m.id AND e.b = n.id AND m.kind = n.kind".into(),
        format!("SELECT count(*) FROM {TRIANGLE} JOIN node n ON n.id = x.a WHERE n.id = 7 AND n.kind = 1"),
        format!("SELECT x.id FROM {TRIANGLE} LIMIT 3"),
        format!("SELECT x.ids FROM {}", TRIANGLE.replacen("edge", "lists", 1)),
    ] {
        assert!(!is_multiway(session, "compiled", &sql), "{sql}");
    }
    session.set("disabled_optimizations", "multiway_joins").unwrap();
    assert!(!is_multiway(session, "compiled", &format!("SELECT count(*) FROM {TRIANGLE}")));
}

#[test]
fn a_cycle_of_foreign_keys_keeps_binary_joins() {
    let session = &session(
        "CREATE TABLE buyer AS SELECT value AS id, value % 25 AS land FROM range(1500);
         CREATE TABLE seller AS SELECT value AS id, value % 25 AS land FROM range(500);
         CREATE TABLE purchase AS SELECT value AS id, value % 1500 AS buyer FROM range(15000);
         CREATE TABLE item AS SELECT value / 4 AS purchase, value * 7 % 500 AS seller FROM range(60000)",
    );
    let sql = "SELECT count(*) FROM buyer b, seller s, purchase p, item i
        WHERE p.buyer = b.id AND i.purchase = p.id AND i.seller = s.id AND b.land = s.land";
    assert!(!is_multiway(session, "compiled", sql));
}
