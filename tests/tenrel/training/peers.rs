//! Training against PyTorch and scikit-learn. `fixtures/make.py` records their results.

use serde_json::{Value, from_value};
use tenrel::Session;

use super::{MODELS, TRAINERS, assert_close, numbers, run, small, train};

fn check(session: &Session, line: &str, tolerance: f64) {
    let case: Value = serde_json::from_str(line).unwrap();
    let [options, columns] = ["options", "columns"].map(|key| case[key].as_str().unwrap());
    let query = format!("SELECT {columns} FROM t");
    let compare = |sql: &str, expected: &Value| {
        let expected: Vec<f64> = from_value(expected.clone()).unwrap();
        assert_close(&numbers(session, sql), &expected, tolerance, &format!("{options}: {sql}"));
    };
    for engine in TRAINERS {
        session.set("engine", engine).unwrap();
        train(session, options, &query);
        for (key, expected) in case.as_object().unwrap() {
            match key.as_str() {
                "losses" => compare("SELECT loss FROM training_history(m) ORDER BY epoch", expected),
                "metrics" => compare(&format!("SELECT * FROM evaluate(m, ({query}))"), expected),
                "predictions" => compare(&format!("SELECT {} FROM t", expected[0].as_str().unwrap()), &expected[1]),
                "weights" => expected.as_object().unwrap().iter().for_each(|(name, values)| {
                    compare(
                        &format!("SELECT weight FROM model_weights(m) WHERE name = '{name}' ORDER BY position"),
                        values,
                    )
                }),
                _ => {}
            }
        }
    }
}

#[test]
fn ten_steps_of_each_optimiser_loss_and_network_match_pytorch() {
    let (session, cases) = (small(), include_str!("fixtures/pytorch.jsonl"));
    run(&session, &format!("CREATE MODEL bert FROM '{MODELS}/hugging_face/bert_classifier'"));
    assert_eq!(cases.lines().count(), 15);
    cases.lines().for_each(|line| check(&session, line, if line.contains("'bert'") { 1e-4 } else { 1e-9 }));
}

#[test]
fn coefficients_predictions_and_metrics_match_scikit_learn() {
    let (session, cases) = (small(), include_str!("fixtures/sklearn.jsonl"));
    assert_eq!(cases.lines().count(), 9);
    cases.lines().for_each(|line| check(&session, line, if line.contains("linear_reg") { 1e-8 } else { 1e-4 }));
}
