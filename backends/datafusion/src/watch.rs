//! Cancellation and progress for DataFusion's operators.

use std::fmt;
use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, SendableRecordBatchStream,
};
use futures::StreamExt;
use tenrel_plan::{Error, ErrorKind};

use crate::Run;
use crate::region::{RegionExec, raise};

/// Watches every operator that can make batches without asking another for one: sources, joins and unnesting.
pub(crate) fn watch(plan: Arc<dyn ExecutionPlan>, run: &Run) -> Result<Arc<dyn ExecutionPlan>> {
    let watched = plan.transform_up(|input| {
        if input.is::<RegionExec>() || input.children().len() == 1 && input.name() != "UnnestExec" {
            return Ok(Transformed::no(input));
        }
        Ok(Transformed::yes(Arc::new(WatchExec { input, run: run.clone() }) as _))
    });
    Ok(watched?.data)
}

#[derive(Debug)]
pub(crate) struct WatchExec {
    input: Arc<dyn ExecutionPlan>,
    run: Run,
}

impl WatchExec {
    fn files(&self) -> Option<&FileScanConfig> {
        self.input.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
    }
}

/// How an error names the files of one partition.
fn file_names(files: &FileScanConfig, partition: usize) -> String {
    match files.file_groups.get(partition).map_or(&[][..], |group| group.files()) {
        [] => "a file".into(),
        [file] => format!("'/{}'", file.path()),
        [first, .., last] => format!("one of the files from '/{}' to '/{}'", first.path(), last.path()),
    }
}

impl DisplayAs for WatchExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for WatchExec {
    fn name(&self) -> &str {
        "WatchExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { input: inputs.remove(0), run: self.run.clone() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let run = self.run.clone();
        if let (0, Some(Precision::Exact(rows))) = (partition, self.files().map(|files| files.statistics().num_rows)) {
            run.control.expect_rows(rows);
        }
        let files = self.files().map(|files| file_names(files, partition));
        let batches = self.input.execute(partition, context)?.map(move |batch| {
            run.control.check().map_err(raise)?;
            let Some(files) = &files else { return batch };
            let batch = batch.map_err(|error| name_files(error, files, &run))?;
            run.control.count_rows(batch.num_rows());
            Ok(batch)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// A scan may also compute expressions, whose errors are not the fault of its files.
fn name_files(error: DataFusionError, files: &str, run: &Run) -> DataFusionError {
    match run.translate(&error) {
        Error { kind: ErrorKind::File, message, .. } => {
            raise(Error::new(ErrorKind::File, format!("cannot read {files}: {message}")))
        }
        _ => error,
    }
}
