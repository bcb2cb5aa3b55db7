//! Expressions against NumPy and PyTorch. `fixtures/make.py` records their answers.

use itertools::Itertools;
use tenrel_plan::ErrorKind;
use tenrel_plan::tensor::Op;

use crate::{define, run, statement};

const ROWS: usize = 2;

/// A name or an expression, its type, and its elements.
type Case = (String, String, String);

pub struct Recorded {
    pub parameters: String,
    pub inputs: Vec<Vec<f64>>,
    pub cases: Vec<Case>,
}

fn numbers(text: &str) -> Vec<f64> {
    text.split(' ').map(|number| number.parse().unwrap()).collect()
}

pub fn recorded() -> Recorded {
    let mut lines = include_str!("../fixtures/numpy.jsonl").lines();
    let parameters: Vec<Case> = serde_json::from_str(lines.next().unwrap()).unwrap();
    Recorded {
        parameters: parameters.iter().map(|(name, ty, _)| format!("{name} {ty}")).join(", "),
        inputs: parameters.iter().map(|(.., values)| numbers(values)).collect(),
        cases: lines.map(|line| serde_json::from_str(line).unwrap()).collect(),
    }
}

#[test]
fn types_and_values_agree() {
    let Recorded { parameters, inputs, cases } = recorded();
    let disagreement = |(text, ty, values): &Case| {
        let function = match define(&statement(&parameters, ty, text)) {
            Ok(function) => function,
            Err(error) => return Some(format!("{text}: {error}")),
        };
        function.graph.verify().unwrap();
        if matches!(function.graph[function.outputs[0].value], Op::Cast(_)) && !ty.starts_with("BOOLEAN") {
            return Some(format!("{text}: the result is not {ty} by itself"));
        }
        let tolerance = if ty.starts_with("FLOAT") { 1e-6 } else { 1e-10 };
        let close =
            |(a, b): (&f64, &f64)| a == b || (a.is_nan() && b.is_nan()) || (a - b).abs() / (1.0 + b.abs()) <= tolerance;
        let (found, expected) = (run(&function, &inputs, ROWS).unwrap(), numbers(values));
        (!found.iter().zip_eq(&expected).all(close)).then(|| format!("{text}: got {found:?}, expected {expected:?}"))
    };
    assert!(cases.len() > 200);
    let faults = cases.iter().filter_map(disagreement).join("\n");
    assert!(faults.is_empty(), "{faults}");
}

#[test]
fn garbled_programs_never_panic() {
    let rounds = std::env::var("TENREL_FUZZ_ROUNDS").map_or(8, |rounds| rounds.parse().unwrap());
    let (Recorded { parameters, inputs, cases }, mut random) = (recorded(), fastrand::Rng::with_seed(1));
    let extras =
        ["0", "-1", "99", "9223372036854775807", "-9223372036854775808", "1e308", "None", "[]", "'é'", "é", "..."];
    let pieces = |text: &str| {
        let runs = text.chars().chunk_by(|c| if c.is_alphanumeric() || *c == '_' { 'a' } else { *c });
        runs.into_iter().map(|(_, run)| run.collect::<String>()).collect_vec()
    };
    let pool = cases.iter().flat_map(|(text, ..)| pieces(text)).collect_vec();
    let (mut accepted, mut refused) = (0, 0);
    for (text, ..) in cases.iter().cycle().take(rounds * cases.len()) {
        let mut garbled = pieces(text);
        let (at, other) = (random.usize(..garbled.len()), &pool[random.usize(..pool.len())]);
        garbled[at] = if random.u8(..3) == 0 { extras[random.usize(..extras.len())] } else { other }.into();
        let statement = statement(&parameters, "DOUBLE", &format!("sum(1.0 * ({}))", garbled.concat()));
        match define(&statement) {
            Ok(function) => {
                function.graph.verify().unwrap();
                assert!(run(&function, &inputs, ROWS).err().is_none_or(|error| error.kind != ErrorKind::Internal));
                accepted += 1;
            }
            Err(error) => {
                let is_placed = error.span.clone().is_some_and(|span| statement.get(span).is_some());
                assert!(is_placed && error.kind != ErrorKind::Internal, "{statement}: {error:?}");
                refused += 1;
            }
        }
    }
    assert!(accepted > 0 && refused > 0);
}
