//! Models and tensor functions as functions of SQL.

use tenrel::ErrorKind::{Data, File, Invalid};

use crate::support::{ENGINES, check, check_interpreted, fails, rows, session};

const WEIGH: &str = "CREATE FUNCTION weigh(x DOUBLE[3]) RETURNS DOUBLE LANGUAGE tensor AS $$ dot(x, [1.0, 10.0, 100.0]) $$;
    CREATE FUNCTION apply(m DOUBLE[2, 2], v DOUBLE[2], shift DOUBLE) RETURNS DOUBLE[2] LANGUAGE tensor AS $$ m @ v + shift $$;
    CREATE TABLE t (a INT, b DECIMAL(5, 2), c FLOAT, list DOUBLE[]);
    INSERT INTO t VALUES (1, 0.25, 3, [1, 2, 3]), (2, NULL, 0, [1, NULL, 3]), (3, -1.5, 0.5, NULL)";

const DELAY: &str = "CREATE MODEL delay FROM 'examples/mlp.onnx';
    CREATE TABLE trips AS SELECT * FROM 'examples/trips.parquet' LIMIT 300";

#[test]
fn arguments_are_scalars_or_lists_of_any_numbers() {
    let session = &session(WEIGH);
    for call in ["weigh(a, b, c)", "weigh([a, b, c])", "WEIGH(x => [a, b, c])"] {
        check(session, &format!("SELECT {call} FROM t"), &["303.5", "NULL", "38.0"]);
    }
    check(
        session,
        "SELECT weigh(list), weigh(a, NULL, true), weigh(NULL) FROM t",
        &["321.0 NULL NULL", "NULL NULL NULL", "NULL NULL NULL"],
    );
    for matrix in ["[[a, 0], [1, 1]]", "[a, 0, 1, 1]", "a, 0, 1, 1"] {
        check(session, &format!("SELECT apply({matrix}, shift => 0.5, v => [c, 1]) FROM t LIMIT 1"), &["[3.5, 4.5]"]);
    }
    check(session, "SELECT apply([a, 0, 1, 1], c, 1, 0)[2] FROM t", &["4.0", "1.0", "1.5"]);
    check(session, "SELECT weigh([16777217, c * 0, 0]) FROM t LIMIT 1", &["16777217.0"]);
}

#[test]
fn a_call_stands_wherever_an_expression_does() {
    let session = &session(WEIGH);
    check(session, "SELECT a FROM t WHERE weigh(a, b, c) > 0 ORDER BY weigh(a, b, c)", &["3", "1"]);
    check(
        session,
        "SELECT weigh(0, 0, a % 2), count(*) FROM t GROUP BY weigh(0, 0, a % 2) ORDER BY 1",
        &["0.0 1", "100.0 2"],
    );
    check(session, "SELECT weigh(sum(a), count(*), 0) FROM t", &["36.0"]);
    check(session, "SELECT concat('w', floor(weigh(a, b, c))) FROM t", &["w303.0", "w", "w38.0"]);
    check_interpreted(session, "SELECT l.a, r.a FROM t l JOIN t r ON weigh(l.a, r.a, 0) = 21", &["1 2"]);
    session.set("engine", "compiled").unwrap();
    assert!(
        rows(session, "EXPLAIN (LEVEL plan) SELECT floor(weigh([a, b, c])) FROM t")
            .unwrap()
            .iter()
            .all(|line| !line.contains("make_array"))
    );
}

#[test]
fn any_number_of_rows_is_scored() {
    let session = &session(WEIGH);
    for count in [0u64, 1, 63, 65, 8193] {
        rows(session, &format!("CREATE OR REPLACE TABLE n AS SELECT value AS i FROM range({count} + 3) OFFSET 3"))
            .unwrap();
        let total: u64 = (3..count + 3).map(|i| i + 10 + 100 * (i % 2)).sum();
        let expected = if count == 0 { "0 NULL".into() } else { format!("{count} {total}.0") };
        check(session, "SELECT count(*), sum(weigh(i, 1, i % 2)) FROM n", &[&expected]);
        let sliced = format!("(SELECT [value, 1, value % 2] AS l FROM range({count} + 3) OFFSET 3)");
        check(session, &format!("SELECT count(*), sum(weigh(l)) FROM {sliced}"), &[&expected]);
    }
}

#[test]
fn a_wrong_call_says_what_is_expected() {
    let session = &session(&format!("{WEIGH}; {DELAY}"));
    let cases = [
        ("delay(a, b)", "`delay` takes 12 arguments or one list of 12, but is given 2"),
        ("weigh()", "`weigh` takes 3 arguments or one list of 3, but is given 0"),
        ("weigh(a, b, c, a)", "`weigh` takes 3 arguments or one list of 3, but is given 4"),
        ("weigh(a, 'b', c)", "argument 2 of `weigh` must be a number, not a VARCHAR"),
        ("weigh([a, b])", "`weigh` takes a DOUBLE[3], but a list has 2 items instead of 3"),
        ("weigh(['a', 'b', 'c'])", "`weigh` takes a DOUBLE[3], not a VARCHAR[]"),
        ("weigh(*)", "`weigh` does not know the names of its features, so * cannot find them"),
        ("apply(list, shift => 1)", "argument `v` of `apply` is missing"),
        ("delay(*)", "unknown column `month`"),
    ];
    for (call, message) in cases {
        for sql in [format!("SELECT {call} FROM t"), format!("SELECT 1 FROM t WHERE {call} IS NULL")] {
            let error = fails(session, &sql, Invalid, message);
            assert!(call.starts_with(&sql[error.span().unwrap()]), "{sql}: {error:?}");
        }
    }
    let error = fails(session, "SELECT dealy(*) FROM trips", Invalid, "unknown function `dealy`");
    assert_eq!(error.help(), Some("did you mean `delay`?"));
    fails(session, "SELECT apply(list, list, 0) FROM t", Data, "a list has length 3 instead of");
    fails(session, "CREATE MODEL sqrt FROM 'examples/mlp.onnx'", Invalid, "built-in function");
}

#[test]
fn a_mistake_in_a_definition_is_placed_in_the_script() {
    let sql = "SELECT 'é'; CREATE FUNCTION f(x DOUBLE[3]) RETURNS DOUBLE LANGUAGE tensor AS $$ dot(x, [1.0, 2.0]) $$";
    let error = fails(&session(""), sql, Invalid, "[2]");
    assert!("dot(x, [1.0, 2.0])".contains(&sql[error.span().unwrap()]));
}

#[test]
fn a_bad_model_file_leaves_the_old_model() {
    let folder = tempfile::tempdir().unwrap();
    let truncated = folder.path().join("truncated.onnx");
    std::fs::write(&truncated, &std::fs::read("examples/mlp.onnx").unwrap()[..5000]).unwrap();
    let session = &session(DELAY);
    for path in [truncated.to_str().unwrap(), "examples/trips.parquet", "missing.onnx"] {
        let error = fails(session, &format!("CREATE OR REPLACE MODEL delay FROM '{path}'"), File, path);
        assert!(error.span().is_some());
    }
    check(session, "SELECT count(delay(*)) FROM trips", &["300"]);
    assert!(rows(session, "SHOW MODELS").unwrap()[0].starts_with("delay onnx "));
    assert_eq!(rows(session, "DESCRIBE MODEL delay").unwrap()[2], "input hour FLOAT");
    check(session, "DROP MODEL IF EXISTS delay; SHOW MODELS", &[]);
}

#[test]
fn features_are_bound_by_name() {
    let session = &session(DELAY);
    let weather = "temp, humid, wind_speed, precip";
    let listed = format!("delay(month, day, hour, dep_delay, distance, air_time, {weather}, pressure, visib)");
    let named = format!(
        "delay(month, day, hour, dep_delay, distance, air_time, {weather}, Visib => visib, pressure => pressure)"
    );
    check(
        session,
        &format!("SELECT count(*) FROM trips t WHERE delay(*) = {listed} AND delay(t.*) = {named}"),
        &["300"],
    );
    let mean = |engine| {
        session.set("engine", engine).unwrap();
        rows(session, "SELECT avg(delay(*)) FROM trips").unwrap()[0].parse::<f64>().unwrap()
    };
    assert!(ENGINES.into_iter().all(|engine| (mean(engine) - mean("interpreted")).abs() < 1e-4));
}

#[test]
fn several_outputs_are_a_struct() {
    let session = &session(
        "CREATE MODEL m FROM 'frontend/models/tests/fixtures/sklearn_classes_words.onnx';
         CREATE TABLE t AS SELECT array_repeat(column1, 4) AS x FROM (VALUES (0.5e0), (NULL))",
    );
    let query = "SELECT s IS NULL, s.output_label IS NULL, round(array_sum(s['output_probability'])) FROM (SELECT m(x) AS s FROM t)";
    check(session, query, &["false false 1.0", "true true NULL"]);
    session.set("engine", "compiled").unwrap();
    let plan = rows(
        session,
        "EXPLAIN (LEVEL plan) SELECT s.output_label, s.output_probability[1] FROM (SELECT m(x) AS s FROM t LIMIT 1)",
    );
    assert!(plan.unwrap().iter().all(|line| !line.contains("struct")));
}

#[test]
fn a_view_sees_a_replaced_function() {
    let session = &session(&format!("{WEIGH}; CREATE VIEW v AS SELECT weigh(a, a, a) AS w FROM t"));
    check(session, "SELECT max(w) FROM v", &["333.0"]);
    rows(session, "CREATE OR REPLACE FUNCTION weigh(x DOUBLE[3]) RETURNS DOUBLE LANGUAGE tensor AS $$ sum(x) $$")
        .unwrap();
    check(session, "SELECT max(w) FROM v", &["9.0"]);
}
