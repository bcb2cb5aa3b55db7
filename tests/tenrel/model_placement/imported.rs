//! Boosted trees and ONNX networks.

use super::*;

#[test]
fn trees_and_networks_are_placed_alike() {
    let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");
    let session = &session(&format!(
        "CREATE MODEL network FROM '{examples}/mlp.onnx';
         CREATE MODEL trees FROM '{FIXTURES}/boosted/lightgbm-4.7.0-mixed.txt';
         CREATE TABLE f AS SELECT value AS id, value % 20 AS k, value / 1e3 AS x FROM range(2000);
         CREATE TABLE d AS SELECT value AS k, value % 7 AS code, nullif(value, 3) / 1e1 AS y,
             CASE WHEN value % 2 = 0 THEN 'DL' ELSE '9E' END AS carrier FROM range(20)"
    ));
    for (model, call) in
        [("network", "network(1, 2, code, #, 500, 80, 50, 60, 9, 0, 1e3, 10)"), ("trees", "trees(code, carrier, #)")]
    {
        let (of_both, of_one) = (call.replace('#', "x"), call.replace('#', "y"));
        let joined = "FROM f JOIN d USING (k)";
        let top = format!("SELECT id, {of_both} > 0 {joined} ORDER BY id DESC LIMIT 4");
        assert_gains(session, "score_after_limit", model, &top, 4);
        let filtered = format!("SELECT id {joined} WHERE {of_both} > -1e3 AND (id + code) % 2 = 0");
        assert_gains(session, "score_after_filters", model, &filtered, 1300);
        assert_gains(session, "score_before_join", model, &format!("SELECT id, {of_one} > x {joined}"), 20);
    }
}

#[test]
fn a_pipeline_that_encodes_strings_goes_below_a_join() {
    let session = &session(&format!(
        "CREATE MODEL m FROM '{FIXTURES}/ml/columns.onnx'; CREATE TABLE d AS SELECT * FROM '{FIXTURES}/ml/rows.jsonl';
         CREATE TABLE f AS SELECT value % 16 AS id, value / 2e4 AS x FROM range(20000)"
    ));
    let sql = "SELECT count(*) FROM f JOIN d USING (id) WHERE m(*).output_probability[1] > x";
    assert_gains(session, "score_before_join", "m", sql, 16);
}
