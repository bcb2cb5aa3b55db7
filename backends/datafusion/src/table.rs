//! A version of a stored table, as DataFusion scans it.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, TableScan, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream, StatisticsArgs,
};
use tenrel_plan::{Comparison, Control};
use tenrel_storage::{EncodedScan, Table};

use crate::region::{conform, properties, raise};

/// Fewer rows are not worth a partition of their own.
const ROWS_PER_PARTITION: usize = 1 << 15;

#[derive(Clone, Debug)]
pub struct StoredTable {
    name: String,
    table: Table,
    schema: SchemaRef,
    control: Arc<Control>,
}

impl StoredTable {
    pub fn new(name: &str, table: Table, control: Arc<Control>) -> Self {
        Self { name: name.into(), schema: table.schema(), table, control }
    }

    /// Adds a last column that holds the id of each row.
    pub fn with_row_ids(self) -> Self {
        let mut name = String::from("#row");
        while self.schema.fields().iter().any(|field| field.name().eq_ignore_ascii_case(&name)) {
            name.push('#');
        }
        let fields = self.schema.fields().iter().cloned().chain([Field::new(name, DataType::UInt64, false).into()]);
        Self { schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), ..self }
    }

    /// The rows of `plan` as they are stored, if it is the scan of a stored table.
    pub fn encoded(plan: &LogicalPlan) -> Option<EncodedScan> {
        let LogicalPlan::TableScan(scan) = plan else { return None };
        let provider = source_as_provider(&scan.source).ok()?;
        let stored = provider.downcast_ref::<Self>()?;
        Some(stored.table.encoded(&stored.name, &stored.columns(scan.projection.as_ref()), stored.control.clone()))
    }

    /// Has each scan that is directly under a filter leave out the segments in which no row can pass it.
    pub fn narrow_scans(plan: LogicalPlan) -> Result<LogicalPlan> {
        let narrow = |operator| {
            let LogicalPlan::Filter(mut filter) = operator else { return Ok(Transformed::no(operator)) };
            let narrowed = Self::narrowed(&filter.input, &filter.predicate);
            let is_changed = narrowed.map(|scan| filter.input = scan.into()).is_some();
            Ok(Transformed::new_transformed(LogicalPlan::Filter(filter), is_changed))
        };
        Ok(plan.transform_up(narrow)?.data)
    }

    fn narrowed(input: &LogicalPlan, predicate: &Expr) -> Option<LogicalPlan> {
        let LogicalPlan::TableScan(scan) = input else { return None };
        let provider = source_as_provider(&scan.source).ok()?;
        let stored = provider.downcast_ref::<Self>()?;
        let test = |conjunct: &Expr| {
            let Expr::BinaryExpr(BinaryExpr { left, op, right }) = conjunct else { return None };
            let comparison = match op {
                Operator::Eq => Comparison::Equal,
                Operator::Lt => Comparison::Less,
                Operator::LtEq => Comparison::LessOrEqual,
                Operator::Gt => Comparison::Greater,
                Operator::GtEq => Comparison::GreaterOrEqual,
                _ => return None,
            };
            Some((
                stored.schema.index_of(&left.try_as_col()?.name).ok()?,
                comparison,
                right.as_literal()?.to_array().ok()?,
            ))
        };
        let table =
            stored.table.narrowed(&split_conjunction(predicate).into_iter().filter_map(test).collect::<Vec<_>>())?;
        let source = provider_as_source(Arc::new(Self { table, ..stored.clone() }));
        Some(LogicalPlan::TableScan(TableScan { source, ..scan.clone() }))
    }

    fn columns(&self, projection: Option<&Vec<usize>>) -> Vec<usize> {
        projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect())
    }
}

#[async_trait]
impl TableProvider for StoredTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        Some(Statistics { num_rows: Precision::Exact(self.table.rows()), ..Statistics::new_unknown(&self.schema) })
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = self.columns(projection);
        let partitions = (self.table.rows() / ROWS_PER_PARTITION).clamp(1, state.config().target_partitions());
        let properties = Arc::new(properties(self.schema.project(&columns)?.into(), partitions));
        Ok(Arc::new(TableExec { stored: self.clone(), columns, partitions, properties }))
    }
}

#[derive(Debug)]
struct TableExec {
    stored: StoredTable,
    columns: Vec<usize>,
    partitions: usize,
    properties: Arc<PlanProperties>,
}

impl DisplayAs for TableExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let names: Vec<_> =
            self.columns.iter().map(|&column| self.stored.schema.field(column).name().as_str()).collect();
        write!(f, "TableExec: {} ({})", self.stored.name, names.join(", "))
    }
}

impl ExecutionPlan for TableExec {
    fn name(&self) -> &str {
        "TableExec"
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

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let (rows, schema) = (self.stored.table.rows(), self.schema());
        let num_rows = match args.partition() {
            Some(_) => Precision::Inexact(rows / self.partitions),
            None => Precision::Exact(rows),
        };
        let width: usize = schema.fields().iter().map(|field| field.data_type().primitive_width().unwrap_or(16)).sum();
        let total_byte_size = num_rows.map(|rows| rows * width).to_inexact();
        Ok(Arc::new(Statistics { num_rows, total_byte_size, ..Statistics::new_unknown(&schema) }))
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (StoredTable { table, control, .. }, schema) = (&self.stored, self.schema());
        let batches = table.decoded(&self.columns, partition, self.partitions, control.clone());
        let batches = batches.map(move |batch| batch.and_then(|batch| conform(batch, &schema)).map_err(raise));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::stream::iter(batches))))
    }
}
