//! Plans that a statement reads in several places, and that run once.
//!
//! Such a plan is a table to the rest, so that no rule can make its readers differ.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, Statistics, project_schema};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;

use crate::errors::raise;
use crate::plans::{columns, named_as, project};
use crate::unnest::free;
use crate::{Summarize, estimated_rows, translate};

#[derive(Clone)]
struct Shared {
    /// Analyzed, and perhaps not unnested yet.
    plan: LogicalPlan,
    schema: SchemaRef,
    /// Makes the table's one row, if that is not simply the plan's rows.
    summarize: Option<Summarize>,
}

impl std::fmt::Debug for Shared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.plan.fmt(f)
    }
}

impl Shared {
    /// What `operator` scans, if that is a shared plan.
    fn with<T>(operator: &LogicalPlan, visit: impl FnOnce(&Self) -> T) -> Option<T> {
        let LogicalPlan::TableScan(scan) = operator else { return None };
        source_as_provider(&scan.source).ok()?.downcast_ref().map(visit)
    }
}

/// The plan that `operator` scans, if that is a shared one, and the schema that tells it from others.
pub(crate) fn shared_plan(operator: &LogicalPlan) -> Option<(LogicalPlan, SchemaRef)> {
    Shared::with(operator, |shared| (shared.plan.clone(), shared.schema.clone()))
}

#[async_trait]
impl TableProvider for Shared {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn statistics(&self) -> Option<Statistics> {
        let rows = if self.summarize.is_some() { Some(1) } else { estimated_rows(&self.plan) };
        let num_rows = rows.map_or(Precision::Absent, Precision::Inexact);
        Some(Statistics { num_rows, ..Statistics::new_unknown(&self.schema) })
    }

    /// Only a plan that is explained, and never run, gets here.
    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(EmptyExec::new(project_schema(&self.schema, projection)?)))
    }
}

fn any_operator(plan: &LogicalPlan, test: impl Fn(&LogicalPlan) -> bool) -> bool {
    let stop = |operator: &_| Ok(if test(operator) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    plan.apply_with_subqueries(stop).is_ok_and(|end| end == TreeNodeRecursion::Stop)
}

/// Whether a plan gives the same rows each time, however threads divide its work.
pub(crate) fn is_repeatable(plan: &LogicalPlan) -> bool {
    !any_operator(plan, |operator| match operator {
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(Distinct::On(_)) => true,
        _ if operator.expressions().iter().any(Expr::is_volatile) => true,
        LogicalPlan::Aggregate(aggregate) => aggregate.aggr_expr.iter().any(|call| {
            let Expr::AggregateFunction(function) = call.clone().unalias_nested().data else { return true };
            match function.func.name() {
                "count" | "min" | "max" | "bool_and" | "bool_or" => false,
                "sum" | "avg" => call.get_type(aggregate.input.schema()).is_ok_and(|result| result.is_floating()),
                _ => true,
            }
        }),
        _ => false,
    })
}

/// A plan with the columns of `plan`, whose copies all read one run of it.
pub(crate) fn share(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_work_table = |operator: &LogicalPlan| matches!(operator, LogicalPlan::TableScan(scan) if source_as_provider(&scan.source).is_ok_and(|t| t.is::<CteWorkTable>()));
    // The rows of a recursive query differ from step to step.
    if any_operator(&plan, is_work_table) {
        return Ok(plan);
    }
    let schema = plan.schema().clone();
    as_table(plan, &schema, None)
}

/// A plan of one row with `schema`, which is made of all the rows of an analyzed plan.
pub(crate) fn summary(plan: LogicalPlan, schema: &SchemaRef, summarize: Summarize) -> Result<LogicalPlan> {
    as_table(plan, &DFSchema::try_from(schema.clone())?, Some(summarize))
}

fn as_table(plan: LogicalPlan, schema: &DFSchema, summarize: Option<Summarize>) -> Result<LogicalPlan> {
    // DataFusion takes two scans of one name for the same.
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let (names, number) = (schema.columns(), COUNT.fetch_add(1, Relaxed));
    let fields = schema.fields().iter().enumerate();
    let fields = fields.map(|(index, field)| Field::new(format!("§{number}.{index}"), field.data_type().clone(), true));
    let shared = Shared { schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), plan, summarize };
    let scan = LogicalPlanBuilder::scan("shared", provider_as_source(Arc::new(shared)), None)?.build()?;
    project(scan.clone(), columns(&scan).into_iter().zip(&names).map(|(column, name)| named_as(column, name)))
}

/// Whether a plan that is read more than once should run once.
fn is_worth_sharing(plan: &LogicalPlan) -> bool {
    !is_repeatable(plan) || any_operator(plan, |operator| matches!(operator, LogicalPlan::Aggregate(_)))
}

/// The common table expressions and views that a statement reads more than once, of which the planner has made
/// a copy for each use.
pub(crate) struct Ctes {
    /// For each, its analyzed plan, once there is one.
    plans: HashMap<Cte, Option<LogicalPlan>>,
}

/// A named plan, and the addresses of its tables: plans count as equal whatever those hold.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Cte(LogicalPlan, Vec<*const ()>);

impl Cte {
    fn of(operator: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::SubqueryAlias(_) = operator else { return None };
        let mut tables = vec![];
        let walked = operator.apply_with_subqueries(|below| {
            if let LogicalPlan::TableScan(scan) = below {
                tables.push(Arc::as_ptr(&scan.source).cast());
            }
            Ok(TreeNodeRecursion::Continue)
        });
        walked.ok().map(|_| Self(operator.clone(), tables))
    }
}

impl Ctes {
    pub(crate) fn of(plan: &LogicalPlan) -> Result<Self> {
        let mut uses = HashMap::new();
        plan.apply_with_subqueries(|operator| {
            let count = Cte::of(operator).map(|cte| *uses.entry(cte).and_modify(|count| *count += 1).or_insert(1));
            Ok(if count > Some(1) { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        })?;
        let repeated = uses.into_iter().filter(|(cte, count)| *count > 1 && free(&cte.0).is_empty());
        Ok(Self { plans: repeated.map(|(cte, _)| (cte, None)).collect() })
    }

    /// What `operator` is a use of, and the analyzed plan of an earlier use.
    pub(crate) fn find(&self, operator: &LogicalPlan) -> Option<(Cte, Option<LogicalPlan>)> {
        let cte = Some(operator).filter(|_| !self.plans.is_empty()).and_then(Cte::of)?;
        self.plans.get(&cte).cloned().map(|plan| (cte, plan))
    }

    /// Takes the analyzed plan of the first use, and returns what stands for all of them.
    pub(crate) fn learn(&mut self, cte: Cte, plan: LogicalPlan) -> Result<LogicalPlan> {
        let plan = if is_worth_sharing(&plan) { share(plan)? } else { plan };
        self.plans.insert(cte, Some(plan.clone()));
        Ok(plan)
    }
}

/// Runs a plan, and returns its rows, or their summary, as a table of the given schema. For a plan that is only
/// explained, `None`.
type Materialize<'a> =
    dyn FnMut(LogicalPlan, SchemaRef, Option<Summarize>) -> tenrel_plan::Result<Option<Arc<dyn TableProvider>>> + 'a;

/// Turns the subqueries of an analyzed plan into joins, and each plan that it then shares into a table.
/// `materialize` is given plans of which the same is true.
pub fn resolve(plan: LogicalPlan, materialize: &mut Materialize) -> tenrel_plan::Result<LogicalPlan> {
    Resolver { materialize, tables: HashMap::new() }.resolve(plan).map_err(|error| translate(&error))
}

struct Resolver<'a, 'b> {
    materialize: &'a mut Materialize<'b>,
    /// By their schemas, whose names no two have in common.
    tables: HashMap<SchemaRef, Option<Arc<dyn TableProvider>>>,
}

impl Resolver<'_, '_> {
    fn resolve(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let plan = crate::unnest::unnest(plan)?;
        let resolved = plan.transform_up(|mut operator| {
            let Some(Shared { plan, schema, summarize }) = Shared::with(&operator, Shared::clone) else {
                return Ok(Transformed::no(operator));
            };
            if !self.tables.contains_key(&schema) {
                let plan = self.resolve(plan)?;
                self.tables.insert(schema.clone(), (self.materialize)(plan, schema.clone(), summarize).map_err(raise)?);
            }
            if let (LogicalPlan::TableScan(scan), Some(table)) = (&mut operator, &self.tables[&schema]) {
                scan.source = provider_as_source(table.clone());
            }
            Ok(Transformed::yes(operator))
        });
        Ok(resolved?.data)
    }
}
