//! The outputs of programs, as tables. They have no rows until the statement that reads them runs.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Result, project_schema};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;

use crate::shared::shared_plan;
use crate::translate;

/// `program.relation`, with both names as they were declared.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ProgramOutput {
    pub program: String,
    pub relation: String,
    pub schema: SchemaRef,
}

impl ProgramOutput {
    fn of(operator: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::TableScan(scan) = operator else { return None };
        source_as_provider(&scan.source).ok()?.downcast_ref().cloned()
    }

    /// Those that a plan reads, with repeats. It need not be resolved.
    pub fn read_by(plan: &LogicalPlan) -> Vec<Self> {
        let (mut outputs, mut plans, mut seen) = (vec![], vec![plan.clone()], vec![]);
        while let Some(plan) = plans.pop() {
            _ = plan.apply_with_subqueries(|operator| {
                outputs.extend(Self::of(operator));
                if let Some((plan, schema)) = shared_plan(operator).filter(|(_, schema)| !seen.contains(schema)) {
                    plans.push(plan);
                    seen.push(schema);
                }
                Ok(TreeNodeRecursion::Continue)
            });
        }
        outputs
    }

    /// Makes a plan that [`crate::resolve`] gave read these tables in place of the outputs.
    pub fn fill(
        plan: LogicalPlan,
        table: impl Fn(&Self) -> Option<Arc<dyn TableProvider>>,
    ) -> tenrel_plan::Result<LogicalPlan> {
        let filled = plan.transform_up_with_subqueries(|mut operator| {
            match (Self::of(&operator).and_then(|output| table(&output)), &mut operator) {
                (Some(table), LogicalPlan::TableScan(scan)) => scan.source = provider_as_source(table),
                _ => return Ok(Transformed::no(operator)),
            }
            Ok(Transformed::yes(operator))
        });
        filled.map(|filled| filled.data).map_err(|error| translate(&error))
    }
}

#[async_trait]
impl TableProvider for ProgramOutput {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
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
