//! What happens at the memory limit.

use tenrel::ErrorKind::Limit;
use tenrel::Session;

use crate::support::*;

const GROUPS: &str = "SELECT count(*), sum(n) FROM (SELECT count(*) AS n FROM range(600000) GROUP BY value * 7919)";
const SORT: &str = "SELECT value * 7919 % 600011 AS k, value FROM range(600000) ORDER BY k";
const JOIN: &str = "SELECT sum(b.value) FROM range(900000) a JOIN range(900000) b ON a.value * 7919 = b.value * 7919";

fn limited() -> Session {
    session("SET memory_limit = '6MB'")
}

#[track_caller]
fn runs_out(session: &Session, sql: &str, words: &str) {
    let error = rows(session, sql).unwrap_err();
    assert!(error.kind() == Limit && error.message().contains(words), "{error:?}");
    assert_eq!(rows(session, "SELECT count(*) FROM range(3)").unwrap(), ["3"]);
}

#[test]
fn compiled_operators_fail_clearly() {
    let session = &limited();
    session.set("engine", "compiled").unwrap();
    for query in [GROUPS, SORT, JOIN] {
        runs_out(session, query, "needs more than the memory limit of 6 MB");
    }
}

#[test]
fn sorts_and_aggregates_spill_under_auto() {
    let session = &limited();
    check_interpreted(session, GROUPS, &["600000 600000"]);
    let key = |row: &String| row.split(' ').next().unwrap().parse::<i64>().unwrap();
    let sorted = rows(session, SORT).unwrap();
    assert!(sorted.len() == 600_000 && sorted.iter().map(key).is_sorted());
    runs_out(session, JOIN, "a join needs more than the memory limit");
}

#[test]
fn tables_together_stay_within_the_limit() {
    let session = &limited();
    let fill = "SELECT value * 0.5e0 AS x FROM range(500000)";
    rows(session, &format!("CREATE TABLE t AS {fill}")).unwrap();
    runs_out(session, &format!("CREATE TABLE u AS {fill}"), "does not fit in the memory limit of 6 MB");
    runs_out(session, "INSERT INTO t SELECT value FROM range(1000000000000)", "does not fit in the memory limit");
    check(session, "SELECT count(*) FROM t", &["500000"]);
    rows(session, &format!("DROP TABLE t; CREATE TABLE u AS {fill}")).unwrap();
}
