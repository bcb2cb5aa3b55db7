//! Each kind of model learns, also from awkward tables.

use super::{TRAINERS, assert_close, flights, numbers, run, small, train, weights};
use crate::support::{check, session};

const SUPERVISED: [&str; 4] = [
    "model_type = 'linear_reg'",
    "model_type = 'linear_reg', validation_split = 0.3",
    "model_type = 'linear_reg', optimizer = 'sgd', epochs = 20",
    "model_type = 'mlp', hidden_units = [4], epochs = 20",
];
const CLASSIFIERS: [&str; 2] = ["model_type = 'logistic_reg'", "model_type = 'mlp_classifier', epochs = 20"];

#[test]
fn a_perceptron_learns_real_delays_and_is_optimised_like_any_model() {
    let session = flights();
    let columns = "dep_delay, arr_delay, carrier, dest, distance, air_time";
    let options = "model_type = 'mlp', hidden_units = [16], label = 'arr_delay', learning_rate = 0.01, epochs = 5";
    let status = train(&session, options, &format!("SELECT {columns} FROM trips WHERE day > 3"));
    assert!(status.contains("in 5 epochs"), "{status}");
    let [rmse, mae, r2] = numbers(&session, "SELECT * FROM evaluate(m, (SELECT * FROM trips WHERE day <= 3))")[..]
    else {
        panic!("three metrics")
    };
    assert!(mae < rmse && rmse < 17.0 && r2 > 0.8, "{rmse} {mae} {r2}");
    let by_hand = "SELECT sqrt(avg(power(m(*) - arr_delay, 2))) FROM trips WHERE day <= 3";
    assert_close(&numbers(&session, by_hand), &[rmse], 1e-5, "RMSE");
    session.set("engine", "compiled").unwrap();
    let plan = run(&session, "EXPLAIN SELECT avg(m(dep_delay, 'UA', dest, 900, air_time)) FROM trips").join("\n");
    assert!(plan.contains("fold_constants"), "{plan}");
}

#[test]
fn classifiers_return_labels_of_the_type_that_they_were_given() {
    let session = session("CREATE TABLE t AS SELECT i % 40 AS x FROM generate_series(1, 400) s(i)");
    for (label, expected) in [
        ("CASE WHEN x < 13 THEN 'low' WHEN x < 26 THEN 'it''s mid' ELSE 'été' END", "low it's mid été"),
        ("x > 30", "false false true"),
        ("x / 10 * 7 - 7", "-7 0 14"),
    ] {
        for options in ["model_type = 'logistic_reg'", "model_type = 'mlp_classifier', hidden_units = [8]"] {
            session.set("engine", "compiled").unwrap();
            train(&session, options, &format!("SELECT {label} AS label, x FROM t"));
            check(&session, "SELECT m(2).label, m(17).label, m(38).label", &[expected]);
        }
    }
}

#[test]
fn many_classes_and_many_categories() {
    let session =
        session("CREATE TABLE t AS SELECT 'k' || i % 300 AS key, 'c' || i % 60 AS label FROM range(1200) s(i)");
    for options in ["model_type = 'logistic_reg', epochs = 20", "model_type = 'mlp', learning_rate = 0.03, epochs = 30"]
    {
        train(&session, options, "SELECT * FROM t");
        check(&session, "SELECT accuracy, auc, m('k299').label FROM evaluate(m, t)", &["1.0 1.0 c59"]);
        check(&session, "SELECT m('new').score = m(NULL).score, cardinality(m('new').probabilities)", &["true 60"]);
    }
}

#[test]
fn three_rows_with_constant_and_empty_columns() {
    let session = session(
        "CREATE TABLE t AS SELECT x, label, 5 AS same, NULL::DOUBLE AS empty, NULL::VARCHAR AS blank, 'a' AS word, NULL AS no
         FROM (VALUES (1, 0), (2, 0), (3, 1)) v(x, label)",
    );
    for engine in TRAINERS {
        session.set("engine", engine).unwrap();
        for options in SUPERVISED.into_iter().chain(CLASSIFIERS).chain(["model_type = 'kmeans'"]) {
            assert!(train(&session, options, "SELECT * FROM t").contains("3 rows"), "{options}");
            assert!(weights(&session).iter().all(|weight| weight.is_finite()), "{options}");
            let seen = run(&session, "SELECT m(*) FROM t");
            assert!(seen.len() == 3 && seen.iter().all(|row| !row.contains("NaN") && row != "NULL"), "{options}");
            let changed = "SELECT m(*) FROM (SELECT * REPLACE (1e9 AS same, 7 AS empty) FROM t)";
            assert_eq!(run(&session, changed), seen, "{options}");
        }
    }
}

#[test]
fn missing_numbers_are_the_mean_and_unseen_strings_are_none_of_the_others() {
    let session = small();
    for options in SUPERVISED {
        train(&session, &format!("{options}, label = 'y'"), "SELECT y, gaps, kind FROM t");
        let mean = numbers(&session, "SELECT m((SELECT avg(gaps) FROM t), 'car'), m(1, NULL)");
        assert_close(&numbers(&session, "SELECT m(NULL, 'car'), m(1, 'tram')"), &mean, 1e-5, options);
    }
}

#[test]
fn the_place_of_the_label_changes_nothing() {
    let session = small();
    for options in SUPERVISED {
        let models = ["y, a, kind", "a, y, kind", "a, kind, y"].map(|columns| {
            train(&session, &format!("{options}, label = 'Y'"), &format!("SELECT {columns} FROM t"));
            weights(&session)
        });
        models.iter().for_each(|model| assert_close(model, &models[0], 1e-12, options));
    }
}

#[test]
fn rows_with_no_label_are_left_out() {
    let session = small();
    let status = train(&session, "model_type = 'mlp', label = 'gaps', epochs = 3", "SELECT a, gaps FROM t");
    let with_nulls = weights(&session);
    assert!(status.contains("rows left out for NULL"), "{status}");
    train(&session, "model_type = 'mlp', label = 'gaps', epochs = 3", "SELECT a, gaps FROM t WHERE gaps IS NOT NULL");
    assert_eq!(weights(&session), with_nulls);
}

#[test]
fn numbers_far_from_zero_keep_their_digits() {
    let session =
        session("CREATE TABLE t AS SELECT 1700000000000 + i AS time, 1e12 + 2 * i AS label FROM range(500) s(i)");
    for options in ["model_type = 'linear_reg'", "model_type = 'mlp', hidden_units = [8], learning_rate = 0.01"] {
        train(&session, options, "SELECT * FROM t");
        assert!(numbers(&session, "SELECT rmse FROM evaluate(m, t)")[0] < 5.0, "{options}");
    }
}

#[test]
fn lists_are_features_and_labels() {
    let session = small();
    train(&session, "model_type = 'linear_reg'", "SELECT [a, b] AS v, t0, [a + b, 3 - 2 * b + t0] AS label FROM t");
    assert_close(&numbers(&session, "SELECT m([1, 2], 3)"), &[3.0, 2.0], 1e-6, "two outputs");
}

#[test]
fn early_stopping_keeps_the_best_epoch() {
    let session = small();
    let (options, query) =
        ("model_type = 'mlp', label = 'y', learning_rate = 0.02, batch_size = 8", "SELECT a, b, y FROM t");
    train(&session, &format!("{options}, validation_split = 0.3, patience = 4, epochs = 500"), query);
    let (losses, stopped) = (numbers(&session, "SELECT validation_loss FROM training_history(m)"), weights(&session));
    let best = losses.len() - 4;
    assert!(losses.len() < 500 && losses.iter().all(|&loss| loss >= losses[best - 1]), "{losses:?}");
    train(&session, &format!("{options}, validation_split = 0.3, epochs = {best}"), query);
    assert_eq!(weights(&session), stopped);
}

#[test]
fn kmeans_finds_centres_in_the_units_of_the_columns() {
    let session = session("CREATE TABLE t AS SELECT i % 3 * 1000 + i % 2 AS x, i % 3 / 8e0 AS y FROM range(600) s(i)");
    train(&session, "model_type = 'kmeans', num_clusters = 3", "SELECT * FROM t");
    let centres = numbers(&session, "SELECT weight FROM model_weights(m) ORDER BY name, weight");
    assert_close(&centres, &[0.5, 1000.5, 2000.5, 0.0, 0.125, 0.25], 1e-4, "centres");
    check(&session, "SELECT count(*), count(DISTINCT y) FROM t GROUP BY m(x, y)", &["200 1"; 3]);
}

#[test]
fn a_recurrent_network_remembers_and_a_loss_may_need_no_label() {
    let session = session(
        "CREATE TABLE t AS SELECT [i % 2, i / 2 % 2, i / 4 % 2, i / 8 % 2] AS bits, i % 2 <> i / 8 % 2 AS label FROM range(16) s(i);
         CREATE FUNCTION net(bits FLOAT[4]) RETURNS FLOAT LANGUAGE tensor AS $$
             param w: FLOAT[9, 8] = glorot();  param b: FLOAT[8] = zeros();  param head: FLOAT[8] = glorot();
             let h = zeros_like(b);
             for bit in bits { h = tanh(concat([h, [2 * bit - 1]]) @ w + b); }
             h @ head
         $$;
         CREATE FUNCTION gap(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ param centre: DOUBLE = zeros(); x - centre $$;
         CREATE FUNCTION squared(gap DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ gap * gap $$",
    );
    train(&session, "function = 'net', learning_rate = 0.02", "SELECT * FROM t");
    check(&session, "SELECT accuracy FROM evaluate(m, t)", &["1.0"]);
    train(
        &session,
        "function = 'gap', loss = 'squared', optimizer = 'sgd', standardize = false",
        "SELECT * FROM range(9)",
    );
    assert_close(&weights(&session), &[4.0], 1e-6, "the mean");
}
