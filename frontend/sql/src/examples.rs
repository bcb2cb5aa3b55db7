//! The query that a model is trained on, and the sums over it.

use arrow::datatypes::DataType;
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::{Expr, LogicalPlan, cast, lit};
use tenrel_plan::{Arithmetic, Error, Factor, Moments, Result};

use crate::plans::{aggregate, case, columns, filter};
use crate::semantics::Chain;
use crate::{Frontend, Query, semantics, translate};

pub struct Examples {
    pub query: Query,
    /// The same plan before analysis, which other operators can still be put on.
    pub(crate) unanalyzed: LogicalPlan,
}

impl Frontend {
    pub fn moments(&self, examples: &Examples, moments: &Moments) -> Result<Query> {
        let sum = self.state.aggregate_functions().get("sum").ok_or_else(|| Error::internal("there is no sum"))?;
        let columns = columns(&examples.unanalyzed);
        let number = |position: usize| cast(columns[position].clone(), DataType::Float64);
        // NaN is equal to itself in SQL, and the comparison is NULL for NULL.
        let is_present = |position: usize| number(position).not_eq(lit(f64::NAN));
        let apply = |op: Arithmetic, a: Expr, b: Expr| Chain::call(vec![op], vec![a, b]);
        let value = |factor: Factor| match factor {
            Factor::One => lit(1.0),
            Factor::Present(at) => case([(is_present(at), lit(1.0))], Some(lit(0.0))),
            Factor::Centred(at, centre) => {
                case([(is_present(at), apply(Arithmetic::Subtract, number(at), lit(centre)))], Some(lit(0.0)))
            }
        };
        let product = |(number, &[a, b]): (usize, &[Factor; 2])| {
            let product = if a == Factor::One { value(b) } else { apply(Arithmetic::Multiply, value(a), value(b)) };
            sum.call(vec![product]).alias(format!("§sum{number}"))
        };
        let plan = || -> DfResult<LogicalPlan> {
            let rows = filter(examples.unanalyzed.clone(), [is_present(moments.required)])?;
            let keys: Vec<Expr> = moments.groups.iter().map(|&position| columns[position].clone()).collect();
            let sums = aggregate(rows, keys, moments.products.iter().enumerate().map(product).collect())?;
            semantics::analyze(sums, self.state.config_options())
        };
        let plan = plan().map_err(|error| translate(&error))?;
        Ok(Query { names: plan.schema().fields().iter().map(|field| field.name().clone()).collect(), plan })
    }
}
