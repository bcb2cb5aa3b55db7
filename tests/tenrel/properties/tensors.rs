//! Programs in the tensor language, called from every place in a query.

use super::Query;
use super::choices::Choices;
use super::expressions::{Kind, Scope};
use super::queries::from_where;
use super::tables::Tables;

const ROW: Scope = Scope(&["t"]);

fn literal(c: &mut Choices, shape: &[usize]) -> String {
    match shape {
        [] => c.pick(&["0.5", "0.25", "-0.125", "1.0", "-0.75"]).into(),
        [length, rest @ ..] => format!("[{}]", (0..*length).map(|_| literal(c, rest)).collect::<Vec<_>>().join(", ")),
    }
}

/// An expression of three numbers. Every step is smooth, so that rounding stays small.
fn vector(c: &mut Choices, depth: usize) -> String {
    let inner = |c: &mut Choices| vector(c, depth - 1);
    match c.below(if depth == 0 { 1 } else { 9 }) {
        0 => "x".into(),
        1 => format!("({} {} {})", inner(c), c.pick(&["+", "-", "*"]), inner(c)),
        2 => format!("({} + {})", inner(c), literal(c, &[3])),
        3 => format!("{}({})", c.pick(&["relu", "tanh", "sigmoid", "softmax", "abs", "gelu"]), inner(c)),
        4 => format!("(relu({} @ {}) @ {})", inner(c), literal(c, &[3, 5]), literal(c, &[5, 3])),
        5 => format!("{}[::-1]", inner(c)),
        6 => format!("({} * {}({}))", inner(c), c.pick(&["sum", "mean", "max"]), inner(c)),
        7 => format!("einsum(\"i,j->j\", {}, {})", inner(c), inner(c)),
        _ => format!("where(x > 0.0, {}, {})", inner(c), inner(c)),
    }
}

fn argument(c: &mut Choices) -> String {
    let feature = |c: &mut Choices| c.pick(&["t.y", "t.k", "t.rate", "t.x / 50", "0.5", "t.k / (t.k - 1)"]);
    format!("[{}, {}, {}]", feature(c), feature(c), feature(c))
}

pub fn query(c: &mut Choices, tables: &Tables) -> Query {
    let define = |name, result, body| {
        format!("CREATE OR REPLACE FUNCTION {name}(x DOUBLE[3]) RETURNS {result} LANGUAGE tensor AS $$ {body} $$")
    };
    let setup = format!(
        "{}; {}",
        define("f", "DOUBLE[3]", vector(c, 3)),
        define("g", "DOUBLE", format!("sum({})", vector(c, 1)))
    );
    let (from, x) = (from_where(c, tables), argument(c));
    let text = match c.below(7) {
        0 => format!("SELECT id, g({x}) {from}"),
        1 => format!("SELECT id, f({x}) {from}"),
        2 => format!("SELECT id, g(f({x})), f({x})[{}] {from}", c.pick(&[1, 3, -1, 4])),
        3 => format!("SELECT id, CASE WHEN {} THEN f({x}) END {from}", ROW.expr(c, Kind::Bool, 1)),
        4 => format!("SELECT tag, count(g({x})), max(f({x})[2]) {from} GROUP BY tag"),
        5 => format!("SELECT id, f(array_reverse({x})) {from} AND g({x}) > 0.123"),
        _ => format!("SELECT id, f({x}) {from} ORDER BY id DESC LIMIT 5"),
    };
    Query { setup: Some(setup), text, ordered: false }
}
