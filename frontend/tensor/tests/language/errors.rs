//! The wording and the place of errors.

use itertools::Itertools;
use tenrel_plan::ErrorKind;

use crate::{define, statement};

/// The text from `from` on, with the place of its error underlined.
fn report(statement: &str, from: usize) -> String {
    let error = define(statement).expect_err(statement);
    let span = error.span.expect(statement);
    let underline = " ".repeat(span.start - from) + &"^".repeat(span.len().max(1));
    let help = error.help.map(|help| format!(" [{help}]")).unwrap_or_default();
    format!("{}\n{underline} {:?}: {}{help}", statement[from..].trim_end_matches(" $$"), error.kind, error.message)
}

fn reports(bodies: &str) -> String {
    let statements =
        bodies.trim().lines().map(|body| statement("x FLOAT[3], m FLOAT[2, 4], n BIGINT", "FLOAT", body.trim()));
    statements.map(|statement| report(&statement, statement.find("$$").unwrap() + 3)).join("\n")
}

#[test]
fn syntax() {
    insta::assert_snapshot!(reports(
        "let y = x y
         let y = x;
         y = x; y
         sum(x
         x[]
         x ^ 2
         // note
         2x
         1e999
         x ? 1
         'open
         0 < n < 5
         let not = 1; 1
         1 if n > 0 else 2
         for i in 0..3 { x }"
    ));
}

#[test]
fn parameters_gradients_and_statements() {
    insta::assert_snapshot!(reports(
        "param w = zeros(); 1
         param w: BIGINT[3] = zeros(); 1
         param w: FLOAT[3] = glorott(); 1
         param w: FLOAT[3] = [1, 2]; 1
         param w: FLOAT[3] = x; 1
         param w: FLOAT[3] = normal(-1); 1
         param w: FLOAT[99999, 99999] = zeros(); 1
         grad(x)
         grad(x * 2, x)
         grad(sum(x), x * 2)
         grad(sum(x), n)
         grad(nothing, x)
         if x > 0 { 1 } else { 2 }
         if n { 1 } else { 2 }
         if n > 0 { 1 }
         sum(if n > 0 { x } else { m })
         let h = x; if n > 0 { h = m; } 1
         let h = x; for i in range(3) { let h = h * 2; } 1
         for i in range(3) { let h = x; } h
         for i in range(n) { } 1
         for i in n { } 1
         for i in range(100000) { } 1
         for i in range(60000) { for j in range(60000) { } } 1"
    ));
}

#[test]
fn shapes_and_types() {
    insta::assert_snapshot!(reports(
        "1 + sum(x * 2 + m - 1)
         sum(m @ x)
         x
         x[:1]
         n
         let w: FLOAT[2] = x; 1
         [[1, 2], [3]]
         []
         x[3]
         m[0, 1:1]
         x[0, 0]
         x[n:]
         x[x > 0]
         x[0.5]
         x and true
         where(x, 1, 0)
         n ** n
         9223372036854775808
         sum(m, axis=2)
         sum(m, (1, -1))
         max(x, 0.5)
         reshape(m, 3, -1)
         reshape(m, (3, 3))
         concat([m, x])
         concat([x, n])
         stack(x, m)
         einsum('ij,j->i', m, x)
         einsum('i,i', m, x)
         einsum('ij->k', m)
         einsum('i,j', x)"
    ));
}

#[test]
fn names_and_calls() {
    insta::assert_snapshot!(reports(
        "let weights = 1; wieghts
         sofmax(x)
         twise(x)
         f(x, m, n)
         x.shap
         sum(x, axes=0)
         sum(x, 0, axis=0)
         sum(axis=0, x)
         relu(x, 1)
         dot(x)
         relu('x')
         twice(x)
         pair(1, x[0]).second
         pair(1, n) + 1
         pair(1, n).secnd
         pair(1, n).label
         load('absent.safetensors', 'w')
         load('Cargo.toml', 'w')
         load('tests/fixtures/weights.safetensors', 'flaot32')"
    ));
}

#[test]
fn signatures() {
    let statements = [
        "f(x TEXT) RETURNS FLOAT LANGUAGE tensor AS 'x'",
        "f(x FLOAT[]) RETURNS FLOAT LANGUAGE tensor AS 'x'",
        "f(x FLOAT[0]) RETURNS FLOAT LANGUAGE tensor AS 'x'",
        "f(x FLOAT[9999, 9999]) RETURNS FLOAT LANGUAGE tensor AS 'x'",
        "f(x FLOAT, X FLOAT) RETURNS FLOAT LANGUAGE tensor AS 'x'",
        "f(x FLOAT) LANGUAGE tensor AS 'x'",
        "f(x FLOAT) RETURNS FLOAT LANGUAGE python AS 'x'",
        "f(x FLOAT) RETURNS FLOAT LANGUAGE tensor AS $$ x",
        "f(x FLOAT) RETURNS FLOAT LANGUAGE tensor AS $$$$",
        "f(x FLOAT) RETURNS BIGINT LANGUAGE tensor AS 'x'",
        "f(x FLOAT[2]) RETURNS FLOAT LANGUAGE tensor AS 'einsum(''i->'', x) + y'",
    ];
    insta::assert_snapshot!(statements.map(|statement| report(statement, 0)).join("\n"));
}

#[test]
fn limits_are_reached_before_the_stack_or_the_memory_ends() {
    let nest = |open: &str, close: &str, depth| format!("{}x{}", open.repeat(depth), close.repeat(depth));
    let nestings = [("(", ")"), ("[", "][0]"), ("relu(", ")"), ("- ", ""), ("x ** ", ""), ("[x][int(", ")]")];
    let mut bodies = nestings.map(|(open, close)| nest(open, close, 20_000)).to_vec();
    bodies.extend([nest("", " + x", 30_000), nest("", "[None]", 20), format!("x{}", " ".repeat(17 << 20))]);
    let huge = ["zeros(99999, 99999)", "arange(1e15)", "arange(9999999999)", "eye(99999)", "tile(x, 99999999999)"];
    bodies.extend(huge.map(String::from));
    for body in bodies {
        let error = define(&statement("x FLOAT", "FLOAT", &body)).unwrap_err();
        assert!(error.kind == ErrorKind::Limit && error.message.contains("limit"), "{error}");
    }
    // Within the limits, half the stack that a new thread has is enough, even without optimisation.
    let within = move || {
        let deepest = nestings.map(|(open, close)| nest(open, close, if open.len() > 5 { 31 } else { 63 }));
        for body in deepest.into_iter().chain([nest("", " + x", 5_000), nest("", ".T", 50_000)]) {
            define(&statement("x FLOAT", "FLOAT", &body)).unwrap();
        }
    };
    std::thread::Builder::new().stack_size(1 << 20).spawn(within).unwrap().join().unwrap();
}
