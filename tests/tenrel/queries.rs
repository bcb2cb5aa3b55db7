//! Names, expressions and operators, on every engine.

use tenrel::Session;

use crate::support::{check, check_interpreted, check_rows_interpreted, rows, session};

const PETS: &str = "CREATE TABLE Pets (Id INT, Name VARCHAR, \"Birth Day\" DATE, Kilos DOUBLE, tame BOOLEAN);
    INSERT INTO pets VALUES (1, 'Rex', '2019-03-09', 30, true), (2, 'Émile', '2021-11-30', 4.5, false),
                            (3, 'a_b%', NULL, NULL, NULL), (4, NULL, '2019-12-31', 4.5, true)";

fn names(session: &Session, sql: &str) -> Vec<String> {
    session.sql(sql).unwrap().schema().fields().iter().map(|field| field.name().clone()).collect()
}

#[test]
fn names_match_in_any_case_and_keep_their_spelling() {
    let session = &session(PETS);
    check(session, "SELECT NAME, P.kilos, \"birth day\" FROM PETS p WHERE \"Id\" = 1", &["Rex 30.0 2019-03-09"]);
    assert_eq!(names(session, "SELECT * FROM pets"), ["Id", "Name", "Birth Day", "Kilos", "tame"]);
    assert_eq!(
        names(session, "SELECT name, id AS ID, kilos AS Weight FROM pets ORDER BY weight"),
        ["Name", "ID", "Weight"]
    );
    assert_eq!(names(session, "WITH c(Total) AS (SELECT 1) SELECT total FROM C"), ["Total"]);
    rows(session, "CREATE TABLE owners AS SELECT 1 AS ID, 'Ada' AS NAME").unwrap();
    check_interpreted(session, "SELECT o.name, pets.name FROM pets JOIN owners o USING (id)", &["Ada Rex"]);
    assert_eq!(names(session, "SELECT o.name, pets.name FROM pets JOIN owners o USING (id)"), ["NAME", "Name"]);
    check(
        session,
        "SELECT s.fooBar, s['FOOBAR'] FROM (SELECT named_struct('FooBar', id) AS s FROM pets) LIMIT 1",
        &["1 1"],
    );
}

#[test]
fn columns_that_differ_only_by_case_are_told_apart() {
    let session = &session("CREATE TABLE t AS SELECT 1 AS \"x\", 2 AS \"X\", 3 AS Other");
    check(session, "SELECT x, X, \"X\", OTHER FROM t", &["1 2 2 3"]);
    assert_eq!(names(session, "SELECT * FROM t"), ["x", "X", "Other"]);
}

#[test]
fn an_expression_is_named_by_its_text() {
    let session = &session(PETS);
    assert_eq!(
        names(session, "SELECT count(*), sum(Kilos + 1), 1, 1 FROM pets"),
        ["count(*)", "sum(Kilos + 1)", "1", "1"]
    );
    assert_eq!(names(session, "SELECT * FROM (SELECT max(\"Birth Day\") FROM pets)"), ["max(\"Birth Day\")"]);
    assert_eq!(names(session, "SELECT id, id, 2 AS x, 3 AS x FROM pets"), ["Id", "Id", "x", "x"]);
    assert_eq!(
        names(session, "SELECT * EXCLUDE (NAME, \"Birth Day\") REPLACE (1 AS Kilos) FROM pets"),
        ["Id", "Kilos", "tame"]
    );
    check(session, "SELECT DISTINCT id / 2 FROM pets ORDER BY id / 2 DESC", &["2", "1", "0"]);
    check(session, "SELECT tame, * FROM pets ORDER BY id LIMIT 1", &["true 1 Rex 2019-03-09 30.0 true"]);
}

#[test]
fn a_field_may_follow_any_expression() {
    let session = &session("CREATE TABLE t AS SELECT {'a': 1, 'b': [{'c': 2}]} AS s");
    check(session, "SELECT coalesce(s, s).a, (s).A, t.s.b[1].c, [s][1].b[1].\"c\" FROM t", &["1 1 2 2"]);
}

#[test]
fn null_sorts_as_the_largest_value() {
    let session = &session(PETS);
    check(session, "SELECT id FROM pets ORDER BY kilos, id DESC", &["4", "2", "1", "3"]);
    check(session, "SELECT id FROM pets ORDER BY kilos DESC, id LIMIT 2 OFFSET 1", &["1", "2"]);
    check(session, "SELECT name FROM pets ORDER BY name NULLS FIRST FETCH FIRST 2 ROWS ONLY", &["NULL", "Rex"]);
}

#[test]
fn conditions_have_three_values() {
    let session = &session(PETS);
    let ids = |condition: &str, expected: &[&str]| {
        check(session, &format!("SELECT id FROM pets WHERE {condition}"), expected)
    };
    ids("tame IS NOT TRUE", &["2", "3"]);
    ids("NOT tame OR kilos > 10", &["1", "2"]);
    ids("kilos IS DISTINCT FROM 4.5", &["1", "3"]);
    ids("id NOT IN (1, 2, 5, 6, NULL)", &[]);
    ids("id IN (1, 2, 5, 6, NULL)", &["1", "2"]);
    ids(&format!("id IN ({})", (3..40).map(|id| id.to_string()).collect::<Vec<_>>().join(", ")), &["3", "4"]);
    ids("kilos NOT BETWEEN 4 AND 5", &["1"]);
    ids("name LIKE '_mile' OR name LIKE '%\\%'", &["2", "3"]);
    ids("name ILIKE 'r%' OR name ~ '^a'", &["1", "3"]);
    ids("\"Birth Day\" + INTERVAL '1 day' >= '2020-01-01'", &["2", "4"]);
}

#[test]
fn scalar_functions() {
    let session = &session(PETS);
    check(
        session,
        "SELECT length(name), substr(name, 2, 2), upper(name) || '!' FROM pets LIMIT 2",
        &["3 ex REX!", "5 mi ÉMILE!"],
    );
    check(
        session,
        "SELECT extract(year FROM \"Birth Day\"), date_part('quarter', \"Birth Day\") FROM pets LIMIT 1",
        &["2019 1"],
    );
    check(session, "SELECT nullif(kilos, 4.5), coalesce(name, '?') FROM pets WHERE id > 2", &["NULL a_b%", "NULL ?"]);
    check(
        session,
        "SELECT CASE id WHEN 1 THEN 'one' WHEN 2 THEN name END FROM pets LIMIT 3",
        &["one", "Émile", "NULL"],
    );
    check(session, "SELECT l[1], l[-1], l[3], l[0] FROM (SELECT [id, 9] AS l FROM pets) LIMIT 1", &["1 9 NULL NULL"]);
    check(session, "SELECT \"Birth Day\" + 1 - DATE '2019-01-01' + 1 FROM pets LIMIT 1", &["69"]);
    check(session, "SELECT count(*) FROM pets WHERE random() = random()", &["0"]);
}

#[test]
fn aggregates() {
    let session = &session(PETS);
    check(
        session,
        "SELECT count(*), count(name), avg(kilos), min(name), max(\"Birth Day\") FROM pets",
        &["4 3 13.0 Rex 2021-11-30"],
    );
    check(
        session,
        "SELECT bool_and(tame), bool_or(tame), count(*) FILTER (WHERE tame), avg(id) FROM pets",
        &["false true 2 2.5"],
    );
    check(session, "SELECT count(*), sum(id), max(name) FROM pets WHERE id > 9", &["0 NULL NULL"]);
    check(
        session,
        "SELECT id % 2 + 10, sum(id) FROM pets GROUP BY id % 2 HAVING count(*) > 1 ORDER BY sum(id)",
        &["11 4", "10 6"],
    );
    check(session, "SELECT sum(NULL), avg(NULL), count(NULL) FROM pets", &["NULL NULL 0"]);
    check(session, "SELECT DISTINCT kilos FROM pets ORDER BY 1", &["4.5", "30.0", "NULL"]);
    check_interpreted(session, "SELECT DISTINCT ON (kilos) id FROM pets ORDER BY kilos, id DESC", &["4", "1", "3"]);
    check_interpreted(
        session,
        "SELECT kilos, count(*) FROM pets WHERE id <> 3 GROUP BY ROLLUP (kilos) ORDER BY 1",
        &["4.5 2", "30.0 1", "NULL 3"],
    );
}

#[test]
fn aggregates_and_keys_may_differ_only_in_casts_or_brackets() {
    let session = &session(PETS);
    check(session, "SELECT sum(kilos), sum(CAST(kilos AS INT)), sum(1), sum(1::DOUBLE) FROM pets", &["39.0 38 4 4.0"]);
    check(
        session,
        "SELECT kilos::INT, kilos FROM pets GROUP BY kilos, CAST(kilos AS INT) ORDER BY 1 LIMIT 1",
        &["4 4.5"],
    );
    check(
        session,
        "SELECT count(*) FILTER (WHERE (id = 2 OR id = 1) AND tame), count(*) FILTER (WHERE id = 2 OR id = 1 AND tame) FROM pets",
        &["1 2"],
    );
    check_interpreted(
        session,
        "SELECT min(kilos) OVER (), min(kilos::VARCHAR) OVER () FROM pets LIMIT 1",
        &["4.5 30.0"],
    );
}

#[test]
fn sorts_stay_on_their_side_of_a_limit() {
    let session = &session("CREATE TABLE t AS SELECT value AS id, value * 7 % 5 AS k FROM range(17)");
    check(session, "SELECT sum(id) FROM (SELECT id FROM t ORDER BY k, id OFFSET 15)", &["19"]);
    check(session, "SELECT id FROM (SELECT id FROM t ORDER BY k, id OFFSET 15) ORDER BY id DESC", &["12", "7"]);
    check(session, "SELECT id FROM (SELECT id FROM t LIMIT 3 OFFSET 5) ORDER BY id DESC", &["7", "6", "5"]);
    check(session, "SELECT id FROM (SELECT id FROM t LIMIT 2) ORDER BY id DESC", &["1", "0"]);
    check(session, "SELECT id FROM (SELECT id FROM t ORDER BY k, id LIMIT 3) ORDER BY id DESC LIMIT 2", &["10", "5"]);
    check(session, "SELECT -id FROM (SELECT id FROM t ORDER BY k DESC, id LIMIT 2 OFFSET 1)", &["-7", "-12"]);
    let recursive = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL (SELECT n + 1 FROM r WHERE n < 3 LIMIT 1)) FROM r";
    check(session, recursive, &["1", "2", "3"]);
}

const NUMBERS: &str = "CREATE TABLE n AS SELECT value AS i FROM range(200000)";

#[test]
fn rows_keep_their_stored_order() {
    let session = &session(NUMBERS);
    let expected: Vec<_> = (0..200_000).step_by(997).map(|i: i32| (i + 1).to_string()).collect();
    check(session, "SELECT i + 1 FROM n WHERE i % 997 = 0", &expected.iter().map(String::as_str).collect::<Vec<_>>());
    check(session, "SELECT sum(i) FROM (SELECT i FROM n LIMIT 3 OFFSET 150000)", &["450003"]);
}

#[test]
fn auto_compiles_regions_around_what_it_cannot() {
    let session = &session(NUMBERS);
    let cases: [(&str, usize, &[&str]); 6] = [
        ("SELECT i FROM n", 0, &[]),
        ("SELECT sum(i) FROM (VALUES (1), (2)) v(i)", 0, &["3"]),
        ("SELECT stddev(i * 0) FROM n WHERE i % 2 = 0", 1, &["0.0"]),
        (
            "SELECT max(r * 2) FROM (SELECT rank() OVER (ORDER BY i % 2) AS r FROM n WHERE i >= 0 OR i = 5)",
            1,
            &["200002"],
        ),
        ("SELECT (SELECT max(i + 1) FROM n) + 1", 1, &["200001"]),
        (
            "WITH RECURSIVE r(k) AS (SELECT 0 UNION ALL SELECT k + top FROM r, (SELECT max(i % 3) AS top FROM n) WHERE k < 4) SELECT k FROM r",
            1,
            &["0", "2", "4"],
        ),
    ];
    for (query, at_least, expected) in cases {
        session.set("engine", "auto").unwrap();
        let plan = rows(session, &format!("EXPLAIN {query}")).unwrap();
        let regions = plan.iter().filter(|line| line.trim() == "compiled region").count();
        assert!(regions >= at_least && (regions == 0) == (at_least == 0), "{}", plan.join("\n"));
        if !expected.is_empty() {
            check_interpreted(session, query, expected);
        }
    }
}

#[test]
fn explain_shows_each_level() {
    let session = &session(PETS);
    let text = |options: &str| {
        rows(session, &format!("EXPLAIN {options} SELECT sum(kilos * 2) FROM pets")).unwrap().join("\n")
    };
    assert!(text("").contains("interpreted AggregateExec"));
    assert!(text("(LEVEL llvm)").contains("define "));
    for level in ["plan", "flow", "loops", "asm"] {
        assert!(text(&format!("(LEVEL {level})")).lines().count() > 1, "{level}");
    }
    session.set("engine", "compiled").unwrap();
    assert!(text("").starts_with("compiled region") && !text("").contains("interpreted"));
    assert!(text("ANALYZE").contains("1 row in "));
}

#[test]
fn grouping_sets_take_expressions() {
    let session = &session("CREATE TABLE t AS SELECT * FROM (VALUES ('a', 1e0), ('a', -2e0), ('b', 3e0)) v(s, x)");
    for (sql, expected) in [
        (
            "SELECT s, x > 0, count(*) FROM t GROUP BY ROLLUP (s, x > 0)",
            "NULL NULL 3 | a NULL 2 | a false 1 | a true 1 | b NULL 1 | b true 1",
        ),
        (
            "SELECT x::INT % 2, grouping(x::INT % 2), sum(x) FROM t GROUP BY CUBE (x::INT % 2)",
            "0 0 -2.0 | 1 0 4.0 | NULL 1 2.0",
        ),
        ("SELECT x::INT, count(*) FROM t WHERE s = 'b' GROUP BY ROLLUP (x::INT)", "3 1 | NULL 1"),
        (
            "SELECT s || 'z', count(*) FROM t GROUP BY GROUPING SETS ((s || 'z'), (s || 'z', 1 < x)) HAVING count(*) > 1",
            "az 2 | az 2",
        ),
    ] {
        check_rows_interpreted(session, sql, expected);
    }
}
