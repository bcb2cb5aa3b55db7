//! The rewrites on models as XGBoost, LightGBM and skl2onnx save them.

use tempfile::TempDir;
use tenrel::{ErrorKind, Session};

use super::models::setting;
use super::{assert_unchanged, explain, fires};
use crate::support::{fails, rows};

fn with_model(fixture: &str) -> (Session, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let session = setting(1, folder.path());
    let path = format!("{}/frontend/models/tests/fixtures/{fixture}", env!("CARGO_MANIFEST_DIR"));
    rows(&session, &format!("CREATE MODEL m FROM '{path}'")).unwrap();
    (session, folder)
}

#[track_caller]
fn check(fixture: &str, cases: &[(&str, &str)]) {
    let (session, _folder) = with_model(fixture);
    for (rewrite, query) in cases {
        fires(&session, rewrite, &format!("SELECT id, {query}"));
    }
}

#[test]
fn boosted_trees() {
    for binary in ["boosted/xgboost-3.2.0-logistic.json", "boosted/lightgbm-4.7.0-binary.txt"] {
        check(
            binary,
            &[
                ("prune_trees", "m(x, y, n) FROM t WHERE x < -1"),
                ("drop_features", "m(x, y, n) FROM file WHERE x IS NULL AND y IS NULL"),
                ("compare_margin", "m(x, y, n) > 0.45 FROM t"),
            ],
        );
    }
    for several in ["boosted/xgboost-3.2.0-targets.json", "boosted/lightgbm-4.7.0-ova.txt"] {
        check(several, &[("drop_outputs", "m(x, y, n)[2] FROM t")]);
    }
    check("boosted/xgboost-3.2.0-poisson.json", &[("compare_margin", "m(x, y, n) < 1.3 FROM t")]);
}

#[test]
fn categorical_splits() {
    check("boosted/xgboost-3.2.0-categories.ubj", &[("prune_trees", "m(s, x, 10) FROM t WHERE s IN ('UA', 'DL')")]);
    let query = "m('same', x, CASE WHEN n > 3 THEN 'huge' ELSE s END, 'nowhere', n, 1) FROM t";
    check("boosted/lightgbm-4.7.0-categories.txt", &[("prune_trees", query)]);
}

#[test]
fn a_coded_string_is_looked_up_once_for_each_entry() {
    let (session, _folder) = &with_model("boosted/xgboost-3.2.0-categories.ubj");
    let calls = |query: &str| {
        assert_unchanged(session, query, &[]);
        explain(session, query).contains("call category")
    };
    assert!(!calls("SELECT id, delay(x, y, z, s) FROM t") && calls("SELECT id, delay(x, y, z, s) FROM file"));
    assert!(!calls("SELECT a.id, delay(a.x, a.y, a.z, b.s) FROM t a LEFT JOIN t b ON a.id = b.id + 50"));
    // The dictionary has a carrier that this model refuses.
    assert!(calls("SELECT id, m(s, x, 10) FROM t WHERE s IN ('UA', 'DL')"));
    fails(session, "SELECT m(s, x, 10) FROM t WHERE s = 'new'", ErrorKind::Data, "not a category");
    rows(session, "INSERT INTO t (id, s) VALUES (-1, 'newer')").unwrap();
    assert!(!calls("SELECT id, delay(x, y, z, s) FROM t"));
}

#[test]
fn pipelines() {
    check(
        "sklearn_regressor.onnx",
        &[("fold_scalers", "m(x, y, z, n) FROM t"), ("fold_constants", "m(x, y, z, n) FROM file WHERE n = 3")],
    );
    check("sklearn_logistic.onnx", &[("fold_scalers", "m(z, i, d, n).output_probability FROM t")]);
    for binary in ["sklearn_binary.onnx", "sklearn_logistic_words.onnx", "sklearn_logistic_integers.onnx"] {
        check(binary, &[("compare_margin", "m(z, i, d, n).output_probability[2] > 0.7 FROM t")]);
    }
    check("sklearn_linear.onnx", &[("drop_outputs", "m(z, i, d, n)[2] FROM t")]);
}
