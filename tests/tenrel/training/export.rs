//! Exported models give the same predictions when they are imported again, and in ONNX Runtime.

use std::path::Path;
use std::process::Command;

use tenrel::Session;

use super::{FIXTURES, assert_close, numbers, run, small, train};
use crate::support::{check, session};

/// The options, the features, and the label.
const CASES: [(&str, &str, &str); 14] = [
    ("model_type = 'linear_reg'", "a, far, gaps", "y"),
    ("model_type = 'linear_reg'", "kind, gaps, body", "y"),
    ("model_type = 'logistic_reg', l2 = 0.1", "a, kind", "late"),
    ("model_type = 'logistic_reg', l2 = 0.1", "gaps, body", "grade"),
    ("model_type = 'logistic_reg', l2 = 0.1", "a, b", "t0"),
    ("model_type = 'kmeans', num_clusters = 4", "gaps, kind, a", ""),
    ("model_type = 'mlp', epochs = 9", "a, far, gaps", "y"),
    ("model_type = 'mlp', epochs = 9, activation = 'gelu'", "body, kind, gaps", "grade"),
    ("model_type = 'mlp', epochs = 9, activation = 'tanh'", "kind", "late"),
    ("model_type = 'mlp', epochs = 9, activation = 'sigmoid'", "v, a", "v2"),
    ("function = 'one', epochs = 9", "gaps, far", "y"),
    ("function = 'three', epochs = 9", "v", "grade"),
    ("function = 'recurrent', epochs = 9", "t0, t1, t2, t3", "y"),
    ("function = 'attends', epochs = 9", "ids", "grade"),
];

/// Trains and exports each case. `fresh` has rows to score, among them NULLs and strings that training never saw.
fn each_export(mut test: impl FnMut(&Session, &Path, &str, &str)) {
    let (session, folder) = (small(), tempfile::tempdir().unwrap());
    run(
        &session,
        "CREATE TABLE wide AS SELECT *, [a, b] AS v, [y, a * b] AS v2, [t0, t1, t2, t3] AS ids FROM t;
         CREATE TABLE fresh AS SELECT * REPLACE (CASE t0 WHEN 0 THEN 'tram' WHEN 1 THEN NULL ELSE kind END AS kind,
             CASE WHEN t1 < 2 THEN 'unheard of' ELSE body END AS body) FROM wide",
    );
    for (number, (options, features, label)) in CASES.into_iter().enumerate() {
        match label {
            "" => train(&session, options, &format!("SELECT {features} FROM wide")),
            _ => train(
                &session,
                &format!("{options}, label = '{label}'"),
                &format!("SELECT {features}, {label} FROM wide"),
            ),
        };
        let file = folder.path().join(format!("{number}.onnx"));
        run(&session, &format!("EXPORT MODEL m TO '{}'", file.display()));
        test(&session, &file, features, label);
    }
}

#[test]
fn exports_import_again() {
    each_export(|session, file, features, label| {
        run(session, &format!("CREATE OR REPLACE MODEL again FROM '{}'", file.display()));
        let classifies = ["late", "grade", "t0"].contains(&label);
        let query = |model: &str, field: &str| format!("SELECT {model}({features}){field} FROM fresh");
        let field = if classifies { ".probabilities" } else { "" };
        assert_close(&numbers(session, &query("again", field)), &numbers(session, &query("m", field)), 1e-5, features);
        if classifies {
            assert_eq!(run(session, &query("again", ".label")), run(session, &query("m", ".label")));
        }
    });
}

#[test]
#[ignore = "needs ONNX Runtime, which scripts/test installs"]
fn exports_agree_in_onnx_runtime() {
    let python = std::env::var("TENREL_ONNX_PYTHON").expect("TENREL_ONNX_PYTHON names a Python with onnxruntime");
    each_export(|session, file, features, _| {
        let rows = file.with_extension("jsonl");
        run(
            session,
            &format!("COPY (SELECT {features}, m({features}) AS expected FROM fresh) TO '{}'", rows.display()),
        );
        let script = Path::new(FIXTURES).join("../onnx_runtime.py");
        let output = Command::new(&python).arg("-B").args([&script, file, &rows]).arg(features).output().unwrap();
        assert!(output.status.success(), "{features}: {}", String::from_utf8_lossy(&output.stderr));
    });
}

#[test]
fn the_example_pipeline_runs() {
    let (root, folder) = (env!("CARGO_MANIFEST_DIR"), tempfile::tempdir().unwrap());
    let file = folder.path().join("delay.onnx");
    let script = include_str!("../../../examples/train.sql").replace("'examples/", &format!("'{root}/examples/"));
    let session = session(&script.replace("'delay.onnx'", &format!("'{}'", file.display())));
    assert!(numbers(&session, "SELECT r2 FROM evaluate(delay, later)")[0] > 0.85);
    run(&session, &format!("CREATE MODEL again FROM '{}'", file.display()));
    check(&session, "SELECT max(abs(again(*) - delay(*))) < 1e-3 FROM later", &["true"]);
}
