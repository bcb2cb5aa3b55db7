//! A fixpoint of rules as one operator of DataFusion's plans.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchemaRef, Result};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::SchedulingType;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use parking_lot::Mutex;
use tenrel_llvm::CompiledSolver;

use crate::region::properties;
use crate::stream::on_own_thread;
use crate::{Problem, Run};

/// A node of a logical plan. No logical rule may run on a plan that has one.
#[derive(Debug)]
pub struct Solution {
    problem: Arc<Problem>,
    inputs: Vec<LogicalPlan>,
}

impl Solution {
    /// `inputs` are the facts of the first relations, and then the trial, if the problem has one.
    pub fn plan(problem: Problem, inputs: Vec<LogicalPlan>) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(Self { problem: Arc::new(problem), inputs }) })
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Problem> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref::<Self>().map(|solution| &*solution.problem)
    }
}

impl PartialEq for Solution {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.problem, &other.problem) && self.inputs == other.inputs
    }
}

impl Eq for Solution {}

impl PartialOrd for Solution {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for Solution {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.problem).hash(state);
    }
}

impl UserDefinedLogicalNodeCore for Solution {
    fn name(&self) -> &str {
        "Solution"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.problem.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        vec![]
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Solution")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { problem: self.problem.clone(), inputs })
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
        let Some(Solution { problem, .. }) = node.as_any().downcast_ref() else { return Ok(None) };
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
