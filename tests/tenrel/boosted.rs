//! XGBoost and LightGBM models in queries, on every engine.

use std::fs;

use itertools::Itertools;
use tenrel::ErrorKind::{Data, Invalid};
use tenrel::Session;

use crate::support::{ENGINES, check, fails, rows, session};

const FIXTURES: &str = "frontend/models/tests/fixtures/boosted";

/// A session with the model `m`, and with a table `t` of its recorded rows. Also the predictions for them, flat.
fn recorded(name: &str) -> (Session, Vec<f64>) {
    let answers = fs::read_to_string(format!("{FIXTURES}/{name}.tsv")).unwrap();
    let mut lines = answers.lines().map(|line| line.split('\t').collect_vec()).collect_vec();
    let features = lines.remove(0).into_iter().take_while(|&name| name != "prediction").collect_vec();
    let columns = features.iter().enumerate().map(|(feature, name)| {
        let is_text = lines.iter().any(|line| line[feature].starts_with('"'));
        format!("\"{name}\" {}", if is_text { "VARCHAR" } else { "DOUBLE" })
    });
    let literal = |field: &&str| match serde_json::from_str::<String>(field) {
        Ok(text) => format!("'{text}'"),
        Err(_) if field.is_empty() => "NULL".into(),
        Err(_) => format!("'{field}'::DOUBLE"),
    };
    let row =
        |(id, line): (usize, &Vec<_>)| format!("({id}, {})", line[..features.len()].iter().map(literal).join(", "));
    let session = session(&format!(
        "CREATE MODEL m FROM '{FIXTURES}/{name}'; CREATE TABLE t (id INTEGER, {}); INSERT INTO t VALUES {}",
        columns.format(", "),
        lines.iter().enumerate().map(row).format(", ")
    ));
    (session, lines.iter().flat_map(|line| &line[features.len()..]).map(|field| field.parse().unwrap()).collect())
}

#[test]
fn every_engine_agrees_with_the_libraries() {
    let files = fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut faults = vec![];
    for name in files.filter_map(|file| file.strip_suffix(".tsv").map(String::from)).sorted() {
        let (session, expected) = recorded(&name);
        let has_names = !name.contains("unnamed") && !name.starts_with("xgboost-1.0");
        let arguments = if has_names { "*" } else { "a, b, \"dep delay\"" };
        let tolerance = if name.starts_with("xgboost") { 2e-5 } else { 1e-12 };
        for engine in &ENGINES[..2] {
            session.set("engine", engine).unwrap();
            let found = rows(&session, &format!("SELECT m({arguments}) FROM t ORDER BY id"));
            let found = found.unwrap_or_else(|error| vec![error.to_string()]).join(" ");
            let numbers = found.split(['[', ']', ',', ' ']).filter_map(|word| word.parse::<f64>().ok()).collect_vec();
            let is_close = |(a, b): (&f64, &f64)| a == b || (a - b).abs() <= tolerance * (0.1 + b.abs());
            if numbers.len() != expected.len() || !numbers.iter().zip(&expected).all(is_close) {
                faults.push(format!("{name} under {engine}: {found:.500}\n    expected {expected:?}"));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn features_are_found_by_name() {
    let (session, _) = &recorded("lightgbm-4.7.0-squared.txt");
    for call in ["m(t.*)", "m(dep_delay => \"dep delay\", B => b, a => a)", "m(a, b, \"dep delay\" => \"dep delay\")"] {
        check(session, &format!("SELECT bool_and({call} = m([a, b, \"dep delay\"])) FROM t"), &["true"]);
    }
    // A column with the feature's own name comes first.
    check(session, "SELECT bool_and(m(*) = m(a, b, 8)) FROM (SELECT *, 8 AS dep_delay FROM t)", &["true"]);

    let (session, _) = &recorded("lightgbm-4.7.0-unnamed.txt");
    fails(session, "SELECT m(*) FROM t", Invalid, "does not know the names of its features");
}

#[test]
fn categories_are_checked_only_for_rows_that_are_scored() {
    let (session, _) = &recorded("xgboost-3.2.0-categories.ubj");
    rows(session, "INSERT INTO t VALUES (-1, 'BA', 0, 7)").unwrap();
    fails(session, "SELECT sum(m(*)) FROM t", Data, "'BA' is not a category of `carrier`");
    check(session, "SELECT count(m(*)) FROM t WHERE id >= 0", &["40"]);
    check(session, "SELECT count(CASE WHEN id >= 0 THEN m(*) END) FROM t", &["40"]);
    fails(session, "SELECT m(1, a, gate) FROM t", Invalid, "must be text");
}
