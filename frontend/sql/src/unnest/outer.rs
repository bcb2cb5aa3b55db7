//! References from a subquery to the rows of the query around it.
//!
//! A reference has only a name, and belongs to the nearest operator whose input has a column of that name.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery};
use itertools::Itertools;

pub(super) fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(test) => Some(&test.subquery),
        Expr::InSubquery(test) => Some(&test.subquery),
        Expr::SetComparison(test) => Some(&test.subquery),
        _ => None,
    }
}

fn subquery_mut(expr: &mut Expr) -> Option<&mut Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(test) => Some(&mut test.subquery),
        Expr::InSubquery(test) => Some(&mut test.subquery),
        Expr::SetComparison(test) => Some(&mut test.subquery),
        _ => None,
    }
}

pub(super) fn has_subquery(expr: &Expr) -> bool {
    expr.exists(|node| Ok(subquery_of(node).is_some())).unwrap_or(true)
}

/// Whether the right input of a join may read the left one.
pub(crate) fn is_lateral(right: &LogicalPlan) -> bool {
    match right {
        LogicalPlan::Subquery(_) => true,
        LogicalPlan::SubqueryAlias(alias) => matches!(*alias.input, LogicalPlan::Subquery(_)),
        LogicalPlan::Join(join) => is_lateral(&join.left) || is_lateral(&join.right),
        _ => false,
    }
}

fn is_in(inputs: &[&LogicalPlan], column: &Column) -> bool {
    inputs.iter().any(|input| input.schema().has_column(column))
}

/// The outer columns that an expression over `inputs` reads, itself or in its subqueries.
pub(super) fn free_in_expr(expr: &Expr, inputs: &[&LogicalPlan]) -> Vec<Column> {
    let mut found = vec![];
    let walked = expr.apply(|node| {
        if let Expr::OuterReferenceColumn(_, column) = node {
            found.push(column.clone());
        } else if let Some(subquery) = subquery_of(node) {
            found.extend(free(&subquery.subquery).into_iter().filter(|column| !is_in(inputs, column)));
        }
        Ok(TreeNodeRecursion::Continue)
    });
    walked.expect("the walk cannot fail");
    found
}

/// The outer columns that the expressions of one operator read.
pub(super) fn free_in_operator(operator: &LogicalPlan) -> Vec<Column> {
    let (mut found, inputs) = (vec![], operator.inputs());
    let walked = operator.apply_expressions(|expr| {
        found.extend(free_in_expr(expr, &inputs));
        Ok(TreeNodeRecursion::Continue)
    });
    walked.expect("the walk cannot fail");
    found
}

/// The outer columns that a plan reads, each once.
pub(crate) fn free(plan: &LogicalPlan) -> Vec<Column> {
    let below = match plan {
        LogicalPlan::Join(join) if is_lateral(&join.right) => {
            let beyond_left = free(&join.right).into_iter().filter(|column| !is_in(&[&join.left], column));
            free(&join.left).into_iter().chain(beyond_left).collect_vec()
        }
        _ => plan.inputs().into_iter().flat_map(free).collect(),
    };
    below.into_iter().chain(free_in_operator(plan)).unique().collect()
}

/// The column that takes the place of an outer one, if any does.
pub(super) type Renaming<'a> = &'a dyn Fn(&Column) -> Option<(FieldRef, Column)>;

fn in_schema(schema: &DFSchema, column: &Column) -> Option<(FieldRef, Column)> {
    Some((schema.qualified_field_from_column(column).ok()?.1.clone(), column.clone()))
}

/// Gives the references to `outer` the types that its columns have.
pub(crate) fn retype(plan: LogicalPlan, outer: &DFSchema) -> Result<LogicalPlan> {
    let is_stale = |column: &Column| in_schema(outer, column).is_some();
    if free(&plan).iter().any(is_stale) { rename(plan, &|column| in_schema(outer, column)) } else { Ok(plan) }
}

/// Points the outer references of a plan at other outer columns.
pub(super) fn rename(plan: LogicalPlan, to: Renaming) -> Result<LogicalPlan> {
    let mut left = None::<Arc<DFSchema>>;
    let is_lateral = matches!(&plan, LogicalPlan::Join(join) if is_lateral(&join.right));
    let plan = plan.map_children(|input| {
        let hiding = left.replace(input.schema().clone()).filter(|_| is_lateral);
        let visible = |column: &Column| to(column).filter(|_| hiding.as_ref().is_none_or(|l| !l.has_column(column)));
        rename(input, &visible).map(Transformed::yes)
    })?;
    rewrite_operator(plan.data, to, Expr::OuterReferenceColumn)
}

/// Makes the outer references of one operator read columns that its input is about to gain.
pub(super) fn localize_operator(operator: LogicalPlan, to: Renaming) -> Result<LogicalPlan> {
    rewrite_operator(operator, to, |_, column| Expr::Column(column))
}

/// As [`localize_operator`], for an expression over `inputs`.
pub(super) fn localize(expr: Expr, inputs: &[&LogicalPlan], to: Renaming) -> Result<Expr> {
    let schemas = inputs.iter().map(|input| input.schema().clone()).collect_vec();
    Ok(rewrite_expr(expr, &schemas, to, |_, column| Expr::Column(column))?.data)
}

/// An expression with no subquery, as the outer query would have written it.
pub(super) fn as_local(expr: Expr) -> Result<Expr> {
    let local = expr.transform_up(|node| match node {
        Expr::OuterReferenceColumn(_, column) => Ok(Transformed::yes(Expr::Column(column))),
        other => Ok(Transformed::no(other)),
    });
    Ok(local?.data)
}

fn rewrite_operator(operator: LogicalPlan, to: Renaming, make: fn(FieldRef, Column) -> Expr) -> Result<LogicalPlan> {
    let inputs = operator.inputs().iter().map(|input| input.schema().clone()).collect_vec();
    keeping_names(operator, |expr| rewrite_expr(expr, &inputs, to, make))
}

/// Rewrites the expressions of an operator, whose columns keep their names.
pub(super) fn keeping_names(
    operator: LogicalPlan,
    mut rewrite: impl FnMut(Expr) -> Result<Transformed<Expr>>,
) -> Result<LogicalPlan> {
    let defines = matches!(operator, LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Window(_));
    let rewritten = operator.map_expressions(|expr| {
        let name =
            (defines && !matches!(expr, Expr::GroupingSet(_))).then(|| NamePreserver::new_for_projection().save(&expr));
        let expr = rewrite(expr)?;
        Ok(match name.filter(|_| expr.transformed) {
            Some(name) => expr.update_data(|expr| name.restore(expr)),
            None => expr,
        })
    });
    Ok(rewritten?.data)
}

fn rewrite_expr(
    expr: Expr,
    inputs: &[Arc<DFSchema>],
    to: Renaming,
    make: fn(FieldRef, Column) -> Expr,
) -> Result<Transformed<Expr>> {
    let visible = |column: &Column| to(column).filter(|_| !inputs.iter().any(|input| input.has_column(column)));
    expr.transform_up(|mut node| {
        if let Expr::OuterReferenceColumn(_, column) = &node
            && let Some((field, column)) = to(column)
        {
            return Ok(Transformed::yes(make(field, column)));
        }
        let Some(subquery) = subquery_mut(&mut node) else { return Ok(Transformed::no(node)) };
        subquery.subquery = Arc::new(rename(LogicalPlan::clone(&subquery.subquery), &visible)?);
        Ok(Transformed::yes(node))
    })
}
