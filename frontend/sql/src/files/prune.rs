//! Ruling out files by their folders, and parts of Parquet files by their statistics.

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Operator, binary_expr};
use datafusion::physical_expr::{PhysicalExprRef, create_physical_expr};

use crate::semantics::uncanonical;

/// A condition that every row passing `filter` meets, which cannot fail, and is only of columns that are `usable`.
pub(super) fn prunable(filter: &Expr, usable: &dyn Fn(&str) -> bool) -> Option<Expr> {
    let is_column = |expr: &Expr| matches!(expr, Expr::Column(column) if usable(&column.name));
    let is_exact = |item: &Expr| item.as_literal().is_some_and(|value| !value.data_type().is_floating());
    let prunable = |expr: &Expr| prunable(expr, usable);
    match filter {
        Expr::BinaryExpr(binary) => match (binary.op, uncanonical(&binary.left), binary.right.as_literal()) {
            (Operator::And, ..) => conjunction([&binary.left, &binary.right].into_iter().filter_map(|e| prunable(e))),
            (Operator::Or, ..) => Some(prunable(&binary.left)?.or(prunable(&binary.right)?)),
            (op, column, Some(value)) if is_column(column) && holds_for_bounds(op, value) => {
                Some(binary_expr(column.clone(), op, *binary.right.clone()))
            }
            _ => None,
        },
        Expr::Column(_) if is_column(filter) => Some(filter.clone()),
        Expr::InList(test) if is_column(&test.expr) && test.list.iter().all(is_exact) => Some(filter.clone()),
        Expr::Like(like) if is_column(&like.expr) && like.pattern.as_literal().is_some() => Some(filter.clone()),
        Expr::IsNull(operand) | Expr::IsNotNull(operand) | Expr::Not(operand) if is_column(operand) => {
            Some(filter.clone())
        }
        _ => None,
    }
}

/// The bounds of a column of floats leave NaN out, so they say nothing of a comparison that NaN passes.
/// Nor do they, or a Bloom filter, know that -0 equals 0.
fn holds_for_bounds(op: Operator, value: &ScalarValue) -> bool {
    use Operator::*;
    if !value.data_type().is_floating() {
        return matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq);
    }
    let Ok(ScalarValue::Float64(Some(value))) = value.cast_to(&DataType::Float64) else { return false };
    !value.is_nan() && (op == Lt || matches!(op, LtEq | Eq) && value != 0.0)
}

/// What `filters` require of the `usable` columns of `schema`.
pub(super) fn condition(
    state: &dyn Session,
    filters: &[Expr],
    schema: SchemaRef,
    usable: &dyn Fn(&str) -> bool,
) -> Result<Option<PhysicalExprRef>> {
    let usable = |name: &str| usable(name) && schema.index_of(name).is_ok();
    let Some(condition) = conjunction(filters.iter().filter_map(|filter| prunable(filter, &usable))) else {
        return Ok(None);
    };
    let schema = DFSchema::try_from(schema)?;
    create_physical_expr(&unnormalize_col(condition), &schema, state.execution_props(), &Default::default()).map(Some)
}

/// For each file, whose row in `folders` has the values that its folders give: whether it may hold a wanted row.
pub(super) fn wanted_files(state: &dyn Session, filters: &[Expr], folders: &RecordBatch) -> Result<Vec<bool>> {
    let Some(condition) = condition(state, filters, folders.schema(), &|_| true)? else {
        return Ok(vec![true; folders.num_rows()]);
    };
    let passes = condition.evaluate(folders)?.into_array(folders.num_rows())?;
    let passes: &BooleanArray = passes.as_boolean();
    Ok(passes.iter().map(|passes| passes == Some(true)).collect())
}
