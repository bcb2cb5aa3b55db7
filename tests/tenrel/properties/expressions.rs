//! Well-typed scalar expressions.

use super::choices::Choices;
use super::tables::COLUMNS;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Int,
    Float,
    Decimal,
    Text,
    Date,
    Bool,
}

pub const KINDS: [Kind; 6] = [Kind::Int, Kind::Float, Kind::Decimal, Kind::Text, Kind::Date, Kind::Bool];
pub const NUMBERS: [Kind; 3] = [Kind::Int, Kind::Float, Kind::Decimal];

/// The tables whose columns may be named.
#[derive(Clone, Copy)]
pub struct Scope<'a>(pub &'a [&'a str]);

fn literal(c: &mut Choices, kind: Kind) -> String {
    let options: &[&str] = match kind {
        Kind::Int => &["1", "0", "2", "(-1)", "7", "100", "2147483647", "9223372036854775807", "CAST(NULL AS INT)"],
        Kind::Float => &["2.5::DOUBLE", "0::DOUBLE", "(-0.25)::FLOAT", "'NaN'::DOUBLE", "CAST(NULL AS DOUBLE)"],
        Kind::Decimal => &["0.5", "0.06", "100.125", "(-1.50)", "0.0"],
        Kind::Text => &[
            "'a'",
            "''",
            "'ab'",
            "'é'",
            "'twelve bytes'",
            "'thirteen bytes'",
            "'long long long '",
            "CAST(NULL AS VARCHAR)",
        ],
        Kind::Date => &["DATE '2000-02-29'", "DATE '1970-01-01'", "DATE '1999-12-31'"],
        Kind::Bool => &["true", "false", "CAST(NULL AS BOOLEAN)"],
    };
    c.pick(options).into()
}

impl Scope<'_> {
    pub fn column(self, c: &mut Choices, kind: Kind) -> String {
        let columns: Vec<_> = COLUMNS.iter().filter(|column| column.kind == kind).collect();
        // The extreme columns come last, and are drawn less often, so that most queries have an answer.
        let column = columns[c.below(columns.len()).min(c.below(columns.len()))];
        format!("{}.{}", c.pick(self.0), column.name)
    }

    pub fn any(self, c: &mut Choices, kinds: &[Kind], depth: usize) -> String {
        let kind = c.pick(kinds);
        self.expr(c, kind, depth)
    }

    pub fn expr(self, c: &mut Choices, kind: Kind, depth: usize) -> String {
        let same = |c: &mut Choices| self.expr(c, kind, depth - 1);
        match c.below(if depth == 0 { 4 } else { 16 }) {
            0..=2 => self.column(c, kind),
            3 => literal(c, kind),
            4 => format!("CASE WHEN {} THEN {} END", self.expr(c, Kind::Bool, depth - 1), same(c)),
            5 => {
                let mut branch = || format!("WHEN {} THEN {}", self.expr(c, Kind::Bool, depth - 1), same(c));
                format!("CASE {} {} ELSE {} END", branch(), branch(), same(c))
            }
            6 => format!("{}({}, {})", c.pick(&["coalesce", "nullif", "greatest"]), same(c), same(c)),
            _ => match kind {
                Kind::Int | Kind::Float | Kind::Decimal => self.number(c, kind, depth - 1),
                Kind::Text => self.text(c, depth - 1),
                Kind::Date => format!("({} + INTERVAL '{}')", same(c), c.pick(&["1 day", "13 months"])),
                Kind::Bool => self.condition(c, depth - 1),
            },
        }
    }

    fn number(self, c: &mut Choices, kind: Kind, depth: usize) -> String {
        let same = |c: &mut Choices| self.expr(c, kind, depth);
        match (c.below(10), kind) {
            (0..=4, _) => format!(
                "({} {} {})",
                same(c),
                c.pick(&["+", "-", "*", "+", "-", "*", "/", "%"]),
                self.any(c, &[kind, Kind::Int], depth)
            ),
            (5, _) => format!("{}({})", c.pick(&["abs", "-"]), same(c)),
            (6 | 7, _) => {
                let types: &[&str] = match kind {
                    Kind::Int => &["BIGINT", "INT", "SMALLINT", "TINYINT"],
                    Kind::Float => &["DOUBLE", "FLOAT"],
                    _ => &["DECIMAL(18, 3)", "DECIMAL(9, 1)", "DECIMAL(38, 10)", "DECIMAL(25, 0)"],
                };
                format!("CAST({} AS {})", self.any(c, &NUMBERS, depth), c.pick(types))
            }
            (8, Kind::Int) => format!("length({})", self.expr(c, Kind::Text, depth)),
            (_, Kind::Int) => format!(
                "extract({} FROM {})",
                c.pick(&["year", "quarter", "month", "day"]),
                self.expr(c, Kind::Date, depth)
            ),
            _ => format!("{}({})", c.pick(&["floor", "round"]), same(c)),
        }
    }

    fn text(self, c: &mut Choices, depth: usize) -> String {
        let same = |c: &mut Choices| self.expr(c, Kind::Text, depth);
        match c.below(5) {
            0 => format!("substr({}, {})", same(c), c.pick(&[1, 2, 0, 5, -2])),
            1 => format!("substr({}, {}, {})", same(c), c.pick(&[1, 2, 0, 5, -2]), c.pick(&[1, 0, 4, 13])),
            2 => format!("upper({})", same(c)),
            3 => format!("({} || {})", same(c), same(c)),
            _ => format!("CAST({} AS VARCHAR)", self.any(c, &[Kind::Int, Kind::Decimal, Kind::Date], depth)),
        }
    }

    pub fn condition(self, c: &mut Choices, depth: usize) -> String {
        let kind = c.pick(&KINDS);
        let operand = |c: &mut Choices| self.expr(c, kind, depth);
        let condition = |c: &mut Choices| self.expr(c, Kind::Bool, depth);
        let operator = |c: &mut Choices| c.pick(&["=", "<", ">=", "<>", ">", "<=", "IS DISTINCT FROM"]);
        match c.below(12) {
            0 | 1 => format!("({} {} {})", operand(c), operator(c), literal(c, kind)),
            2 | 3 => format!("({} {} {})", operand(c), operator(c), operand(c)),
            4 => format!("({} {} {})", self.any(c, &NUMBERS, depth), operator(c), self.any(c, &NUMBERS, depth)),
            5 | 6 => format!("({} {} {})", condition(c), c.pick(&["AND", "OR"]), condition(c)),
            7 => format!("({} IS {})", condition(c), c.pick(&["TRUE", "NOT TRUE", "FALSE"])),
            8 => format!("({} IS {})", operand(c), c.pick(&["NULL", "NOT NULL"])),
            9 => format!("({} {} ({}))", operand(c), c.pick(&["IN", "NOT IN"]), c.list(6, |c, _| literal(c, kind))),
            10 => format!("(NOT {} BETWEEN {} AND {})", operand(c), operand(c), operand(c)),
            _ => format!(
                "({} LIKE '{}')",
                self.expr(c, Kind::Text, depth),
                c.pick(&["a%", "%b", "%e%e%", "_", "%\\%%", "%_é%", "%long long%"])
            ),
        }
    }
}
