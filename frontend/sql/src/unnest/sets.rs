//! `INTERSECT` and `EXCEPT`, which the planner writes as semi and anti joins even where `ALL` makes that wrong.

use datafusion::common::{Column, Result};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Distinct, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, lit};
use itertools::Itertools;
use tenrel_plan::Arithmetic;

use super::domain::alike;
use crate::plans::{aggregate, case, columns, filter, join, owned, project};
use crate::semantics::Chain;

/// Rows are repeated by joins with the digits of this base. These many serve for 2^40 copies of one row.
const DIGIT_BITS: u32 = 5;
const DIGITS: u32 = 8;

fn column(name: &str) -> Expr {
    Expr::Column(Column::new_unqualified(name))
}

fn minus(a: Expr, b: Expr) -> Expr {
    Chain::call(vec![Arithmetic::Subtract], vec![a, b])
}

fn least(a: Expr, b: Expr) -> Expr {
    case([(a.clone().lt(b.clone()), a)], Some(b))
}

/// The keys of `operator` are all the columns of both its inputs, cast to common types.
pub(super) fn set_operation(operator: &Join) -> Result<LogicalPlan> {
    let (output, mut keys, mut conditions) = (columns(&operator.left), vec![], vec![]);
    for (index, (left, right)) in operator.on.iter().enumerate() {
        let name = format!("§key{index}");
        conditions.push(alike(left.clone(), column(&name), operator.left.schema())?);
        keys.push(right.clone().alias(name));
    }
    let (left, right) = (owned(&operator.left), project(owned(&operator.right), keys)?);
    if matches!(left, LogicalPlan::Distinct(Distinct::All(_))) {
        return join(operator.join_type, left, right, conditions);
    }

    let counted = |rows: LogicalPlan, name| aggregate(rows.clone(), columns(&rows), vec![count(lit(1i64)).alias(name)]);
    let (left, right) = (counted(left, "§left")?, counted(right, "§right")?);
    let (ours, theirs) = (column("§left"), column("§right"));
    let (kind, copies) = match operator.join_type {
        JoinType::LeftSemi => (JoinType::Inner, least(ours, theirs)),
        _ => (JoinType::Left, case([(theirs.clone().is_null(), ours.clone())], Some(minus(ours, theirs)))),
    };
    repeat(join(kind, left, right, conditions)?, &output, copies)
}

/// The columns `output` of each row, `copies` times. Each step splits a row's copies into parts of one place value.
fn repeat(mut rows: LogicalPlan, output: &[Expr], mut copies: Expr) -> Result<LogicalPlan> {
    for place in (0..DIGITS).rev() {
        let (unit, name) = (1i64 << (DIGIT_BITS * place), format!("§copies{place}"));
        let starts =
            LogicalPlanBuilder::values((0..1i64 << DIGIT_BITS).map(|digit| vec![lit(digit * unit)]).collect())?;
        let starts = starts.project([column("column1").alias("§start")])?.build()?;
        rows = project(rows, output.iter().cloned().chain([copies.alias(&name)]))?;
        rows = filter(join(JoinType::Inner, rows, starts, [])?, [column("§start").lt(column(&name))])?;
        copies = least(minus(column(&name), column("§start")), lit(unit));
    }
    project(rows, output.iter().cloned().collect_vec())
}
