//! The rewrites of what a model computes: each fires where it should, and none changes an answer.

mod examples;
mod files;
mod models;
mod random;

use tenrel::Session;

use crate::support::rows;

const REWRITES: [&str; 7] = [
    "prune_trees",
    "fold_constants",
    "drop_features",
    "drop_outputs",
    "fold_scalers",
    "fold_one_hot",
    "compare_margin",
];

fn explain(session: &Session, query: &str) -> String {
    session.set("engine", "compiled").unwrap();
    rows(session, &format!("EXPLAIN {query}")).unwrap_or_else(|error| panic!("{error}\nin: {query}")).join("\n")
}

fn fired(session: &Session, query: &str) -> Vec<&'static str> {
    let plan = explain(session, query);
    REWRITES.into_iter().filter(|rewrite| plan.contains(rewrite)).collect()
}

fn plan(session: &Session, query: &str) -> String {
    explain(session, &format!("(LEVEL plan) {query}"))
}

#[track_caller]
fn fires(session: &Session, rewrite: &str, query: &str) {
    assert!(fired(session, query).contains(&rewrite), "no {rewrite} in {query}:\n{}", plan(session, query));
    session.set("disabled_optimizations", rewrite).unwrap();
    assert!(!fired(session, query).contains(&rewrite));
    assert_unchanged(session, query, &[rewrite]);
}

#[track_caller]
fn stays(session: &Session, rewrite: &str, query: &str) {
    assert!(!fired(session, query).contains(&rewrite), "{rewrite} in {query}:\n{}", plan(session, query));
    assert_unchanged(session, query, &[]);
}

/// The rows in the order of their text, or the kind of the error.
fn answer(session: &Session, engine: &str, disabled: &str, query: &str) -> Vec<String> {
    session.set("engine", engine).unwrap();
    session.set("disabled_optimizations", disabled).unwrap();
    let mut rows = rows(session, query).unwrap_or_else(|error| vec![format!("{:?} error", error.kind())]);
    session.set("disabled_optimizations", "").unwrap();
    rows.sort();
    rows
}

fn are_close(a: &str, b: &str) -> bool {
    let words = |row| str::split(row, [' ', ',', '[', ']']);
    let close = |(a, b): (&str, &str)| {
        a == b
            || matches!((a.parse::<f64>(), b.parse::<f64>()), (Ok(a), Ok(b)) if (a - b).abs() <= 1e-5 * (1.0 + b.abs().min(1e30)))
    };
    words(a).count() == words(b).count() && words(a).zip(words(b)).all(close)
}

/// The interpreted engine's answer is also the compiled one's: with all rewrites, and without each of `disabled`.
#[track_caller]
fn assert_unchanged(session: &Session, query: &str, disabled: &[&str]) {
    let expected = answer(session, "interpreted", "", query);
    for disabled in [""].iter().chain(disabled) {
        let got = answer(session, "compiled", disabled, query);
        let differs = got.iter().zip(&expected).find(|(got, expected)| !are_close(got, expected));
        assert_eq!((got.len(), differs), (expected.len(), None), "without '{disabled}': {query}");
    }
}
