//! The wording and the place of errors, and the limits on the size of statements.

use tenrel::ErrorKind::{self, *};

use crate::support::{check, check_interpreted, fails, rows, session};

const FLIGHTS: &str = "CREATE TABLE flights AS SELECT 'AA' AS carrier, 5 AS arr_delay";

#[test]
fn an_error_names_its_cause_and_its_place() {
    let session = &session(FLIGHTS);
    let cases: &[(&str, ErrorKind, &str, &str, &str)] = &[
        (
            "SELECT 'é', arr_dealy FROM flights",
            Invalid,
            "unknown column `arr_dealy`",
            "arr_dealy",
            "did you mean `arr_delay`?",
        ),
        (
            "SELECT 1;\nSELECT 2 FROM flights\nWHERE carier = ''",
            Invalid,
            "unknown column `carier`",
            "carier",
            "did you mean `carrier`?",
        ),
        (
            "SELECT 1 FROM flights ORDER BY carier",
            Invalid,
            "unknown column `carier`",
            "carier",
            "did you mean `carrier`?",
        ),
        (
            "SELECT 1 FROM flights GROUP BY carier",
            Invalid,
            "unknown column `carier`",
            "carier",
            "did you mean `carrier`?",
        ),
        ("SELECT f.carrier FROM flights", Invalid, "no table `f` is in FROM", "f.carrier", ""),
        ("SELECT * FROM flihgts", Invalid, "unknown table `flihgts`", "flihgts", "did you mean `flights`?"),
        ("SELECT uper(carrier) FROM flights", Invalid, "unknown function `uper`", "uper", "did you mean `upper`?"),
        (
            "SELECT carrier FROM flights a, flights b",
            Invalid,
            "column `carrier` is ambiguous",
            "carrier",
            "put the name of its table before it",
        ),
        (
            "SELECT carrier, count(*) FROM flights",
            Invalid,
            "column `flights.carrier` must be in GROUP BY or inside an aggregate function",
            "carrier",
            "",
        ),
        ("SELECT carrier + 1 FROM flights", Invalid, "cannot compute VARCHAR + BIGINT", "+", ""),
        ("SELECT sum(carrier) FROM flights", Invalid, "function `sum` does not take (VARCHAR)", "sum", ""),
        (
            "SELECT 1 FROM flights WHERE sqrt(1, 2) > 0",
            Invalid,
            "function `sqrt` does not take (BIGINT, BIGINT)",
            "sqrt",
            "",
        ),
        (
            "SELEC 1",
            Syntax,
            "syntax error: expected an SQL statement, but found `SELEC`",
            "SELEC",
            "did you mean `SELECT`?",
        ),
        ("SELECT (1", Syntax, "syntax error: expected ), but the statement ends", "1", ""),
        ("SELECT 'abc", Syntax, "unterminated string literal", "'", ""),
        (
            "CREATE MODEL m FROM m.onnx",
            Syntax,
            "syntax error: expected a path in single quotes, but found `m`",
            "m",
            "",
        ),
        ("CREATE TABLE Flights (x INT)", Invalid, "table `Flights` already exists", "Flights", "use CREATE OR REPLACE"),
        ("DROP VIEW flights", Invalid, "`flights` is a table, not a view", "flights", ""),
        ("UPDATE flights SET carier = ''", Invalid, "unknown column `carier`", "carier", "did you mean `carrier`?"),
        ("INSERT INTO flights VALUES ('UA')", Invalid, "INSERT expects 2 values a row, but is given 1", "flights", ""),
        ("SET engin = 'auto'", Invalid, "unknown setting `engin`", "engin", "did you mean `engine`?"),
        (
            "SET engine = 'compild'",
            Invalid,
            "engine must be one of auto, compiled, interpreted, not 'compild'",
            "'compild'",
            "did you mean `compiled`?",
        ),
        ("SET threads = 0", Invalid, "threads must be a number from 1 to 1024, not '0'", "0", ""),
        (
            "SET device = cudda",
            Invalid,
            "device must be one of auto, cpu, cuda, not 'cudda'",
            "cudda",
            "did you mean `cuda`?",
        ),
        (
            "EXPLAIN (LEVEL loop) SELECT 1",
            Invalid,
            "LEVEL must be one of plan, flow, loops, llvm, asm, ptx, not 'loop'",
            "loop",
            "did you mean `loops`?",
        ),
        ("ALTER TABLE flights ADD x INT", Unsupported, "ALTER TABLE is not supported", "ALTER", ""),
    ];
    for &(sql, kind, message, place, help) in cases {
        let error = fails(session, sql, kind, "");
        let found = (error.message(), error.span().map_or("", |span| &sql[span]), error.help().unwrap_or_default());
        assert_eq!(found, (message, place, help), "{sql}");
    }
}

#[test]
fn the_compiled_engine_names_what_it_cannot_compile() {
    let session = &session(FLIGHTS);
    session.set("engine", "compiled").unwrap();
    for (query, operator) in [
        ("SELECT rank() OVER (ORDER BY carrier) FROM flights", "a window function"),
        (
            "SELECT count(*) FROM (SELECT median(arr_delay) AS m FROM flights) WHERE m > 0",
            "the aggregate function `median`",
        ),
        ("SELECT count(*) FROM flights GROUP BY ROLLUP (carrier)", "ROLLUP"),
    ] {
        let error = rows(session, query).unwrap_err();
        assert_eq!(error.kind(), Unsupported);
        assert!(error.message().contains(operator), "{error}");
    }
}

fn repeated(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(separator)
}

#[test]
fn statements_past_a_limit_are_refused() {
    let session = &session(FLIGHTS);
    let nested = |open: &str, close: &str, depth| format!("SELECT {}1{}", open.repeat(depth), close.repeat(depth));
    let doubling = repeated(40, ", ", |i| format!("t{} AS (SELECT 1 AS x FROM t{i} a, t{i} b)", i + 1));
    for sql in [
        nested("(", ")", 20_000),
        nested("(SELECT ", ")", 300),
        nested("(SELECT ", ")", 13),
        nested("abs(", ")", 200),
        nested("[", "]", 300),
        nested("coalesce(", ", 0) + 1", 40),
        nested("NOT ", "", 20_000),
        nested("- ", "", 20_000),
        nested("CASE WHEN true THEN ", " END", 2000),
        nested("", "::INT", 20_000),
        nested("", " IS NULL", 20_000),
        nested("", " + 1", 5000),
        nested("", " + 1", 200_000),
        nested("", " OR true", 20_000),
        nested("", " UNION SELECT 1, 2", 5000),
        format!("SELECT 1 FROM {}", repeated(200, " CROSS JOIN ", |i| format!("flights f{i}"))),
        format!("WITH t0 AS (SELECT 1), {doubling} SELECT * FROM t40"),
    ] {
        fails(session, &sql, Limit, "limit");
    }
    check(session, "SELECT count(*) FROM flights", &["1"]);
}

#[test]
fn a_mistake_deep_inside_casts_is_found() {
    let (session, open) = (&session(""), "CAST(".repeat(60));
    fails(session, &format!("SELECT {open}1 +{}", " AS INT)".repeat(60)), Syntax, "syntax error");
    fails(session, &format!("SELECT {open}1 AS INT)"), Syntax, "the statement ends");
    check(session, &format!("SELECT {}1{}", "CAST(".repeat(20), " AS INT)".repeat(20)), &["1"]);
}

#[test]
fn long_chains_work() {
    let session = &session(FLIGHTS);
    check(session, &format!("SELECT length({}) FROM flights", repeated(1000, " || ", |_| "carrier".into())), &["2000"]);
    check(session, &format!("SELECT {} FROM flights", repeated(1000, " + ", |_| "arr_delay".into())), &["5000"]);
    check(session, &format!("SELECT {}1{} FROM flights", "(".repeat(250), " + arr_delay)".repeat(250)), &["1251"]);
    check(session, &format!("SELECT {}arr_delay{} FROM flights", "ifnull(".repeat(40), ", 0)".repeat(40)), &["5"]);
    for (separator, test) in [(" AND ", "<> 6 +"), (" OR ", "= 999 -")] {
        let condition = repeated(1000, separator, |i| format!("arr_delay {test} {i}"));
        check(session, &format!("SELECT carrier FROM flights WHERE {condition}"), &["AA"]);
    }
}

#[test]
fn long_lists_work() {
    let session = &session(FLIGHTS);
    let values = repeated(10_000, ", ", |i| format!("({i}, 'a')"));
    check(session, &format!("SELECT sum(column1) FROM (VALUES {values})"), &["49995000"]);
    check(
        session,
        &format!("SELECT carrier FROM flights WHERE arr_delay IN ({})", repeated(10_000, ", ", |i| i.to_string())),
        &["AA"],
    );
    let union = repeated(1000, " UNION ALL ", |i| format!("SELECT {i} AS x"));
    check_interpreted(session, &format!("SELECT sum(x) FROM ({union})"), &["499500"]);
}
