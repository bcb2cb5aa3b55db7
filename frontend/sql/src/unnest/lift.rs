//! Frees a subquery of its references to the outer query.
//!
//! Conditions on outer columns rise toward the top of the subquery, where they become those of a join. An equation
//! passes a group, a window or a limit by making its inner side one more key. Where something cannot rise, the plan
//! is joined there with its [`Domain`], and the equations with the domain's columns rise instead.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use datafusion::common::{Column, Result};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Distinct, DistinctOn, Expr, ExprFunctionExt, FetchType, Join, JoinType, Limit, LogicalPlan,
    Operator, SkipType, SortExpr, Union, Window, binary_expr, lit,
};
use itertools::Itertools;

use super::domain::{Domain, alike};
use super::outer::{
    free, free_in_expr, free_in_operator, has_subquery, is_lateral, localize, localize_operator, rename,
};
use super::{Unnester, unsupported, values_as_union};
use crate::plans::{
    aggregate, case, columns, conditions_of, conjuncts, extend, filter, join, leftward, named_as, owned, project,
    replace_columns,
};
use crate::semantics::{canonical_float, uncanonical};

/// For each outer row, the subquery's rows are those of `plan` that meet the conditions. The plan has the
/// subquery's columns under their names, and more.
pub(super) struct Lifted {
    pub plan: LogicalPlan,
    pub conditions: Vec<Expr>,
    /// The order that a limit above must follow.
    order: Vec<SortExpr>,
}

impl Lifted {
    fn new(plan: LogicalPlan, conditions: Vec<Expr>) -> Self {
        Self { plan, conditions, order: vec![] }
    }

    fn over(self, operator: impl FnOnce(LogicalPlan) -> Result<LogicalPlan>) -> Result<Self> {
        Ok(Self { plan: operator(self.plan)?, ..self })
    }

    fn columns_read(&self) -> Vec<Column> {
        let exprs = self.conditions.iter().chain(self.order.iter().map(|key| &key.expr));
        exprs.flat_map(Expr::column_refs).unique().sorted().cloned().collect()
    }

    /// The same on `plan`, which has the columns `old` as `new`.
    fn moved(self, plan: LogicalPlan, old: &[Column], new: &[Expr]) -> Result<Self> {
        let moved = |expr| replace_columns(expr, |column| Some(new[old.iter().position(|c| c == column)?].clone()));
        let order = self.order.into_iter().map(|key| moved(key.expr).map(|expr| SortExpr { expr, ..key }));
        Ok(Self {
            plan,
            conditions: self.conditions.into_iter().map(moved).try_collect()?,
            order: order.try_collect()?,
        })
    }

    fn outer_columns(&self) -> Vec<Column> {
        self.conditions.iter().flat_map(|condition| free_in_expr(condition, &[])).collect()
    }
}

/// The inner side, the operator and the outer side of an equation between the two.
pub(super) fn equation(condition: &Expr) -> Option<(&Expr, Operator, &Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Eq | Operator::IsNotDistinctFrom), right }) = condition
    else {
        return None;
    };
    let fits = |(inner, outer): &(&Expr, &Expr)| {
        inner.any_column_refs() && !inner.contains_outer() && !outer.any_column_refs()
    };
    [(&**left, &**right), (&**right, &**left)].into_iter().find(fits).map(|(inner, outer)| (inner, *op, outer))
}

pub(super) struct Lifter<'a> {
    pub unnester: &'a mut Unnester,
    /// The outer rows that evaluate the subquery.
    pub outer: &'a LogicalPlan,
}

impl Lifter<'_> {
    pub(super) fn lift(&mut self, plan: LogicalPlan) -> Result<Lifted> {
        if free(&plan).is_empty() {
            return Ok(Lifted::new(plan, vec![]));
        }
        match plan {
            LogicalPlan::Subquery(lateral) => self.lift(owned(&lateral.subquery)),
            LogicalPlan::Filter(operator) => {
                let input = self.lift(owned(&operator.input))?;
                self.filter(input, conjuncts(operator.predicate))
            }
            LogicalPlan::Join(operator) => self.join(&operator),
            LogicalPlan::Union(union) => self.union(&union),
            LogicalPlan::Values(values) => self.lift(values_as_union(values)?),
            LogicalPlan::Aggregate(operator) if operator.group_expr.is_empty() => self.single_group(operator),
            LogicalPlan::Aggregate(operator) => self.groups(operator),
            LogicalPlan::RecursiveQuery(_) => unsupported("a recursive query that reads an outer query's columns"),
            operator => self.unary(operator),
        }
    }

    /// Joins `input` with the domain of its conditions and of `wanted`.
    fn bind(&mut self, input: Lifted, wanted: &[Column]) -> Result<(Lifted, Domain)> {
        let domain = self.domain(&[wanted, &input.outer_columns()].concat())?;
        Ok((attach(&domain, JoinType::Inner, input)?, domain))
    }

    fn domain(&mut self, wanted: &[Column]) -> Result<Domain> {
        Domain::new(self.unnester.copy(self.outer)?, wanted, &mut self.unnester.names)
    }

    /// The lifted input of an operator, and the operator as it reads that input in place of the outer query.
    fn input_of(&mut self, operator: LogicalPlan) -> Result<(Lifted, LogicalPlan)> {
        let [input] = operator.inputs()[..] else { return unsupported("this reference to an outer query") };
        let (input, wanted) = (self.lift(input.clone())?, free_in_operator(&operator));
        if wanted.is_empty() {
            return Ok((input, operator));
        }
        let (input, domain) = self.bind(input, &wanted)?;
        Ok((input, localize_operator(operator, &|column| domain.stand_in(column))?))
    }

    /// Makes each condition that reads the plan an equation of one new column, and returns those.
    fn keyed(&mut self, mut input: Lifted) -> Result<(Lifted, Vec<Expr>)> {
        if input.conditions.iter().any(|condition| condition.any_column_refs() && equation(condition).is_none()) {
            input = self.bind(input, &[])?.0;
        }
        let (mut definitions, mut keys) = (vec![], vec![]);
        for condition in &mut input.conditions {
            let Some((inner, op, outer)) = equation(condition) else { continue };
            let (definition, key) = self.unnester.names.define(uncanonical(inner).clone());
            let compared = if uncanonical(inner) == inner { key.clone() } else { canonical_float(key.clone()) };
            *condition = binary_expr(compared, op, outer.clone());
            definitions.push(definition);
            keys.push(key);
        }
        Ok((input.over(|plan| extend(plan, definitions))?, keys))
    }

    /// A projection to `exprs`, and to what the conditions need.
    pub(super) fn project(&mut self, input: Lifted, exprs: Vec<Expr>) -> Result<Lifted> {
        let needed = input.columns_read();
        let (definitions, carried) = self.unnester.names.define_all(needed.iter().cloned().map(Expr::Column));
        let plan = project(input.plan.clone(), exprs.into_iter().chain(definitions))?;
        input.moved(plan, &needed, &carried)
    }

    fn filter(&mut self, mut input: Lifted, conditions: Vec<Expr>) -> Result<Lifted> {
        let (mut plain, mut stuck, mut wanted) = (vec![], vec![], vec![]);
        for condition in conditions {
            let outer = free_in_expr(&condition, &[&input.plan]);
            if outer.is_empty() {
                plain.push(condition);
            } else if has_subquery(&condition) || condition.is_volatile() {
                stuck.push(condition);
                wanted.extend(outer);
            } else {
                input.conditions.push(condition);
            }
        }
        let input = input.over(|plan| filter(plan, plain))?;
        if stuck.is_empty() {
            return Ok(input);
        }
        let (input, domain) = self.bind(input, &wanted)?;
        let stuck = localize_all(stuck, &[&input.plan], &domain)?;
        input.over(|plan| filter(plan, stuck))
    }

    fn unary(&mut self, operator: LogicalPlan) -> Result<Lifted> {
        let output = operator.schema().columns();
        let (mut input, operator) = self.input_of(operator)?;
        match operator {
            LogicalPlan::Projection(projection) => self.project(input, projection.expr),
            LogicalPlan::SubqueryAlias(alias) => {
                let renamed = columns(&alias.input).into_iter().zip(&output).map(|(old, new)| named_as(old, new));
                self.project(input, renamed.collect())
            }
            LogicalPlan::Sort(sort) => Ok(Lifted { order: sort.expr, ..input }),
            LogicalPlan::Limit(limit) => self.limit(input, &limit),
            LogicalPlan::Unnest(mut unnest) => input.over(|plan| {
                unnest.input = Arc::new(plan);
                LogicalPlan::Unnest(unnest).recompute_schema()
            }),
            LogicalPlan::Window(window) => {
                let (input, keys) = self.keyed(input)?;
                let names = &output[window.input.schema().fields().len()..];
                let calls = window.window_expr.into_iter().zip(names).map(|(call, name)| {
                    let mut call = call.unalias();
                    if let Expr::WindowFunction(call) = &mut call {
                        call.params.partition_by.extend(keys.iter().cloned());
                    }
                    named_as(call, name)
                });
                input.over(|plan| Window::try_new(calls.collect(), Arc::new(plan)).map(LogicalPlan::Window))
            }
            LogicalPlan::Distinct(Distinct::All(rows)) => {
                input.order.clear();
                let (input, keys) = self.keyed(input)?;
                input.over(|plan| aggregate(plan, [columns(&rows), keys].concat(), vec![]))
            }
            LogicalPlan::Distinct(Distinct::On(on)) => {
                input.order.clear();
                let (input, keys) = self.keyed(input)?;
                let items = on.select_expr.into_iter().zip(&output).map(|(item, name)| named_as(item, name));
                let items = items.chain(keys.iter().cloned()).collect();
                let order = on.sort_expr.map(|rest| keys.iter().map(|key| key.clone().sort(true, false)).chain(rest));
                let (order, on) = (order.map(Iterator::collect), [keys, on.on_expr].concat());
                let distinct = |plan| DistinctOn::try_new(on, items, order, Arc::new(plan));
                input.over(|plan| Ok(LogicalPlan::Distinct(Distinct::On(distinct(plan)?))))
            }
            _ => unsupported("this reference to an outer query"),
        }
    }

    fn limit(&mut self, input: Lifted, limit: &Limit) -> Result<Lifted> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) = (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return unsupported("a LIMIT that is not a number, in a correlated subquery,");
        };
        let (input, keys) = self.keyed(input)?;
        let call = row_number().partition_by(keys).order_by(input.order.clone()).build()?;
        let (definition, number) = self.unnester.names.define(call);
        let last = fetch.map(|fetch| number.clone().lt_eq(lit(skip.saturating_add(fetch) as u64)));
        let kept = [number.gt(lit(skip as u64))].into_iter().chain(last);
        input.over(|plan| filter(LogicalPlan::Window(Window::try_new(vec![definition], Arc::new(plan))?), kept))
    }

    /// With no keys of its own, the result lacks the outer rows for which the input is empty.
    pub(super) fn groups(&mut self, operator: Aggregate) -> Result<Lifted> {
        if operator.aggr_expr.iter().any(|call| call.contains_outer() && !call.any_column_refs()) {
            return unsupported("an aggregate of only an outer query's columns, inside a subquery,");
        }
        if matches!(operator.group_expr[..], [Expr::GroupingSet(_)]) {
            return unsupported("ROLLUP, CUBE or GROUPING SETS in a correlated subquery");
        }
        let (mut input, operator) = self.input_of(LogicalPlan::Aggregate(operator))?;
        let LogicalPlan::Aggregate(operator) = operator else { unreachable!("it keeps its kind") };
        input.order.clear();
        let (input, keys) = self.keyed(input)?;
        input.over(|plan| aggregate(plan, [operator.group_expr, keys].concat(), operator.aggr_expr))
    }

    /// An aggregate with no keys has a row even where its input has none.
    fn single_group(&mut self, operator: Aggregate) -> Result<Lifted> {
        let names = operator.schema.columns();
        let values = or_empty(&operator, names.iter().cloned().map(Expr::Column))?;
        let groups = self.groups(operator)?;
        let rows = attach(&self.domain(&groups.outer_columns())?, JoinType::Left, groups)?;
        self.project(rows, values.into_iter().zip(&names).map(|(value, name)| named_as(value, name)).collect())
    }

    fn join(&mut self, operator: &Join) -> Result<Lifted> {
        let ((kind, left, right), conditions) = (leftward(operator), conditions_of(operator));
        let inputs = [left, right];
        let mut wanted = conditions.iter().flat_map(|condition| free_in_expr(condition, &inputs)).collect_vec();
        if is_lateral(&operator.right) && matches!(kind, JoinType::Inner | JoinType::Left) && *left == *operator.left {
            wanted.extend(free(right).into_iter().filter(|column| !left.schema().has_column(column)));
            let lifted = self.lift(left.clone())?;
            if wanted.is_empty() {
                return lifted.over(|left| join(kind, left, right.clone(), conditions));
            }
            let (lifted, domain) = self.bind(lifted, &wanted)?;
            let beyond_left = |column: &Column| domain.stand_in(column).filter(|_| !left.schema().has_column(column));
            let (right, conditions) =
                (rename(right.clone(), &beyond_left)?, localize_all(conditions, &inputs, &domain)?);
            return lifted.over(|left| join(kind, left, right, conditions));
        }

        let (left, right) = (self.lift(left.clone())?, self.lift(right.clone())?);
        wanted.extend(right.outer_columns());
        match kind {
            JoinType::Inner => {
                let both = join(kind, left.plan, right.plan, [])?;
                self.filter(Lifted::new(both, [left.conditions, right.conditions].concat()), conditions)
            }
            JoinType::Full => {
                wanted.extend(left.outer_columns());
                let ((left, ours), (right, theirs)) = (self.bind(left, &wanted)?, self.bind(right, &wanted)?);
                let (mut conditions, mut merged) = (localize_all(conditions, &inputs, &ours)?, vec![]);
                for ((a, _), (b, _)) in ours.keys.iter().zip(&theirs.keys) {
                    conditions.push(alike(a.clone(), b.clone(), ours.plan.schema())?);
                    merged.push(coalesce(vec![a.clone(), b.clone()]));
                }
                let (definitions, merged) = self.unnester.names.define_all(merged);
                let plan = extend(join(kind, left.plan.clone(), right.plan, conditions)?, definitions)?;
                left.moved(plan, &key_columns(&ours), &merged)
            }
            _ if wanted.is_empty() => left.over(|left| join(kind, left, right.plan, conditions)),
            _ => {
                let (left, domain) = self.bind(left, &wanted)?;
                let conditions = localize_all([right.conditions, conditions].concat(), &inputs, &domain)?;
                left.over(|left| join(kind, left, right.plan, conditions))
            }
        }
    }

    fn union(&mut self, union: &Union) -> Result<Lifted> {
        let wanted = union.inputs.iter().flat_map(|input| free(input)).collect_vec();
        let (mut inputs, mut first, output) = (vec![], None, union.schema.columns());
        for input in &union.inputs {
            let lifted = self.lift(owned(input))?;
            let (lifted, domain) = self.bind(lifted, &wanted)?;
            let keys = key_columns(&domain);
            let items = columns(input).into_iter().chain(keys.iter().cloned().map(Expr::Column));
            inputs.push(Arc::new(project(lifted.plan, self.unnester.names.define_all(items).0)?));
            first.get_or_insert((lifted.conditions, keys));
        }
        let (conditions, keys) = first.unwrap_or_default();
        let plan = LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?);
        let items = columns(&plan).into_iter().zip(output.iter().chain(&keys)).map(|(item, name)| named_as(item, name));
        Ok(Lifted::new(project(plan.clone(), items)?, conditions))
    }
}

fn key_columns(domain: &Domain) -> Vec<Column> {
    domain.keys.iter().filter_map(|(key, _)| key.try_as_col().cloned()).collect()
}

fn localize_all(exprs: Vec<Expr>, inputs: &[&LogicalPlan], domain: &Domain) -> Result<Vec<Expr>> {
    exprs.into_iter().map(|expr| localize(expr, inputs, &|column| domain.stand_in(column))).collect()
}

/// Joins the domain with `rows` on their conditions.
fn attach(domain: &Domain, kind: JoinType, rows: Lifted) -> Result<Lifted> {
    let plan = join(kind, domain.plan.clone(), rows.plan, localize_all(rows.conditions, &[], domain)?)?;
    let conditions = domain.keys.iter().map(|(key, outer)| alike(key.clone(), outer.clone(), domain.plan.schema()));
    Ok(Lifted { plan, conditions: conditions.try_collect()?, order: rows.order })
}

/// The results of an aggregate after an outer join with it: a count is 0 where no group matched.
pub(super) fn or_empty(operator: &Aggregate, joined: impl Iterator<Item = Expr>) -> Result<Vec<Expr>> {
    let results = operator.aggr_expr.iter().zip(operator.schema.fields()).zip(joined);
    let value = |((call, field), joined): ((&Expr, &FieldRef), Expr)| {
        let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else { return Ok(joined) };
        let empty = call.func.default_value(field.data_type())?;
        Ok(if empty.is_null() { joined } else { case([(joined.clone().is_null(), lit(empty))], Some(joined)) })
    };
    results.map(value).collect()
}
