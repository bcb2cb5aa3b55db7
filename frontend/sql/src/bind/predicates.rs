//! Operators that the parser groups wrongly, or that the planner refuses.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr, TableFactor, UnaryOperator, VisitMut, VisitorMut};
use itertools::Itertools;
use tenrel_plan::{Error, Result};

use super::Binder;
use super::prepare::take;

/// The parser gives `IS DISTINCT FROM` all that follows it, so `a IS DISTINCT FROM b AND c` ends in `b AND c`.
/// Applied from the leaves up, this lifts each such `AND` or `OR` to where it belongs.
pub(super) fn regroup(expr: &mut Expr) {
    let (last, binds_tighter_than_and) = match expr {
        Expr::IsDistinctFrom(_, last) | Expr::IsNotDistinctFrom(_, last) => (last, true),
        Expr::UnaryOp { op: UnaryOperator::Not, expr: last } => (last, true),
        Expr::BinaryOp { op: BinaryOperator::And, right: last, .. } => (last, false),
        _ => return,
    };
    let Expr::BinaryOp { left, op, right } = &mut **last else { return };
    if *op == BinaryOperator::Or || *op == BinaryOperator::And && binds_tighter_than_and {
        let (op, right) = (op.clone(), Box::new(take(right)));
        **last = take(left);
        regroup(expr);
        *expr = Expr::BinaryOp { left: Box::new(take(expr)), op, right };
    }
}

/// The parser ranks `||` with `*`, but it belongs below `+`. Applied from the leaves up, this lifts it out of arithmetic.
pub(super) fn lift_concatenation(expr: &mut Expr) {
    use BinaryOperator::*;
    let Expr::BinaryOp { left, op: Plus | Minus | Multiply | Divide | Modulo, right } = expr else { return };
    let (before, after) = match (&mut **left, &mut **right) {
        (Expr::BinaryOp { left: first, op: StringConcat, right: last }, _) => {
            let first = take(first);
            **left = take(last);
            lift_concatenation(expr);
            (first, take(expr))
        }
        (_, Expr::BinaryOp { left: first, op: StringConcat, right: last }) => {
            let last = take(last);
            **right = take(first);
            lift_concatenation(expr);
            (take(expr), last)
        }
        _ => return,
    };
    *expr = Expr::BinaryOp { left: Box::new(before), op: StringConcat, right: Box::new(after) };
}

impl Binder<'_> {
    /// `(a, b) IN (subquery)`, as tests of single values. It is unknown where no row equals it but one might, and
    /// such rows are sought apart on each side, so that only those with a NULL are compared with all the others.
    pub(super) fn row_in_subquery(&self, values: &[Expr], subquery: &ast::Query, negated: bool) -> Result<Expr> {
        let each = |separator, text: fn(usize) -> String| (0..values.len()).map(text).join(separator);
        let rows = format!(r#"FROM (SELECT 0) AS "§rows" ({})"#, each(", ", |i| format!(r#""§item{i}""#)));
        let equal = each(" AND ", |i| format!(r#""§item{i}" = "§{i}""#));
        let null_item = each(" OR ", |i| format!(r#""§item{i}" IS NULL"#));
        let null_value = each(" OR ", |i| format!(r#""§{i}" IS NULL"#));
        let mut query = self.template(&format!(
            "VALUES ({} (EXISTS (SELECT 1 {rows} WHERE {equal}) OR CAST(NULL AS BOOLEAN) AND (
                EXISTS (SELECT 1 {rows} WHERE ({null_item}) AND ({equal}) IS NULL)
                OR ({null_value}) AND (SELECT count(1) {rows} WHERE ({equal}) IS NULL) > 0)))",
            if negated { "NOT" } else { "" }
        ))?;
        let _ = query.visit(&mut Blanks { values, subquery });
        match *query.body {
            ast::SetExpr::Values(mut values) => Ok(Expr::Nested(Box::new(values.rows.remove(0).content.remove(0)))),
            _ => Err(Error::internal("a template is not what it was written as")),
        }
    }
}

struct Blanks<'a> {
    values: &'a [Expr],
    subquery: &'a ast::Query,
}

impl VisitorMut for Blanks<'_> {
    type Break = ();

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Derived { subquery, .. } = factor {
            **subquery = self.subquery.clone();
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Expr::Identifier(name) = expr
            && let Some(Ok(index)) = name.value.strip_prefix('§').map(str::parse::<usize>)
        {
            *expr = Expr::Nested(Box::new(self.values[index].clone()));
        }
        ControlFlow::Continue(())
    }
}
