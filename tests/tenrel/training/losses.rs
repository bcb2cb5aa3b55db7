//! How a function's result is compared with the label.

use tenrel::{ErrorKind, Session};

use super::{assert_close, create, numbers, run, train};
use crate::support::{fails, session};

const OPTIONS: &str = "function = 'f', loss = 'cross_entropy', learning_rate = 0.05, epochs = 400";

fn define(session: &Session, returns: &str, body: &str) {
    let body = format!("param z: FLOAT[3] = zeros(); {body}");
    run(session, &format!("CREATE OR REPLACE FUNCTION f(x FLOAT) RETURNS {returns} LANGUAGE tensor AS $$ {body} $$"));
}

/// With nothing to tell rows apart by, the best prediction is how often each class occurs.
#[test]
fn logits_and_probabilities_of_every_form_learn_the_frequencies() {
    let session = session("CREATE TABLE t AS SELECT i, (i > 6)::INT + (i > 8)::INT AS class FROM range(10) s(i)");
    let (two, three) =
        (("class = 0", ".probabilities", &[0.3, 0.7][..]), ("class", ".probabilities", &[0.7, 0.2, 0.1][..]));
    let one_hot = ("[class = 0, class = 1, class = 2]", "", three.2);
    let flags = ("[i < 6, i < 3, i < 5]", "", &[0.6, 0.3, 0.5][..]);
    for (returns, body, (label, field, expected)) in [
        ("FLOAT", "z[0]", two),
        ("DOUBLE[1]", "sigmoid(z[:1])", two),
        ("FLOAT", "softmax(z)[1]", two),
        ("FLOAT", "1 / (1 + exp(-z[0]))", two),
        ("FLOAT", "1 - sigmoid(z[0]) * sigmoid(z[1])", two),
        ("FLOAT", "clip(z[0] / 10 + 0.5, 0.01, 0.99)", two),
        ("FLOAT[2]", "z[:2]", two),
        ("FLOAT[3]", "z", three),
        ("FLOAT[3]", "log_softmax(z)", three),
        ("DOUBLE[3]", "softmax(z)", three),
        ("FLOAT[3]", "exp(z) / sum(exp(z))", three),
        ("FLOAT[3]", "sigmoid(z)", three),
        ("FLOAT[3]", "softmax(z)", one_hot),
        ("FLOAT[3]", "softmax(z)", ("[0.7, 0.2, 0.1]", "", three.2)),
        ("DOUBLE[3]", "sigmoid(z)", flags),
        ("FLOAT[3]", "1 / (1 + exp(z))", flags),
    ] {
        define(&session, returns, body);
        train(&session, OPTIONS, &format!("SELECT i, {label} AS label FROM t"));
        assert_close(&numbers(&session, &format!("SELECT m(0){field}")), expected, 1e-3, body);
    }
    fails(&session, &create(OPTIONS, "SELECT i, [i, 0, 1] AS label FROM t"), ErrorKind::Data, "from 0 to 1");
    define(&session, "FLOAT[3]", "z");
    train(&session, "function = 'f', learning_rate = 0.05", "SELECT i, class AS label FROM t");
    assert_close(&numbers(&session, "SELECT m(0).probabilities"), three.2, 1e-3, "no loss is named");
}

#[test]
fn rare_large_labels_are_no_divergence_and_an_undefined_loss_is_none_either() {
    let session = session("CREATE TABLE t AS SELECT i, (i % 500 = 499)::INT * 5e4 AS label FROM range(4000) s(i)");
    define(&session, "FLOAT", "z[0] * x");
    for seed in 0..6 {
        train(&session, &format!("function = 'f', epochs = 1, seed = {seed}"), "SELECT * FROM t");
        assert_close(&numbers(&session, "SELECT loss FROM training_history(m)"), &[5e6], 1e-3, "the loss");
    }
    let status = train(&session, "function = 'f', standardize = false", "SELECT 1 AS x, 100 AS label");
    assert!(status.contains("and still falling"), "{status}");
    define(&session, "FLOAT", "z[0] * sqrt(3990 - x)");
    let sql = create("function = 'f', standardize = false, shuffle = false", "SELECT * FROM t");
    fails(&session, &sql, ErrorKind::Data, "the loss is NaN before any training");
}
