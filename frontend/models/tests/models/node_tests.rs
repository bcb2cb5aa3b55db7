//! ONNX's own tests of each operator, on the reference evaluator. `scripts/test` exports and runs them.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use tenrel_plan::ErrorKind;

use crate::cases::{Case, node_test_folder, read, words};
use crate::onnx_networks::evaluate;
use crate::wire::{model, node};
use crate::{load_bytes, refusal};

const TYPES: &str = "BOOL INT8 INT16 INT32 INT64 UINT8 UINT16 UINT32 UINT64 FLOAT16 BFLOAT16 FLOAT DOUBLE STRING";

/// The features that docs/onnx.md does not claim, with the words of their refusals.
const UNCLAIMED: &[(&str, &str)] = &[
    ("Refused: training mode", "it is in training mode"),
    ("Refused: comparing two inputs of text", "comparing two inputs of text"),
];

/// The rows of a table of docs/onnx.md that has two columns.
fn table(header: &str) -> BTreeMap<String, String> {
    let page = std::fs::read_to_string("../../docs/onnx.md").unwrap();
    let rows = page.lines().skip_while(|line| *line != header).skip(2);
    rows.map_while(|line| line.split('|').skip(1).map(|cell| cell.trim().to_string()).next_tuple()).collect()
}

fn documented() -> BTreeSet<String> {
    table("| Family | Operators |").values().flat_map(|names| names.split(", ")).map(String::from).collect()
}

fn standard_operators() -> Vec<String> {
    std::fs::read_to_string(node_test_folder().join("operators.txt")).unwrap().lines().map(String::from).collect()
}

fn is_supported(operator: &str) -> bool {
    let outcome = load_bytes(&model(&[-1, 2], &[node(&format!("y = {operator} x"))], &[]));
    outcome.is_ok() || !refusal(outcome).contains(&format!("the ONNX operator {operator} is not supported"))
}

#[test]
#[ignore = "scripts/test exports the cases"]
fn the_docs_list_exactly_the_standard_operators() {
    assert_eq!(documented(), standard_operators().into_iter().filter(|name| is_supported(name)).collect());
}

/// "Passes", or the reason for which the test is not claimed.
fn outcome(case: &Case, lacking: &BTreeSet<String>) -> Result<&'static str, String> {
    let error = match tenrel_models::load("m", &case.path) {
        Ok(_) if case.contradicts_itself() => return Ok("Not run: the package's own evaluator fails it"),
        Ok(model) if case.columns("outputs").is_empty() => return Err(format!("{}: loads as {model:?}", case.name())),
        Ok(model) => return evaluate(case, &model.function).map(|()| "Passes"),
        Err(error) => error,
    };
    let cause = error.message.rsplit("`: ").next().unwrap();
    let names_operator = error.message.contains("the ONNX operator");
    match UNCLAIMED.iter().find(|(_, words)| error.message.contains(words)) {
        _ if error.kind == ErrorKind::Internal => Err(format!("{}: {}", case.name(), error.message)),
        _ if names_operator && words(&case.json["operators"]).iter().any(|&name| lacking.contains(name)) => {
            Ok("Refused: another operator")
        }
        _ if words(&case.json["types"]).iter().any(|name| !TYPES.split(' ').contains(name)) => {
            Ok("Refused: another type")
        }
        _ if case.json["has_empty_tensor"] == true
            && ["empty", "nothing", "length 0"].iter().any(|word| cause.contains(word)) =>
        {
            Ok("Refused: an empty tensor")
        }
        Some((feature, _)) => Ok(feature),
        None => Err(format!("{}: {}", case.name(), error.message)),
    }
}

#[test]
#[ignore = "scripts/test exports the cases"]
fn all_that_is_claimed_passes() {
    let cases = read(&node_test_folder());
    let (claimed, standard) = (documented(), standard_operators());
    let used = cases.iter().flat_map(|case| words(&case.json["operators"])).map(String::from);
    let is_lacking = |name: &String| !claimed.contains(name) && (standard.contains(name) || !is_supported(name));
    let lacking = used.unique().filter(is_lacking).collect();
    let (outcomes, faults): (Vec<_>, Vec<_>) = cases.iter().map(|case| outcome(case, &lacking)).partition_result();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    let counts = outcomes.into_iter().counts().into_iter().map(|(outcome, count)| (outcome.into(), count.to_string()));
    assert_eq!(counts.collect::<BTreeMap<String, _>>(), table("| Outcome | Tests |"), "docs/onnx.md has other counts");
}
