//! The device `cuda`.

use tenrel::ErrorKind;

use crate::support::{check, fails, rows, session};

#[test]
fn kernels_are_shown_and_models_are_not_run() {
    let root = env!("CARGO_MANIFEST_DIR");
    let session = session(&format!(
        "CREATE MODEL net FROM '{root}/examples/mlp.onnx'; CREATE MODEL trees FROM '{root}/examples/late.json';
         CREATE MODEL bert FROM '{root}/frontend/models/tests/fixtures/hugging_face/bert_classifier';
         CREATE TABLE t AS SELECT * FROM '{root}/examples/trips.parquet' LIMIT 3000"
    ));
    fails(&session, "EXPLAIN (LEVEL ptx) SELECT net(*) FROM t", ErrorKind::Unsupported, "needs the device cuda");
    session.set("device", "cuda").unwrap();
    let training =
        |kind: &str| format!("CREATE MODEL m OPTIONS (model_type = '{kind}') AS SELECT dest, temp AS label FROM t");
    for (sql, kernels) in [
        ("SELECT net(*), trees(*) FROM t".into(), &["product", "forest"][..]),
        ("SELECT bert(dest).label FROM t".into(), &["gather", "product", "reduce"]),
        (training("mlp"), &["product", "scatter", "update"]),
    ] {
        let ptx = rows(&session, &format!("EXPLAIN (LEVEL ptx) {sql}")).unwrap().join("\n");
        assert!(kernels.iter().all(|kernel| ptx.contains(&format!(".entry {kernel}"))), "{sql}");
        assert_eq!(ptx.matches(".target sm_75").count(), 1);
        fails(&session, &sql, ErrorKind::Unsupported, "on the device cuda");
    }
    for sql in ["SELECT sum(temp) FROM t".into(), training("linear_reg")] {
        assert!(rows(&session, &format!("EXPLAIN (LEVEL ptx) {sql}")).unwrap()[0].ends_with("there are no kernels"));
    }
    fails(&session, "EXPLAIN ANALYZE SELECT net(*) FROM t", ErrorKind::Unsupported, "on the device cuda");
    check(&session, "SELECT count(*) FROM t", &["3000"]);
}
