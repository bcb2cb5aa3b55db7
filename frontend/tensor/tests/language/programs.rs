//! What the language has beyond NumPy's expressions: signatures, bindings, literals, casts, calls and files.

use itertools::Itertools;
use tenrel_plan::ErrorKind;
use tenrel_plan::tensor::{Data, Function};

use crate::{define, run, statement};

/// The result of a body for `x = [1.5, -2]`, a FLOAT[2].
fn result(returns: &str, body: &str) -> Vec<f64> {
    run(&define(&statement("x FLOAT[2]", returns, body)).unwrap(), &[vec![1.5, -2.0]], 1).unwrap()
}

fn constants(function: &Function) -> Vec<Data> {
    let nodes = function.graph.reachable(&function.values());
    nodes.into_iter().filter_map(|id| function.graph.constant_data(id).cloned()).collect()
}

#[test]
fn a_dot_product_is_one_product_by_a_constant() {
    let body = "let w = [1.0, 2.0, -0.25]; dot(x, w) / 100.0";
    insta::assert_snapshot!(define(&statement("x DOUBLE[3]", "DOUBLE", body)).unwrap());
}

#[test]
fn a_layer_stays_in_single_precision_with_its_weights_on_the_right() {
    let body = "let w = [[1, 2], [3, 4.5], [5, 6]]; relu(w @ x + [0.1, 0.2, 0.3])";
    insta::assert_snapshot!(define(&statement("x FLOAT[2]", "FLOAT[3]", body)).unwrap());
}

#[test]
fn signatures_have_many_spellings() {
    let spellings = [
        "f(a FLOAT[2, 3], n BIGINT) RETURNS DOUBLE[3] LANGUAGE tensor AS $$ a[n] $$",
        "f(A real[2][3], \"N\" int) returns double precision[3] as $body$ a[n] -- $$ \n $body$ language 'TENSOR'",
        "\"f\" (a FLOAT4[2,3], n INTEGER) /* why */ LANGUAGE tensor IMMUTABLE RETURNS FLOAT8[3] AS 'einsum(''i'', A[N])'",
    ];
    for spelling in spellings {
        let function = define(spelling).unwrap();
        assert_eq!(function.name, "f");
        assert_eq!(function.parameters.iter().map(|parameter| &parameter.ty).join(", "), "FLOAT[2, 3], BIGINT");
        assert_eq!(run(&function, &[vec![1.0, 2.0, 3.0, 4.0, 5.0, 6.0], vec![1.0]], 1).unwrap(), [4.0, 5.0, 6.0]);
    }
}

#[test]
fn bindings_shadow_and_comments_vanish() {
    let body = "# one\n let x = x * 2; -- two\n let w = 1; let W: DOUBLE = 10; /* three */ return x * W + w;";
    assert_eq!(result("DOUBLE[2]", body), [31.0, -39.0]);
    assert_eq!(result("FLOAT[3]", "let n = 3 - 1; let parts = [x, x[n - 1:]]; concat(parts)"), [1.5, -2.0, -2.0]);
    assert_eq!(result("FLOAT[4]", "flatten(concat(x[:, None], -x[:, None], 1))"), [1.5, -1.5, -2.0, 2.0]);
    assert_eq!(result("BOOLEAN", "x[0] <> 0 AND NOT x[1] > 0 && !FALSE"), [1.0]);
}

#[test]
fn a_literal_is_rounded_once_to_the_type_of_its_context() {
    // Just above the midpoint of two floats. As a double it is the midpoint, which then rounds down.
    let digits = "1.00000005960464477539062500000001";
    assert_eq!(digits.parse::<f64>().unwrap() as f32, 1.0);
    let bodies =
        ["x * #", "let w = [#]; x * w", "let w = [[#]]; x * -w.T[0]", "x * where(x > 0, #, #)", "x * [x[0], #][1]"];
    for body in bodies {
        let function = define(&statement("x FLOAT[2]", "FLOAT[2]", &body.replace('#', digits))).unwrap();
        assert!(constants(&function).contains(&Data::F32(vec![1.0 + f32::EPSILON])), "{function}");
        assert!(!function.to_string().contains("DOUBLE"), "{function}");
    }
    assert_eq!(result("DOUBLE", "x[0]::DOUBLE * 0.1"), [1.5 * 0.1]);
    assert_eq!(result("DOUBLE", "x[0] / sqrt(2)"), [f64::from(1.5 / 2f32.sqrt())]);
    assert_eq!(result("DOUBLE", "0.1"), [0.1]);
}

#[test]
fn a_long_list_of_literals_is_one_constant() {
    let body = format!("sum([{}] * x[0])", (0..30_000).map(|_| "-0.5").join(", "));
    assert_eq!(constants(&define(&statement("x FLOAT[2]", "FLOAT", &body)).unwrap()), [Data::F32(vec![-0.5; 30_000])]);
}

#[test]
fn casts_truncate_and_are_checked() {
    for body in ["x::BIGINT", "cast(x AS INT)", "int(x)", "[x[0]::INT, x[(1.5)::INT]::INT]"] {
        assert_eq!(result("BIGINT[2]", body), [1.0, -2.0]);
    }
    assert_eq!(result("BOOLEAN[2]", "bool(x + 2)"), [1.0, 0.0]);
    assert_eq!(result("FLOAT[2, 3]", "one_hot(int(x) + 1, 3)"), [0.0, 0.0, 1.0, 0.0, 0.0, 0.0]);
    let failures = [
        ("int(n / 0)", ErrorKind::Overflow),
        ("n * 9223372036854775807", ErrorKind::Overflow),
        ("n ** 64", ErrorKind::Overflow),
        ("1 % (n - 2)", ErrorKind::DivisionByZero),
        ("[5, 6][n]", ErrorKind::Data),
        ("[[5, 6], [7, 8]][[0], n][0]", ErrorKind::Data),
    ];
    for (body, kind) in failures {
        let function = define(&statement("n BIGINT", "BIGINT", body)).unwrap();
        assert_eq!(run(&function, &[vec![2.0]], 1).unwrap_err().kind, kind, "{body}");
    }
    let extreme = "(n * 4611686018427387903) % 9223372036854775807 + -9223372036854775808";
    assert_eq!(run(&define(&statement("n BIGINT", "BIGINT", extreme)).unwrap(), &[vec![2.0]], 1).unwrap(), [-2.0]);
}

#[test]
fn functions_and_models_are_called() {
    assert_eq!(result("FLOAT[2]", "twice(TWICE(x))"), [6.0, -8.0]);
    assert_eq!(result("FLOAT[2]", "twice(x[1], 5)"), [-4.0, 10.0]);
    assert_eq!(result("FLOAT[2]", "twice(X => [1, 2])"), [2.0, 4.0]);
    assert_eq!(result("DOUBLE", "let both = pair(b = 4, a = x[0]); both.Difference * both['second']"), [-10.0]);
    let replacement = define("relu(x FLOAT) RETURNS FLOAT LANGUAGE tensor AS 'relu(x) + 1'").unwrap();
    assert_eq!(run(&replacement, &[vec![-3.0]], 1).unwrap(), [1.0]);
}

#[test]
fn weights_of_every_type_are_loaded() {
    let load = |returns, name| result(returns, &format!("load('tests/fixtures/weights.safetensors', '{name}')"));
    for name in ["float16", "bfloat16", "float32", "float64"] {
        assert_eq!(load("DOUBLE[2, 2]", name), [1.5, -2.0, 0.25, 96.0]);
    }
    for name in ["int8", "int16", "int32", "int64"] {
        assert_eq!(load("BIGINT[2, 2]", name), [1.0, -2.0, 0.0, 96.0]);
    }
    assert_eq!(load("BIGINT[2, 2]", "uint8"), [1.0, 2.0, 0.0, 96.0]);
    assert_eq!(load("BOOLEAN[2, 2]", "bool"), [1.0, 0.0, 0.0, 1.0]);
}

#[test]
fn a_weights_file_cut_anywhere_is_refused() {
    let (bytes, file) = (include_bytes!("../fixtures/weights.safetensors"), tempfile::NamedTempFile::new().unwrap());
    let statement = statement("", "BOOLEAN[2, 2]", &format!("load('{}', 'bool')", file.path().display()));
    for length in 0..bytes.len() {
        std::fs::write(&file, &bytes[..length]).unwrap();
        assert_eq!(define(&statement).unwrap_err().kind, ErrorKind::File);
    }
}
