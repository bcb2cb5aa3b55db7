//! Linear regression from sums that are taken below joins.

use super::{assert_close, create, numbers, run, train, weights};
use crate::support::session;

const TABLES: &str = "
    SET engine = compiled;
    CREATE TABLE sales AS SELECT nullif(i % 41, 40) AS shop, i % 7 AS day, nullif(i % 13, 5) AS price,
        nullif(i % 101 + i % 41 * 2, 17) + 1e6 AS label FROM range(4000) s(i);
    CREATE TABLE staff AS SELECT i % 45 AS shop, sin(i) + i % 45 AS wage, 'r' || i % 3 AS role FROM range(900) s(i);
    CREATE TABLE weather AS SELECT i % 7 AS day, cos(i) AS rain FROM range(70) s(i)";

#[test]
fn coefficients_are_those_of_the_joined_rows() {
    let session = session(TABLES);
    for (query, is_pushed) in [
        ("SELECT price, wage, label FROM sales JOIN staff USING (shop)", true),
        ("SELECT role, price, wage, label FROM sales JOIN staff USING (shop) WHERE wage > 3 AND day < 6", true),
        ("SELECT rain, price, wage, label FROM sales JOIN staff USING (shop) JOIN weather USING (day)", true),
        ("SELECT price, wage, label FROM sales JOIN staff ON sales.shop < staff.shop", true),
        ("SELECT price, wage / 2 AS half, label FROM sales JOIN staff USING (shop)", true),
        ("SELECT price * wage AS cost, label FROM sales JOIN staff USING (shop)", false),
        ("SELECT price, wage, label FROM sales LEFT JOIN staff USING (shop)", false),
    ] {
        let plan = run(&session, &format!("EXPLAIN {}", create("model_type = 'linear_reg'", query))).join("\n");
        assert_eq!(plan.contains("sum_before_join"), is_pushed, "{query}\n{plan}");
        let [on, off] = ["", "sum_before_join"].map(|disabled| {
            session.set("disabled_optimizations", disabled).unwrap();
            let status = train(&session, "model_type = 'linear_reg'", query);
            (status, weights(&session))
        });
        session.set("disabled_optimizations", "").unwrap();
        assert_eq!(on.0, off.0);
        assert_close(&on.1, &off.1, 1e-8, query);
    }
}

#[test]
fn a_join_too_large_to_list_is_solved() {
    let session = session(
        "CREATE TABLE a AS SELECT i % 2 AS k, i % 10 AS x, 3 * (i % 10) + 5 * (i % 2) + 1 AS label FROM range(200000) s(i);
         CREATE TABLE b AS SELECT i % 2 AS k, i % 2 * 10 AS z FROM range(200000) s(i)",
    );
    let status = train(&session, "model_type = 'linear_reg'", "SELECT x, z, label FROM a JOIN b USING (k)");
    assert!(status.contains("20000000000 rows"), "{status}");
    assert_close(&numbers(&session, "SELECT weight FROM model_weights(m)"), &[3.0, 0.5, 1.0], 1e-9, "coefficients");
}

#[test]
fn columns_that_are_nearly_or_wholly_dependent() {
    let session = session(
        "CREATE TABLE t AS SELECT 1.7e9 + i * 80000 AS start, 60 + 30 * cos(i) AS label, i FROM range(400) s(i)",
    );
    train(
        &session,
        "model_type = 'linear_reg'",
        "SELECT start, start + label AS stop, 'k' || i % 2 AS k, label FROM t",
    );
    assert_close(&weights(&session)[..2], &[-1.0, 1.0], 1e-3, "a difference of times");
    train(&session, "model_type = 'linear_reg'", "SELECT label / 7 AS a, label / 3 AS b, 1 AS c, label FROM t");
    assert_close(&weights(&session), &[3.5, 1.5, 0.0, 0.0], 1e-10, "the smallest solution");
}
