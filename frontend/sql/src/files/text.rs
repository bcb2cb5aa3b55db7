//! The scan of CSV and JSON files.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, SendableRecordBatchStream,
    StatisticsArgs,
};
use itertools::Itertools;
use tenrel_files::{Piece, TextTable};
use tenrel_plan::Control;

use crate::errors::raise;

#[derive(Clone, Debug)]
pub(super) struct TextExec {
    pub name: String,
    pub table: Arc<TextTable>,
    /// A row for each file. Its columns are numbered after those of `table`.
    pub folders: RecordBatch,
    pub columns: Vec<usize>,
    pub partitions: Vec<Vec<Piece>>,
    pub control: Arc<Control>,
    pub properties: Arc<PlanProperties>,
}

impl TextExec {
    pub fn properties_of(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
        let (columns, partitioning) =
            (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
        Arc::new(PlanProperties::new(columns, partitioning, EmissionType::Incremental, Boundedness::Bounded))
    }

    fn rows(&self, partition: Option<usize>) -> usize {
        let partitions = partition.map_or(&self.partitions[..], |partition| &self.partitions[partition..=partition]);
        partitions.iter().flatten().map(|piece| piece.rows).sum()
    }

    fn read(&self, piece: &Piece) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
        let width = self.table.schema().fields().len();
        let own: Vec<_> = self.columns.iter().copied().filter(|&column| column < width).collect();
        let (columns, folders, schema) = (self.columns.clone(), self.folders.clone(), self.schema());
        let (path, control) = (piece.path as u64, self.control.clone());
        self.table.read(piece, &own).map(move |batch| {
            let (_, own, rows) = batch.map_err(raise)?.into_parts();
            control.count_rows(rows);
            let mut own = own.into_iter();
            let array = |&column: &usize| match column.checked_sub(width) {
                Some(column) => Some(take(folders.column(column), &UInt64Array::from_value(path, rows), None)),
                None => own.next().map(Ok),
            };
            let (arrays, options) =
                (columns.iter().filter_map(array), RecordBatchOptions::new().with_row_count(Some(rows)));
            Ok(RecordBatch::try_new_with_options(schema.clone(), arrays.try_collect()?, &options)?)
        })
    }
}

impl DisplayAs for TextExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let schema = self.schema();
        write!(f, "TextExec: '{}' ({})", self.name, schema.fields().iter().map(|field| field.name()).format(", "))
    }
}

impl ExecutionPlan for TextExec {
    fn name(&self) -> &str {
        "TextExec"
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
        let (rows, schema) = (self.rows(args.partition()), self.schema());
        let width: usize = schema.fields().iter().map(|field| field.data_type().primitive_width().unwrap_or(16)).sum();
        let (num_rows, total_byte_size) = (Precision::Exact(rows), Precision::Inexact(rows * width));
        Ok(Arc::new(Statistics { num_rows, total_byte_size, ..Statistics::new_unknown(&schema) }))
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        if partition == 0 {
            self.control.expect_rows(self.rows(None));
        }
        let scan = self.clone();
        let batches = self.partitions[partition].clone().into_iter().flat_map(move |piece| scan.read(&piece));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::stream::iter(batches))))
    }
}
