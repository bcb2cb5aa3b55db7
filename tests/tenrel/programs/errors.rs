//! What is refused when a program is created, and what stops one that runs.

use tenrel::ErrorKind::{self, *};
use tenrel::arrow::datatypes::DataType;

use super::{ROUTES, program};
use crate::support::{check_rows, fails, rows, session};

#[test]
fn mistakes_are_placed_in_the_statement() {
    let db = session(ROUTES);
    let cases: [(&str, ErrorKind, &str, &str); 11] = [
        ("o(x) :- o(x) o(x).", Syntax, "expected", ""),
        ("o(y) :- o(x).", Invalid, "`y`", "y"),
        ("o(@dealy(1)).", Invalid, "unknown function or model `dealy`", "dealy"),
        (".decl legs(a: number) .input legs", Invalid, "unknown table or view `legs`", "legs"),
        (".decl leg(a: number) .input leg", Invalid, "has 1 attribute, but `leg` has 3 columns", "leg"),
        (".decl leg(dest: number) .input leg", Invalid, "`Dest` of `leg` is VARCHAR", "leg"),
        (".decl leg(miles: symbol) .input leg", Invalid, "is INTEGER", "leg"),
        (".decl leg(miles: number) .input leg(filename=\"x\")", Unsupported, "reaches no file", "filename"),
        ("\n#include \"Cargo.toml\"\n", Unsupported, "cannot include", "#include \"Cargo.toml\""),
        (".comp C { .decl toml(a: symbol) .input toml } .init Cargo = C", Invalid, "unknown table or view", "toml"),
        (".decl O(x: number) .output O", Invalid, "only in case", "O"),
    ];
    for (rules, kind, words, place) in cases {
        let sql =
            format!("SELECT 'é'; CREATE PROGRAM p LANGUAGE datalog AS $é$ .decl o(x: number) .output o {rules} $é$");
        let span = fails(&db, &sql, kind, words).span().unwrap();
        assert!(span.start >= sql.find(rules).unwrap() && (place.is_empty() || &sql[span] == place), "{rules}");
    }
    fails(&db, &program("p", ".decl a(x: number)"), Invalid, "no output");
    fails(&db, "CREATE PROGRAM p LANGUAGE prolog AS $$ $$", Syntax, "expected datalog");
    fails(&db, "CREATE PROGRAM routes LANGUAGE datalog AS $$ $$", Invalid, "already exists");
    assert_eq!(fails(&db, "FROM rotes.reach", Invalid, "unknown program").help(), Some("did you mean `Routes`?"));
    assert!(fails(&db, "FROM public.leg", Invalid, "unknown program").help().unwrap().contains("no schemas"));
    fails(&db, "FROM routes.leg", Invalid, "has no output `leg`");
    fails(&db, "DELETE FROM routes.reach", Unsupported, "cannot be a name");
    assert_eq!(rows(&db, "SHOW PROGRAMS").unwrap().len(), 1);
}

#[test]
fn a_cycle_of_programs_is_refused_by_name() {
    let copy = |name, input| {
        program(name, &format!(".decl {input}, o(x: number) .input {input} .output o  o(x) :- {input}(x)."))
    };
    let db = session(&format!(
        "CREATE VIEW v AS SELECT 1; {} CREATE VIEW w AS FROM p.o; {}",
        copy("p", "v"),
        copy("q", "w")
    ));
    fails(&db, "CREATE OR REPLACE VIEW v AS FROM q.o", Invalid, "q -> p -> q");
    fails(&db, &copy("p", "w"), Invalid, "p -> p");
    check_rows(&db, "FROM q.o", "1");
}

#[test]
fn a_failure_names_the_program_and_the_line() {
    let rules = "
        .decl t, twice, share(x: number) .input t .output twice, share
        twice(x * 2) :- t(x).
        share(1 / x) :- t(x).";
    let db = session(&format!("CREATE TABLE t AS VALUES (0), (9223372036854775807); {}", program("p", rules)));
    assert_eq!(fails(&db, "FROM p.twice", Overflow, "in line 3 of program `p`").span(), None);
    fails(&db, "FROM p.share", DivisionByZero, "in line 4 of program `p`");
    rows(&db, "DELETE FROM t; INSERT INTO t VALUES (NULL)").unwrap();
    assert!(fails(&db, "FROM p.share", Data, "NULL, in line 2 of program `p`").help().unwrap().contains("view"));
    rows(&db, "CREATE OR REPLACE TABLE t AS SELECT 1.5").unwrap();
    fails(&db, "FROM p.share", Invalid, "but the attribute `x` is BIGINT");
    rows(&db, "DROP TABLE t").unwrap();
    fails(&db, "FROM p.share", Invalid, "unknown table or view `t`, in line 2");
}

#[test]
fn an_endless_program_stops_at_the_memory_limit_or_when_cancelled() {
    let db = session("SET memory_limit = '2MB'");
    let monitor = db.monitor();
    let stop = db.create_function("stop", &[DataType::Int64], DataType::Int64, move |arguments| {
        monitor.cancel();
        Ok(arguments[0].clone())
    });
    stop.unwrap();
    let rules = ".decl wide, long(x: number) .output wide, long  wide(1).  long(0).
        wide(2 * x), wide(2 * x + 1) :- wide(x).  long(@stop(x) + 1) :- long(x).";
    rows(&db, &program("p", rules)).unwrap();
    fails(&db, "FROM p.wide", Limit, "program `p`");
    fails(&db, "FROM p.long", Cancelled, "");
    check_rows(&db, "SELECT 1", "1");
}
