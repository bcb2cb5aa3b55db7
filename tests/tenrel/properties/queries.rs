//! Queries on one table.

use super::Query;
use super::choices::Choices;
use super::expressions::{KINDS, Kind, Scope};
use super::tables::Tables;

const ONE: Scope = Scope(&["t"]);

pub fn from_where(c: &mut Choices, tables: &Tables) -> String {
    let table = c.pick(&tables.names);
    let conditions = (0..c.below(3)).map(|_| format!(" AND {}", ONE.condition(c, 1))).collect::<String>();
    format!("FROM {table} AS t WHERE true{conditions}")
}

pub fn projection(c: &mut Choices, tables: &Tables) -> Query {
    let (from, columns) = (from_where(c, tables), c.list(3, |c, n| format!("{} AS c{n}", ONE.any(c, &KINDS, 3))));
    Query { setup: None, text: format!("SELECT id, {columns} {from}"), ordered: false }
}

pub fn aggregate(c: &mut Choices, scope: Scope) -> String {
    let call = match c.below(7) {
        0 => "count(*)".into(),
        1 => format!("count({})", scope.any(c, &KINDS, 1)),
        2 | 3 => format!("{}({})", c.pick(&["min", "max"]), scope.any(c, &KINDS, 1)),
        4 => format!("sum({})", scope.any(c, &[Kind::Int, Kind::Decimal], 1)),
        5 => format!("avg({})", scope.expr(c, Kind::Decimal, 1)),
        // With both signs, the order of adding floats would show.
        _ => format!("{}(abs({}))", c.pick(&["sum", "avg"]), scope.expr(c, Kind::Float, 1)),
    };
    if c.below(5) == 4 { format!("{call} FILTER (WHERE {})", scope.condition(c, 0)) } else { call }
}

pub fn aggregation(c: &mut Choices, tables: &Tables) -> Query {
    let (from, aggregates) = (from_where(c, tables), c.list(4, |c, n| format!("{} AS a{n}", aggregate(c, ONE))));
    let text = match c.below(4) {
        0 => format!("SELECT {aggregates} {from}"),
        count => {
            let keys: String =
                (0..count).map(|n| format!("{} AS g{n}, ", ONE.any(c, &KINDS, usize::from(n == 1)))).collect();
            let positions = ["1", "1, 2", "1, 2, 3"][count - 1];
            format!("SELECT {keys}{aggregates} {from} GROUP BY {positions}")
        }
    };
    Query { setup: None, text, ordered: false }
}

pub fn ordering(c: &mut Choices, tables: &Tables) -> Query {
    let from = from_where(c, tables);
    let keys = c.list(3, |c, _| {
        let kind = c.pick(&KINDS);
        format!("{}{}{}", ONE.column(c, kind), c.pick(&["", " DESC"]), c.pick(&["", " NULLS FIRST", " NULLS LAST"]))
    });
    let cut = c.pick(&["", " LIMIT 1", " LIMIT 5", " LIMIT 0", " LIMIT 20 OFFSET 3", " OFFSET 15"]);
    let sorted = format!("SELECT id, word, price, [k, n] AS pair {from} ORDER BY {keys}, id{cut}");
    match c.flip() {
        false => Query { setup: None, text: sorted, ordered: true },
        true => Query {
            setup: None,
            text: format!("SELECT count(*), sum(id), max(word), sum(pair[2]) FROM ({sorted})"),
            ordered: false,
        },
    }
}
