//! DataFusion's type coercion, with our rules applied just before and after it at each node.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion, TreeNodeRewriter};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Case, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, Subquery, Union, binary_expr, lit,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::resolve_grouping_function::ResolveGroupingFunction;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;
use itertools::Itertools;
use tenrel_plan::Arithmetic;

use super::arithmetic::operator;
use super::floats::canonical;
use super::intervals::by_length;
use super::{Chain, Label, Step, as_call, can_fail, convert};
use crate::errors::raise;
use crate::limits::past_limit;
use crate::model::Model;
use crate::plans::with_keys_below;
use crate::shared::Ctes;
use crate::types::unwrap_lists;
use crate::unnest::{expose_to_sort, is_lateral, retype};

/// Functions that DataFusion would compute in decimals, to a few digits, because a literal is one.
const OF_DOUBLES: [&str; 4] = ["power", "log", "median", "percentile_cont"];

/// The optimizer writes twice each argument that `coalesce` tests, so an expression doubles with each level.
const MAX_COALESCE_DEPTH: usize = 12;

pub(crate) fn analyze(plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    let plan = ResolveGroupingFunction::new().analyze(plan, config)?;
    Analysis { ctes: Ctes::of(&plan)? }.plan(plan)
}

struct Analysis {
    ctes: Ctes,
}

impl Analysis {
    /// Inputs come before the subqueries that read them, since analysis may change the types of their columns.
    fn plan(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let cte = match self.ctes.find(&plan) {
            Some((_, Some(analyzed))) => return Ok(analyzed),
            first_use => first_use.map(|(cte, _)| cte),
        };
        let plan = match expose_to_sort(plan)? {
            // An alias cannot keep the names of the keys in a set, which analysis and the optimizer would change.
            LogicalPlan::Aggregate(aggregate) if matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)]) => {
                LogicalPlan::Aggregate(with_keys_below(aggregate, |_| true)?)
            }
            other => other,
        };
        let (is_lateral, mut left) = (matches!(&plan, LogicalPlan::Join(join) if is_lateral(&join.right)), None);
        let plan = plan.map_children(|input| {
            let input = match left.take().filter(|_| is_lateral) {
                Some(left) => retype(input, &left)?,
                None => input,
            };
            let input = self.plan(input)?;
            left = Some(DFSchema::clone(input.schema())).filter(|_| is_lateral);
            Ok(Transformed::yes(input))
        })?;
        let schema = merge_schema(&plan.data.inputs());
        let plan = plan.data.map_subqueries(|subquery| self.plan(retype(subquery, &schema)?).map(Transformed::yes))?;
        let plan = analyze_operator(plan.data, &schema)?;
        match cte {
            Some(cte) => self.ctes.learn(cte, plan),
            None => Ok(plan),
        }
    }
}

fn analyze_operator(mut operator: LogicalPlan, schema: &DFSchema) -> Result<LogicalPlan> {
    match &mut operator {
        LogicalPlan::Filter(filter) => {
            filter.predicate = convert(std::mem::take(&mut filter.predicate), &DataType::Boolean, schema)?
        }
        LogicalPlan::Union(union) => {
            prefer_floats_in_union(&mut union.inputs)?;
            // Coercion starts from this schema, which still has the types from before analysis.
            *union = Union::try_new_with_loose_types(std::mem::take(&mut union.inputs))?;
        }
        LogicalPlan::Join(join) => join.on.iter_mut().try_for_each(|(a, b)| prefer_floats(vec![a, b], schema))?,
        _ => {}
    }
    let names = NamePreserver::new(&operator);
    let mut coercion = TypeCoercionRewriter::new(schema);
    let mut operator = operator.map_expressions(|expr| {
        if matches!(expr, Expr::Literal(..) | Expr::Column(_)) {
            return Ok(Transformed::no(expr));
        }
        let name = names.save(&expr);
        let typed = expr.transform_down_up(
            |expr| spread(expr, schema).map(Transformed::yes),
            |expr| coerce(expr, schema, &mut coercion).map(Transformed::yes),
        )?;
        let mended = typed.data.transform_up(|expr| mend(expr, schema).map(Transformed::yes))?;
        Ok(mended.update_data(|expr| name.restore(expr)))
    })?;
    if let LogicalPlan::Sort(sort) = &mut operator.data {
        sort.expr.iter_mut().try_for_each(|key| replace(&mut key.expr, |key| by_length(key, schema)))?;
    }
    coercion.coerce_plan(operator.data)?.recompute_schema()
}

fn with_args(call: Expr, args: Vec<Expr>) -> Expr {
    match call {
        Expr::ScalarFunction(call) => Expr::ScalarFunction(ScalarFunction { args, ..call }),
        other => other,
    }
}

/// Opens up the arguments that should not be computed by themselves.
fn spread(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    fn alternatives(expr: &Expr) -> Vec<Expr> {
        match expr {
            Expr::ScalarFunction(call) if call.name() == "coalesce" => {
                call.args.iter().flat_map(alternatives).collect()
            }
            other => vec![other.clone()],
        }
    }
    let args = match (&expr, as_call::<Model>(&expr)) {
        (Expr::ScalarFunction(call), Some((model, _))) => model.spread_lists(call, schema)?,

        (Expr::ScalarFunction(call), None) if call.name() == "coalesce" => alternatives(&expr),
        _ => return Ok(expr),
    };
    Ok(with_args(expr, args))
}

/// Gives the operands of one node their types. They are themselves done.
fn coerce(mut expr: Expr, schema: &DFSchema, coercion: &mut TypeCoercionRewriter) -> Result<Expr> {
    if let (true, Expr::ScalarFunction(call)) = (as_call::<Label>(&expr).is_some(), &mut expr) {
        return Ok(call.args.remove(0));
    }
    if let Some((model, args)) = as_call::<Model>(&expr) {
        let args = model.cast_arguments(args, schema)?;
        return Ok(with_args(expr, args));
    }
    if let Some((chain, _)) = as_call::<Chain>(&expr) {
        let ops = chain.ops.clone();
        let Expr::ScalarFunction(call) = expr else { unreachable!("a chain is a call") };
        return coerce_chain(ops, call.args, schema, coercion);
    }
    prefer_floats(compared(&mut expr), schema)?;
    prefer_floats(alternatives(&mut expr), schema)?;
    match &mut expr {
        Expr::InSubquery(test) => prefer_floats_in_subquery(&mut test.expr, &mut test.subquery, schema)?,
        Expr::SetComparison(test) => prefer_floats_in_subquery(&mut test.expr, &mut test.subquery, schema)?,
        Expr::ScalarFunction(call) if OF_DOUBLES.contains(&call.name()) => to_doubles(&mut call.args, schema)?,

        Expr::AggregateFunction(call) if matches!(call.func.name(), "sum" | "avg") => {
            for arg in call.params.args.iter_mut().filter(|arg| arg.get_type(schema).is_ok_and(|ty| ty.is_null())) {
                replace(arg, |arg| convert(arg, &DataType::Float64, schema))?;
            }
        }
        Expr::AggregateFunction(call) if OF_DOUBLES.contains(&call.func.name()) => {
            to_doubles(&mut call.params.args, schema)?;
        }
        _ => {}
    }
    Ok(coercion.f_up(expr)?.data)
}

fn coerce_chain(
    ops: Vec<Arithmetic>,
    args: Vec<Expr>,
    schema: &DFSchema,
    coercion: &mut TypeCoercionRewriter,
) -> Result<Expr> {
    let close = |ops: Vec<_>, mut args: Vec<_>| if ops.is_empty() { args.remove(0) } else { Chain::call(ops, args) };
    let mut args = args.into_iter();
    let (mut done_ops, mut done) = (vec![], Vec::from_iter(args.next()));
    let mut left = done[0].get_type(schema)?;
    for (op, arg) in ops.into_iter().zip(args) {
        let right = arg.get_type(schema)?;
        if let Some(step) = Step::of(op, &left, &right) {
            if done_ops.is_empty() {
                replace(&mut done[0], |first| convert(first, &step.left, schema))?;
            }
            done_ops.push(op);
            done.push(convert(arg, &step.right, schema)?);
        } else {
            let other = binary_expr(close(std::mem::take(&mut done_ops), done), operator(op), arg);
            done = vec![coercion.f_up(other)?.data];
        }
        left = Chain::result_type(op, &left, &right)?;
    }
    Ok(close(done_ops, done))
}

pub(super) fn replace(expr: &mut Expr, with: impl FnOnce(Expr) -> Result<Expr>) -> Result<()> {
    *expr = with(std::mem::take(expr))?;
    Ok(())
}

/// The operands that `expr` compares with each other.
fn compared(expr: &mut Expr) -> Vec<&mut Expr> {
    use Operator::*;
    match expr {
        Expr::BinaryExpr(binary) => match binary.op {
            Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom => {
                vec![&mut binary.left, &mut binary.right]
            }
            _ => vec![],
        },
        Expr::Between(between) => vec![&mut between.expr, &mut between.low, &mut between.high],
        Expr::InList(test) => std::iter::once(&mut *test.expr).chain(&mut test.list).collect(),
        Expr::Case(Case { expr: Some(operand), when_then_expr, .. }) => {
            std::iter::once(&mut **operand).chain(when_then_expr.iter_mut().map(|(when, _)| &mut **when)).collect()
        }
        Expr::ScalarFunction(call) if matches!(call.name(), "nullif" | "greatest" | "least") => {
            call.args.iter_mut().collect()
        }
        _ => vec![],
    }
}

/// The operands that share a type because any of them may be the value of `expr`, or an item of it.
fn alternatives(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::Case(case) => {
            case.when_then_expr.iter_mut().map(|(_, then)| &mut **then).chain(case.else_expr.as_deref_mut()).collect()
        }
        Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl2" | "make_array") => {
            call.args.iter_mut().collect()
        }
        _ => vec![],
    }
}

/// The float type that decimals should take among values of these types. DataFusion would cast the floats instead.
fn float_among<'a>(types: impl IntoIterator<Item = &'a DataType>) -> Option<DataType> {
    types
        .into_iter()
        .map(|data_type| unwrap_lists(data_type).1)
        .filter(|data_type| data_type.is_floating())
        .max()
        .cloned()
}

fn prefer_floats(peers: Vec<&mut Expr>, schema: &DFSchema) -> Result<()> {
    let types: Vec<_> = peers.iter().map(|peer| peer.get_type(schema)).try_collect()?;
    let Some(float) = float_among(&types) else { return Ok(()) };
    for (peer, data_type) in peers.into_iter().zip(&types) {
        if let Some(to) = instead_of_decimal(data_type, &float) {
            replace(peer, |peer| convert(peer, &to, schema))?;
        }
    }
    Ok(())
}

/// `float`, inside as many lists as the decimal in `data_type` is.
fn instead_of_decimal(data_type: &DataType, float: &DataType) -> Option<DataType> {
    let (depth, item) = unwrap_lists(data_type);
    item.is_decimal().then(|| (0..depth).fold(float.clone(), |item, _| DataType::new_list(item, true)))
}

fn to_doubles(args: &mut [Expr], schema: &DFSchema) -> Result<()> {
    prefer_floats(args.iter_mut().chain([&mut lit(0f64)]).collect(), schema)
}

/// Casts each decimal column of `plan` to the float type, if any, that `floats` has for it.
fn with_float_columns(plan: &mut Arc<LogicalPlan>, floats: &[Option<DataType>]) -> Result<()> {
    let schema = plan.schema().clone();
    let wanted =
        schema.fields().iter().zip(floats).map(|(field, float)| instead_of_decimal(field.data_type(), float.as_ref()?));
    if wanted.clone().any(|float| float.is_some()) {
        let columns =
            schema.columns().into_iter().zip(wanted).map(|(column, float)| match float {
                Some(float) => Ok(convert(Expr::Column(column.clone()), &float, &schema)?
                    .alias_qualified(column.relation, column.name)),
                None => Ok(Expr::Column(column)),
            });
        *plan = LogicalPlanBuilder::from(plan.clone()).project(columns.collect::<Result<Vec<_>>>()?)?.build()?.into();
    }
    Ok(())
}

fn prefer_floats_in_union(inputs: &mut [Arc<LogicalPlan>]) -> Result<()> {
    let types_at = |index| inputs.iter().filter_map(move |input| input.schema().fields().get(index));
    let floats = (0..inputs[0].schema().fields().len()).map(|i: usize| float_among(types_at(i).map(|f| f.data_type())));
    let floats = floats.collect_vec();
    inputs.iter_mut().try_for_each(|input| with_float_columns(input, &floats))
}

fn prefer_floats_in_subquery(value: &mut Expr, subquery: &mut Subquery, schema: &DFSchema) -> Result<()> {
    let Some(column) = subquery.subquery.schema().fields().first() else { return Ok(()) };
    prefer_floats(vec![value, &mut lit(ScalarValue::try_from(column.data_type())?)], schema)?;
    with_float_columns(&mut subquery.subquery, &[float_among([&value.get_type(schema)?])])
}

/// Replaces a typed node that DataFusion would evaluate or simplify wrongly.
fn mend(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    compared(&mut expr).into_iter().try_for_each(|operand| replace(operand, |operand| canonical(operand, schema)))?;
    // A function that compares its operands returns one of them.
    if !matches!(expr, Expr::ScalarFunction(_)) {
        compared(&mut expr)
            .into_iter()
            .try_for_each(|operand| replace(operand, |operand| by_length(operand, schema)))?;
    }
    if matches!(&expr, Expr::ScalarFunction(call) if call.name() == "coalesce")
        && coalesce_depth(&expr)? > MAX_COALESCE_DEPTH
    {
        return Err(raise(past_limit(MAX_COALESCE_DEPTH, "levels of coalesce inside one another")));
    }
    Ok(match expr {
        Expr::Cast(cast) if cast.field.metadata().is_empty() => convert(*cast.expr, cast.field.data_type(), schema)?,
        Expr::Negative(operand) => match operand.get_type(schema)? {
            integer if integer.is_integer() => {
                Chain::call(vec![Arithmetic::Subtract], vec![lit(ScalarValue::new_zero(&integer)?), *operand])
            }
            _ => Expr::Negative(operand),
        },
        Expr::Case(case) => Expr::Case(keep_lazy(case)),
        Expr::ScalarFunction(mut call) if call.name() == "coalesce" && call.args.iter().skip(2).any(can_fail) => {
            let otherwise = call.args.pop().map(Box::new);
            let branches = call.args.into_iter().map(|arg| (Box::new(arg.clone().is_not_null()), Box::new(arg)));
            Expr::Case(keep_lazy(Case::new(None, branches.collect(), otherwise)))
        }
        Expr::AggregateFunction(mut call) => {
            skip_filtered(&mut call.params.args, call.params.filter.as_deref());
            Expr::AggregateFunction(call)
        }
        Expr::WindowFunction(mut call) => {
            skip_filtered(&mut call.params.args, call.params.filter.as_deref());
            Expr::WindowFunction(call)
        }
        other => other,
    })
}

fn coalesce_depth(expr: &Expr) -> Result<usize> {
    let mut depths = vec![];
    expr.apply_children(|child| {
        depths.push(coalesce_depth(child)?);
        Ok(TreeNodeRecursion::Continue)
    })?;
    let last = depths.pop().unwrap_or(0);
    let doubles = matches!(expr, Expr::ScalarFunction(call) if call.name() == "coalesce");
    Ok(depths.into_iter().map(|depth| depth + usize::from(doubles)).fold(last, usize::max))
}

/// The optimizer turns a `CASE` of booleans into `AND`s and `OR`s, which test a later condition even where an
/// earlier one held. It leaves `CASE true WHEN ...` alone.
pub(crate) fn keep_lazy(mut case: Case) -> Case {
    if case.expr.is_none() && case.when_then_expr.iter().skip(1).any(|(when, _)| can_fail(when)) {
        case.expr = Some(Box::new(lit(true)));
    }
    case
}

/// DataFusion computes the arguments of an aggregate before it applies `FILTER`.
fn skip_filtered(args: &mut [Expr], filter: Option<&Expr>) {
    let Some(filter) = filter else { return };
    for arg in args.iter_mut().filter(|arg| can_fail(arg) && arg.any_column_refs()) {
        *arg = Expr::Case(Case::new(None, vec![(Box::new(filter.clone()), Box::new(std::mem::take(arg)))], None));
    }
}
