//! Replaces the subqueries in an operator's expressions with columns that joins add to its input.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{count, first_value, max, min};
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, ColumnarValue, Distinct, Expr, ExprSchemable, FetchType, JoinType, LogicalPlan,
    LogicalPlanBuilder, Operator, ScalarFunctionArgs, ScalarUDFImpl, Signature, SkipType, Volatility, binary_expr, lit,
};
use itertools::Itertools;
use tenrel_plan::{Error, ErrorKind, Repr};

use super::domain::Signed;
use super::lift::{Lifter, equation, or_empty};
use super::outer::{as_local, free, has_subquery};
use super::{Unnester, unsupported};
use crate::errors::raise;
use crate::plans::{case, columns, filter, join, owned, replace_columns};
use crate::semantics::{call, can_fail, canonical_float, keep_lazy};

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
        Some(Self { rows: owned(&subquery.subquery), comparison, negated })
    }
}

/// A subquery that is ready to be joined.
struct Joinable {
    plan: LogicalPlan,
    conditions: Vec<Expr>,
    values: Vec<Expr>,
}

pub(super) struct Host<'a> {
    unnester: &'a mut Unnester,
    /// The input before any join, from which domains are taken.
    rows: LogicalPlan,
    pub plan: LogicalPlan,
    /// What holds for the rows that evaluate the expression at hand. The others must raise no error in it.
    guards: Vec<Expr>,
}

impl<'a> Host<'a> {
    pub(super) fn new(unnester: &'a mut Unnester, rows: LogicalPlan) -> Self {
        Self { unnester, plan: rows.clone(), rows, guards: vec![] }
    }

    /// Keeps the rows that meet `condition`.
    pub(super) fn require(&mut self, condition: Expr) -> Result<()> {
        let rest = match Test::of(&condition) {
            Some(Test { rows, comparison: None, negated }) if !free(&rows).is_empty() => {
                let rows = self.joinable(existence(rows)?, vec![])?;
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

    fn joinable(&mut self, rows: LogicalPlan, values: Vec<Expr>) -> Result<Joinable> {
        self.lifted(values, |lifter| lifter.lift(rows))
    }

    fn lifted(
        &mut self,
        values: Vec<Expr>,
        lift: impl FnOnce(&mut Lifter) -> Result<super::lift::Lifted>,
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

    fn join(&mut self, kind: JoinType, right: Joinable) -> Result<()> {
        self.plan = join(kind, std::mem::take(&mut self.plan), right.plan, right.conditions)?;
        Ok(())
    }

    /// Whether a row has a match.
    fn mark(&mut self, right: Joinable) -> Result<Expr> {
        // The mark takes its qualifier from the right input.
        let plan = LogicalPlanBuilder::from(right.plan.clone()).alias(self.unnester.names.next())?.build()?;
        let (old, new) = (right.plan.schema(), columns(&plan));
        let moved = |condition| replace_columns(condition, |c| Some(new[old.maybe_index_of_column(c)?].clone()));
        let conditions = right.conditions.into_iter().map(moved).try_collect()?;
        self.join(JoinType::LeftMark, Joinable { plan, conditions, values: vec![] })?;
        Ok(columns(&self.plan).pop().expect("the mark is the last column"))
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
                let first = LogicalPlanBuilder::from(existence(test.rows)?).limit(0, Some(1))?.build()?;
                return Ok(self.totals(first, vec![count(lit(1i64))])?.remove(0).gt(lit(0i64)));
            }
            None => {
                let rows = self.joinable(existence(test.rows)?, vec![])?;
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

    fn totals(&mut self, rows: LogicalPlan, calls: Vec<Expr>) -> Result<Vec<Expr>> {
        let calls = self.unnester.names.define_all(calls).0;
        self.single_group(Aggregate::try_new(rows.into(), vec![], calls)?)
    }

    /// The results of an aggregate with no keys.
    fn single_group(&mut self, operator: Aggregate) -> Result<Vec<Expr>> {
        let plan = LogicalPlan::Aggregate(operator.clone());
        if free(&plan).is_empty() {
            return self.single_row(plan);
        }
        let groups = self.lifted(columns(&plan), |lifter| lifter.groups(operator.clone()))?;
        let values = or_empty(&operator, groups.values.iter().cloned())?;
        self.join(JoinType::Left, groups).map(|()| values)
    }

    /// The values of an uncorrelated plan that has exactly one row.
    fn single_row(&mut self, plan: LogicalPlan) -> Result<Vec<Expr>> {
        let row = self.joinable(plan.clone(), columns(&plan))?;
        let values = row.values.clone();
        self.join(JoinType::Inner, row).map(|()| values)
    }

    fn scalar(&mut self, rows: LogicalPlan) -> Result<Expr> {
        let (item, below) = match &rows {
            LogicalPlan::Projection(projection) => (projection.expr[0].clone().unalias(), &*projection.input),
            other => (columns(other).remove(0), other),
        };
        // What is computed from one row is computed by the outer query, in its place and only if that needs it.
        if !has_subquery(&item) && !item.is_volatile() {
            match below {
                LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => return as_local(item),
                LogicalPlan::Aggregate(operator) if operator.group_expr.is_empty() => {
                    if self.guards.is_empty() && free(&rows).is_empty() {
                        return Ok(self.single_row(rows)?.remove(0));
                    }
                    let totals = self.single_group(operator.clone())?;
                    let total = |column: &_| Some(totals[operator.schema.maybe_index_of_column(column)?].clone());
                    return as_local(replace_columns(item, total)?);
                }
                _ => {}
            }
        }
        let (item, data_type) = (columns(&rows).remove(0), rows.schema().field(0).data_type().clone());
        let signed = Signed::of(&data_type);
        let any = match Repr::of(&data_type) {
            Repr::Foreign => first_value(item.clone(), vec![]),
            _ => min(item.clone()),
        };
        let sign = signed.as_ref().map(|signed| max(signed.is_minus_zero(item)));
        let mut totals = self.totals(rows, [count(lit(1i64)), any].into_iter().chain(sign).collect())?;
        let (rows, mut value) = (totals.remove(0), totals.remove(0));
        if let Some(signed) = signed {
            value = signed.restore(value, totals.remove(0));
        }
        let failure = TooManyRows { data_type, signature: Signature::any(1, Volatility::Immutable) };
        Ok(case([(rows.clone().gt(lit(1i64)), call(failure, vec![rows]))], Some(value)))
    }
}

/// `rows` without what has no bearing on whether there are any.
fn existence(rows: LogicalPlan) -> Result<LogicalPlan> {
    match &rows {
        LogicalPlan::Projection(_) | LogicalPlan::Sort(_) | LogicalPlan::Distinct(Distinct::All(_)) => {}
        LogicalPlan::Limit(limit)
            if matches!(limit.get_skip_type()?, SkipType::Literal(0))
                && matches!(limit.get_fetch_type()?, FetchType::Literal(None | Some(1..))) => {}
        _ => return Ok(rows),
    }
    existence(rows.inputs()[0].clone())
}

/// Fails on any row that evaluates it.
#[derive(Debug, PartialEq, Eq, Hash)]
struct TooManyRows {
    data_type: DataType,
    signature: Signature,
}

impl ScalarUDFImpl for TooManyRows {
    fn name(&self) -> &str {
        "too_many_rows"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.data_type.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if call.number_rows == 0 {
            return Ok(ScalarValue::try_from(&self.data_type)?.into());
        }
        let error = Error::new(ErrorKind::Data, "a subquery that is used as a value returned more than one row");
        Err(raise(error.with_help("add an aggregate or LIMIT 1, or test it with IN or EXISTS")))
    }
}
