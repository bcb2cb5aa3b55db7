//! Joins, subqueries and set operations.
//!
//! Nothing in their conditions can fail: which rows reach a condition depends on the order of the joins, and that
//! differs between the engines.

use super::Query;
use super::choices::Choices;
use super::expressions::{KINDS, Kind, Scope};
use super::tables::Tables;

/// Columns that can be equated with each other.
const KEYS: [&[&str]; 7] = [
    &["k"],
    &["id", "k", "n", "tiny"],
    &["tiny", "medium", "huge"],
    &["odd", "x", "y"],
    &["tag", "word"],
    &["rate", "price", "wide"],
    &["day"],
];

/// At most one table of a query is long, so that a cross product stays small.
fn table(c: &mut Choices, tables: &Tables, may_be_long: bool) -> String {
    let names: Vec<_> =
        tables.names.iter().filter(|name| may_be_long || !name.contains("1003") && *name != "thinned").collect();
    let name = c.pick(&names);
    match c.below(8) {
        6 => format!("(SELECT * FROM {name} AS s WHERE {})", local(c, "s")),
        7 => format!("(SELECT * FROM {name} UNION ALL SELECT * FROM t7)"),
        _ => name.clone(),
    }
}

fn local(c: &mut Choices, name: &str) -> String {
    let test =
        c.pick(&["k < 3", "n > 0", "tag <> 'a'", "odd > 0", "word LIKE 'a%'", "price IS NULL", "flag", "id = 1"]);
    format!("{name}.{test}")
}

fn key_pair(c: &mut Choices, a: &str, b: &str) -> (String, String) {
    let columns = c.pick(&KEYS);
    (format!("{a}.{}", c.pick(columns)), format!("{b}.{}", c.pick(columns)))
}

fn link(c: &mut Choices, a: &str, b: &str) -> String {
    let (x, y) = key_pair(c, a, b);
    let first = format!("{x} {} {y}", c.pick(&["=", "=", "=", "=", "IS NOT DISTINCT FROM", "<", ">=", "<>"]));
    match c.below(8) {
        3 => format!("({x} BETWEEN {b}.{} AND {y})", x.rsplit('.').next().unwrap_or_default()),
        4 => format!("({first}) AND {}", link(c, a, b)),
        5 => format!("({first}) AND {}", local(c, b)),
        6 => format!("({first}) AND {}", local(c, a)),
        7 => format!("(({first}) OR {})", local(c, b)),
        _ => format!("({first})"),
    }
}

/// A condition on a row of `outer`, with up to `depth` levels of subqueries.
fn subquery(c: &mut Choices, tables: &Tables, outer: &str, depth: usize) -> String {
    let inner = &format!("q{depth}");
    let mut conditions = vec![if c.below(3) == 2 { local(c, inner) } else { link(c, outer, inner) }];
    if depth > 1 && c.below(4) == 3 {
        let correlated = c.pick(&[inner, outer]);
        conditions.push(subquery(c, tables, correlated, depth - 1));
    }
    let from = format!("FROM {} AS {inner} WHERE {}", table(c, tables, false), conditions.join(" AND "));
    let (x, y) = key_pair(c, outer, inner);
    match c.below(6) {
        0 | 1 => format!("{} (SELECT 1 {from})", c.pick(&["EXISTS", "NOT EXISTS"])),
        2 | 3 => format!("{x} {} (SELECT {y} {from})", c.pick(&["IN", "NOT IN", "NOT IN", "> ALL", "<= ANY"])),
        4 => format!("{x} {} (SELECT {}({y}) {from})", c.pick(&["=", "<"]), c.pick(&["min", "max"])),
        _ => format!("{outer}.k > (SELECT count(*) {from})"),
    }
}

fn aggregates(c: &mut Choices, scope: Scope) -> String {
    c.list(4, |c, n| {
        let kind = c.pick(&KINDS);
        let call = match c.below(7) {
            0 => "count(*)".into(),
            1 | 2 => format!("count(DISTINCT {})", scope.column(c, kind)),
            3 => format!("{}({})", c.pick(&["min", "max", "count"]), scope.column(c, kind)),
            4 => format!("{}({}{}.n)", c.pick(&["sum", "avg"]), c.pick(&["", "DISTINCT "]), c.pick(scope.0)),
            5 => format!("{}({}.x)", c.pick(&["var_samp", "var_pop", "stddev", "stddev_pop"]), c.pick(scope.0)),
            _ => format!("count(DISTINCT {}) FILTER (WHERE {})", scope.column(c, kind), scope.column(c, Kind::Bool)),
        };
        format!("{call} AS a{n}")
    })
}

pub fn query(c: &mut Choices, tables: &Tables) -> Query {
    let names = &["a", "b", "c"][..=c.below(3)];
    let (scope, long) = (Scope(names), c.below(names.len()));
    let mut from = format!("FROM {} AS a", table(c, tables, long == 0 && names.len() < 3));
    for (number, name) in names.iter().enumerate().skip(1) {
        let (kind, earlier) = (c.pick(&["", "", "LEFT", "LEFT", "RIGHT", "FULL"]), c.pick(&names[..number]));
        from += &format!(
            " {kind} JOIN {} AS {name} ON {}",
            table(c, tables, long == number && names.len() < 3),
            link(c, earlier, name)
        );
    }
    let condition = |c: &mut Choices| {
        let name = c.pick(names);
        if c.below(3) == 0 { local(c, name) } else { format!("({})", subquery(c, tables, name, 2)) }
    };
    from += &match c.below(5) {
        0 | 1 => String::new(),
        2 | 3 => format!(" WHERE {}", condition(c)),
        _ => format!(" WHERE {} {} {}", condition(c), c.pick(&["AND", "OR"]), condition(c)),
    };
    let kind = c.pick(&KINDS);
    let column = scope.column(c, kind);
    let text = match c.below(7) {
        0 => format!("SELECT {}.id, {column} AS x, [a.k, a.n] AS pair {from}", c.pick(names)),
        1 => format!("SELECT a.id, {} AS x {from}", condition(c)),
        2 => format!("SELECT {} {from}", aggregates(c, scope)),
        3 | 4 => format!("SELECT {column} AS g, {} {from} GROUP BY 1", aggregates(c, scope)),
        5 => format!("SELECT DISTINCT {column} {from}"),
        _ => {
            let (operator, own) =
                (c.pick(&["UNION ALL", "UNION", "EXCEPT", "INTERSECT"]), Scope(&["u"]).column(c, kind));
            format!("SELECT {column} {from} {operator} SELECT {own} FROM {} AS u", table(c, tables, true))
        }
    };
    Query { setup: None, text, ordered: false }
}
