//! `CREATE MODEL ... AS`, and what can be asked of a trained model.

mod bad_input;
mod export;
mod further;
mod losses;
mod models;
mod peers;
mod repeatable;
mod sums;

use tenrel::Session;

use crate::support::{rows, session};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tenrel/training/fixtures");
const MODELS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/frontend/models/tests/fixtures");
const TRAINERS: [&str; 2] = ["compiled", "interpreted"];

/// A session with the table `t` and the functions that `fixtures/make.py` describes.
fn small() -> Session {
    let functions = include_str!("training/fixtures/functions.sql");
    let functions = functions.replace("= start(", &format!("= load('{FIXTURES}/start.safetensors', "));
    session(&format!("CREATE TABLE t AS SELECT * FROM '{FIXTURES}/rows.csv'; {functions}"))
}

/// A session with the real flights as `trips`.
fn flights() -> Session {
    session(&format!("CREATE TABLE trips AS SELECT * FROM '{}/examples/trips.parquet'", env!("CARGO_MANIFEST_DIR")))
}

fn create(options: &str, query: &str) -> String {
    format!("CREATE OR REPLACE MODEL m OPTIONS ({options}) AS {query}")
}

#[track_caller]
fn run(session: &Session, sql: &str) -> Vec<String> {
    rows(session, sql).unwrap_or_else(|error| panic!("{error}\nin: {sql}"))
}

/// Trains the model `m`, and returns the statement's status.
#[track_caller]
fn train(session: &Session, options: &str, query: &str) -> String {
    let sql = create(options, query);
    session.sql(&sql).unwrap_or_else(|error| panic!("{error}\nin: {sql}")).status().unwrap().into()
}

/// All numbers of the result, those in lists too.
#[track_caller]
fn numbers(session: &Session, sql: &str) -> Vec<f64> {
    let text = run(session, sql).join(" ");
    let words = text.split([' ', '[', ']', ',']).filter(|word| !word.is_empty());
    words.map(|word| word.parse().unwrap_or_else(|_| panic!("{word} is no number, in: {sql}"))).collect()
}

fn weights(session: &Session) -> Vec<f64> {
    numbers(session, "SELECT weight FROM model_weights(m)")
}

#[track_caller]
fn assert_close(got: &[f64], want: &[f64], tolerance: f64, label: &str) {
    let agree = got.iter().zip(want).all(|(a, b)| (a - b).abs() <= tolerance * (1.0 + b.abs()));
    assert!(agree && got.len() == want.len() && !got.is_empty(), "{label}:\n     got {got:?}\nexpected {want:?}");
}
