//! A compiled query as one operator of DataFusion's plans.

use std::fmt::{self, Write};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::compute::cast;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchemaRef, DataFusionError, Result as DfResult, Statistics};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, SendableRecordBatchStream,
    StatisticsArgs,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use parking_lot::Mutex;
use tenrel_llvm::{Profile, Query};
use tenrel_plan::{Batches, Error, Result, Sink, Source};

use crate::narrow::{Spread, narrowed};
use crate::node::{Content, Node};
use crate::stream::{StreamSource, on_own_thread};
use crate::{Run, StoredTable};

/// What a source reads. Those that read inputs of the operator take them in order.
enum Origin {
    Stored(Arc<dyn Source>),
    Input,
    /// An input that has only the source's columns at these positions.
    Narrowed(Vec<usize>),
}

pub struct Compiled {
    pub query: Arc<Query>,
    /// One for each source.
    origins: Vec<Origin>,
    schema: DFSchemaRef,
    estimated_rows: Option<usize>,
    /// Of the latest execution.
    profile: Mutex<Option<Arc<Profile>>>,
}

impl fmt::Debug for Compiled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Compiled")
    }
}

impl Content for Compiled {
    const NAME: &str = "Region";

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }
}

pub type Region = Node<Compiled>;

impl Region {
    /// The operator that runs `query` on a plan for each of its `sources`, and returns rows of `schema`.
    pub fn plan(
        query: Arc<Query>,
        sources: Vec<LogicalPlan>,
        schema: DFSchemaRef,
        estimated_rows: Option<usize>,
    ) -> LogicalPlan {
        let (mut origins, mut inputs) = (vec![], vec![]);
        for (number, source) in sources.into_iter().enumerate() {
            if let Some(stored) = StoredTable::encoded(&source) {
                origins.push(Origin::Stored(stored.source));
                continue;
            }
            let read = query.columns_read(number);
            let narrow = narrowed(&source, &read);
            origins.push(if narrow.is_some() { Origin::Narrowed(read) } else { Origin::Input });
            inputs.push(narrow.unwrap_or(source));
        }
        Self::above(Compiled { query, origins, schema, estimated_rows, profile: Mutex::default() }, inputs)
    }
}

pub(crate) struct RegionPlanner(pub Run);

#[async_trait]
impl ExtensionPlanner for RegionPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> DfResult<Option<Arc<dyn ExecutionPlan>>> {
        let region = node.as_any().downcast_ref::<Region>();
        Ok(region.map(|region| Arc::new(RegionExec::new(&region.content, inputs.to_vec(), self.0.clone())) as _))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct RegionExec {
    compiled: Arc<Compiled>,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    run: Run,
}

pub(crate) fn properties(schema: SchemaRef, partitions: usize) -> PlanProperties {
    let partitioning = Partitioning::UnknownPartitioning(partitions);
    PlanProperties::new(
        EquivalenceProperties::new(schema),
        partitioning,
        EmissionType::Incremental,
        Boundedness::Bounded,
    )
}

pub(crate) fn raise(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

/// The batch under the names, nullability and encodings that DataFusion planned with.
pub(crate) fn conform(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| {
        if column.data_type() == field.data_type() { Ok(column.clone()) } else { cast(column, field.data_type()) }
    });
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_, _>>()?, &options)?)
}

impl RegionExec {
    pub(crate) fn new(compiled: &Arc<Compiled>, inputs: Vec<Arc<dyn ExecutionPlan>>, run: Run) -> Self {
        let properties =
            properties(compiled.schema.inner().clone(), 1).with_scheduling_type(SchedulingType::Cooperative);
        Self { compiled: compiled.clone(), inputs, properties: Arc::new(properties), run }
    }

    /// The thread that asks for the next batch works on it.
    pub(crate) fn start(&self) -> Batches {
        let schema = self.schema();
        Box::new(self.execution().map(move |batch| conform(batch?, &schema)))
    }

    pub(crate) fn pour(&self, sink: Sink) -> tenrel_plan::Result<()> {
        let schema = self.schema();
        self.execution().pour(Arc::new(move |batch| sink(conform(batch, &schema)?)))
    }

    fn execution(&self) -> tenrel_llvm::Execution {
        let mut streams =
            self.inputs.iter().map(|plan| Arc::new(StreamSource { plan: plan.clone(), run: self.run.clone() }) as _);
        let sources = self.compiled.origins.iter().filter_map(|origin| match origin {
            Origin::Stored(table) => Some(table.clone()),
            Origin::Input => streams.next(),
            Origin::Narrowed(read) => Some(Arc::new(Spread { source: streams.next()?, positions: read.clone() })),
        });
        let execution = self.compiled.query.run(sources.collect(), self.run.budget.clone());
        *self.compiled.profile.lock() = Some(execution.profile());
        execution
    }

    pub(crate) fn describe(&self, measured: bool) -> String {
        let query = &self.compiled.query;
        let profile = self.compiled.profile.lock().clone().filter(|_| measured);
        let mut details = profile.map_or_else(|| query.outline(), |profile| profile.to_string()).trim_end().to_string();
        if !query.rewrites().is_empty() {
            let _ = write!(details, "\nrewrites: {}", query.rewrites().join(", "));
        }

        details.lines().fold("compiled region".into(), |text, line| text + "\n| " + line)
    }
}

impl DisplayAs for RegionExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for RegionExec {
    fn name(&self) -> &str {
        "RegionExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    /// Workers share the partitions that there are, so dealing batches out to more would only add a hand-off.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DfResult<TreeNodeRecursion>,
    ) -> DfResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> DfResult<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { inputs, ..Arc::unwrap_or_clone(self) }))
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> DfResult<Arc<Statistics>> {
        let num_rows = self.compiled.estimated_rows.map_or(Precision::Absent, Precision::Inexact);
        Ok(Arc::new(Statistics { num_rows, ..Statistics::new_unknown(&self.schema()) }))
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> DfResult<SendableRecordBatchStream> {
        let region = self.clone();
        Ok(on_own_thread(self.schema(), move || Ok(region.start())))
    }
}
