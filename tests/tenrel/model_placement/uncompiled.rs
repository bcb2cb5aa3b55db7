//! Models in and around the operators that `auto` leaves to DataFusion.

use super::*;

fn scored_in_generated_code(session: &Session, sql: &str) -> usize {
    session.set("engine", "auto").unwrap();
    session.set("disabled_optimizations", "score_distinct").unwrap();
    let text = rows(session, &format!("EXPLAIN ANALYZE {sql}")).unwrap_or_else(|error| panic!("{error}\nin: {sql}"));
    text.iter().filter_map(|line| line.split_once("rows scored by slow: ")?.1.trim().parse::<usize>().ok()).sum()
}

#[test]
fn a_model_in_a_window_or_a_rare_aggregate_is_compiled_and_scored_once() {
    let session = &tables();
    rows(session, "CREATE TABLE stored AS SELECT *, slow(x, k) AS score FROM f").unwrap();
    for (sql, expected) in [
        ("SELECT median(#), round(corr(#, x), 9), max(#) FROM @", 2000),
        ("SELECT s, median(#) FILTER (WHERE k < 10) FROM @ GROUP BY s", 200),
        ("SELECT s, # > 0, count(*), max(#) FROM @ GROUP BY ROLLUP (s, # > 0)", 2000),
        ("SELECT # > 0, median(x) FROM @ GROUP BY # > 0", 2000),
        ("SELECT id, ntile(10) OVER (ORDER BY #, id) FROM @", 2000),
        ("SELECT id, # + 1 FROM @ QUALIFY row_number() OVER (PARTITION BY s ORDER BY # DESC, id) <= 3", 2000),
        ("SELECT id FROM @ WHERE k < 50 QUALIFY # = max(#) OVER (PARTITION BY s)", 1000),
        (
            "SELECT id, # AS m, rank() OVER (ORDER BY #), sum(#) OVER (PARTITION BY k) FROM @ ORDER BY m, id LIMIT 7",
            2000,
        ),
        ("SELECT count(*) FROM (SELECT *, lag(#) OVER (ORDER BY id) AS l FROM @) JOIN d USING (k) WHERE l > y", 2000),
    ] {
        let called = sql.replace('#', "slow(x, k)").replace('@', "f");
        let answer = sorted(session, "auto", "", &sql.replace('#', "score").replace('@', "stored")).unwrap();
        assert_eq!(
            sorted(session, "auto", "", &called).unwrap_or_else(|error| panic!("{error}\nin: {sql}")),
            answer,
            "{sql}"
        );
        assert_eq!(scored_in_generated_code(session, &called), expected, "{sql}");
    }
}

#[test]
fn a_join_that_may_multiply_few_rows_is_worth_compiling_under_a_model() {
    let session = &tables();
    let sql = "EXPLAIN SELECT sum(net(a.x, b.k)) FROM f a JOIN f b USING (s)";
    session.set("engine", "auto").unwrap();
    assert!(rows(session, sql).unwrap().iter().any(|line| line.contains("score net")));
}
