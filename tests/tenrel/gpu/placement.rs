//! Which models go to a device, and what works without one.

use tenrel::ErrorKind;

use super::*;
use crate::support::{fails, rows, session};

const LARGE: &str = "
    CREATE FUNCTION large(x FLOAT[2]) RETURNS FLOAT LANGUAGE tensor AS $$
        param a: FLOAT[2, 1500] = glorot(); param b: FLOAT[1500, 1500] = glorot(); sum(relu(relu(x @ a) @ b)) $$;
    CREATE TABLE many AS SELECT value AS i, value % 10 AS digit FROM range(200000);";

#[test]
fn auto_gives_a_device_only_what_gains_by_it() {
    let run =
        |settings, statements: &str| start(Some(settings), "auto", &format!("{MODELS} {LARGE} {statements}")).finish();
    let large = "EXPLAIN SELECT sum(large(i, 1)), sum(cheap(i)) FROM many;";
    let explained = run("", large).stdout;
    assert!(explained.contains("score large on cuda") && !explained.contains("cheap on cuda"), "{explained}");
    for settings in ["kilohertz=1000", "devices=0"] {
        let outcome = run(settings, large);
        assert!(outcome.code == Some(0) && outcome.warnings().is_empty() && !outcome.stdout.contains("on cuda"));
    }

    let small = run(
        "",
        &format!(
            "SELECT avg(net(*)), avg(trees(*)) FROM t; {LONG}
             EXPLAIN SELECT sum(large(hour, temp)) FROM t;
             EXPLAIN SELECT sum(large(digit, 1)) FROM many;
             EXPLAIN SELECT i FROM many WHERE large(i, 1) > 0 LIMIT 5;
             CREATE MODEL m OPTIONS (model_type = 'mlp', epochs = 1) AS SELECT i, digit AS label FROM many;
             SET device = 'cpu'; {large}"
        ),
    );
    assert_eq!((small.code, small.trace), (Some(0), vec![]), "the driver was loaded: {}", small.stderr);
}

#[test]
fn auto_trains_a_large_network_on_a_device() {
    // The emulator would take hours, so it fails the first launch, and the CPU then stops at an example.
    let script = "
        CREATE FUNCTION f(i BIGINT) RETURNS FLOAT LANGUAGE tensor AS $$
            param a: FLOAT[2, 600] = glorot(); param b: FLOAT[600, 600] = glorot(); sum(relu(a[i] @ b)) $$;
        CREATE MODEL m OPTIONS (function = 'f', epochs = 1000) AS SELECT 2 AS i, value AS label FROM range(1000);";
    let outcome = start(Some("fail=cuMemset:1"), "auto", script).finish();
    assert!(outcome.warnings().len() == 1 && outcome.stderr.contains("out of range"), "{}", outcome.stderr);
    assert_eq!(outcome.events("upload").len(), 1, "the examples were not sent early");
}

#[test]
fn kernels_are_shown_on_any_machine() {
    let root = format!("'{}/", env!("CARGO_MANIFEST_DIR"));
    let session = session(&MODELS.replace("FROM '", &format!("FROM {root}")));
    fails(&session, "EXPLAIN (LEVEL ptx) SELECT net(*) FROM t", ErrorKind::Unsupported, "needs the device cuda");
    session.set("device", "cuda").unwrap();
    let training =
        |kind: &str| format!("CREATE MODEL m OPTIONS (model_type = '{kind}') AS SELECT dest, temp AS label FROM t");
    for (sql, kernels) in [
        ("SELECT net(*), trees(*) FROM t".into(), &["product", "forest"][..]),
        ("SELECT bert(dest).label FROM t".into(), &["gather", "product", "reduce"]),
        (training("mlp"), &["fetch", "product", "scatter", "update"]),
        (training("kmeans"), &["fetch", "product", "reduce"]),
    ] {
        let ptx = rows(&session, &format!("EXPLAIN (LEVEL ptx) {sql}")).unwrap().join("\n");
        assert!(kernels.iter().all(|kernel| ptx.contains(&format!(".entry {kernel}"))), "{sql}");
        assert_eq!(ptx.matches(".target sm_75").count(), 1);
    }
    for sql in ["SELECT sum(temp) FROM t".into(), training("linear_reg")] {
        assert!(rows(&session, &format!("EXPLAIN (LEVEL ptx) {sql}")).unwrap()[0].ends_with("there are no kernels"));
    }
}

#[test]
fn with_no_driver_cuda_is_an_error_and_auto_is_the_cpu() {
    // Where there is a driver, this hides its devices.
    let run = |device, statement: &str| {
        let mut command = command(&["--device", device, "-c", MODELS, "-c", LARGE, "-c", statement]);
        let output = command.env("CUDA_VISIBLE_DEVICES", "").output().unwrap();
        (output.status.code(), String::from_utf8(output.stderr).unwrap())
    };
    let training = "CREATE MODEL m OPTIONS (model_type = 'mlp') AS SELECT temp, hour AS label FROM t";
    for statement in ["SELECT 1", "EXPLAIN ANALYZE SELECT net(*) FROM t", "DELETE FROM t WHERE net(*) > 0", training] {
        let (code, stderr) = run("cuda", statement);
        assert!(
            code == Some(1) && stderr.contains("the device cuda cannot be used: ") && stderr.contains("CUDA driver"),
            "{stderr}"
        );
    }
    let (code, stderr) = run("auto", "EXPLAIN SELECT sum(large(i, 1)) FROM many");
    assert!(code == Some(0) && !stderr.contains("warning"), "{stderr}");
}
