//! Where each rewrite fires, and where it must not.

use tempfile::TempDir;
use tenrel::{ErrorKind, Session};

use super::models::setting;
use super::{assert_unchanged, explain, fired, fires, plan, stays};
use crate::support::{check, fails, rows};

fn start() -> (Session, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (setting(0, folder.path()), folder)
}

/// The number before `word` on the line of the plan's last forest.
fn count(session: &Session, word: &str, query: &str) -> usize {
    let plan = plan(session, query);
    plan[..plan.rfind(word).unwrap_or_else(|| panic!("{plan}"))].split_whitespace().last().unwrap().parse().unwrap()
}

fn create(session: &Session, signature: &str, body: &str) {
    rows(session, &format!("CREATE FUNCTION {signature} LANGUAGE tensor AS $$ {body} $$")).unwrap();
}

#[test]
fn predicates_and_bounds_prune_trees() {
    let (session, _folder) = &start();
    let query = |rest: &str| format!("SELECT id, delay(x, y, z, s) FROM {rest}");
    stays(session, "prune_trees", &query("t"));
    for predicate in
        ["x < 0", "x = 1", "y BETWEEN 0 AND 1", "x IN (-1, 0.1)", "s = 'AA'", "s IN ('AA', 'UA')", "x IS NULL"]
    {
        fires(session, "prune_trees", &query(&format!("t WHERE {predicate}")));
    }
    // NaN passes the first test, and is missing to the trees.
    let splits = |predicate: &str| count(session, "splits", &query(&format!("t WHERE {predicate}")));
    assert!(splits("x > 5") > splits("x > 5 AND x < 9"));
    for table in ["t", "file"] {
        fires(session, "prune_trees", &format!("SELECT id, delay(z, y, x, s) FROM {table}"));
        fires(session, "prune_trees", &format!("SELECT id, late(id, y, x) FROM {table}"));
    }
    fires(session, "prune_trees", "SELECT id, piped(x, y, 2) FROM t WHERE x < 0");
    let joined = |kind| format!("SELECT a.id, late(b.x, a.y, 0) FROM t a {kind} JOIN t b ON a.id = b.id AND b.x = 3");
    assert!(count(session, "splits", &joined("LEFT")) > count(session, "splits", &joined("INNER")));
    ["LEFT", "INNER", "FULL"].into_iter().for_each(|kind| assert_unchanged(session, &joined(kind), &[]));
}

#[test]
fn new_rows_are_not_scored_with_old_bounds() {
    let (session, _folder) = &start();
    for row in ["(-1, 0)", "(-2, 3)", "(-3, 'NaN'::DOUBLE)", "(-4, NULL)"] {
        rows(session, &format!("INSERT INTO t (id, z) VALUES {row}")).unwrap();
        assert_unchanged(session, "SELECT id, late(z, z, z), net(z, 1, 2) FROM t", &[]);
    }
}

#[test]
fn changed_rows_and_rewritten_files_are_not_scored_with_old_bounds() {
    let (session, folder) = &start();
    let file = folder.path().join("u.parquet");
    let (file, query) = (file.display(), |source| format!("SELECT late(n, z, z), odds(n, z, 1) FROM {source}"));
    let setup = "CREATE TABLE u (n BIGINT, z DOUBLE); INSERT INTO u VALUES (1, 0.5), (1, 0.5)";
    rows(session, &format!("{setup}; COPY u TO '{file}'; CREATE VIEW v AS SELECT * FROM '{file}'")).unwrap();
    for source in ["u", "v"] {
        fires(session, "prune_trees", &query(source));
        fires(session, "fold_constants", &query(source));
    }
    for change in [
        "UPDATE u SET n = -1",
        "UPDATE u SET z = 2",
        "INSERT INTO u VALUES (3, -3)",
        "UPDATE u SET n = NULL WHERE z = 2",
        "DELETE FROM u WHERE z = 2",
        "UPDATE u SET z = 'NaN'::DOUBLE",
    ] {
        rows(session, &format!("{change}; COPY u TO '{file}'")).unwrap();
        ["u", "v"].into_iter().for_each(|source| assert_unchanged(session, &query(source), &[]));
    }
}

#[test]
fn what_holds_in_one_branch_or_for_one_use_is_not_assumed_for_another() {
    let (session, _folder) = &start();
    for query in [
        "SELECT id, CASE WHEN x < 0 THEN late(x, y, z) ELSE -late(x, y, z) END FROM t",
        "SELECT id, CASE WHEN n = 3 THEN odds(x, n, z)[1] WHEN late(x, y, z) > 0.3137 THEN odds(x, n, z)[2] END FROM t",
        "SELECT id, late(CASE WHEN x < 0 THEN x ELSE 2 END, CASE WHEN n = 3 THEN 1 END, z) FROM t",
        "SELECT id FROM t WHERE x < 0 OR late(x, y, z) > 0.3137",
        "SELECT sum(late(x, y, z)) FILTER (WHERE x < 0), sum(late(x, y, z)) FROM t",
        "SELECT id, late(x, y, z) FROM t WHERE x < 0 UNION ALL SELECT id, late(x, y, z) FROM t WHERE x > 1",
        "SELECT id, late(n, 3, 0) FROM t WHERE n = -2 UNION ALL SELECT id, late(n, i, 0) FROM t WHERE i = 3",
        "SELECT id, late(late(x, y, z), n, 0), late(x, y, z) FROM t WHERE x < 0 AND n = 3",
        "SELECT id, p FROM (SELECT id, x, late(x, y, z) AS p FROM t ORDER BY p, id LIMIT 30) WHERE x < 0",
        "SELECT id, late((n > 3)::INTEGER, y, z) FROM t WHERE (n > 3)::INTEGER::DECIMAL(3, 1) = 1.0",
    ] {
        assert_unchanged(session, query, &[]);
    }
}

#[test]
fn a_constant_feature_joins_the_bias() {
    let (session, _folder) = &start();
    stays(session, "fold_constants", "SELECT id, odds(x, y, z) FROM t WHERE z > 0");
    for query in ["SELECT id, odds(x, n, z) FROM t WHERE n = 3", "SELECT id, odds(x, 7, z) FROM t"] {
        fires(session, "fold_constants", query);
        let plan = plan(session, query);
        assert!(plan.contains("DOUBLE[2, 2] = constant") && plan.matches("= add").count() == 1, "{plan}");
    }
    fires(session, "fold_constants", "SELECT id, net(i, n, 1) FROM t WHERE n = 3 AND i = 2");
    assert!(!plan(session, "SELECT delay(x, y, z, s) FROM t WHERE s = 'AA'").contains("category"));

    create(session, "inverse(v DOUBLE) RETURNS DOUBLE", "1.0 / v");
    rows(session, "CREATE TABLE zeros AS SELECT '-0.0'::DOUBLE AS x").unwrap();
    check(session, "SELECT inverse(x) FROM zeros WHERE x = 0", &["-inf"]);
}

#[test]
fn ignored_features_are_not_read() {
    let (session, _folder) = &start();
    let projection = |query: &str| {
        fires(session, "drop_features", query);
        let plan = explain(session, query);
        plan.split_once("projection=[").and_then(|(_, rest)| rest.split_once(']')).map(|(names, _)| names.to_owned())
    };
    assert_eq!(projection("SELECT late(x, z, y) FROM file").as_deref(), Some("x, z"));
    assert_eq!(projection("SELECT id, net(n, x, y) FROM file WHERE y < 1").as_deref(), Some("id, x, y"));
    // A NULL in `i` makes the result NULL.
    assert_eq!(projection("SELECT id, net(i, x, y) FROM file").as_deref(), Some("id, i, x, y"));
    assert_eq!(projection("SELECT late(1, 2, y) FROM file").unwrap_or_default(), "");
    // Zero times NaN is NaN, and a footer does not say whether there is one.
    stays(session, "drop_features", "SELECT id, net(x, y, z) FROM t");
    stays(session, "drop_features", "SELECT id, net(z, x, y) FROM file");
    fires(session, "drop_features", "SELECT id, net(z, x, y) FROM t");
}

#[test]
fn what_is_dropped_still_raises_its_errors() {
    let (session, _folder) = &start();
    fails(session, "SELECT late(x, y, 1 / (id - 5)) FROM t", ErrorKind::DivisionByZero, "division by zero");
    create(session, "checked(v DOUBLE[3]) RETURNS DOUBLE", "late(concat(v[:2], double(bigint(v[2:]))))");
    fails(session, "SELECT checked(z, z, x) FROM t", ErrorKind::Overflow, "BIGINT");
    create(session, "doubled(v BIGINT[2]) RETURNS BIGINT[2]", "v * 2");
    fails(session, "SELECT doubled(n, 9223372036854775807 - id)[1] FROM t", ErrorKind::Overflow, "BIGINT");
}

#[test]
fn only_the_outputs_that_are_used_are_computed() {
    let (session, _folder) = &start();
    let filtered = "SELECT id, p[2] FROM (SELECT id, ova(x, y, z) AS p FROM t) WHERE p[2] > 0.3137";
    for (query, trees) in [
        ("SELECT id, ova(x, y, z)[3] FROM t", 6),
        (filtered, 6),
        ("SELECT id, ova(x, y, z)[1], ova(x, y, z)[3] FROM t", 12),
    ] {
        fires(session, "drop_outputs", query);
        assert_eq!(count(session, "trees", query), trees);
    }
    stays(session, "drop_outputs", "SELECT id, ova(x, y, z)[3], ova(x, y, z) FROM t");
    assert_eq!(count(session, "trees", "SELECT class(x, y, z)[1] FROM t"), 18);
    fires(session, "drop_outputs", "SELECT id, net(x, y, z)[2] FROM t");
    assert!(plan(session, "SELECT net(x, y, z)[2] FROM t").contains("FLOAT[4, 1] = constant"));
}

#[test]
fn a_call_is_still_scored_once() {
    let (session, _folder) = &start();
    for query in [
        "SELECT late(x, y, z) FROM t WHERE late(x, y, z) > 0.3 AND x < 1",
        "SELECT ova(x, y, z)[1] FROM t WHERE ova(x, y, z)[2] > 0.3 AND x < 1",
        "SELECT sum(fare(z, 1, n)) FROM t WHERE fare(z, 1, n) > 0",
        "SELECT max(p) FROM (SELECT net(z, x, 2)[1] AS p, net(z, x, 2)[3] AS q, x FROM t) WHERE q > 0 OR x = 1",
    ] {
        assert_unchanged(session, query, &[]);
        let outline = explain(session, query);
        assert!(!fired(session, query).is_empty() && outline.matches("score ").count() == 1, "{outline}");
    }
}

#[test]
fn a_call_that_ignores_one_table_goes_below_the_join() {
    let (session, _folder) = &start();
    let setup = "CREATE TABLE many AS SELECT value AS id, value % 120 AS k, value / 1e3 AS v FROM range(6000)";
    rows(session, setup).unwrap();
    let query = "SELECT many.id, wide(x, y, z, n, i, d, x, v) FROM many JOIN t ON k = t.id WHERE x < 1";
    fires(session, "drop_features", query);
    let outline = explain(session, query);
    assert!(outline.contains("prune_trees") && outline.contains("score_before_join"), "{outline}");
}

#[test]
fn scalers_fold_unless_that_cancels() {
    let (session, _folder) = &start();
    fires(session, "fold_scalers", "SELECT id, piped(x, y, z) FROM t");
    let query = "SELECT id, net(x, y, z) FROM t";
    fires(session, "fold_scalers", query);
    let folded = plan(session, query);
    assert!(!folded.contains("subtract") && !folded.contains("multiply"), "{folded}");
    create(session, "pressure(v FLOAT[2]) RETURNS FLOAT", "dot((v - [101325, 1]) * [3.3, 0.7], [0.37, 1.9])");
    let query = "SELECT id, pressure(101325 + z, z) FROM t";
    fires(session, "fold_scalers", query);
    assert!(plan(session, query).contains("subtract") && !plan(session, query).contains("multiply"));
}

#[test]
fn one_hot_columns_become_their_code() {
    let (session, _folder) = &start();
    for code in ["n", "x", "i"] {
        fires(session, "fold_one_hot", &format!("SELECT id, fare(z, y, {code}) FROM t"));
        fires(session, "fold_one_hot", &format!("SELECT id, piped(z, y, {code}) FROM t"));
    }
    assert!(plan(session, "SELECT fare(z, y, n) FROM t").contains("gather"));
    create(session, "coded(code BIGINT) RETURNS DOUBLE", "dot(one_hot(code, 9), [1.0, 2, 3, 4, 5, 6, 7, 8, 9])");
    fires(session, "fold_one_hot", "SELECT id, coded(n) FROM t");
    create(session, "endless(code BIGINT) RETURNS DOUBLE", "dot(one_hot(code, 9), [1.0, 2, 3, 4, 5, 6, 7, 8, inf])");
    stays(session, "fold_one_hot", "SELECT id, endless(n) FROM t");
}

#[test]
fn a_probability_is_compared_by_its_margin() {
    let (session, _folder) = &start();
    create(session, "classes(v FLOAT) RETURNS FLOAT[2]", "let p = sigmoid(v * 200); [1 - p, p]");
    for test in [
        "late(x, y, z) > 0.5",
        "0.25 >= late(x, y, z)",
        "late(x, y, z) BETWEEN 0.3 AND 0.6",
        "100 * late(x, y, z) < 40",
        "odds(x, y, z)[2] > 0.7",
        "odds(x, y, z)[1] <= 1",
        "classes(y)[1] > 0",
        "classes(y)[2] = 1",
        "classes(y)[2]::DOUBLE > 1",
    ] {
        fires(session, "compare_margin", &format!("SELECT id, {test} FROM t"));
    }
    let query = "SELECT id FROM (SELECT id, late(x, y, z) AS p FROM t) WHERE p > 0.5";
    fires(session, "compare_margin", query);
    let divides = |query| explain(session, &format!("(LEVEL loops) {query}")).contains("= divide");
    assert!(!divides(query) && divides("SELECT late(x, y, z) FROM t"));
    stays(session, "compare_margin", "SELECT id, late(x, y, z) FROM t WHERE late(x, y, z) > 0.5");
    stays(session, "compare_margin", "SELECT id FROM t WHERE class(x, y, z)[1] > 0.3137");
}

#[test]
fn calls_that_a_query_may_compare_round_alike() {
    let (session, _folder) = &start();
    let changed = "SELECT count(*) FROM t WHERE z <> 0.1 IS NOT TRUE AND net(d, 0.1, n)[1] <> net(d, z, n)[1]";
    stays(session, "fold_constants", changed);
    check(session, changed, &["0"]);
}

#[test]
fn an_offset_stays_apart_from_large_weights() {
    let (session, _folder) = &start();
    create(session, "centred(v FLOAT[2]) RETURNS FLOAT", "((v - [7.0, 7.0]) @ [[100000.0], [-100000.3]])[0]");
    assert_unchanged(session, "SELECT centred(7 + z / 1e5, 7 - d / 1e5) FROM t", &[]);
}
