//! ONNX's networks and node tests as functions of SQL, on every engine.

#[path = "../../frontend/models/tests/models/cases.rs"]
mod cases;

use std::path::Path;

use itertools::Itertools;
use tenrel::ErrorKind::Data;
use tenrel::arrow::array::AsArray;
use tenrel::arrow::compute::concat_batches;
use tenrel::{Result, Session};

use self::cases::{Case, node_test_folder, read};
use crate::support::{ENGINES, check, fails, rows, session};

const NETWORKS: &str = "frontend/models/tests/fixtures/networks";

fn create_model(session: &Session, case: &Case) -> Result<Vec<String>> {
    rows(session, &format!("CREATE OR REPLACE MODEL m FROM '{}'", case.path.display()))
}

/// Scores the rows of a case with the model `m`, and says how the answers are wrong.
fn fault(session: &Session, case: &Case, engines: &[&str]) -> Result<Option<String>> {
    let inputs = case.columns("inputs");
    let row = |row: usize| {
        format!("({row}, {})", inputs.iter().map(|input| format!("'{}'", input.rows[row].join(" "))).join(", "))
    };
    let lists =
        (0..inputs.len()).map(|n| format!("string_to_array(column{}, ' ')::{}[] AS x{n}", n + 2, inputs[n].element));
    let (lists, values) = (lists.collect_vec().join(", "), (0..inputs[0].rows.len()).map(row).join(", "));
    rows(session, &format!("CREATE OR REPLACE TABLE t AS SELECT column1 AS id, {lists} FROM (VALUES {values})"))?;
    let arguments = inputs.iter().enumerate().map(|(n, input)| match input.element {
        "VARCHAR" => (1..=input.rows[0].len()).map(|at| format!("x{n}[{at}]")).join(", "),
        _ => format!("x{n}"),
    });
    let query = format!("SELECT m({}) FROM t", arguments.format(", "));
    for engine in engines {
        session.set("engine", engine)?;
        let batches: Vec<_> = session.sql(&query)?.try_collect()?;
        let result = concat_batches(&batches[0].schema(), &batches).unwrap().column(0).clone();
        let outputs = result.as_struct_opt().map_or_else(|| vec![result.clone()], |fields| fields.columns().to_vec());
        if let Err(fault) = case.check(&outputs) {
            return Ok(Some(format!("under {engine}: {fault}")));
        }
    }
    Ok(None)
}

fn described(case: &Case, outcome: Result<Option<String>>) -> Option<String> {
    outcome.unwrap_or_else(|error| Some(format!("{}: {}", case.name(), error.message())))
}

#[test]
fn networks_agree_with_onnx_runtime() {
    let (session, cases) = (&session("SELECT 1"), read(Path::new(NETWORKS)));
    let outcome = |case| create_model(session, case).and_then(|_| fault(session, case, &ENGINES));
    let faults = cases.iter().filter_map(|case| described(case, outcome(case))).join("\n");
    assert!(faults.is_empty(), "{faults}");
}

#[test]
fn sequences_may_be_null_but_not_uneven_or_too_long() {
    let session = &session(&format!(
        "CREATE MODEL m FROM '{NETWORKS}/distilbert_sdpa_dynamo.onnx';
         CREATE TABLE t AS SELECT value AS n, array_repeat(1, value) AS ones FROM range(82)"
    ));
    check(session, "SELECT count(*), count(m(ones, ones)) FROM t WHERE n <= 80", &["81 80"]);
    check(session, "SELECT m(ones, NULL), m([n, NULL], ones) FROM t WHERE n = 2", &["NULL NULL"]);
    fails(session, "SELECT m(ones, ones) FROM t", Data, "out of range");
    fails(session, "SELECT m(ones, [1, 1]) FROM t WHERE n = 3", Data, "length");
}

/// The crate of models checks that all which is claimed loads.
#[test]
#[ignore = "scripts/test exports the cases"]
fn node_tests_pass_in_generated_code() {
    let cases = read(&node_test_folder());
    let run = |cases: &[Case]| {
        let session = &session("SELECT 1");
        let loaded = cases.iter().filter(|case| !case.contradicts_itself() && create_model(session, case).is_ok());
        loaded.map(|case| described(case, fault(session, case, &["compiled"]))).collect_vec()
    };
    let outcomes = std::thread::scope(|scope| {
        let threads = cases.chunks(cases.len().div_ceil(4)).map(|cases| scope.spawn(move || run(cases))).collect_vec();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect_vec()
    });
    let faults = outcomes.iter().flatten().join("\n");
    assert!(faults.is_empty(), "{faults}");
    assert!(outcomes.len() > 1300, "{} tests ran", outcomes.len());
}
