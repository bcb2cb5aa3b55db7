//! Models of scikit-learn, XGBoost and LightGBM that were exported to ONNX. `make.py` in [`FOLDER`] makes them.

use itertools::Itertools;
use tenrel::ErrorKind::{Data, Invalid};
use tenrel::Session;

use crate::support::{check, fails, rows, session};

const FOLDER: &str = "frontend/models/tests/fixtures/ml";

/// A session with the table `t` and the models of these names.
fn with_models<'a>(names: impl IntoIterator<Item = &'a str>) -> Session {
    let models = names.into_iter().map(|name| format!("CREATE MODEL {name} FROM '{FOLDER}/{name}.onnx';")).join("");
    session(&format!("{models} CREATE TABLE t AS SELECT * FROM '{FOLDER}/rows.jsonl'"))
}

/// Whether two printed values differ only by the rounding of their numbers.
fn is_close(found: &str, expected: &str) -> bool {
    let is_mark = |c| "{}[], ".contains(c);
    let alike = |(a, b): (&str, &str)| match (a.parse::<f64>(), b.parse::<f64>()) {
        (Ok(a), Ok(b)) => (a - b).abs() <= 2e-5 * (1.0 + b.abs()),
        _ => a == b,
    };
    found.matches(is_mark).eq(expected.matches(is_mark)) && found.split(is_mark).zip(expected.split(is_mark)).all(alike)
}

fn check_recorded_answers(engine: &str) {
    let answers = std::fs::read_to_string(format!("{FOLDER}/answers.txt")).unwrap();
    let cases = answers.split("\n\n").map(|case| case.split_once('\n').unwrap()).collect_vec();
    let session = with_models([]);
    session.set("engine", engine).unwrap();
    let fault = |&(call, expected): &(&str, &str)| {
        let (name, arguments) = call.split_once('(').unwrap();
        let create = format!("CREATE OR REPLACE MODEL m FROM '{FOLDER}/{name}.onnx'");
        match rows(&session, &format!("{create}; SELECT m({arguments} FROM t ORDER BY id")) {
            Ok(found) => {
                let wrong = found.iter().zip_eq(expected.lines()).find_position(|(a, b)| !is_close(a, b));
                wrong.map(|(row, (found, expected))| format!("{call}, row {row}: {found} instead of {expected}"))
            }
            Err(error) => Some(format!("{call}: {error}")),
        }
    };
    let faults = cases.iter().filter_map(fault).join("\n");
    assert!(cases.len() > 50 && faults.is_empty(), "{faults}");
}

#[test]
fn interpreted_models_give_the_recorded_answers() {
    check_recorded_answers("interpreted");
}

#[test]
fn compiled_models_give_the_recorded_answers() {
    check_recorded_answers("compiled");
}

#[test]
fn typed_inputs_are_given_in_order_or_by_name() {
    let session = &with_models(["columns"]);
    for arguments in [
        "holes, gaps, city, code, c",
        "holes, gaps, c => c, code => code::INTEGER, City => city",
        "holes, gaps, arrow_cast(city, 'Dictionary(Int32, Utf8)'), code, c",
        "t.*",
    ] {
        let same = format!("columns({arguments}).output_probability[1] = columns(*).output_probability[1]");
        check(session, &format!("SELECT count(*) FROM t WHERE {same}"), &["16"]);
    }
    let inputs = ["holes FLOAT", "gaps FLOAT", "city VARCHAR", "code BIGINT", "c FLOAT"];
    assert_eq!(rows(session, "DESCRIBE MODEL columns").unwrap()[..5], inputs.map(|input| format!("input {input}")));
    fails(
        session,
        "SELECT columns(holes, gaps, code, code, c) FROM t",
        Invalid,
        "argument 3 of `columns` must be text",
    );
}

#[test]
fn a_null_is_missing_only_where_the_pipeline_deals_with_it() {
    let session = &with_models(["columns", "columns_partly_imputed", "imputed_strings", "lightgbm_amount", "svr"]);
    for (call, is_null) in [
        ("columns(NULL, NULL, 'Oslo', 7, 1)", false),
        ("columns(1, 1, 'Oslo', 7, NULL)", true),
        ("columns(1, 1, NULL, 7, 1)", true),
        ("columns(1, 1, 'Oslo', NULL, 1)", true),
        ("columns_partly_imputed(NULL, 1)", false),
        ("columns_partly_imputed(1, NULL)", true),
        ("lightgbm_amount([NULL, id, NULL])", false),
        ("svr([1, NULL, id])", true),
    ] {
        check(session, &format!("SELECT DISTINCT {call} IS NULL FROM t"), &[&is_null.to_string()]);
    }
    check(session, "SELECT count(*) FROM t WHERE imputed_strings(nullif(blank, '')) = imputed_strings(blank)", &["16"]);
}

#[test]
fn a_column_that_the_pipeline_drops_may_be_null() {
    let session = &with_models(["dropped"]);
    check(session, "SELECT count(*) FROM t WHERE dropped(a, NULL, NULL, NULL) = dropped(*)", &["16"]);
    check(session, "SELECT count(dropped(NULL, holes, absent, level)) FROM t", &["0"]);
}

#[test]
fn a_strict_encoder_names_an_unknown_category() {
    let session = &with_models(["one_hot_strict"]);
    fails(session, "SELECT one_hot_strict(size || 'L', level) FROM t", Data, "L' is not a category of `size`");
    fails(session, "SELECT one_hot_strict(size, level + 1) FROM t", Data, "'4' is not a category of `level`");
    let guarded = "count(CASE WHEN level < 3 THEN one_hot_strict(size, level + 1) END) = count(nullif(level, 3))";
    check(session, &format!("SELECT {guarded} FROM t"), &["true"]);
    check(session, "SELECT count(one_hot_strict(size, level + 1)) = count(*) FROM t WHERE level < 3", &["true"]);
}
