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
    check(session, "SELECT bool_and(m(*) = m(a, b, 8)) FROM (VALUES (1, 2, 8)) v(a, b, \"dep-delay\")", &["true"]);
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

#[test]
fn neighbouring_large_integers_are_different_categories() {
    let (folder, first) = (tempfile::tempdir().unwrap(), (1i64 << 60) + 1);
    let model = |file: &str, categories: String| {
        let text = format!(
            "tree\nversion=v4\nnum_class=1\nnum_tree_per_iteration=1\nlabel_index=0\nmax_feature_idx=0\n\
             objective=regression\nfeature_names=id\nfeature_infos=-1:0:1:2\n\nTree=0\nnum_leaves=2\nnum_cat=1\n\
             split_feature=0\nthreshold=0\ndecision_type=1\nleft_child=-1\nright_child=-2\nleaf_value=1 2\n\
             cat_boundaries=0 1\ncat_threshold=2\n\nend of trees\n\npandas_categorical:[[{categories}]]\n"
        );
        fs::write(folder.path().join(file), text).unwrap();
        format!("CREATE MODEL {file} FROM '{}'", folder.path().join(file).display())
    };
    let session = &session(&model("m", (first..first + 3).join(", ")));
    rows(session, &format!("CREATE TABLE t AS SELECT {first} + value AS id FROM range(4)")).unwrap();
    check(session, "SELECT m(id) FROM t ORDER BY id", &["2.0", "1.0", "2.0", "2.0"]);
    check(session, &format!("SELECT m(id) FROM t WHERE id = {}", first + 1), &["1.0"]);
    let error = rows(session, &model("huge", (u64::MAX - 2..=u64::MAX).join(", "))).unwrap_err();
    assert!(error.message().contains("two categories of `id`"), "{error}");
}

#[test]
fn trees_give_the_same_digits_however_they_are_pruned() {
    for name in ["lightgbm-4.7.0-squared.txt", "xgboost-3.2.0-squared.json", "xgboost-3.2.0-forest.json"] {
        let (session, _) = &recorded(name);
        let columns = "value AS id, sin(value) * 3 AS a, cos(value * 7) * 3 AS b, value % 50 - 9e0 AS \"dep delay\"";
        rows(session, &format!("CREATE TABLE u AS SELECT {columns} FROM range(3000); SET engine = 'interpreted'"))
            .unwrap();
        rows(session, "CREATE TABLE scores AS SELECT id, m(*) FROM u").unwrap();
        for condition in ["a > 0", "b < -1", "a < 0 AND b > 0"] {
            let pruned = format!("SELECT id, m(*) FROM u WHERE {condition}");
            check(session, &format!("{pruned} EXCEPT SELECT id, m(*) FROM u"), &[]);
            check(session, &format!("{pruned} EXCEPT SELECT * FROM scores"), &[]);
        }
    }
}
