//! Queries give what they give on the CPU.

use super::*;

/// `rows` of the query must come from the device, since the CPU quietly takes over a batch that has a fault.
#[track_caller]
fn check_model(setup: &str, query: &str, model: &str, rows: usize) {
    check(&format!("{MODELS} {setup} {query};"));
    let analyzed = on_gpu(&format!("{MODELS} {setup} EXPLAIN ANALYZE {query};"));
    assert_eq!(analyzed.rows_scored_by(&format!("{model} on cuda")), rows, "{}", analyzed.stdout);
    assert!((1..=rows / 2 + 64).contains(&analyzed.rows_scored_by(model)), "not just a sample was checked");
}

#[test]
fn a_network() {
    check_model("", "SELECT carrier, dest, net(*) FROM t", "net", 1500);
}

#[test]
fn trees() {
    check_model("", "SELECT carrier, trees(*) FROM t LIMIT 700 OFFSET 100", "trees", 700);
}

#[test]
fn a_transformer_with_texts_of_many_lengths() {
    let texts = "CREATE TABLE texts AS SELECT value AS id, nullif(repeat('good film ', value * value % 23), '') AS body FROM range(24);";
    check_model(texts, "SELECT id, bert(body).probabilities FROM texts", "bert", 22);
    check(&format!(
        "{texts} CREATE MODEL m FROM '{FIXTURES}/hugging_face/xlm_roberta_sentences'; SELECT m(body) FROM texts LIMIT 6;"
    ));
}

#[test]
fn lists_nulls_and_every_type_of_element() {
    check(
        "CREATE FUNCTION mixed(m FLOAT[2, 3], n BIGINT, flip BOOLEAN) RETURNS FLOAT[3, 2] LANGUAGE tensor AS $$
             where(flip, -m, m).T * n $$;
         CREATE FUNCTION best(x DOUBLE[3]) RETURNS BIGINT LANGUAGE tensor AS $$ argmax(x) $$;
         CREATE FUNCTION big(x DOUBLE[3]) RETURNS BOOLEAN LANGUAGE tensor AS $$ sum(x) > 9 $$;
         CREATE TABLE t AS SELECT value AS i, CASE WHEN value % 5 > 0 THEN [value % 7, nullif(value % 3, 1), 4] END AS x
             FROM range(2100);
         SELECT i, mixed([x, x], nullif(i % 4, 0), i % 2 = 0), best(x), big(x) FROM t;
         SELECT count(best(x)) FROM t WHERE x IS NULL;",
    );
}

#[test]
fn results_return_to_their_rows_through_every_operator() {
    let queries = "
        CREATE TABLE u AS SELECT value AS i, 'a long name of ' || value % 97 AS name FROM range(40000);
        SELECT name, cheap(i) FROM u WHERE i % 13 = 0 AND cheap(i) % 3 = 0;
        SELECT name, sum(cheap(cheap(i) % 10 + length(upper(name)))) FROM u GROUP BY name ORDER BY name;
        SELECT i, CASE WHEN i % 1000 = 0 THEN cheap(i) END AS c FROM u ORDER BY c, i DESC LIMIT 50;
        SELECT t.dest, max(u.name), sum(cheap(u.i + t.distance)) FROM u JOIN t ON u.i % 2000 = t.distance GROUP BY 1 ORDER BY 1;
        SELECT count(*), count(dest), sum(cheap(coalesce(i, 1) + coalesce(hour, 2))) FROM u FULL JOIN t ON i = -distance + 900;
        SELECT max(name), sum(cheap(x + length(name))) FROM (SELECT cheap(i) x, name FROM u UNION ALL SELECT temp, dest FROM t);
        SELECT name, cheap(sum(i)) FROM u GROUP BY name HAVING cheap(count(*)) > 826 ORDER BY 1;
        SELECT count(*) FROM t WHERE cheap(distance) IN (SELECT cheap(i) + 2 FROM u WHERE i % 2 = 0);
        SELECT i, name FROM u WHERE cheap(i) % 7001 = 0 LIMIT 4;
        UPDATE u SET i = cheap(i) WHERE cheap(i) > 79000; SELECT sum(i) FROM u;";
    check(&format!("{MODELS} {queries}"));
    check(&format!("{MODELS} SET memory_limit = '40MB'; SET disabled_optimizations = 'fuse,vectorize'; {queries}"));
}

#[test]
fn rows_that_are_null_or_not_wanted_are_not_sent() {
    let query = "SELECT sum(CASE WHEN value % 2 = 0 THEN cheap(nullif(value % 10, 0)) END) FROM range(5000)";
    check_model("", query, "cheap", 2000);
}

#[test]
fn the_ablations_give_the_same_rows() {
    for disabled in ["gpu_pinning", "gpu_batching", "gpu_pinning,gpu_batching"] {
        check(&format!("{MODELS} SET disabled_optimizations = '{disabled}'; {LONG} SELECT net(*) FROM t LIMIT 9;"));
    }
}

#[test]
fn only_rows_that_are_wanted_raise_errors() {
    let setup = "CREATE FUNCTION pick(i BIGINT) RETURNS DOUBLE LANGUAGE tensor AS $$ [1.5, 2.5, 3.5][6 % i + 3 * (i == 1)::BIGINT] $$;
                 CREATE TABLE t AS SELECT value % 4 AS i FROM range(3000);";
    check(&format!("{setup} SELECT sum(CASE WHEN i > 1 THEN pick(i) END) FROM t;"));
    for (condition, error) in [("i <> 1", "division by zero"), ("i > 0", "out of range")] {
        let outcome = on_gpu(&format!("{setup} SELECT sum(pick(i)) FROM t WHERE {condition};"));
        assert!(outcome.code == Some(1) && outcome.stderr.contains(error), "{}", outcome.stderr);
    }
}
