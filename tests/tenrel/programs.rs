//! `CREATE PROGRAM`, and the builder of `tenrel::datalog`.

mod builder;
mod errors;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tenrel::arrow::datatypes::DataType;
use tenrel::{ErrorKind, Session};

use crate::support::{ENGINES, check_rows, fails, rows, session};

const ROUTES: &str = "
    CREATE TABLE leg (miles INTEGER, Dest VARCHAR, origin VARCHAR);
    INSERT INTO leg VALUES (1, 'b', 'a'), (2, 'c', 'b'), (3, 'c', 'b');
    CREATE PROGRAM Routes LANGUAGE datalog AS $$
        .decl leg(origin: symbol, dest: symbol)      .input leg // ; $1 ?
        .decl reach(origin: symbol, dest: symbol)    .output reach
        reach(a, b) :- leg(a, b).
        reach(a, c) :- reach(a, b), leg(b, c).
    $$;";

fn program(name: &str, rules: &str) -> String {
    format!("CREATE OR REPLACE PROGRAM {name} LANGUAGE datalog AS $${rules}$$;")
}

/// Registers `seen`, which returns its argument, and counts its calls and their rows.
fn watch(session: &Session) -> Arc<[AtomicUsize; 2]> {
    let counts = Arc::new([0, 0].map(AtomicUsize::new));
    let own = counts.clone();
    let seen = session.create_function("seen", &[DataType::Int64], DataType::Int64, move |arguments| {
        own[0].fetch_add(1, Relaxed);
        own[1].fetch_add(arguments[0].len(), Relaxed);
        Ok(arguments[0].clone())
    });
    seen.map(|()| counts).unwrap()
}

#[test]
fn a_guard_protects_arithmetic_from_overflow() {
    for body in ["big(x), x * x > 0, x < 1000", "big(x), small(z), z > x, y = x * x, y > 0"] {
        let rules = format!(
            ".decl big, small, t(a: number)  .output t  big(4000000000). big(1). small(2). small(3).  t(x) :- {body}."
        );
        check_rows(&session(&program("p", &rules)), "SELECT * FROM p.t", "1");
    }
}

#[test]
fn an_output_follows_its_tables() {
    let db = session(ROUTES);
    check_rows(&db, "SELECT * FROM routes.reach", "a b | a c | b c");
    rows(&db, "BEGIN; INSERT INTO leg VALUES (0, 'd', 'c'); DELETE FROM leg WHERE origin = 'a'").unwrap();
    check_rows(&db, "SELECT ROUTES.Reach.origin, reach.DEST FROM ROUTES.REACH", "b c | b d | c d");
    rows(&db, "DROP PROGRAM routes; ROLLBACK").unwrap();
    check_rows(&db, "SELECT miles FROM leg WHERE origin IN (SELECT dest FROM routes.reach r)", "2 | 3");
    rows(&db, "INSERT INTO leg SELECT 9, origin, dest FROM routes.reach WHERE dest = 'b'").unwrap();
    check_rows(&db, "SELECT origin FROM routes.reach WHERE origin = dest", "a | b");
    rows(&db, "CREATE TABLE \"routes.reach\" AS SELECT 7 AS n").unwrap();
    check_rows(&db, "SELECT n, count(*) FROM \"routes.reach\", routes.reach GROUP BY n", "7 6");
}

#[test]
fn a_closure_agrees_with_a_recursive_query_under_each_choice_of_orders() {
    let rules = ".decl e(x: number, y: number) .input e  .decl t(x: number, y: number) .output t
        t(x, y) :- e(x, y).  t(x, z) :- e(y, z), t(x, y).";
    let edges = "CREATE VIEW e AS SELECT (value * 7 % 40)::SMALLINT AS a, value * value % 53 AS b FROM range(60);";
    let db = session(&format!("{edges} {}", program("p", rules)));
    db.set("engine", "interpreted").unwrap();
    let closure =
        "WITH RECURSIVE t AS (SELECT a::BIGINT AS x, b AS y FROM e UNION SELECT x, b FROM t JOIN e ON y = a) FROM t";
    let mut expected = rows(&db, closure).unwrap();
    expected.sort();
    assert!(expected.len() > 200);
    for orders in ["background", "blocking", "ahead", "written"] {
        assert_eq!(rows(&db, &format!("SET join_orders = '{orders}'; SHOW join_orders")).unwrap(), [orders]);
        check_rows(&db, "FROM p.t", &expected.join(" | "));
    }
}

#[test]
fn programs_are_listed_described_and_stored() {
    let folder = tempfile::tempdir().unwrap();
    rows(&Session::open(folder.path()).unwrap(), &format!("{ROUTES} CREATE TABLE routes (a INT)")).unwrap();
    let db = Session::open(folder.path()).unwrap();
    let kept = db.sql("CREATE PROGRAM IF NOT EXISTS routes LANGUAGE datalog AS $a$ $a$").unwrap();
    assert_eq!(kept.status(), Some("program already exists"));
    check_rows(&db, "FROM routes.reach", "a b | a c | b c");
    assert!(rows(&db, "SHOW PROGRAMS").unwrap()[0].starts_with("Routes datalog \n        .decl leg("));
    let ports =
        "input leg dest VARCHAR | input leg origin VARCHAR | output reach dest VARCHAR | output reach origin VARCHAR";
    check_rows(&db, "DESCRIBE PROGRAM routes", ports);
    assert!(db.names().contains(&"Routes".into()));
    rows(&db, "DROP PROGRAM routes; DROP PROGRAM IF EXISTS routes").unwrap();
    drop(db);
    let db = Session::open(folder.path()).unwrap();
    check_rows(&db, "SHOW PROGRAMS", "");
    check_rows(&db, "SHOW TABLES", "leg | routes");
}

#[test]
fn all_kinds_of_output_are_tables() {
    let rules = r#".type Pair = [a: number, b: symbol]
        .comp C { .decl r(p: Pair, u: unsigned, f: float) .output r  r([5000000000, "x"], 1, 0.5). }  .init c = C
        .decl some() .input some  .decl yes, no() .output yes, no  yes() :- some().  no() :- !some()."#;
    let db = session(&format!("CREATE TABLE some AS SELECT 1 AS a; {}", program("p", rules)));
    check_rows(&db, "SELECT u, f, p LIKE '[5000000000, %x%]' FROM p.c.r", "1 0.5 true");
    check_rows(&db, "FROM p.yes UNION ALL FROM p.no", "true");
}

#[test]
fn a_statement_solves_what_it_reads_once_and_in_batches() {
    let db = session("CREATE TABLE n AS SELECT value AS x FROM range(3000); CREATE TABLE bad AS SELECT NULL::INT AS x");
    let counts = watch(&db);
    let first = ".decl n, bad, base, even, odd, broken(x: number) .input n, bad .output even, odd, broken
        base(@seen(x)) :- n(x).  even(x) :- base(x), x % 2 = 0.  odd(x) :- base(x), x % 2 = 1.  broken(x) :- bad(x).";
    let second = ".decl odds, small(x: number) .input odds .output small  small(x) :- odds(x), x < 10.";
    let query = "WITH c AS (SELECT count(*) AS k FROM first.even)
        SELECT a.k, b.k, (SELECT sum(x) FROM second.small) FROM c a, c b";
    let setup =
        format!("{} CREATE VIEW odds AS FROM first.odd; {}", program("first", first), program("second", second));
    rows(&db, &format!("{setup} DESCRIBE second.small; DESCRIBE PROGRAM second; EXPLAIN {query}")).unwrap();
    assert_eq!(counts[0].load(Relaxed), 0);
    for engine in ["compiled", "auto"] {
        db.set("engine", engine).unwrap();
        assert_eq!(rows(&db, query).unwrap(), ["1500 1500 25"]);
        let [calls, values] = [0, 1].map(|at| counts[at].swap(0, Relaxed));
        assert!(values == 3000 && calls < 10, "{calls} calls on {values} values under {engine}");
    }
    fails(&db, "FROM first.broken", ErrorKind::Data, "cannot be NULL");
}

#[test]
fn a_model_in_a_rule_agrees_with_sql() {
    let rules = ".decl n(x: number) .input n  .decl high(x: number) .output high  high(x) :- n(x), @wave(x, 2) > 0.5.";
    let function = "CREATE OR REPLACE FUNCTION wave(x DOUBLE, k DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS";
    let numbers = "CREATE TABLE n AS SELECT value AS x FROM range(200)";
    let db = session(&format!("{numbers}; {function} $$ x $$; {}", program("p", rules)));
    rows(&db, &format!("{function} $$ tanh((x - 150) / 10 * k) $$")).unwrap();
    let mut expected = rows(&db, "SELECT x FROM n WHERE wave(x, 2) > 0.5").unwrap();
    expected.sort();
    assert_eq!(expected.len(), 47);
    check_rows(&db, "FROM p.high", &expected.join(" | "));
}

#[test]
fn explain_shows_the_rules_and_their_profile() {
    let db = session(ROUTES);
    for engine in ENGINES {
        db.set("engine", engine).unwrap();
        for explain in ["EXPLAIN", "EXPLAIN ANALYZE", "EXPLAIN (LEVEL plan)"] {
            let text = rows(&db, &format!("{explain} SELECT count(*) FROM routes.reach")).unwrap().join("\n");
            let has_rule = text.contains("reach(a, c) :- reach(a, b), leg(b, c).");
            assert!(text.starts_with("first, program Routes:") && has_rule, "{explain} under {engine}:\n{text}");
        }
    }
}
