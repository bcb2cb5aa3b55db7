//! A fixpoint of rules as one operator of DataFusion's plans.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchemaRef, Result};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::SchedulingType;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use parking_lot::Mutex;
use tenrel_llvm::CompiledSolver;

use crate::node::{Content, Node};
use crate::region::properties;
use crate::stream::on_own_thread;
use crate::{Problem, Run};

impl Content for Problem {
    const NAME: &str = "Solution";

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }
}

pub type Solution = Node<Problem>;

impl Solution {
    /// `inputs` are the facts of the first relations, and then the trial, if the problem has one.
    pub fn plan(problem: Problem, inputs: Vec<LogicalPlan>) -> LogicalPlan {
        Self::above(problem, inputs)
    }
}

pub(crate) struct SolutionPlanner(pub Run);

#[async_trait]
impl ExtensionPlanner for SolutionPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let Some(Solution { content: problem, .. }) = node.as_any().downcast_ref() else { return Ok(None) };
        let properties =
            properties(problem.schema.inner().clone(), 1).with_scheduling_type(SchedulingType::Cooperative);
        Ok(Some(Arc::new(SolutionExec {
            problem: problem.clone(),
            inputs: inputs.to_vec(),
            properties: Arc::new(properties),
            solver: Arc::default(),
            run: self.0.clone(),
        })))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct SolutionExec {
    problem: Arc<Problem>,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    /// Of the latest execution, if that has needed one.
    solver: Arc<Mutex<Option<CompiledSolver>>>,
    run: Run,
}

impl SolutionExec {
    pub(crate) fn describe(&self, measured: bool) -> String {
        let profile = || self.solver.lock().as_ref().map_or("not needed".into(), CompiledSolver::profile);
        self.problem.describe(measured.then(profile))
    }
}

impl DisplayAs for SolutionExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for SolutionExec {
    fn name(&self) -> &str {
        "SolutionExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { inputs, ..Arc::unwrap_or_clone(self) }))
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Self { problem, inputs, solver, run, .. } = self.clone();
        Ok(on_own_thread(self.schema(), move || {
            let (rows, used) = problem.solve(&inputs, &run)?;
            *solver.lock() = used;
            Ok(rows)
        }))
    }
}
