//! Random queries over random tables, on which the compiled engine must agree with the interpreted one.
//!
//! `TENREL_TEST_SEEDS=2000` runs more of them. A failing query is shrunk before it is shown.

mod choices;
mod expressions;
mod joins;
mod queries;
mod tables;
mod tensors;

use std::cell::Cell;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use tenrel::arrow::array::{Array, ArrayRef, AsArray};
use tenrel::arrow::compute::cast;
use tenrel::arrow::datatypes::{DataType, Float64Type};
use tenrel::arrow::util::display::array_value_to_string;
use tenrel::{ErrorKind, Session};

use self::choices::Choices;
use self::tables::Tables;

/// Text for what must be equal, and numbers for what may round.
#[derive(Clone, Debug, Default)]
struct Row {
    exact: Vec<String>,
    floats: Vec<f64>,
}

impl Row {
    fn push(&mut self, column: &ArrayRef, row: usize) {
        match column.data_type() {
            _ if column.logical_nulls().is_some_and(|nulls| nulls.is_null(row)) => self.exact.push("NULL".into()),
            DataType::Float32 | DataType::Float64 => {
                let value =
                    cast(&column.slice(row, 1), &DataType::Float64).unwrap().as_primitive::<Float64Type>().value(0);
                self.exact.push("float".into());
                self.floats.push(if value.is_nan() { f64::NAN } else { value + 0.0 });
            }
            DataType::List(_) => {
                let list = column.as_list::<i32>().value(row);
                (0..list.len()).for_each(|item| self.push(&list, item));
            }
            _ => self.exact.push(format!("'{}'", array_value_to_string(column, row).unwrap())),
        }
    }

    fn order(&self, other: &Self) -> std::cmp::Ordering {
        let floats = self.floats.iter().zip(&other.floats).map(|(a, b)| (*a as f32).total_cmp(&(*b as f32)));
        floats.fold(self.exact.cmp(&other.exact), std::cmp::Ordering::then)
    }

    fn matches(&self, other: &Self) -> bool {
        let close = |(a, b): (&f64, &f64)| a == b || a.is_nan() && b.is_nan() || (a - b).abs() <= 1e-5 * b.abs() + 1e-6;
        self.exact == other.exact && self.floats.iter().zip(&other.floats).all(close)
    }
}

pub struct Query {
    /// Statements that run first, once.
    pub setup: Option<String>,
    pub text: String,
    /// The order of the rows is part of the answer.
    pub ordered: bool,
}

fn answer(session: &Session, engine: &str, query: &Query) -> tenrel::Result<Vec<Row>> {
    session.set("engine", engine)?;
    let mut rows = vec![];
    for batch in session.sql(&query.text)? {
        let batch = batch?;
        for number in 0..batch.num_rows() {
            let mut row = Row::default();
            batch.columns().iter().for_each(|column| row.push(column, number));
            rows.push(row);
        }
    }
    if !query.ordered {
        rows.sort_by(Row::order);
    }
    Ok(rows)
}

/// Returns whether the query has an answer, and not an error.
fn compare(session: &Session, query: &Query) -> Result<bool, String> {
    let is_about_values = |kind| matches!(kind, ErrorKind::Overflow | ErrorKind::DivisionByZero | ErrorKind::Data);
    query
        .setup
        .iter()
        .try_for_each(|setup| session.sql(setup).map(drop))
        .map_err(|error| format!("set-up: {error}"))?;
    match (answer(session, "compiled", query), answer(session, "interpreted", query)) {
        (Ok(got), Ok(want)) if got.len() != want.len() => Err(format!("{} rows, expected {}", got.len(), want.len())),
        (Ok(got), Ok(want)) => match got.iter().zip(&want).find(|(got, want)| !got.matches(want)) {
            Some((got, want)) => Err(format!("got {got:?}, expected {want:?}")),
            None => Ok(true),
        },
        // A query with two faults may meet either first.
        (Err(got), Err(want)) if is_about_values(got.kind()) && is_about_values(want.kind()) => Ok(false),
        (got, want) => Err(format!("compiled: {:?}, interpreted: {:?}", got.err(), want.err())),
    }
}

fn check(seed: u8, default_cases: u32, generate: fn(&mut Choices, &Tables) -> Query) {
    let cases = std::env::var("TENREL_TEST_SEEDS").map_or(default_cases, |cases| cases.parse().unwrap());
    let (tables, answered) = (Tables::new(seed.into()), Cell::new(0));
    let config = Config { cases, failure_persistence: None, max_shrink_iters: 400, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]));
    let result = runner.run(&prop::collection::vec(any::<u8>(), 150), |bytes| {
        let mut choices = Choices::new(bytes);
        let bits = choices.pick(&["256", "512", "128"]);
        let disabled =
            choices.pick(&["", "", "", "quick_tier", "quick_tier", "vectorize", "fuse", "order_joins", "sieve"]);
        tables.session.set("vector_bits", bits)?;
        tables.session.set("disabled_optimizations", disabled)?;
        let query = generate(&mut choices, &tables);
        let (setup, text) = (query.setup.as_deref().unwrap_or(""), &query.text);
        let fail =
            |fault| TestCaseError::fail(format!("{fault}\nat {bits} bits without [{disabled}]:\n{setup}\n{text}\n"));
        answered.set(answered.get() + u32::from(compare(&tables.session, &query).map_err(fail)?));
        Ok(())
    });
    if let Err(proptest::test_runner::TestError::Fail(reason, _)) = &result {
        panic!("{reason}");
    }
    assert!(result.is_ok() && answered.get() > cases / 2, "only {} of {cases} queries have an answer", answered.get());
}

#[test]
fn expressions() {
    check(1, 250, queries::projection);
}

#[test]
fn aggregates() {
    check(2, 150, queries::aggregation);
}

#[test]
fn sorts_and_limits() {
    check(3, 60, queries::ordering);
}

#[test]
fn tensor_functions() {
    check(4, 80, tensors::query);
}

#[test]
fn joins_and_subqueries() {
    check(5, 250, joins::query);
}
