//! Small steps in building and taking apart DataFusion's logical plans.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, NullEquality, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Aggregate, Case, Expr, Filter, Join, JoinConstraint, JoinType, LogicalPlan, Operator, Projection, binary_expr,
};

/// Names for new columns and relations, each used once in a statement.
#[derive(Default)]
pub(crate) struct Names(usize);

impl Names {
    pub(crate) fn next(&mut self) -> String {
        self.0 += 1;
        format!("§{}", self.0)
    }

    /// `expr` under a new name, and the column that it will be.
    pub(crate) fn define(&mut self, expr: Expr) -> (Expr, Expr) {
        let name = self.next();
        (expr.alias(&name), Expr::Column(Column::new_unqualified(name)))
    }

    pub(crate) fn define_all(&mut self, exprs: impl IntoIterator<Item = Expr>) -> (Vec<Expr>, Vec<Expr>) {
        exprs.into_iter().map(|expr| self.define(expr)).unzip()
    }
}

pub(crate) fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

pub(crate) fn owned(plan: &Arc<LogicalPlan>) -> LogicalPlan {
    LogicalPlan::clone(plan)
}

pub(crate) fn named_as(expr: Expr, column: &Column) -> Expr {
    match expr.unalias() {
        Expr::Column(same) if same == *column => Expr::Column(same),
        other => other.alias_qualified(column.relation.clone(), &column.name),
    }
}

pub(crate) fn conjuncts(predicate: impl Into<Option<Expr>>) -> Vec<Expr> {
    predicate.into().map_or_else(Vec::new, split_conjunction_owned)
}

pub(crate) fn project(input: LogicalPlan, exprs: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs.into_iter().collect(), Arc::new(input)).map(LogicalPlan::Projection)
}

/// The columns of `input`, and then these.
pub(crate) fn extend(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    let kept = columns(&input);
    if exprs.is_empty() { Ok(input) } else { project(input, kept.into_iter().chain(exprs)) }
}

pub(crate) fn filter(input: LogicalPlan, conditions: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(predicate) => Filter::try_new(predicate, Arc::new(input)).map(LogicalPlan::Filter),
        None => Ok(input),
    }
}

pub(crate) fn aggregate(input: LogicalPlan, keys: Vec<Expr>, calls: Vec<Expr>) -> Result<LogicalPlan> {
    Aggregate::try_new(Arc::new(input), keys, calls).map(LogicalPlan::Aggregate)
}

/// Computes the `chosen` keys below an aggregate, as columns with the names that the keys had.
pub(crate) fn with_keys_below(mut operator: Aggregate, chosen: impl Fn(&Expr) -> bool) -> Result<Aggregate> {
    let mut defined = vec![];
    let mut lower = |key: Expr| {
        if matches!(key, Expr::Column(_)) || !chosen(&key) {
            return Ok(Transformed::no(key));
        }
        let (relation, name) = key.qualified_name();
        let (column, key) = (Column::new(relation, name), key.unalias());
        let definition = named_as(key, &column);
        defined.extend((!defined.contains(&definition)).then_some(definition));
        Ok(Transformed::yes(Expr::Column(column)))
    };
    for key in &mut operator.group_expr {
        *key = match std::mem::take(key) {
            sets @ Expr::GroupingSet(_) => sets.map_children(&mut lower)?.data,
            other => lower(other)?.data,
        };
    }
    operator.input = extend(Arc::unwrap_or_clone(operator.input), defined)?.into();
    Ok(operator)
}

pub(crate) fn join(
    kind: JoinType,
    left: LogicalPlan,
    right: LogicalPlan,
    conditions: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    let (filter, nulls) = (conjunction(conditions), NullEquality::NullEqualsNothing);
    Join::try_new(left.into(), right.into(), vec![], filter, kind, JoinConstraint::On, nulls, false)
        .map(LogicalPlan::Join)
}

/// The keys of a join as comparisons, and then its other conjuncts.
pub(crate) fn conditions_of(join: &Join) -> Vec<Expr> {
    let op = match join.null_equality {
        NullEquality::NullEqualsNothing => Operator::Eq,
        NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
    };
    let keys = join.on.iter().map(|(left, right)| binary_expr(left.clone(), op, right.clone()));
    keys.chain(conjuncts(join.filter.clone())).collect()
}

/// The kind and the inputs of a join, swapped if it is a right join of any kind.
pub(crate) fn leftward(join: &Join) -> (JoinType, &LogicalPlan, &LogicalPlan) {
    match join.join_type {
        JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => {
            (join.join_type.swap(), &join.right, &join.left)
        }
        kind => (kind, &join.left, &join.right),
    }
}

pub(crate) fn case(branches: impl IntoIterator<Item = (Expr, Expr)>, otherwise: Option<Expr>) -> Expr {
    let branches = branches.into_iter().map(|(when, then)| (Box::new(when), Box::new(then)));
    Expr::Case(Case::new(None, branches.collect(), otherwise.map(Box::new)))
}

pub(crate) fn replace_columns(expr: Expr, mut with: impl FnMut(&Column) -> Option<Expr>) -> Result<Expr> {
    let replaced = expr.transform_up(|expr| match expr.try_as_col().and_then(&mut with) {
        Some(replacement) => Ok(Transformed::yes(replacement)),
        None => Ok(Transformed::no(expr)),
    });
    Ok(replaced?.data)
}

/// Whether an expression reads columns, and all of them are in `schema`.
pub(crate) fn reads_only(expr: &Expr, schema: &DFSchema) -> bool {
    let read = expr.column_refs();
    !read.is_empty() && read.into_iter().all(|column| schema.has_column(column))
}

/// The left side, the operator and the right side of a condition that equates the two inputs of a join.
pub(crate) fn key_of<'a>(
    condition: &'a Expr,
    left: &DFSchema,
    right: &DFSchema,
) -> Option<(&'a Expr, Operator, &'a Expr)> {
    let (a, op, b) = equated(condition)?;
    let (a, b) = [(a, b), (b, a)].into_iter().find(|(a, b)| reads_only(a, left) && reads_only(b, right))?;
    (!condition.is_volatile()).then_some((a, op, b))
}

/// The parts of `a = b` or `a IS NOT DISTINCT FROM b`.
pub(crate) fn equated(condition: &Expr) -> Option<(&Expr, Operator, &Expr)> {
    let Expr::BinaryExpr(binary) = condition else { return None };
    matches!(binary.op, Operator::Eq | Operator::IsNotDistinctFrom).then_some((&binary.left, binary.op, &binary.right))
}
