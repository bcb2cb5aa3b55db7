//! Going on from a trained or an imported network.

use super::{MODELS, assert_close, flights, numbers, run, small, train, weights};
use crate::support::check;

#[test]
fn two_trainings_are_one_long_one_and_leave_the_first_model_alone() {
    let (session, query) = (small(), "SELECT kind, gaps, grade, a FROM t");
    let descent = "optimizer = 'sgd', learning_rate = 0.1, batch_size = 16, shuffle = false";
    train(&session, &format!("model_type = 'mlp', label = 'grade', {descent}, epochs = 4"), query);
    let long = weights(&session);
    run(
        &session,
        &format!("CREATE MODEL half OPTIONS (model_type = 'mlp', label = 'grade', {descent}, epochs = 2) AS {query}"),
    );
    let before = run(&session, "SELECT half(*) FROM t");
    train(&session, &format!("start_from = 'half', {descent}, epochs = 2"), "SELECT a, grade, gaps, kind FROM t");
    assert_close(&weights(&session), &long, 1e-6, "weights");
    assert_eq!(run(&session, "SELECT half(*) FROM t"), before);
}

#[test]
fn an_imported_network_keeps_its_scaler_and_learns_a_new_label() {
    let session = flights();
    run(&session, &format!("CREATE MODEL delay FROM '{}/examples/mlp.onnx'", env!("CARGO_MANIFEST_DIR")));
    let query = "SELECT * EXCEPT (carrier, origin, dest, arr_delay), arr_delay / 2 + 30 AS label FROM trips";
    train(&session, "start_from = 'delay', learning_rate = 1e-12, epochs = 1", query);
    check(&session, "SELECT count(*) FROM trips WHERE abs(m(*) - delay(*)) > 1e-2", &["0"]);
    check(&session, "SELECT count(*) FROM model_weights(m)", &[&(12 * 64 + 64 + 64 * 32 + 32 + 32 + 1).to_string()]);
    train(&session, "start_from = 'm', learning_rate = 0.01, epochs = 3", query);
    assert!(numbers(&session, &format!("SELECT rmse FROM evaluate(m, ({query}))"))[0] < 10.0);
}

#[test]
fn an_imported_text_classifier_learns() {
    let session = small();
    run(&session, &format!("CREATE MODEL bert FROM '{MODELS}/hugging_face/bert_classifier'"));
    let query = "SELECT body, CASE WHEN body LIKE '%great%' THEN 'good' ELSE 'bad' END AS label FROM t";
    train(&session, "start_from = 'bert', learning_rate = 0.01, epochs = 150, max_tokens = 12", query);
    assert!(numbers(&session, &format!("SELECT accuracy FROM evaluate(m, ({query}))"))[0] > 0.95);
}

#[test]
fn a_solved_regression_descends_whatever_the_units_of_its_label() {
    let session = small();
    train(&session, "model_type = 'linear_reg'", "SELECT a, 1000 * a AS label FROM t");
    train(&session, "start_from = 'm', learning_rate = 0.01", "SELECT a, 2000 * a AS label FROM t");
    assert_close(&weights(&session)[..1], &[2000.0], 1e-3, "the slope");
}
