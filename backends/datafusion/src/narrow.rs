//! DataFusion chooses the columns of a scan before a region is optimized. Those that it then leaves unread are not
//! scanned, and the rest are put back where the region expects them.

use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use tenrel_plan::{Batches, Result, Source};

/// `input` with only the columns at `positions`, if it is a scan that has more.
pub(crate) fn narrowed(input: &LogicalPlan, positions: &[usize]) -> Option<LogicalPlan> {
    let LogicalPlan::TableScan(scan) = input else { return None };
    if positions.len() == scan.projected_schema.fields().len() {
        return None;
    }
    let projection = positions.iter().map(|&at| scan.projection.as_ref().map_or(at, |columns| columns[at])).collect();
    let fields = positions.iter().map(|&at| scan.projected_schema.qualified_field(at));
    let fields = fields.map(|(table, field)| (table.cloned(), field.clone())).collect();
    let projected_schema = DFSchema::new_with_metadata(fields, scan.projected_schema.metadata().clone()).ok()?.into();
    Some(LogicalPlan::TableScan(TableScan { projection: Some(projection), projected_schema, ..scan.clone() }))
}

/// The columns of a narrowed scan at their old `positions`, with columns that take no memory between them.
pub(crate) struct Spread {
    pub source: Arc<dyn Source>,
    pub positions: Vec<usize>,
}

impl Source for Spread {
    fn partitions(&self) -> usize {
        self.source.partitions()
    }

    fn open(&self, partition: usize) -> Result<Batches> {
        let positions = self.positions.clone();
        Ok(Box::new(self.source.open(partition)?.map(move |batch| spread(&batch?, &positions))))
    }
}

fn spread(batch: &RecordBatch, positions: &[usize]) -> Result<RecordBatch> {
    let (gap, mut columns): (ArrayRef, _) = (Arc::new(NullArray::new(batch.num_rows())), vec![]);
    for (&position, column) in positions.iter().zip(batch.columns()) {
        columns.resize(position, gap.clone());
        columns.push(column.clone());
    }
    let fields: Vec<_> = columns.iter().map(|column| Field::new("", column.data_type().clone(), true)).collect();
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
}
