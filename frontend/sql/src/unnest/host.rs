//! Replaces the subqueries in an operator's expressions with columns that joins add to its input.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{count, max, min};
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, ExprSchemable, FetchType, JoinType, LogicalPlan, LogicalPlanBuilder, Operator,
    SkipType, binary_expr, lit,
};
use itertools::Itertools;

use super::lift::{Lifted, Lifter, equation};
use super::outer::{as_local, free, has_subquery};
use super::{Unnester, unsupported};
use crate::plans::{case, columns, filter, join, owned, project, replace_columns};
use crate::semantics::{can_fail, canonical_float, keep_lazy};

/// What the place of a condition makes of its three values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Logic {
    ThreeValued,
    /// NULL does as well as false.
    OnlyTrue,
    /// NULL does as well as true.
    OnlyFalse,
}

impl Logic {
    fn negated_if(self, negated: bool) -> Self {
        match self {
            Self::OnlyTrue if negated => Self::OnlyFalse,
            Self::OnlyFalse if negated => Self::OnlyTrue,
            same => same,
        }
    }
}

/// `EXISTS (rows)`, or with a comparison `value op ANY (rows)`. `IN` and `ALL` are forms of the second.
struct Test {
    rows: LogicalPlan,
    comparison: Option<(Expr, Operator)>,
    negated: bool,
}

impl Test {
    fn of(expr: &Expr) -> Option<Self> {
        let (subquery, comparison, negated) = match expr {
            Expr::Not(inner) => return Self::of(inner).map(|test| Self { negated: !test.negated, ..test }),
            Expr::Exists(test) => (&test.subquery, None, test.negated),
            Expr::InSubquery(test) => (&test.subquery, Some((*test.expr.clone(), Operator::Eq)), test.negated),
            Expr::SetComparison(test) => {
                let is_all = test.quantifier == SetQuantifier::All;
                let op = if is_all { test.op.negate()? } else { test.op };
                (&test.subquery, Some((*test.expr.clone(), op)), is_all)
            }
            _ => return None,
        };
        let rows = if comparison.is_some() { &subquery.subquery } else { existence(&subquery.subquery) };
        Some(Self { rows: rows.clone(), comparison, negated })
    }
}

/// A subquery that is ready to be joined.
pub(super) struct Joinable {
    plan: LogicalPlan,
    conditions: Vec<Expr>,
    pub values: Vec<Expr>,
}

pub(super) struct Host<'a> {
    pub unnester: &'a mut Unnester,
    /// The input before any join, from which domains are taken.
    rows: LogicalPlan,
    pub plan: LogicalPlan,
    /// What holds for the rows that evaluate the expression at hand. The others must raise no error in it.
    pub guards: Vec<Expr>,
}

impl<'a> Host<'a> {
    pub(super) fn new(unnester: &'a mut Unnester, rows: LogicalPlan) -> Self {
        Self { unnester, plan: rows.clone(), rows, guards: vec![] }
    }

    /// Keeps the rows that meet `condition`.
    pub(super) fn require(&mut self, condition: Expr) -> Result<()> {
        let rest = match Test::of(&condition) {
            Some(Test { rows, comparison: None, negated }) if !free(&rows).is_empty() => {
                let rows = self.joinable(rows, vec![])?;
                return self.join(if negated { JoinType::LeftAnti } else { JoinType::LeftSemi }, rows);
            }
            Some(Test { rows, comparison: Some((value, Operator::Eq)), negated }) => {
                let value = self.operand(value)?;
                let mut matches = self.matches(rows.clone(), value.clone())?;
                if !negated {
                    return self.join(JoinType::LeftSemi, matches);
                }
                if let [equal] = &mut matches.conditions[..] {
                    *equal = equal.clone().is_not_false();
                    return self.join(JoinType::LeftAnti, matches);
                }
                self.join(JoinType::LeftAnti, matches)?;
                let rows = self.unnester.copy(&rows)?;
                !self.summary(rows, value, Operator::Eq)?.1
            }
            _ => self.replace(condition, Logic::OnlyTrue)?,
        };
        self.plan = filter(std::mem::take(&mut self.plan), [rest])?;
        Ok(())
    }

    pub(super) fn replace(&mut self, expr: Expr, logic: Logic) -> Result<Expr> {
        if !has_subquery(&expr) {
            return Ok(expr);
        }
        if let Some(test) = Test::of(&expr) {
            let negated = test.negated;
            let holds = self.test(test, logic.negated_if(negated))?;
            return Ok(if negated { !holds } else { holds });
        }
        let depth = self.guards.len();
        let replaced = match expr {
            Expr::ScalarSubquery(subquery) => self.scalar(owned(&subquery.subquery))?,
            Expr::SetComparison(test) => return unsupported(&format!("`{}` with ALL", test.op)),
            Expr::Lambda(_) => return unsupported("a subquery inside a lambda"),
            Expr::Not(inner) => !self.replace(*inner, logic.negated_if(true))?,
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, .. })
                if logic == Logic::OnlyTrue && left.as_literal().is_some_and(ScalarValue::is_null) =>
            {
                lit(false)
            }
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                let undecided =
                    if op == Operator::And { left.clone().is_not_false() } else { left.clone().is_not_true() };
                let left = self.replace(*left, logic)?;
                self.assume(undecided);
                binary_expr(left, op, self.replace(*right, logic)?)
            }
            Expr::Case(mut case) => {
                let operand = case.expr.as_deref().cloned();
                case.expr = operand.clone().map(|e| self.replace(e, Logic::ThreeValued).map(Box::new)).transpose()?;
                for (when, then) in &mut case.when_then_expr {
                    let taken = operand.clone().map_or(*when.clone(), |operand| operand.eq(*when.clone()));
                    let tested = if operand.is_none() { Logic::OnlyTrue } else { Logic::ThreeValued };
                    **when = self.replace(std::mem::take(when), tested)?;
                    let before = self.guards.len();
                    self.assume(taken.clone());
                    **then = self.replace(std::mem::take(then), Logic::ThreeValued)?;
                    self.guards.truncate(before);
                    self.assume(taken.is_not_true());
                }
                case.else_expr =
                    case.else_expr.map(|e| self.replace(*e, Logic::ThreeValued).map(Box::new)).transpose()?;
                Expr::Case(keep_lazy(case))
            }
            other => other.map_children(|child| self.replace(child, Logic::ThreeValued).map(Transformed::yes))?.data,
        };
        self.guards.truncate(depth);
        Ok(replaced)
    }

    fn assume(&mut self, guard: Expr) {
        if !has_subquery(&guard) && !guard.is_volatile() {
            self.guards.push(guard);
        }
    }

    /// `expr`, or NULL for a row that must not evaluate it.
    fn guarded(&self, expr: Expr) -> Expr {
        match conjunction(self.guards.iter().cloned()).filter(|_| can_fail(&expr)) {
            Some(guard) => case([(guard, expr)], None),
            None => expr,
        }
    }

    fn operand(&mut self, value: Expr) -> Result<Expr> {
        let value = self.replace(value, Logic::ThreeValued)?;
        Ok(self.guarded(value))
    }

    pub(super) fn joinable(&mut self, rows: LogicalPlan, values: Vec<Expr>) -> Result<Joinable> {
        self.lifted(values, |lifter| lifter.lift(rows))
    }

    pub(super) fn lifted(
        &mut self,
        values: Vec<Expr>,
        lift: impl FnOnce(&mut Lifter) -> Result<Lifted>,
    ) -> Result<Joinable> {
        let (definitions, values) = self.unnester.names.define_all(values);
        let outer = filter(self.rows.clone(), self.guards.iter().cloned())?;
        let mut lifter = Lifter { unnester: self.unnester, outer: &outer };
        let lifted = lift(&mut lifter)?;
        let lifted = lifter.project(lifted, definitions)?;
        let conditions = lifted.conditions.into_iter().map(|condition| match equation(&condition) {
            Some((inner, op, outer)) => Ok(binary_expr(self.guarded(as_local(outer.clone())?), op, inner.clone())),
            None => Ok(self.guarded(as_local(condition)?)),
        });
        let conditions = conditions.collect::<Result<_>>()?;
        Ok(Joinable { conditions, plan: self.unnester.plan(lifted.plan)?, values })
    }

    pub(super) fn join(&mut self, kind: JoinType, right: Joinable) -> Result<()> {
        self.plan = join(kind, std::mem::take(&mut self.plan), right.plan, right.conditions)?;
        Ok(())
    }

    /// Whether a row has a match.
    fn mark(&mut self, right: Joinable) -> Result<Expr> {
        // The mark takes its qualifier from the right input.
        let plan = LogicalPlanBuilder::from(right.plan.clone()).alias(self.unnester.names.next())?.build()?;
        let (old, new) = (right.plan.schema(), columns(&plan));
        let moved = |condition| replace_columns(condition, |c| Some(new[old.maybe_index_of_column(c)?].clone()));
        let conditions: Vec<_> = right.conditions.into_iter().map(moved).try_collect()?;
        // It is always named `mark`, which a column of that name with no qualifier must make way for.
        let clash = Column::new_unqualified("mark");
        if !self.plan.schema().columns().contains(&clash) {
            self.join(JoinType::LeftMark, Joinable { plan, conditions, values: vec![] })?;
            return Ok(columns(&self.plan).pop().expect("the mark is the last column"));
        }
        let (before, (hidden, hiding)) = (columns(&self.plan), self.unnester.names.define(Expr::Column(clash.clone())));
        let with = |value: Expr| {
            before
                .iter()
                .map(|old| if old.try_as_col() == Some(&clash) { value.clone() } else { old.clone() })
                .collect_vec()
        };
        let hide = |condition| replace_columns(condition, |column| (*column == clash).then(|| hiding.clone()));
        let conditions: Vec<_> = conditions.into_iter().map(hide).try_collect()?;
        let marked =
            join(JoinType::LeftMark, project(std::mem::take(&mut self.plan), with(hidden))?, plan, conditions)?;
        let (definition, mark) =
            self.unnester.names.define(columns(&marked).pop().expect("the mark is the last column"));
        self.plan = project(marked, with(hiding.alias("mark")).into_iter().chain([definition]))?;
        Ok(mark)
    }

    fn compare(&self, value: Expr, op: Operator, item: Expr) -> Result<Expr> {
        let is_float = value.get_type(self.plan.schema())?.is_floating();
        Ok(if is_float {
            binary_expr(canonical_float(value), op, canonical_float(item))
        } else {
            binary_expr(value, op, item)
        })
    }

    /// The rows that equal `value`.
    fn matches(&mut self, rows: LogicalPlan, value: Expr) -> Result<Joinable> {
        let mut rows = self.joinable(rows.clone(), columns(&rows))?;
        rows.conditions.push(self.compare(value, Operator::Eq, rows.values[0].clone())?);
        Ok(rows)
    }

    fn test(&mut self, test: Test, logic: Logic) -> Result<Expr> {
        let (found, unknown) = match test.comparison {
            None if free(&test.rows).is_empty() => {
                let first = LogicalPlanBuilder::from(test.rows).limit(0, Some(1))?.build()?;
                return Ok(self.totals(first, vec![count(lit(1i64))])?.remove(0).gt(lit(0i64)));
            }
            None => {
                let rows = self.joinable(test.rows, vec![lit(true)])?;
                return self.mark(rows);
            }
            Some((value, Operator::Eq)) => {
                let value = self.operand(value)?;
                let matches = self.matches(test.rows.clone(), value.clone())?;
                let found = self.mark(matches)?;
                if logic == Logic::OnlyTrue {
                    return Ok(found);
                }
                let rows = self.unnester.copy(&test.rows)?;
                (found, self.summary(rows, value, Operator::Eq)?.1)
            }
            Some((value, op)) => {
                let value = self.operand(value)?;
                self.summary(test.rows, value, op)?
            }
        };
        Ok(match logic {
            Logic::OnlyTrue => found,
            Logic::OnlyFalse => found.or(unknown),
            Logic::ThreeValued => found.or(case([(!unknown, lit(false))], None)),
        })
    }

    /// Of `value op item` over the rows: whether one is true, unless `op` is `=`, and whether one is NULL.
    fn summary(&mut self, rows: LogicalPlan, value: Expr, op: Operator) -> Result<(Expr, Expr)> {
        let item = columns(&rows).remove(0);
        let extremes = match op {
            Operator::Eq => vec![],
            Operator::NotEq => vec![min(item.clone()), max(item.clone())],
            Operator::Lt | Operator::LtEq => vec![max(item.clone())],
            Operator::Gt | Operator::GtEq => vec![min(item.clone())],
            _ => return unsupported(&format!("`{op}` with ANY or ALL")),
        };
        let mut totals = self.totals(rows, [vec![count(lit(1i64)), count(item)], extremes].concat())?;
        let (all, known) = (totals.remove(0), totals.remove(0));
        let found: Vec<_> = totals.into_iter().map(|extreme| self.compare(value.clone(), op, extreme)).try_collect()?;
        let unknown = known.lt(all.clone()).or(all.gt(lit(0i64)).and(value.is_null()));
        Ok((disjunction(found).unwrap_or(lit(false)).is_true(), unknown))
    }
}

/// `rows` without what has no bearing on whether there are any.
fn existence(rows: &LogicalPlan) -> &LogicalPlan {
    match rows {
        LogicalPlan::Projection(_) | LogicalPlan::Sort(_) | LogicalPlan::Distinct(Distinct::All(_)) => {}
        LogicalPlan::Limit(limit)
            if matches!(limit.get_skip_type(), Ok(SkipType::Literal(0)))
                && matches!(limit.get_fetch_type(), Ok(FetchType::Literal(None | Some(1..)))) => {}
        _ => return rows,
    }
    existence(rows.inputs()[0])
}
