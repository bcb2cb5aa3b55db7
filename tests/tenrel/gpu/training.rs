//! Training reaches the weights that it reaches on the CPU.

use super::*;

const ROWS: &str = "CREATE TABLE t AS SELECT * FROM 'tests/tenrel/training/fixtures/rows.csv';";

fn script(setup: &str, options: &str, query: &str) -> String {
    format!(
        "{ROWS} {setup} CREATE MODEL m OPTIONS ({options}) AS {query};
         SELECT * FROM training_history(m); SELECT weight FROM model_weights(m);"
    )
}

/// Strings get their codes only after the query, and the last batch of an epoch is short.
pub fn network(more: &str) -> String {
    let options =
        format!("model_type = 'mlp', hidden_units = [9], label = 'grade', batch_size = 17, epochs = 2 {more}");
    script("", &options, "SELECT a, kind, gaps, late, grade FROM t")
}

#[track_caller]
fn check_training(script: &str) {
    let outcome = check(script);
    assert!(is_real() || outcome.distinct("launch", 2).contains(&"fetch0"));
}

#[test]
fn a_network_with_each_optimizer() {
    for more in ["", ", optimizer = 'sgd', validation_split = 0.2", ", optimizer = 'adagrad', shuffle = false"] {
        check_training(&network(more));
    }
    check_training(&format!("SET disabled_optimizations = 'gpu_pinning,gpu_batching'; {}", network("")));
}

#[test]
fn solvers_that_sum_over_all_rows() {
    check_training(&script("", "model_type = 'logistic_reg', label = 'late', l2 = 0.1", "SELECT a, kind, late FROM t"));
    let clusters = "CREATE MODEL m OPTIONS (model_type = 'kmeans', num_clusters = 3) AS SELECT a, b FROM t;";
    check_training(&format!("{ROWS} {clusters} SELECT m(a, b) FROM t;"));
}

#[test]
fn a_transformer() {
    let setup = format!("CREATE MODEL bert FROM '{FIXTURES}/hugging_face/bert_classifier';");
    let options = "start_from = 'bert', label = 'grade', optimizer = 'sgd', learning_rate = 0.1, batch_size = 3, epochs = 1, max_tokens = 8";
    let create = format!("CREATE MODEL m OPTIONS ({options}) AS SELECT body, grade FROM t LIMIT 8;");
    check_training(&format!("{ROWS} {setup} {create} SELECT m(body).probabilities FROM t LIMIT 3;"));
}

#[test]
fn fields_that_are_not_aligned() {
    let setup = "CREATE FUNCTION f(flag BOOLEAN, x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$
                     param w: DOUBLE[2] = ones(); where(flag, w[0], w[1]) * x $$;
                 CREATE MODEL first OPTIONS (function = 'f', label = 'y', epochs = 1) AS SELECT late, a, y FROM t;";
    check_training(&script(setup, "start_from = 'first', epochs = 2", "SELECT late, a, y FROM t"));
}

#[test]
fn rows_that_do_not_fit_in_memory_are_sent_at_each_pass() {
    let options = "model_type = 'linear_reg', optimizer = 'sgd', learning_rate = 0.1, batch_size = 9000, epochs = 2";
    let query = "SELECT value % 11 AS x, 'k' || value % 3 AS k, value % 11 + value % 3 AS label FROM range(30000)";
    check_training(&script("SET memory_limit = '1MB';", options, query));
}

#[test]
fn an_example_that_fails_raises_its_error() {
    let setup =
        "CREATE FUNCTION f(i BIGINT) RETURNS DOUBLE LANGUAGE tensor AS $$ param w: DOUBLE[300] = ones(); w[i] $$;";
    let query = "SELECT value AS i, 1.0 AS label FROM range(301)";
    let outcome = on_gpu(&script(setup, "function = 'f', epochs = 1, shuffle = false, batch_size = 50", query));
    assert!(outcome.code == Some(1) && outcome.stderr.contains("out of range"), "{}", outcome.stderr);
}
