//! How many rows an operator yields. Filters are tried on samples; joins and groups go by distinct counts.

mod repeats;
mod sample;

use std::collections::HashMap;

use crate::*;

/// Of a source that does not say.
const UNKNOWN_ROWS: f64 = 10_000.0;
const COMPARISON_SHARE: f64 = 0.33;
const EQUALITY_SHARE: f64 = 0.1;

#[derive(Clone, Copy)]
struct ColumnEstimate {
    distinct: Option<f64>,
    /// The rows of the table or the aggregate that the column comes from, before any filter.
    table_rows: f64,
    /// The column of a source whose values it has.
    origin: Option<(SourceId, usize)>,
}

#[derive(Default)]
pub struct Estimator {
    columns: HashMap<ColumnId, ColumnEstimate>,
    rows: HashMap<RelId, f64>,
    selectivities: HashMap<ExprId, f64>,
}

impl Estimator {
    /// At least 1. The other methods know the columns of the operators that this has been asked about.
    pub fn rows(&mut self, plan: &Plan, rel: RelId) -> f64 {
        if let Some(&known) = self.rows.get(&rel) {
            return known;
        }
        let inputs: Vec<_> = plan[rel].inputs().into_iter().map(|input| self.rows(plan, input)).collect();
        let rows = match &plan[rel] {
            Rel::Scan { source, columns } => self.scan(plan, *source, columns),
            Rel::Filter { predicate, .. } => inputs[0] * self.selectivity(plan, *predicate),
            Rel::Map { columns, .. } => {
                columns.iter().for_each(|&(column, expr)| self.derive(plan, column, expr, f64::INFINITY));
                inputs[0]
            }
            Rel::Aggregate { keys, .. } => {
                let groups = keys
                    .iter()
                    .map(|key| self.distinct(plan, key.1).unwrap_or(inputs[0]))
                    .product::<f64>()
                    .min(inputs[0]);
                keys.iter().for_each(|&(column, expr)| self.derive(plan, column, expr, groups));
                groups
            }
            &Rel::Join { kind, left, condition, .. } => {
                let (keys, rest) = plan.split_condition(condition, &plan.columns_of(left).into_iter().collect());
                self.join_rows(plan, kind, [inputs[0], inputs[1]], &keys, &rest)
            }
            Rel::Union { .. } | Rel::Sort { .. } | Rel::Access { .. } => inputs.iter().sum(),
            Rel::Limit { fetch, .. } => fetch.map_or(inputs[0], |fetch| inputs[0].min(fetch as f64)),
        };
        let rows = rows.clamp(1.0, 1e30);
        for column in plan[rel].defines() {
            self.columns.entry(column).or_insert(ColumnEstimate { distinct: None, table_rows: rows, origin: None });
        }
        self.rows.insert(rel, rows);
        rows
    }

    fn scan(&mut self, plan: &Plan, source: SourceId, columns: &[ColumnId]) -> f64 {
        let table_rows = plan[source].estimated_rows.map_or(UNKNOWN_ROWS, |rows| rows.max(1) as f64);
        for (position, (&column, declared)) in columns.iter().zip(&plan[source].columns).enumerate() {
            let span = declared.range.map(|range| range.max as f64 - range.min as f64 + 1.0);
            let distinct =
                declared.estimated_distinct.map(|count| count as f64).into_iter().chain(span).reduce(f64::min);
            let distinct = distinct.map(|count| count.clamp(1.0, table_rows));
            self.columns.insert(column, ColumnEstimate { distinct, table_rows, origin: Some((source, position)) });
        }
        table_rows
    }

    fn derive(&mut self, plan: &Plan, column: ColumnId, expr: ExprId, most_rows: f64) {
        if let Some(from) = self.describe(plan, expr) {
            let origin = from.origin.filter(|_| plan.plain_column(expr).is_some());
            let distinct = self.distinct(plan, expr);
            self.columns
                .insert(column, ColumnEstimate { distinct, table_rows: from.table_rows.min(most_rows), origin });
        }
    }

    /// A function of one column is taken to be like that column.
    fn describe(&self, plan: &Plan, expr: ExprId) -> Option<ColumnEstimate> {
        let mut read = plan.columns_read([expr]).into_iter();
        read.next().filter(|_| read.next().is_none()).and_then(|column| self.columns.get(&column).copied())
    }

    /// The values that an expression has before any filter.
    pub fn distinct(&self, plan: &Plan, expr: ExprId) -> Option<f64> {
        let of_column = self.describe(plan, expr).and_then(|column| column.distinct);
        match plan[expr] {
            Expr::Literal(_) => Some(1.0),
            _ if plan.repr_of(expr) == Repr::Bool => Some(2.0),
            Expr::Builtin(Builtin::DatePart(_), _) => Some(of_column.map_or(30.0, |days| days.min(30.0))),
            Expr::Cast(inner) => self.distinct(plan, inner),
            Expr::Arithmetic(Arithmetic::Remainder, _, divisor)
                if let Expr::Literal(Literal::Int(count @ 1..)) = plan[divisor] =>
            {
                Some(of_column.map_or(count as f64, |values| values.min(count as f64)))
            }
            _ => of_column,
        }
    }

    /// How many of some `rows` share a value of `expr`. Filters may not thin them out, and joins may multiply them.
    pub fn repeats(&self, plan: &Plan, expr: ExprId, rows: f64) -> Option<f64> {
        Some(self.describe(plan, expr)?.table_rows.max(rows) / self.distinct(plan, expr)?)
    }

    /// The distinct combinations of `keys` before any filter, and whether each key has a count of its own. Those
    /// of one table, which is told by its number of rows, are no more than that number.
    fn key_count(&self, plan: &Plan, keys: impl Iterator<Item = ExprId>) -> (f64, bool) {
        let (mut by_table, mut known) = (HashMap::<u64, f64>::new(), true);
        for key in keys {
            let table_rows = self.describe(plan, key).map_or(UNKNOWN_ROWS, |column| column.table_rows);
            let distinct = self.distinct(plan, key);
            known &= distinct.is_some();
            let count = by_table.entry(table_rows.to_bits()).or_insert(1.0);
            *count = (*count * distinct.unwrap_or(table_rows)).min(table_rows);
        }
        (by_table.into_values().product(), known)
    }

    /// The number of values that the keys of both sides are drawn from.
    fn key_domain(&self, plan: &Plan, keys: &[JoinKey]) -> f64 {
        let (left, left_known) = self.key_count(plan, keys.iter().map(|key| key.left));
        let (right, right_known) = self.key_count(plan, keys.iter().map(|key| key.right));
        // Counts that are only bounds say less. Then the smaller table is taken to hold the key that the other refers to.
        if left_known && right_known && keys.len() == 1 { left.max(right) } else { left.min(right) }
    }

    /// The share of left rows whose keys are among those of `right_rows` rows of the right.
    pub fn match_share(&self, plan: &Plan, keys: &[JoinKey], right_rows: f64) -> f64 {
        let (right_keys, _) = self.key_count(plan, keys.iter().map(|key| key.right));
        (right_rows.min(right_keys) / self.key_domain(plan, keys)).min(1.0)
    }

    pub(crate) fn join_rows(
        &mut self,
        plan: &Plan,
        kind: JoinKind,
        [left, right]: [f64; 2],
        keys: &[JoinKey],
        rest: &[ExprId],
    ) -> f64 {
        let residual: f64 = rest.iter().map(|&conjunct| self.selectivity(plan, conjunct)).product();
        let pairs = left * right * residual / self.key_domain(plan, keys);
        let matched = (left * self.match_share(plan, keys, right)).min(pairs);
        match kind {
            JoinKind::Inner => pairs,
            JoinKind::Left => pairs.max(left),
            JoinKind::Full => pairs.max(left).max(right),
            JoinKind::Semi => matched,
            JoinKind::Anti => (left - matched).max(left * EQUALITY_SHARE),
            JoinKind::Mark(_) => left,
        }
    }

    /// The share of rows for which a predicate is true.
    pub fn selectivity(&mut self, plan: &Plan, predicate: ExprId) -> f64 {
        if let Some(&known) = self.selectivities.get(&predicate) {
            return known;
        }
        let share = self.sampled_share(plan, predicate).unwrap_or_else(|| self.guess(plan, predicate));
        self.selectivities.insert(predicate, share);
        share
    }

    fn guess(&mut self, plan: &Plan, predicate: ExprId) -> f64 {
        let equal = |a, b| {
            [a, b]
                .into_iter()
                .filter(|&side| !matches!(plan[side], Expr::Literal(_)))
                .map(|side| self.distinct(plan, side))
        };
        match plan[predicate] {
            Expr::And(a, b) => self.selectivity(plan, a) * self.selectivity(plan, b),
            Expr::Or(a, b) => 1.0 - (1.0 - self.selectivity(plan, a)) * (1.0 - self.selectivity(plan, b)),
            Expr::Not(a) => (1.0 - self.selectivity(plan, a)).max(EQUALITY_SHARE),
            Expr::Compare(Comparison::Equal | Comparison::NotDistinct, a, b) => {
                let is_plain = [a, b].iter().any(|&side| plan.plain_column(side).is_some());
                equal(a, b).flatten().reduce(f64::max).filter(|_| is_plain).map_or(EQUALITY_SHARE, f64::recip)
            }
            Expr::Compare(Comparison::NotEqual, ..) => 1.0 - EQUALITY_SHARE,
            Expr::IsNull(_) | Expr::Builtin(Builtin::Like, _) => EQUALITY_SHARE,
            Expr::Literal(Literal::Bool(true)) => 1.0,
            Expr::Column(_) => 1.0 - COMPARISON_SHARE,
            _ => COMPARISON_SHARE,
        }
    }
}
