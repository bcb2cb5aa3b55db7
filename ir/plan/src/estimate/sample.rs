//! Trying a predicate on a source's sample. It knows comparisons and patterns, and rounds numbers to floats:
//! enough for an estimate, and never used for an answer.

use arrow::array::{Array, ArrayAccessor, ArrayRef, AsArray, Float64Array, RecordBatch, StringViewArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};

use super::Estimator;
use crate::*;

/// A literal has one value, which stands for every row.
enum Values {
    Numbers(Float64Array),
    Texts(StringViewArray),
}

struct Trial<'a> {
    plan: &'a Plan,
    estimator: &'a Estimator,
    sample: &'a RecordBatch,
}

impl Estimator {
    pub(super) fn sampled_share(&self, plan: &Plan, predicate: ExprId) -> Option<f64> {
        let mut sources =
            plan.columns_read([predicate]).into_iter().map(|column| Some(self.columns.get(&column)?.origin?.0));
        let source = sources.next()??;
        let sample = plan[source].sample.as_ref().filter(|_| sources.all(|other| other == Some(source)))?;
        let passed =
            Trial { plan, estimator: self, sample }.test(predicate)?.into_iter().flatten().filter(|&pass| pass).count();
        // A sample in which nothing passes shows only that little does.
        Some((passed as f64).max(0.5) / sample.num_rows().max(1) as f64)
    }
}

impl Trial<'_> {
    fn test(&self, predicate: ExprId) -> Option<Vec<Option<bool>>> {
        let rows = 0..self.sample.num_rows();
        let logic = |a, b, decisive: bool| {
            let decide = |pair: (Option<bool>, Option<bool>)| match pair {
                (a, b) if a == Some(decisive) || b == Some(decisive) => Some(decisive),
                (a, b) => a.and(b),
            };
            Some(self.test(a)?.into_iter().zip(self.test(b)?).map(decide).collect())
        };
        match &self.plan[predicate] {
            &Expr::And(a, b) => logic(a, b, false),
            &Expr::Or(a, b) => logic(a, b, true),
            &Expr::Not(a) => Some(self.test(a)?.into_iter().map(|holds| holds.map(|holds| !holds)).collect()),
            &Expr::IsNull(a) => self.column(a).map(|array| rows.map(|row| Some(array.is_null(row))).collect()),
            &Expr::Compare(op, a, b) => match (self.values(a)?, self.values(b)?) {
                (Values::Numbers(a), Values::Numbers(b)) => {
                    Some(rows.map(|row| Some(op.holds(value_at(&a, row)?.total_cmp(&value_at(&b, row)?)))).collect())
                }
                (Values::Texts(a), Values::Texts(b)) => {
                    Some(rows.map(|row| Some(op.holds(value_at(&a, row)?.cmp(value_at(&b, row)?)))).collect())
                }
                _ => None,
            },
            Expr::Builtin(Builtin::Like, operands) => match (self.values(operands[0])?, &self.plan[operands[1]]) {
                (Values::Texts(texts), Expr::Literal(Literal::String(pattern))) => {
                    let pattern = Pattern::new(pattern);
                    Some(rows.map(|row| Some(pattern.matches(value_at(&texts, row)?))).collect())
                }
                _ => None,
            },
            _ => Some(self.column(predicate)?.as_boolean_opt()?.iter().collect()),
        }
    }

    fn column(&self, expr: ExprId) -> Option<&ArrayRef> {
        let Expr::Column(column) = self.plan[expr] else { return None };
        self.sample.columns().get(self.estimator.columns.get(&column)?.origin?.1)
    }

    fn values(&self, expr: ExprId) -> Option<Values> {
        let data_type = self.plan.type_of(expr);
        let number = |value: f64| Some(Values::Numbers(vec![value].into()));
        match &self.plan[expr] {
            Expr::Cast(inner) => self.values(*inner),
            Expr::Literal(Literal::Int(value)) => {
                number(*value as f64 / 10f64.powi(Repr::scale(data_type).unwrap_or(0) as i32))
            }
            Expr::Literal(Literal::Float(bits)) => number(f64::from_bits(*bits)),
            Expr::Literal(Literal::String(text)) => Some(Values::Texts(vec![&**text].into())),
            _ if Repr::of(data_type) == Repr::String => {
                Some(Values::Texts(cast(self.column(expr)?, &DataType::Utf8View).ok()?.as_string_view().clone()))
            }
            _ => {
                let array = self.column(expr)?;
                let array = if data_type.is_temporal() { &cast(array, &DataType::Int64).ok()? } else { array };
                Some(Values::Numbers(cast(array, &DataType::Float64).ok()?.as_primitive::<Float64Type>().clone()))
            }
        }
    }
}

fn value_at<A: ArrayAccessor>(values: A, row: usize) -> Option<A::Item> {
    let row = row.min(values.len() - 1);
    values.is_valid(row).then(|| values.value(row))
}
