//! `grad` against finite differences.

use itertools::Itertools;
use tenrel_plan::tensor::Function;

use crate::numpy::{Recorded, recorded};
use crate::{define, run, statement};

const STEP: f64 = 1e-6;

/// Whether `body`, which is a DOUBLE of `parameters`, has a slope by the one called `by`. Panics if `grad` is wrong.
fn check(parameters: &str, inputs: &[Vec<f64>], (position, by): (usize, &str), (setup, body): (&str, &str)) -> bool {
    let defined = |returns: &str, result: String| -> Function {
        let statement = statement(parameters, returns, &format!("{setup} {result}"));
        define(&statement).unwrap_or_else(|error| panic!("{error}\nin: {statement}"))
    };
    let value = defined("DOUBLE", body.into());
    let gradient = defined(&format!("DOUBLE[{}]", inputs[position].len()), format!("flatten(grad({body}, {by}))"));
    gradient.graph.verify().unwrap();
    let slope = |element: usize| {
        let [below, above] = [-STEP, STEP].map(|step| {
            let mut moved = inputs.to_vec();
            moved[position][element] += step;
            run(&value, &moved, 1).unwrap()[0]
        });
        (above - below) / (2.0 * STEP)
    };
    let (found, expected) = (run(&gradient, inputs, 1).unwrap(), (0..inputs[position].len()).map(slope).collect_vec());
    let noise = 1e-6 + 1e-8 * run(&value, inputs, 1).unwrap()[0].abs();
    let agree = found.iter().zip_eq(&expected).all(|(a, b)| (a - b).abs() <= 1e-5 * b.abs() + noise);
    assert!(agree, "{setup} {body} by {by}: got {found:?}, expected {expected:?}");
    expected.iter().any(|&slope| slope != 0.0)
}

/// These are all the operators and functions of the language.
#[test]
fn every_expression_that_numpy_checks() {
    let (Recorded { parameters, inputs, cases }, mut random) = (recorded(), fastrand::Rng::with_seed(1));
    let floats = ["s", "v", "f", "m", "q", "t"];
    // Noise moves the floats off ties and kinks.
    let first_row = |(position, values): (usize, &Vec<f64>)| {
        let noise = if position < floats.len() { 0.01 } else { 0.0 };
        values[..values.len() / 2].iter().map(|value| value + noise * random.f64()).collect_vec()
    };
    let (inputs, mut sloped) = (inputs.iter().enumerate().map(first_row).collect_vec(), 0);
    for (text, ..) in cases.iter().filter(|(_, ty, _)| ty.starts_with("FLOAT") || ty.starts_with("DOUBLE")) {
        let setup = format!("let y = flatten(double({text}));");
        let body = "sum(where(isnan(y) or isinf(y), 0, y) * cos(1 + arange(y.size)))";
        let words = text.split(|c: char| !c.is_alphanumeric() && c != '_').collect_vec();
        for by in floats.into_iter().enumerate().filter(|(_, name)| words.contains(name)) {
            let parameters = parameters.replace("FLOAT", "DOUBLE");
            sloped += usize::from(check(&parameters, &inputs, by, (&setup, body)));
        }
    }
    assert!(sloped > 200, "only {sloped} gradients are not zero");
}

const PARAMETERS: &str = "x DOUBLE[4, 2], w DOUBLE[2, 2], ids BIGINT[3]";

#[track_caller]
fn check_program(setup: &str, body: &str) {
    for sign in [1.0, -1.0] {
        let x = [0.3, -1.2, 0.8, 0.5, -0.7, 1.9, 0.1, -0.4].map(|x| sign * x);
        let inputs = [x.to_vec(), vec![0.6, -0.9, 1.1, 0.2], vec![3.0, 0.0, -1.0]];
        let sloped = [(0, "x"), (1, "w")].map(|by| check(PARAMETERS, &inputs, by, (setup, body)));
        assert!(sloped.contains(&true), "{setup} {body} is flat");
    }
}

#[test]
fn loops_and_branches() {
    check_program("let h = zeros(2); for row in x { h = tanh(h @ w + row); }", "sum(h * h)");
    check_program("let h = x[0]; for i in range(1, 4) { if i % 2 == 1 { h = h * x[i]; } else { h = w @ h; } }", "h[1]");
    check_program("let n = 0.0; for row in x { if row[0] > 0 { n = n + log(row[0]) * w[0, 1]; } }", "n");
    check_program("", "if x[0, 0] > 0 { sqrt(x[0, 0]) * w[1, 1] } else if x[1, 0] > 9 { 1 } else { log(-x[0, 0]) }");
    check_program("let n = 0.0; for i in range(3) { for j in range(i) { n = n + x[i] @ w @ x[j]; } }", "n");
}

#[test]
fn lookups_attention_and_norms() {
    check_program("", "sum(sin(x[ids] @ w))");
    check_program("let a = softmax(x @ w @ x.T / sqrt(2)) @ x;", "sum(sin(layer_norm(concat([a, x], 1), x[:, 0])))");
}

#[test]
fn gradients_of_gradients() {
    check_program("let g = grad(sum(tanh(x @ w) ** 2), w);", "sum(g * g)");
    check_program("let g = grad(sum(softmax(x[ids] @ w)[:, 0] * x[0, 0]), x);", "sum(sin(g[::-2]))");
    check_program("let y = x[1:]; let g = grad(max(y) * prod(y), y);", "sum(g @ w)");
}

#[test]
fn zeros_ties_and_sides_that_are_not_taken() {
    for (body, expected) in [
        ("grad(prod(x), x)", [-4.0, 0.0, 0.0]),
        ("grad(max(abs(x)), x)", [0.0, 0.5, -0.5]),
        ("grad(sum(relu(x)), x)", [0.0, 1.0, 0.0]),
        ("grad(norm(x * 0), x)", [0.0, 0.0, 0.0]),
        ("grad(sum(where(x > 0, log(x), 0)), x)", [0.0, 0.5, 0.0]),
        ("grad(sum(softplus(x * 1e4) / 1e4), x)", [0.5, 1.0, 0.0]),
        ("grad(sum(double(float(x) * 3)), x)", [3.0, 3.0, 3.0]),
        ("grad(sum, x * x)", [1.0, 1.0, 1.0]),
        ("let y = x; grad(dot(x, y), y)", [0.0, 2.0, -2.0]),
        ("grad(1.0, x)", [0.0, 0.0, 0.0]),
    ] {
        let function = define(&statement("x DOUBLE[3]", "DOUBLE[3]", body)).unwrap();
        assert_eq!(run(&function, &[vec![0.0, 2.0, -2.0]], 1).unwrap(), expected, "{body}");
    }
}

#[test]
fn a_branch_that_is_not_taken_raises_nothing() {
    let body = "if n > 0 and n < 3 { x[n] + 6 // n } else { -1 }";
    let function = define(&statement("x DOUBLE[3], n BIGINT", "DOUBLE", body)).unwrap();
    let inputs = [[1.0, 2.0, 3.0].repeat(3), vec![0.0, 2.0, 99.0]];
    assert_eq!(run(&function, &inputs, 3).unwrap(), [-1.0, 6.0, -1.0]);
}
