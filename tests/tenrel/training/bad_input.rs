//! What goes wrong is named, and nothing is lost.

use std::thread;

use itertools::Itertools;
use tenrel::ErrorKind;

use super::{MODELS, TRAINERS, create, run, small, train, weights};
use crate::support::{fails, rows};

/// Each statement with its error, which must be the same under both engines.
fn reports(statements: impl Iterator<Item = String>) -> String {
    let session = small();
    run(&session, &format!("CREATE MODEL trees FROM '{}/examples/late.json'", env!("CARGO_MANIFEST_DIR")));
    run(&session, &format!("CREATE MODEL bert FROM '{MODELS}/hugging_face/bert_classifier'"));
    run(&session, "CREATE MODEL line OPTIONS (model_type = 'linear_reg', label = 'y') AS SELECT a, b, y FROM t");
    let report = |sql: String| {
        let [compiled, interpreted] = TRAINERS.map(|engine| {
            session.set("engine", engine).unwrap();
            let error = rows(&session, &sql).expect_err(&sql);
            let place = error.span().map(|span| format!(" at `{}`", &sql[span])).unwrap_or_default();
            let help = error.help().map(|help| format!("\n    help: {help}")).unwrap_or_default();
            // The reference evaluator also knows which index it was.
            let message = error.message().split_once("out of range").map_or(error.message(), |_| "out of range");
            format!("{:?}{place}: {message}{help}", error.kind())
        });
        assert_eq!(compiled, interpreted, "{sql}");
        format!("{}\n    {compiled}", sql.trim_start_matches("CREATE OR REPLACE MODEL m OPTIONS "))
    };
    statements.map(report).join("\n")
}

/// Each line has options, `|`, and the select list over `t` with what follows it.
fn trainings(lines: &str) -> String {
    let statement = |(options, rest): (&str, &str)| {
        let (columns, condition) = rest.split_once(" WHERE ").unwrap_or((rest, "true"));
        create(options.trim(), &format!("SELECT {columns} FROM t WHERE {condition}")).replace(" WHERE true", "")
    };
    reports(lines.trim().lines().map(|line| statement(line.split_once(" | ").unwrap())))
}

#[test]
fn options() {
    insta::assert_snapshot!(trainings(
        "label = 'y' | a, y
         model_type = 'mlp', function = 'one' | a, y
         model_type = 'linear' | a, y
         model_type = 'mlp', learning_rat = 0.1 | a, y
         model_type = 'mlp', lr = 0.1 | a, y
         model_type = 'mlp', epochs = 1, EPOCHS = 2 | a, y
         model_type = 'mlp', epochs = 0 | a, y
         model_type = 'mlp', epochs = [1, 2] | a, y
         model_type = 'mlp', learning_rate = -1 | a, y
         model_type = 'mlp', hidden_units = [8, 0] | a, y
         model_type = 'mlp', hidden_units = [65536, 65536], label = 'y' | a, y
         model_type = 'mlp', optimizer = 'adan' | a, y
         model_type = 'mlp', momentum = 0.9 | a, y
         model_type = 'mlp', validation_split = 1 | a, y
         model_type = 'mlp', label = 'y', loss = 'msee' | a, y
         model_type = 'logistic_reg', label = 'late', loss = 'mse' | a, late
         model_type = 'linear_reg', hidden_units = [3] | a, y
         model_type = 'kmeans', label = 'y' | a, y
         model_type = | a, y
         function = 'onne' | a, y"
    ));
}

#[test]
fn rows_and_labels() {
    insta::assert_snapshot!(trainings(
        "model_type = 'mlp', label = 'y' | a, y WHERE false
         model_type = 'linear_reg', label = 'y' | a, y WHERE a > 99
         model_type = 'kmeans' | a WHERE false
         model_type = 'mlp' | a, y
         model_type = 'mlp', label = 'grades' | a, grade
         model_type = 'mlp' | a, NULL AS label
         model_type = 'linear_reg' | a, NULL::DOUBLE AS label
         model_type = 'logistic_reg' | a, NULL::VARCHAR AS label
         model_type = 'logistic_reg', label = 'grade' | a, grade WHERE grade = 'good'
         model_type = 'mlp' | a, true AS label
         model_type = 'logistic_reg', label = 'y' | a, y WHERE y = 1.5 OR a = (SELECT max(a) FROM t)
         model_type = 'linear_reg', label = 'grade' | a, grade
         model_type = 'mlp', label = 'y' | y
         model_type = 'mlp', label = 'y' | DATE '2020-01-01' AS day, y
         model_type = 'mlp', label = 'y' | a / 0 AS huge, y
         model_type = 'linear_reg', label = 'y' | a / 0 AS huge, y
         model_type = 'mlp', label = 'y' | 1 / (t0 - 3) AS share, y
         model_type = 'kmeans', num_clusters = 76 | a
         model_type = 'mlp', label = 'y', optimizer = 'sgd', learning_rate = 1e30 | a, y"
    ));
}

#[test]
fn functions_and_earlier_models() {
    insta::assert_snapshot!(trainings(
        "function = 'huber', label = 'y' | a, b, y
         function = 'one', label = 'y' | a, y
         function = 'one', label = 'y' | a, kind, y
         function = 'three', label = 'y' | a, b, y
         function = 'one', label = 'grade' | a, b, grade
         function = 'three', label = 'grade', loss = 'huber' | a, b, grade
         start_from = 'trees', label = 'late' | kind, a, b, far, late
         start_from = 'line' | a, far, y
         start_from = 'bert' | body, [0, 1, 0] AS label
         model_type = 'logistic_reg' | a, [0, 1] AS label
         function = 'recurrent', label = 'y' | body, t0, t1, t2, y
         start_from = 'line' | a, b, far, y
         start_from = 'bert', label = 'kind' | body, kind WHERE kind = 'bus'"
    ));
}

#[test]
fn reports_and_exports() {
    let statements = [
        "SELECT * FROM evaluate(line)",
        "SELECT * FROM evaluate(lime, t)",
        "SELECT * FROM evaluate(trees, t)",
        "SELECT * FROM evaluate(line, (SELECT a, b FROM t))",
        "SELECT * FROM evaluate(line, (SELECT a, y FROM t))",
        "SELECT * FROM evaluate(line, (SELECT a, b, kind AS y FROM t))",
        "SELECT * FROM training_history(trees)",
        "SELECT * FROM model_weights(1, 2)",
        "DESCRIBE line",
        "EXPORT MODEL lime TO 'line.onnx'",
        "EXPORT MODEL line TO 'Cargo.toml/line.onnx'",
        "EXPORT MODEL trees TO 'trees.onnx'",
        "EXPORT MODEL bert TO 'bert.onnx'",
        "CREATE MODEL line OPTIONS (model_type = 'kmeans') AS SELECT a FROM t",
    ];
    insta::assert_snapshot!(reports(statements.into_iter().map(String::from)));
}

#[test]
fn a_failed_or_cancelled_training_leaves_the_old_model() {
    let session = small();
    train(&session, "model_type = 'linear_reg', label = 'y'", "SELECT a, y FROM t");
    let old = weights(&session);
    let beyond = create("function = 'recurrent', label = 'y'", "SELECT [t0, t1, t2, 7] AS ids, y FROM t");
    fails(&session, &beyond, ErrorKind::Data, "out of range for an axis of length 7");
    let unstable = "model_type = 'linear_reg', label = 'y', optimizer = 'sgd', learning_rate = 1.5";
    let error = fails(&session, &create(unstable, "SELECT a, b, y FROM t"), ErrorKind::Data, "diverged");
    assert!(error.help().unwrap().contains("lower learning_rate"));
    for engine in TRAINERS {
        session.set("engine", engine).unwrap();
        let endless = create("model_type = 'mlp', label = 'y', epochs = 1000000, batch_size = 1", "SELECT a, y FROM t");
        let monitor = session.monitor();
        let error = thread::scope(|scope| {
            let training = scope.spawn(|| rows(&session, &endless).unwrap_err());
            while monitor.training().is_none_or(|training| !training.loss.is_finite()) {
                assert!(!training.is_finished());
                thread::yield_now();
            }
            // Queries go on meanwhile, with the old model.
            assert_eq!(weights(&session), old);
            monitor.cancel();
            training.join().unwrap()
        });
        assert_eq!(error.kind(), ErrorKind::Cancelled);
    }
    assert_eq!(weights(&session), old);
}
