//! Hugging Face models in SQL, against the numbers that their own libraries gave.

mod hub;
mod mock_hub;
mod similarity;

use std::fs;
use std::path::{Path, PathBuf};

use itertools::Itertools;
use serde_json::Value;
use tenrel::ErrorKind::Invalid;
use tenrel::Session;

use crate::support::{ENGINES, check, fails, rows, session};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("frontend/models/tests/fixtures/hugging_face").join(name)
}

fn records(name: &str) -> Vec<Value> {
    serde_json::from_slice(&fs::read(fixture(&format!("{name}.json"))).unwrap()).unwrap()
}

/// The model `m`, and the table `texts` of the rows that were recorded. Where a row is no pair, `b` is NULL.
fn with_model(name: &str) -> Session {
    let text = |pieces: &Value| {
        let Some(pieces) = pieces.as_array() else { return "NULL".into() };
        let repeated = |piece: &Value| piece[0].as_str().unwrap().repeat(piece[1].as_u64().unwrap() as usize);
        format!("'{}'", pieces.iter().map(repeated).join(""))
    };
    let row = |(id, row): (usize, Value)| format!("({id}, {}, {})", text(&row[0]), text(&row[1]));
    session(&format!(
        "CREATE MODEL m FROM '{}'; CREATE TABLE texts (id BIGINT, a VARCHAR, b VARCHAR); INSERT INTO texts VALUES {}",
        fixture(name).display(),
        records("texts").into_iter().enumerate().map(row).join(", ")
    ))
}

#[track_caller]
fn check_close(session: &Session, sql: &str, expected: &[String]) {
    check_close_on(&ENGINES, session, sql, expected);
}

/// Lines are alike if their words are, with numbers up to the rounding of floats.
#[track_caller]
fn check_close_on(engines: &[&str], session: &Session, sql: &str, expected: &[String]) {
    let words =
        |line: &str| line.split([' ', ',', '[', ']', '"']).filter(|w| !w.is_empty()).map(String::from).collect();
    let is_close = |(got, wanted): (&String, &String)| match (got.parse::<f64>(), wanted.parse::<f64>()) {
        (Ok(got), Ok(wanted)) => (got - wanted).abs() <= 2e-5 * wanted.abs().max(1.0),
        _ => got == wanted,
    };
    for engine in engines {
        session.set("engine", engine).unwrap();
        let lines = rows(session, sql).unwrap_or_else(|error| panic!("under {engine}: {error}\nin: {sql}"));
        assert_eq!(lines.len(), expected.len(), "under {engine}: {sql}");
        for (row, (line, expected)) in lines.iter().zip(expected).enumerate() {
            let [got, wanted]: [Vec<_>; 2] = [words(line), words(expected)];
            let is_alike = got.len() == wanted.len() && got.iter().zip(&wanted).all(is_close);
            assert!(is_alike, "under {engine}, row {row} is\n{line}\nnot\n{expected}\nin: {sql}");
        }
    }
}

fn recorded(name: &str, outputs: &[&str]) -> Vec<String> {
    records(name).iter().map(|row| outputs.iter().map(|output| &row[output]).join(" ")).collect()
}

fn check_recorded(name: &str, outputs: &[&str]) {
    let session = &with_model(name);
    let columns = if outputs.len() == 1 { "y".into() } else { outputs.iter().map(|o| format!("y['{o}']")).join(", ") };
    let expected = recorded(name, outputs);
    let (singles, pairs) = expected.split_at(records("texts").iter().take_while(|row| row[1].is_null()).count());
    for (call, test, expected) in [("m(a)", "IS NULL", singles), ("m(a, b)", "IS NOT NULL", pairs)] {
        let sql = format!("SELECT {columns} FROM (SELECT id, {call} AS y FROM texts WHERE b {test}) ORDER BY id");
        check_close(session, &sql, expected);
    }
}

macro_rules! as_recorded {
    ($outputs:expr => $($name:ident),+) => {$(
        #[test]
        fn $name() {
            check_recorded(stringify!($name), &$outputs);
        }
    )+};
}

as_recorded!(["label", "score", "probabilities"] => bert_classifier, distilbert_classifier, roberta_classifier);
as_recorded!(["score"] => bert_cross_encoder, distilbert_cross_encoder, roberta_cross_encoder);
as_recorded!(["embedding"] => bert_masked, distilbert_sentences, xlm_roberta_sentences);

#[test]
fn a_null_text_gives_null() {
    let session = &with_model("bert_classifier");
    let sql = "SELECT id, m(b) IS NULL, m(a, b)['label'] IS NULL, m(b, a)['probabilities'] IS NULL
               FROM texts WHERE id IN (0, 1, 11) ORDER BY id";
    check(session, sql, &["0 true true true", "1 true true true", "11 false false false"]);
    check(session, "SELECT m(NULL), m(a, NULL) FROM texts WHERE id = 0", &["NULL NULL"]);
    check(session, "SELECT count(*), count(m(b)['score']) FROM texts WHERE id < 10", &["10 0"]);
    check(session, "SELECT m(a) FROM texts WHERE id < 0", &[]);
}

#[test]
fn a_row_does_not_depend_on_its_neighbours() {
    let (session, expected) = (&with_model("distilbert_sentences"), recorded("distilbert_sentences", &["embedding"]));
    let mut random = fastrand::Rng::with_seed(1);
    // Blanks change no token, and keep equal texts from being scored only once. No text has the id 99.
    let picks = (0..1100).map(|_| [0, 1, 2, 3, 4, 5, 6, 7, 99][random.usize(..9)]).collect_vec();
    let values = picks.iter().enumerate().map(|(n, id)| format!("({n}, {id})")).join(", ");
    let mixed =
        format!("SELECT n, a || repeat(' ', n / 8) AS a FROM (VALUES {values}) p(n, id) LEFT JOIN texts USING (id)");
    rows(session, &format!("CREATE TABLE mixed AS {mixed} ORDER BY n")).unwrap();
    let wanted = picks.iter().map(|&id| expected.get(id).map_or("NULL".into(), String::clone)).collect_vec();
    check_close_on(&["compiled"], session, "SELECT m(a) FROM mixed ORDER BY n", &wanted);
    check_close(session, "SELECT m(a) FROM mixed WHERE n < 40 ORDER BY n", &wanted[..40]);
    check_close(session, "SELECT m(a) FROM texts WHERE id = 3", &expected[3..4]);
}

#[test]
fn a_text_of_megabytes_is_truncated() {
    let (session, expected) = (&with_model("bert_masked"), recorded("bert_masked", &["embedding"]));
    check_close(session, "SELECT m(a || repeat('more words ', 1000000)) FROM texts WHERE id = 8", &expected[8..9]);
}

#[test]
fn search_embeds_its_query_once() {
    let session = &with_model("distilbert_sentences");
    // The model's vectors have unit length.
    let vectors = records("distilbert_sentences");
    let vector = |id: usize| vectors[id]["embedding"].as_array().unwrap().iter().map(|x| x.as_f64().unwrap());
    let scores = [0, 1, 3, 4, 5, 6, 7, 8, 9].map(|id| (id, vector(id).zip(vector(0)).map(|(a, b)| a * b).sum::<f64>()));
    let best = scores.iter().sorted_by(|a, b| b.1.total_cmp(&a.1)).take(4).map(|(id, score)| format!("{id} {score}"));
    let sql = "SELECT id, cosine_similarity(m(a), m('The film was good.')) AS score
               FROM texts WHERE b IS NULL AND id <> 2 ORDER BY score DESC LIMIT 4";
    check_close(session, sql, &best.collect_vec());

    let plan = rows(session, &format!("EXPLAIN (LEVEL plan) {sql}")).unwrap().join("\n");
    assert!(plan.matches("tokenize").count() == 1 && !plan.contains("film"), "{plan}");
}

#[test]
fn a_wrong_call_says_what_is_expected() {
    let session = &with_model("bert_cross_encoder");
    fails(session, "SELECT m(id) FROM texts", Invalid, "argument 1 of `m` must be text, not a BIGINT");
    fails(session, "SELECT m(a, b, a) FROM texts", Invalid, "takes 1 argument, or a pair of texts, but is given 3");
    fails(session, "SELECT m() FROM texts", Invalid, "but is given 0");
}
