//! Subqueries that give one row: aggregates with no keys, and those that are used as a value.

use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{count, first_value, max, min};
use datafusion::logical_expr::{
    Aggregate, ColumnarValue, Expr, JoinType, LogicalPlan, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
    lit,
};
use tenrel_plan::{Error, ErrorKind, Repr};

use super::domain::Signed;
use super::host::Host;
use super::lift::or_empty;
use super::outer::{as_local, free, has_subquery};
use crate::errors::raise;
use crate::plans::{case, columns, replace_columns};
use crate::semantics::call;

impl Host<'_> {
    pub(super) fn totals(&mut self, rows: LogicalPlan, calls: Vec<Expr>) -> Result<Vec<Expr>> {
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

    pub(super) fn scalar(&mut self, rows: LogicalPlan) -> Result<Expr> {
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
