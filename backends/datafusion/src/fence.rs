//! DataFusion's physical rules move a sort from above a `LIMIT` to below it, and drop the sort under an `OFFSET`.
//! So each limit is planned as a query of its own, which the rules see as a leaf until they are done.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, Result, Statistics};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties, SendableRecordBatchStream,
    StatisticsArgs, StatisticsContext,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};

use crate::region::properties;

pub(crate) fn fence_limits(plan: LogicalPlan) -> Result<LogicalPlan> {
    let fenced = plan.transform_up_with_subqueries(|operator| match operator {
        LogicalPlan::Limit(_) => {
            Ok(Transformed::yes(LogicalPlan::Extension(Extension { node: Arc::new(Fence(operator)) })))
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(fenced?.data)
}

pub(crate) fn remove_fences(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let open = plan.transform_down(|mut operator| {
        while let Some(fence) = operator.downcast_ref::<FenceExec>() {
            operator = fence.inner.clone();
        }
        Ok(Transformed::yes(operator))
    });
    Ok(open?.data)
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Hash)]
struct Fence(LogicalPlan);

impl UserDefinedLogicalNodeCore for Fence {
    fn name(&self) -> &str {
        "Fence"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.0.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        vec![]
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Fence")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self(self.0.clone()))
    }
}

pub(crate) struct FencePlanner;

#[async_trait]
impl ExtensionPlanner for FencePlanner {
    async fn plan_extension(
        &self,
        planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        _: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let Some(Fence(limit)) = node.as_any().downcast_ref() else { return Ok(None) };
        let mut inner = planner.create_physical_plan(limit, session).await?;
        if inner.output_partitioning().partition_count() > 1 {
            inner = Arc::new(CoalescePartitionsExec::new(inner));
        }
        Ok(Some(Arc::new(FenceExec { properties: Arc::new(properties(inner.schema(), 1)), inner })))
    }
}

#[derive(Debug)]
struct FenceExec {
    inner: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
}

impl DisplayAs for FenceExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for FenceExec {
    fn name(&self) -> &str {
        "FenceExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let inner = StatisticsContext::new().compute(&*self.inner, &StatisticsArgs::new())?;
        Ok(Arc::new(Arc::unwrap_or_clone(inner).to_inexact()))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.inner.execute(partition, context)
    }
}
