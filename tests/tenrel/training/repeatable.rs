//! A model follows from the rows, the options and the number of threads.

use super::{assert_close, flights, numbers, run, train, weights};
use crate::support::session;

const MODELS: [&str; 3] = [
    "model_type = 'mlp', label = 'late', hidden_units = [48, 32], epochs = 1, validation_split = 0.1",
    "model_type = 'logistic_reg', label = 'late', epochs = 5",
    "model_type = 'kmeans', num_clusters = 3, epochs = 3",
];
const ROWS: &str = "SELECT dep_delay, carrier, temp, dest, arr_delay > 15 AS late FROM trips";

#[test]
fn the_order_in_which_rows_arrive_changes_nothing_and_the_seed_does() {
    let session = flights();
    session.set("engine", "compiled").unwrap();
    for options in MODELS {
        let halves = format!("{ROWS} WHERE day > 15 UNION ALL {ROWS} WHERE day <= 15");
        let models = [ROWS.into(), format!("{ROWS} ORDER BY humid DESC"), halves].map(|query| {
            train(&session, &format!("{options}, seed = 7"), &query);
            weights(&session)
        });
        assert!(models.iter().all(|model| *model == models[0]), "{options}");
        train(&session, &format!("{options}, seed = 8"), ROWS);
        assert!(weights(&session) != models[0] || options.contains("logistic"), "{options}");
    }
}

#[test]
fn threads_and_engines_differ_only_by_rounding() {
    let (session, query) = (flights(), format!("{ROWS} WHERE day = 1"));
    for options in MODELS {
        let losses = [("compiled", 1), ("compiled", 3), ("interpreted", 2)].map(|(engine, threads)| {
            run(&session, &format!("SET engine = {engine}; SET threads = {threads}"));
            train(&session, options, &query);
            numbers(&session, "SELECT loss FROM training_history(m)")
        });
        losses.iter().for_each(|loss| assert_close(loss, &losses[0], 1e-5, options));
    }
}

/// The rows are sorted by their label, which only a shuffle of all of them overcomes.
#[test]
fn rows_past_the_memory_limit_are_streamed_and_mixed() {
    let session = session("SET engine = compiled");
    let query =
        "SELECT i % 10 AS x, 'k' || i % 3 AS key, i % 10 + i % 3 + i / 30000 * 10 AS label FROM range(60000) s(i)";
    let descent = "model_type = 'linear_reg', learning_rate = 0.01, epochs = 2, validation_split = 0.1";
    let [held, streamed, again] = ["none", "1MB", "1MB"].map(|limit| {
        session.set("memory_limit", limit).unwrap();
        assert!(train(&session, descent, query).contains("60000 rows"));
        let descended = numbers(&session, "SELECT m(0, 'k0'), m(9, 'k2')");
        assert_close(&descended, &[5.0, 16.0], 0.1, limit);
        train(&session, "model_type = 'linear_reg', validation_split = 0.1", query);
        (descended, weights(&session))
    });
    assert!(streamed == again && held.0 != streamed.0);
    assert_close(&streamed.1, &held.1, 1e-9, "a solver sees the same rows");
}

#[test]
fn unshuffled_rows_make_the_same_batches_when_they_are_streamed() {
    let session = session("SET engine = compiled");
    let [held, streamed] = ["none", "1MB"].map(|limit| {
        session.set("memory_limit", limit).unwrap();
        let options =
            "model_type = 'linear_reg', batch_size = 700, epochs = 2, shuffle = false, validation_split = 0.2";
        train(&session, options, "SELECT i, sin(i) AS wave, cos(i) + i / 1e4 AS label FROM range(70001) s(i)");
        weights(&session)
    });
    assert_eq!(held, streamed);
}
