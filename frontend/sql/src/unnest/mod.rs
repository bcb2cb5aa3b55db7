//! Turns every subquery of an analyzed plan into joins, so that no engine runs one row by row.
//!
//! It works from the outside in: when an operator's turn comes, its input reads no outer query, and its subqueries
//! read no other than that input. [`lift`] frees each of them from it, and [`host`] joins them.
//! The method is that of Neumann and Kemper's "Unnesting Arbitrary Queries".

mod domain;
mod host;
mod lift;
mod outer;
mod scalar;
mod sets;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, NullEquality, Result};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Distinct, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Sort, Subquery, Union, Values,
};
use itertools::Itertools;
pub(crate) use outer::{free, is_lateral, retype};
use tenrel_plan::Error;

use self::host::{Host, Logic};
use self::lift::Lifter;
use self::outer::{as_local, free_in_expr, has_subquery, keeping_names, subquery_of};
use crate::errors::raise;
use crate::limits::past_limit;
use crate::plans::{
    Names, columns, conditions_of, conjuncts, filter, join, leftward, named_as, owned, project, replace_columns,
};
use crate::shared::{is_repeatable, share};

/// A domain repeats the outer query, and `IN` may repeat its subquery, so nesting can double a plan at each level.
const MAX_COPIED_OPERATORS: usize = 10_000;

pub(crate) fn unnest(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = plan.transform_up_with_subqueries(|operator| match &operator {
        LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull => {
            sets::set_operation(join).map(Transformed::yes)
        }
        _ => Ok(Transformed::no(operator)),
    })?;
    Unnester::default().plan(plan.data)
}

fn unsupported<T>(what: &str) -> Result<T> {
    Err(raise(Error::unsupported(format!("{what} is not supported"))))
}

#[derive(Default)]
struct Unnester {
    names: Names,
    copied: usize,
}

fn has_subqueries(operator: &LogicalPlan) -> Result<bool> {
    let stop_at_one =
        |expr: &Expr| Ok(if has_subquery(expr) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    Ok(operator.apply_expressions(stop_at_one)? == TreeNodeRecursion::Stop)
}

impl Unnester {
    fn copy(&mut self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        plan.apply_with_subqueries(|_| {
            self.copied += 1;
            Ok(TreeNodeRecursion::Continue)
        })?;
        if self.copied > MAX_COPIED_OPERATORS {
            return Err(raise(past_limit(MAX_COPIED_OPERATORS, "operators that its nested subqueries repeat")));
        }
        Ok(plan.clone())
    }

    /// `plan` reads no outer query. The result has the same columns.
    fn plan(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let output = columns(&plan);
        let plan = match plan {
            LogicalPlan::Subquery(lateral) => return self.plan(owned(&lateral.subquery)),
            LogicalPlan::Join(operator) => self.join(&operator)?,
            LogicalPlan::Filter(operator) => {
                let input = self.plan(owned(&operator.input))?;
                self.filter(input, conjuncts(operator.predicate))?
            }
            LogicalPlan::Values(values) if values.values.iter().flatten().any(has_subquery) => {
                return self.plan(values_as_union(values)?);
            }
            operator => {
                let operator = operator.map_children(|input| self.plan(input).map(Transformed::yes))?.data;
                if has_subqueries(&operator)? { self.operator(operator)? } else { return refresh(operator) }
            }
        };
        if columns(&plan) == output { Ok(plan) } else { project(plan, output) }
    }

    /// The rows from which the subqueries in `exprs` take their domains, which must be the same at each reading.
    fn outer_rows(&mut self, rows: LogicalPlan, exprs: &[Expr]) -> Result<LogicalPlan> {
        let read = exprs.iter().flat_map(|expr| free_in_expr(expr, &[])).collect_vec();
        if let Some(column) = read.iter().find(|column| !rows.schema().has_column(column)) {
            let message = format!("column `{column}` must be in GROUP BY, as a subquery reads it");
            return Err(raise(Error::invalid(message)));
        }
        if read.is_empty() || is_repeatable(&rows) { Ok(rows) } else { share(rows) }
    }

    fn operator(&mut self, operator: LogicalPlan) -> Result<LogicalPlan> {
        if matches!(operator, LogicalPlan::Limit(_)) {
            return unsupported("a subquery in LIMIT or OFFSET");
        }
        let rows = self.outer_rows(operator.inputs()[0].clone(), &operator.expressions())?;
        let (mut host, output) = (Host::new(self, rows), operator.schema().columns());
        let mut operator = keeping_names(operator, |expr| {
            let changes = has_subquery(&expr);
            Ok(Transformed::new_transformed(host.replace(expr, Logic::ThreeValued)?, changes))
        })?;
        if let LogicalPlan::Distinct(Distinct::On(on)) = &mut operator {
            on.select_expr = on.select_expr.drain(..).zip(&output).map(|(item, name)| named_as(item, name)).collect();
        }
        operator.map_children(|_| Ok(Transformed::yes(std::mem::take(&mut host.plan))))?.data.recompute_schema()
    }

    fn filter(&mut self, input: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
        let (nested, plain): (Vec<_>, Vec<_>) = conditions.into_iter().partition(has_subquery);
        let rows = self.outer_rows(filter(input, plain)?, &nested)?;
        let mut host = Host::new(self, rows);
        nested.into_iter().try_for_each(|condition| host.require(condition))?;
        Ok(host.plan)
    }

    fn join(&mut self, operator: &Join) -> Result<LogicalPlan> {
        let conditions = conditions_of(operator);
        if is_lateral(&operator.right) && !free(&operator.right).is_empty() {
            let left = self.plan(owned(&operator.left))?;
            return self.lateral(operator.join_type, left, owned(&operator.right), conditions);
        }
        let (kind, left, right) = leftward(operator);
        let (left, right) = (self.plan(left.clone())?, self.plan(right.clone())?);
        if !conditions.iter().any(has_subquery) {
            return join(kind, left, right, conditions);
        }
        if kind == JoinType::Inner {
            return self.filter(join(kind, left, right, [])?, conditions);
        }
        let (left, conditions) = self.one_sided(left, conditions)?;
        let (right, conditions) = self.one_sided(right, conditions)?;
        if conditions.iter().any(has_subquery) {
            self.lateral(kind, left, right, conditions)
        } else {
            join(kind, left, right, conditions)
        }
    }

    /// Joins one input of a join with each subquery in its conditions that reads nothing else.
    fn one_sided(&mut self, mut side: LogicalPlan, conditions: Vec<Expr>) -> Result<(LogicalPlan, Vec<Expr>)> {
        let mut replace = |node: Expr| {
            let outer = free_in_expr(&node, &[]);
            let is_local = outer.iter().chain(node.column_refs()).all(|column| side.schema().has_column(column));
            if subquery_of(&node).is_none() || !is_local {
                return Ok(Transformed::no(node));
            }
            let rows = self.outer_rows(std::mem::take(&mut side), std::slice::from_ref(&node))?;
            let mut host = Host::new(self, rows);
            let node = host.replace(node, Logic::ThreeValued)?;
            side = host.plan;
            Ok(Transformed::yes(node))
        };
        let conditions = conditions.into_iter().map(|condition| Ok(condition.transform_down(&mut replace)?.data));
        let conditions = conditions.collect::<Result<_>>()?;
        Ok((side, conditions))
    }

    /// A join whose right input, or the subqueries in whose conditions, read the left input.
    fn lateral(&mut self, kind: JoinType, left: LogicalPlan, right: LogicalPlan, on: Vec<Expr>) -> Result<LogicalPlan> {
        if !matches!(kind, JoinType::Inner | JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti) {
            return unsupported("a subquery that reads both sides of a FULL JOIN, or a lateral one on its right,");
        }
        let as_outer = |column: &Column| {
            let field = left.schema().qualified_field_from_column(column).ok()?.1;
            Some(Expr::OuterReferenceColumn(field.clone(), column.clone()))
        };
        let on: Vec<_> = on.into_iter().map(|expr| replace_columns(expr, as_outer)).try_collect()?;
        let (right, output) = (filter(right.clone(), on)?, columns(&right));
        let nested =
            Subquery { subquery: Arc::new(right.clone()), outer_ref_columns: vec![], spans: Default::default() };
        let left = self.outer_rows(left, &[Expr::ScalarSubquery(nested)])?;
        let mut lifter = Lifter { unnester: self, outer: &left };
        let lifted = lifter.lift(right)?;
        let lifted = lifter.project(lifted, output)?;
        let conditions: Vec<_> = lifted.conditions.into_iter().map(as_local).try_collect()?;
        join(kind, left, self.plan(lifted.plan)?, conditions)
    }
}

/// Brings a schema up to date with inputs in which more columns may be NULL than the planner knew.
fn refresh(operator: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Union(union) = operator else { return operator.recompute_schema() };
    let fields = union.schema.iter().enumerate().map(|(index, (qualifier, field))| {
        let nullable = union.inputs.iter().any(|input| input.schema().field(index).is_nullable());
        (qualifier.cloned(), Arc::new(field.as_ref().clone().with_nullable(nullable)))
    });
    let schema = DFSchema::new_with_metadata(fields.collect(), union.schema.metadata().clone())?;
    Ok(LogicalPlan::Union(Union { schema: Arc::new(schema), ..union }))
}

/// `VALUES` in which each row that is more than constants is a query of its own.
fn values_as_union(values: Values) -> Result<LogicalPlan> {
    let is_query = |row: &Vec<Expr>| row.iter().any(|cell| has_subquery(cell) || cell.contains_outer());
    let (names, mut inputs) = (values.schema.columns(), vec![]);
    let named = |row: Vec<Expr>| row.into_iter().zip(&names).map(|(cell, name)| named_as(cell, name)).collect_vec();
    for (is_query, rows) in &values.values.into_iter().chunk_by(is_query) {
        if is_query {
            for row in rows {
                inputs.push(project(LogicalPlanBuilder::empty(true).build()?, named(row))?);
            }
        } else {
            inputs.push(LogicalPlan::Values(Values { schema: values.schema.clone(), values: rows.collect() }));
        }
    }
    if inputs.len() == 1 {
        return Ok(inputs.remove(0));
    }
    let union = LogicalPlan::Union(Union::try_new_with_loose_types(inputs.into_iter().map(Arc::new).collect())?);
    project(union.clone(), named(columns(&union)))
}

/// Lets the subqueries in an `ORDER BY` see the columns that the select list leaves out, as its other keys do.
pub(crate) fn expose_to_sort(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Sort(sort) = &plan else { return Ok(plan) };
    let LogicalPlan::Projection(items) = &*sort.input else { return Ok(plan) };
    let nested = sort.expr.iter().filter(|key| has_subquery(&key.expr));
    let below = merge_schema(&[&items.input]);
    let missing = nested.flat_map(|key| free_in_expr(&key.expr, &[&sort.input])).filter(|c| below.has_column(c));
    let missing = missing.unique().map(Expr::Column).collect_vec();
    if missing.is_empty() {
        return Ok(plan);
    }
    let wider = project(owned(&items.input), items.expr.iter().cloned().chain(missing))?;
    project(LogicalPlan::Sort(Sort { input: Arc::new(wider), ..sort.clone() }), columns(&plan))
}
