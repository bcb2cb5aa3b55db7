//! Readies an optimized plan for DataFusion's operators: lazy conditions, and floats as keys.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::{and_kleene, or_kleene};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, merge_schema, split_binary};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, Filter, LogicalPlan, Operator, ScalarFunctionArgs, ScalarUDFImpl, Signature,
    TypeSignature, Volatility, WindowFunctionDefinition,
};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use itertools::Itertools;

use super::analyze::replace;
use super::floats::{Extreme, canonical};
use super::joins::{compute_keys, hash_nulls};
use super::spread::over_distinct;
use super::{call, can_fail, ordered_conjuncts};
use crate::plans::{columns, named_as, owned, project};

/// The last step before physical planning. No logical rule may run after it.
pub fn interpret(plan: LogicalPlan) -> tenrel_plan::Result<LogicalPlan> {
    let ready = plan.transform_up(|operator| interpret_operator(operator).map(Transformed::yes));
    ready.map(|plan| plan.data).map_err(|error| crate::translate(&error))
}

fn interpret_operator(mut operator: LogicalPlan) -> Result<LogicalPlan> {
    let schema = &merge_schema(&operator.inputs());
    let to_key = |key: &mut Expr| replace(key, |key| canonical(key, schema));
    match &mut operator {
        LogicalPlan::TableScan(_) | LogicalPlan::Extension(_) => return Ok(operator),
        LogicalPlan::Filter(filter) => {
            // One filter for each conjunct that can fail, so that it sees only the rows that passed the others.
            let (safe, risky) = ordered_conjuncts(&filter.predicate);
            let mut steps = conjunction(safe.into_iter().cloned()).into_iter().chain(risky.into_iter().cloned());
            return steps.try_fold(filter.input.as_ref().clone(), |input, step| {
                Filter::try_new(guard_logic(step, schema)?, Arc::new(input)).map(LogicalPlan::Filter)
            });
        }
        LogicalPlan::Sort(sort) => sort.expr.iter_mut().try_for_each(|key| to_key(&mut key.expr))?,
        LogicalPlan::RecursiveQuery(query) if query.is_distinct => {
            for term in [&mut query.static_term, &mut query.recursive_term] {
                let key = |name: Column| Ok(named_as(canonical(Expr::Column(name.clone()), term.schema())?, &name));
                let keys = term.schema().columns().into_iter().map(key).collect::<Result<Vec<_>>>()?;
                if keys != columns(term) {
                    *term = project(owned(term), keys)?.into();
                }
            }
        }
        LogicalPlan::Join(join) => {
            hash_nulls(join)?;
            join.on.iter_mut().flat_map(|(a, b)| [a, b]).try_for_each(to_key)?;
        }
        LogicalPlan::Aggregate(aggregate) => {
            for key in aggregate.group_expr.iter_mut().filter(|key| !matches!(key, Expr::GroupingSet(_))) {
                let name = NamePreserver::new_for_projection().save(key);
                replace(key, |key| Ok(name.restore(canonical(key.unalias(), schema)?)))?;
            }
        }
        _ => {}
    }
    let names = NamePreserver::new(&operator);
    let is_sort = matches!(operator, LogicalPlan::Sort(_) | LogicalPlan::Values(_));
    let operator = operator.map_expressions(|expr| {
        let name = (!is_sort && !matches!(expr, Expr::Column(_) | Expr::GroupingSet(_))).then(|| names.save(&expr));
        let expr = expr.transform_up(|expr| order_floats(expr, schema).map(Transformed::yes))?.data;
        let expr = guard_logic(expr, schema)?;
        Ok(Transformed::yes(match name {
            Some(name) => name.restore(expr),
            None => expr,
        }))
    })?;
    compute_keys(operator.data)
}

/// Mends the aggregates and windows that compare floats.
fn order_floats(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let mut keys = vec![];
    match &mut expr {
        Expr::AggregateFunction(call) => {
            let is_extreme = matches!(call.func.name(), "min" | "max");
            if is_extreme && call.params.args[0].get_type(schema)?.is_floating() {
                call.func = Arc::new(Extreme(call.func.clone()).into());
            }
            call.func = over_distinct(call.func.clone(), call.params.distinct);
            keys.extend(call.params.args.iter_mut().filter(|_| is_extreme || call.params.distinct));
        }
        Expr::WindowFunction(call) => {
            let is_extreme =
                matches!(&call.fun, WindowFunctionDefinition::AggregateUDF(f) if matches!(f.name(), "min" | "max"));
            keys.extend(call.params.args.iter_mut().filter(|_| is_extreme || call.params.distinct));
            keys.extend(&mut call.params.partition_by);
            keys.extend(call.params.order_by.iter_mut().map(|key| &mut key.expr));
        }
        _ => {}
    }
    keys.into_iter().try_for_each(|key| replace(key, |key| canonical(key, schema)))?;
    Ok(expr)
}

/// Makes each `AND` and `OR` whose right side can fail evaluate it only on the rows that are still undecided.
pub(crate) fn guard_logic(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let guard = |expr: Expr| {
        let op = match &expr {
            Expr::BinaryExpr(binary) if matches!(binary.op, Operator::And | Operator::Or) => binary.op,
            Expr::Lambda(_) => return Ok(Transformed::new(expr, false, TreeNodeRecursion::Jump)),
            _ => return Ok(Transformed::no(expr)),
        };
        let terms = split_binary(&expr, op);
        if !terms[1..].iter().any(|term| can_fail(term)) {
            return Ok(Transformed::no(expr));
        }
        let (safe, risky): (Vec<_>, Vec<_>) = terms.into_iter().partition(|term| !can_fail(term));
        let terms: Vec<_> =
            safe.into_iter().chain(risky).map(|term| guard_logic(term.clone(), schema)).try_collect()?;
        let (closure, operands) = Closure::over_columns(terms, schema)?;
        let volatility = if expr.is_volatile() { Volatility::Volatile } else { Volatility::Immutable };
        let signature = Signature::one_of(vec![TypeSignature::VariadicAny, TypeSignature::Nullary], volatility);
        let lazy = Lazy {
            name: format!("lazy<{}>", closure.bodies.iter().format(&format!(" {op} "))),
            op,
            closure,
            signature,
        };
        Ok(Transformed::new(call(lazy, operands), true, TreeNodeRecursion::Jump))
    };
    Ok(expr.transform_down(guard)?.data)
}

/// Expressions ready to be evaluated on operands that are computed elsewhere.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Closure {
    pub bodies: Vec<Arc<dyn PhysicalExpr>>,
    pub operands: SchemaRef,
}

impl Closure {
    /// How a body refers to an operand.
    pub(crate) fn operand(index: usize) -> Expr {
        Expr::Column(Column::new_unqualified(format!("${index}")))
    }

    pub(crate) fn new(bodies: &[Expr], types: Vec<DataType>) -> Result<Self> {
        let fields = types.into_iter().enumerate().map(|(index, ty)| Field::new(format!("${index}"), ty, true));
        let operands = Arc::new(Schema::new(fields.collect_vec()));
        let (schema, properties) = (DFSchema::try_from(operands.clone())?, ExecutionProps::new());
        let physical = |body| create_physical_expr(body, &schema, &properties, &Default::default());
        Ok(Self { bodies: bodies.iter().map(physical).try_collect()?, operands })
    }

    /// A closure whose operands are the columns that `exprs` read.
    pub(crate) fn over_columns(exprs: Vec<Expr>, schema: &DFSchema) -> Result<(Self, Vec<Expr>)> {
        let mut operands = vec![];
        let mut close = |expr: Expr| {
            if !matches!(expr, Expr::Column(_)) {
                return Ok(Transformed::no(expr));
            }
            let index = operands.iter().position(|known| *known == expr).unwrap_or_else(|| {
                operands.push(expr);
                operands.len() - 1
            });
            Ok(Transformed::yes(Self::operand(index)))
        };
        let bodies =
            exprs.into_iter().map(|expr| Ok(expr.transform_up(&mut close)?.data)).collect::<Result<Vec<_>>>()?;
        let types = operands.iter().map(|operand| operand.get_type(schema)).try_collect()?;
        Ok((Self::new(&bodies, types)?, operands))
    }

    pub(crate) fn batch(&self, operands: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows)).with_match_field_names(false);
        Ok(RecordBatch::try_new_with_options(self.operands.clone(), operands, &options)?)
    }
}

#[derive(Debug, PartialEq, Eq)]
struct Lazy {
    name: String,
    op: Operator,
    closure: Closure,
    signature: Signature,
}

impl Hash for Lazy {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Lazy {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = call.number_rows;
        let batch = self.closure.batch(call.args.into_iter().map(|arg| arg.into_array(rows)).try_collect()?, rows)?;
        let is_and = self.op == Operator::And;
        let mut result = BooleanArray::from(vec![is_and; rows]);
        for term in &self.closure.bodies {
            let neutral = if is_and { result.values().clone() } else { !result.values() };
            let undecided = BooleanArray::from(match result.nulls() {
                Some(valid) => &neutral | &!valid.inner(),
                None => neutral,
            });
            if undecided.true_count() == 0 {
                break;
            }
            // It is NULL on the other rows, which leaves them as they are.
            let value = term.evaluate_selection(&batch, &undecided)?.into_array(rows)?;
            result =
                if is_and { and_kleene(&result, value.as_boolean())? } else { or_kleene(&result, value.as_boolean())? };
        }
        Ok(ColumnarValue::Array(Arc::new(result)))
    }
}
