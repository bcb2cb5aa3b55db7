//! The domain of a subquery: the distinct values of the outer columns that it reads.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, lit};
use itertools::Itertools;
use tenrel_plan::Arithmetic;

use crate::plans::{Names, aggregate, case, extend, project};
use crate::semantics::{Chain, canonical_float};

/// Grouping takes -0 for 0, but a subquery can tell them apart. So a float that must pass through a group does it
/// beside its sign.
pub(super) struct Signed(DataType);

impl Signed {
    pub(super) fn of(data_type: &DataType) -> Option<Self> {
        matches!(data_type, DataType::Float32 | DataType::Float64).then(|| Self(data_type.clone()))
    }

    fn number(&self, value: f32) -> Expr {
        lit(if self.0 == DataType::Float32 { ScalarValue::from(value) } else { f64::from(value).into() })
    }

    pub(super) fn is_minus_zero(&self, value: Expr) -> Expr {
        Chain::call(vec![Arithmetic::Divide], vec![self.number(1.0), value]).eq(self.number(f32::NEG_INFINITY))
    }

    /// Adding 0 turns -0 into 0, and changes nothing else.
    pub(super) fn restore(&self, grouped: Expr, is_minus_zero: Expr) -> Expr {
        let otherwise = Chain::call(vec![Arithmetic::Add], vec![grouped, self.number(0.0)]);
        case([(is_minus_zero, self.number(-0.0))], Some(otherwise))
    }
}

pub(super) struct Domain {
    pub plan: LogicalPlan,
    /// Each column of the plan, and the expression of outer columns whose value it holds.
    pub keys: Vec<(Expr, Expr)>,
    /// Each outer column, and the column that stands for it.
    stand_ins: Vec<(Column, Column)>,
}

impl Domain {
    pub(super) fn new(outer: LogicalPlan, wanted: &[Column], names: &mut Names) -> Result<Self> {
        let (mut grouped, mut outputs, mut keys, mut stand_ins) = (vec![], vec![], vec![], vec![]);
        let mut signs = vec![];
        for column in wanted.iter().unique() {
            let field = outer.schema().qualified_field_from_column(column)?.1;
            let (local, reference) =
                (Expr::Column(column.clone()), Expr::OuterReferenceColumn(field.clone(), column.clone()));
            let mut value = local.clone();
            if let Some(signed) = Signed::of(field.data_type()) {
                let (definition, sign) = names.define(signed.is_minus_zero(local.clone()));
                // As a key that is computed from another, it would be computed after the grouping.
                signs.push(definition);
                grouped.push(sign.clone());
                value = signed.restore(value, sign.clone());
                outputs.push(sign.clone());
                keys.push((sign, signed.is_minus_zero(reference.clone())));
            }
            let stand_in = Column::new_unqualified(names.next());
            grouped.push(local);
            outputs.push(value.alias(&stand_in.name));
            keys.push((Expr::Column(stand_in.clone()), reference));
            stand_ins.push((column.clone(), stand_in));
        }
        Ok(Self { plan: project(aggregate(extend(outer, signs)?, grouped, vec![])?, outputs)?, keys, stand_ins })
    }

    pub(super) fn stand_in(&self, outer: &Column) -> Option<(FieldRef, Column)> {
        let (_, column) = self.stand_ins.iter().find(|(known, _)| known == outer)?;
        Some((self.plan.schema().qualified_field_from_column(column).ok()?.1.clone(), column.clone()))
    }
}

/// `a IS NOT DISTINCT FROM b`, of two values of one type. `schema` has the columns of `a`.
pub(super) fn alike(a: Expr, b: Expr, schema: &DFSchema) -> Result<Expr> {
    let is_float = a.get_type(schema)?.is_floating();
    let compared = |side| if is_float { canonical_float(side) } else { side };
    Ok(binary_expr(compared(a), Operator::IsNotDistinctFrom, compared(b)))
}
