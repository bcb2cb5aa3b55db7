//! Optimized logical plans to the compiler's plans.
//!
//! A region grows from its root down through every operator that lowers. Whatever it stops at is one of its sources.

mod expr;
mod joins;
mod library;
mod rules;
mod screen;
mod total;

use std::collections::HashMap;

use arrow::datatypes::{DataType, Fields};
use datafusion::common::DFSchema;
use datafusion::logical_expr::expr::AggregateFunction as SqlAggregate;
use datafusion::logical_expr::{self as sql, FetchType, LogicalPlan, SkipType};
use tenrel_plan::{
    Aggregate, AggregateFunction, ColumnId, Error, ErrorKind, Expr, ExprId, LibraryId, Literal, Plan, Population, Rel,
    RelId, Result, SortKey, SourceInfo,
};

pub use self::rules::{CyclicJoin, Rules, is_join_tree, lower_recursion, reads_work_table};
use crate::semantics::{Closure, ordered_conjuncts};
use crate::translate;

/// How DataFusion's names for the subexpressions that the next operator repeats begin.
const COMMON_SUBEXPRESSION: &str = "__common_expr";

pub struct Lowered<'a> {
    pub plan: Plan,
    /// What each source of the plan reads, in the order of their scans.
    pub inputs: Vec<&'a LogicalPlan>,
}

/// How a region will receive one of its inputs.
pub struct Scanned {
    /// It starts with the columns of the input, though it may hold their strings in another type.
    pub info: SourceInfo,
    /// A further column, which is true for the rows that exist.
    pub live: Option<usize>,
}

/// Lowers the largest region that has `root` at its top. An error of the kind `Unsupported` names what keeps
/// `root` itself from being compiled.
pub fn lower<'a>(root: &'a LogicalPlan, scan: &dyn Fn(&LogicalPlan) -> Scanned) -> Result<Lowered<'a>> {
    lower_above(root, scan, vec![])
}

/// Likewise, of a region that does not grow into the operators that are `refused`.
fn lower_above<'a>(
    root: &'a LogicalPlan,
    scan: &dyn Fn(&LogicalPlan) -> Scanned,
    mut refused: Vec<&'a LogicalPlan>,
) -> Result<Lowered<'a>> {
    loop {
        let mut lowering =
            Lowering { plan: Plan::default(), inputs: vec![], libraries: vec![], scan, refused: &refused, at: root };
        match lowering.region(root) {
            Ok(()) => return Ok(Lowered { plan: lowering.plan, inputs: lowering.inputs }),
            // A source has no order, so a sort cannot be one.
            Err(error)
                if error.kind != ErrorKind::Unsupported
                    || std::ptr::eq(lowering.at, root)
                    || matches!(lowering.at, LogicalPlan::Sort(_)) =>
            {
                return Err(error);
            }
            Err(_) => refused.push(lowering.at),
        }
    }
}

/// What an expression or a column is lowered to.
#[derive(Clone)]
enum Value {
    Scalar(ExprId),
    /// The outputs of a model. They become a struct only where one is needed.
    Outputs(Fields, Vec<ExprId>),
}

/// A lowered operator, with a value for each field of its schema.
struct Relation {
    rel: RelId,
    values: Vec<Value>,
}

struct Lowering<'a, 'b> {
    plan: Plan,
    inputs: Vec<&'a LogicalPlan>,
    libraries: Vec<(Closure, LibraryId)>,
    scan: &'b dyn Fn(&LogicalPlan) -> Scanned,
    /// The operators that earlier attempts could not lower.
    refused: &'b [&'a LogicalPlan],
    /// The operator being lowered, which is the one at fault if that fails.
    at: &'a LogicalPlan,
}

/// Lowers the expressions of one operator.
struct Scope<'a> {
    plan: &'a mut Plan,
    libraries: &'a mut Vec<(Closure, LibraryId)>,
    schema: &'a DFSchema,
    values: &'a [Value],
    /// By address, so that a node that falls back to a library call does not lower its operands again.
    done: HashMap<*const sql::Expr, Value>,
    /// The columns that the operator adds.
    added: Vec<(ColumnId, ExprId)>,
}

fn refuse(operator: &LogicalPlan) -> Error {
    Error::unsupported(match operator {
        LogicalPlan::Window(_) => "a window function".into(),
        LogicalPlan::Unnest(_) => "unnest".into(),
        LogicalPlan::RecursiveQuery(_) => "a recursive query that reads another's latest rows".into(),
        other => format!("the operator `{}`", other.display()),
    })
}

impl<'a> Lowering<'a, '_> {
    fn region(&mut self, root: &'a LogicalPlan) -> Result<()> {
        let top = self.operator(root).unwrap_or_else(|| Err(refuse(root)))?;
        let mut scope = self.scope(root.schema(), &top.values);
        let mut columns = vec![];
        for (field, value) in root.schema().fields().iter().zip(&top.values) {
            let value = scope.whole(value.clone())?;
            columns.push(scope.column(field.name(), value));
        }
        let rel = scope.map(top.rel)?;
        self.plan.set_result(rel, columns);
        Ok(())
    }

    fn input(&mut self, input: &'a LogicalPlan) -> Result<Relation> {
        let parent = self.at;
        let refused = self.refused.iter().any(|&refused| std::ptr::eq(refused, input));
        let lowered = if refused { None } else { self.operator(input) };
        let relation = lowered.unwrap_or_else(|| self.source(input))?;
        self.at = parent;
        Ok(relation)
    }

    /// `None` if no operator of this kind is compiled.
    fn operator(&mut self, operator: &'a LogicalPlan) -> Option<Result<Relation>> {
        self.at = operator;
        Some(match operator {
            LogicalPlan::SubqueryAlias(alias) => self.input(&alias.input),
            LogicalPlan::Filter(filter) => self.filter(filter),
            LogicalPlan::Projection(projection) => self.projection(projection),
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate),
            LogicalPlan::Join(join) => self.join(join),
            LogicalPlan::Union(union) => self.union(union),
            LogicalPlan::Sort(sort) => self.sort(sort),
            LogicalPlan::Limit(limit) => self.limit(limit),
            _ => return None,
        })
    }

    fn scope<'s>(&'s mut self, schema: &'s DFSchema, values: &'s [Value]) -> Scope<'s> {
        let Self { plan, libraries, .. } = self;
        Scope { plan, libraries, schema, values, done: HashMap::new(), added: vec![] }
    }

    fn relation(&mut self, rel: RelId, columns: &[ColumnId]) -> Relation {
        Relation { rel, values: columns.iter().map(|&column| Value::Scalar(self.plan.read(column))).collect() }
    }

    fn source(&mut self, input: &'a LogicalPlan) -> Result<Relation> {
        let Scanned { info, live } = (self.scan)(input);
        let (mut rel, columns) = self.plan.scan(info);
        self.inputs.push(input);
        if let Some(live) = live {
            let predicate = self.plan.read(columns[live]);
            rel = self.plan.rel(Rel::Filter { input: rel, predicate })?;
        }
        let values = input.schema().fields().iter().zip(columns).map(|(field, column)| {
            let value = self.plan.read(column);
            self.plan.cast(value, field.data_type().clone()).map(Value::Scalar)
        });
        Ok(Relation { rel, values: values.collect::<Result<_>>()? })
    }

    fn filter(&mut self, filter: &'a sql::Filter) -> Result<Relation> {
        let input = self.input(&filter.input)?;
        let mut scope = self.scope(filter.input.schema(), &input.values);
        let (safe, risky) = ordered_conjuncts(&filter.predicate);
        let conjuncts = scope.scalars(safe.iter().chain(&risky).copied())?;
        for (term, &conjunct) in risky.into_iter().zip(&conjuncts[safe.len()..]) {
            scope.offer_screen(term, conjunct)?;
        }
        let predicate = scope.balanced(Expr::And, &conjuncts)?;
        Ok(Relation { rel: self.plan.rel(Rel::Filter { input: input.rel, predicate })?, ..input })
    }

    fn projection(&mut self, projection: &'a sql::Projection) -> Result<Relation> {
        let input = self.input(&projection.input)?;
        let mut scope = self.scope(projection.input.schema(), &input.values);
        let mut values = vec![];
        for (field, expr) in projection.schema.fields().iter().zip(&projection.expr) {
            let value = scope.value(expr)?;
            // The compiler finds common subexpressions itself, and a map between joins would fix their order.
            if field.name().starts_with(COMMON_SUBEXPRESSION) {
                values.push(value);
                continue;
            }
            let mut keep = |name: &str, value| {
                let column = scope.column(name, value);
                scope.plan.read(column)
            };
            values.push(match value {
                Value::Scalar(value) => Value::Scalar(keep(field.name(), value)),
                Value::Outputs(fields, outputs) => {
                    let outputs =
                        fields.iter().zip(outputs).map(|(field, output)| keep(field.name(), output)).collect();
                    Value::Outputs(fields, outputs)
                }
            });
        }
        Ok(Relation { rel: scope.map(input.rel)?, values })
    }

    fn aggregate(&mut self, aggregate: &'a sql::Aggregate) -> Result<Relation> {
        let input = self.input(&aggregate.input)?;
        let mut scope = self.scope(aggregate.input.schema(), &input.values);
        let mut fields = aggregate.schema.fields().iter();
        let (mut keys, mut aggregates) = (vec![], vec![]);
        for (key, field) in aggregate.group_expr.iter().zip(&mut fields) {
            let key = scope.scalar(key)?;
            keys.push((scope.plan.column_for(field.name(), key), key));
        }
        for (mut call, field) in aggregate.aggr_expr.iter().zip(fields) {
            while let sql::Expr::Alias(alias) = call {
                call = &alias.expr;
            }
            let sql::Expr::AggregateFunction(call) = call else { return Err(Error::internal("not an aggregate")) };
            aggregates.push((scope.plan.column(field.name(), field.data_type().clone()), scope.aggregate(call)?));
        }
        let rel = self.plan.rel(Rel::Aggregate { input: input.rel, keys, aggregates })?;
        Ok(self.relation(rel, &self.plan.columns_of(rel)))
    }

    fn sort(&mut self, sort: &'a sql::Sort) -> Result<Relation> {
        let input = self.input(&sort.input)?;
        let mut scope = self.scope(sort.input.schema(), &input.values);
        let mut keys = vec![];
        for key in &sort.expr {
            let value = scope.scalar(&key.expr)?;
            if *scope.plan.type_of(value) != DataType::Null {
                let column = scope.column("key", value);
                keys.push(SortKey { column, descending: !key.asc, nulls_first: key.nulls_first });
            }
        }
        let mut rel = scope.map(input.rel)?;
        if !keys.is_empty() {
            rel = self.plan.rel(Rel::Sort { input: rel, keys })?;
        }
        if sort.fetch.is_some() {
            rel = self.plan.rel(Rel::Limit { input: rel, skip: 0, fetch: sort.fetch })?;
        }
        Ok(Relation { rel, ..input })
    }

    fn limit(&mut self, limit: &'a sql::Limit) -> Result<Relation> {
        let input = self.input(&limit.input)?;
        let bounds = limit.get_skip_type().and_then(|skip| Ok((skip, limit.get_fetch_type()?)));
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) = bounds.map_err(|error| translate(&error))? else {
            return Err(Error::unsupported("a LIMIT that is not a constant"));
        };
        Ok(Relation { rel: self.plan.rel(Rel::Limit { input: input.rel, skip, fetch })?, ..input })
    }
}

fn aggregate_function(name: &str, arguments: usize) -> Result<AggregateFunction> {
    Ok(match (name, arguments) {
        ("count", 0 | 1) => AggregateFunction::Count,
        ("sum", 1) => AggregateFunction::Sum,
        ("avg", 1) => AggregateFunction::Average,
        ("min" | "bool_and", 1) => AggregateFunction::Min,
        ("max" | "bool_or", 1) => AggregateFunction::Max,
        ("var", 1) => AggregateFunction::Variance(Population::Sample),
        ("var_pop", 1) => AggregateFunction::Variance(Population::Whole),
        ("stddev", 1) => AggregateFunction::StandardDeviation(Population::Sample),
        ("stddev_pop", 1) => AggregateFunction::StandardDeviation(Population::Whole),
        (name, _) => return Err(Error::unsupported(format!("the aggregate function `{name}`"))),
    })
}

/// Whether generated code has the kind of grouping and all the functions.
pub(crate) fn is_compiled(aggregate: &sql::Aggregate) -> bool {
    let has_code = |call: &sql::Expr| match call.clone().unalias_nested().data {
        sql::Expr::AggregateFunction(call) => aggregate_function(call.func.name(), call.params.args.len()).is_ok(),
        _ => false,
    };
    !matches!(aggregate.group_expr[..], [sql::Expr::GroupingSet(_)]) && aggregate.aggr_expr.iter().all(has_code)
}

impl Scope<'_> {
    /// A column that holds `value`: a new one, unless it only reads one.
    fn column(&mut self, name: &str, value: ExprId) -> ColumnId {
        if let Expr::Column(column) = self.plan[value] {
            return column;
        }
        let column = self.plan.column_for(name, value);
        self.added.push((column, value));
        column
    }

    /// `input` with the new columns.
    fn map(self, input: RelId) -> Result<RelId> {
        if self.added.is_empty() { Ok(input) } else { self.plan.rel(Rel::Map { input, columns: self.added }) }
    }

    fn aggregate(&mut self, SqlAggregate { func, params }: &SqlAggregate) -> Result<Aggregate> {
        let function = aggregate_function(func.name(), params.args.len())?;
        let distinct = params.distinct && !matches!(function, AggregateFunction::Min | AggregateFunction::Max);
        let mut argument = match params.args.first() {
            Some(argument) => self.scalar(argument)?,
            None => self.plan.literal(Literal::Int(1), DataType::Int64)?,
        };
        if let Some(filter) = &params.filter {
            let condition = self.scalar(filter)?;
            argument = self.plan.when(condition, argument)?;
        }
        Ok(Aggregate { function, argument, distinct })
    }
}
