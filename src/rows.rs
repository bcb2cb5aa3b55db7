//! The result of a statement.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};
use tenrel_datafusion::with_deep_stack;
use tenrel_plan::Batches;

use crate::Result;
use crate::error::guarded;
use crate::monitor::Running;

/// Batches of rows, computed as they are asked for. No batch is empty, and none follows an error.
///
/// They show the tables as they were when the statement began. Dropping them stops the query.
pub struct Rows {
    schema: SchemaRef,
    status: Option<String>,
    running: Option<Running>,
    batches: Option<Batches>,
}

impl Rows {
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// What the statement did, such as "3 rows inserted". It is `None` exactly when the statement returns rows.
    pub fn status(&self) -> Option<&str> {
        self.status.as_deref()
    }

    /// `batches` have the types of `schema`, under any names.
    pub(crate) fn new(schema: SchemaRef, batches: Batches) -> Self {
        let named = schema.clone();
        let rename = move |batch: tenrel_plan::Result<RecordBatch>| {
            let (_, columns, rows) = batch?.into_parts();
            let options = RecordBatchOptions::new().with_row_count(Some(rows)).with_match_field_names(false);
            Ok(RecordBatch::try_new_with_options(named.clone(), columns, &options)?)
        };
        let batches = batches.filter(|batch| !batch.as_ref().is_ok_and(|batch| batch.num_rows() == 0)).map(rename);
        Self { schema, status: None, running: None, batches: Some(Box::new(batches)) }
    }

    pub(crate) fn of(batch: RecordBatch) -> Self {
        Self::new(batch.schema(), Box::new([Ok(batch)].into_iter()))
    }

    pub(crate) fn done(status: impl Into<String>) -> Self {
        Self { schema: Arc::new(Schema::empty()), status: Some(status.into()), running: None, batches: None }
    }

    /// Keeps the call open to its monitor for as long as there are rows to read.
    pub(crate) fn watched(mut self, running: Running) -> Self {
        self.running = self.batches.is_some().then_some(running);
        self
    }

    /// The batches, for use inside a call that is guarded already.
    pub(crate) fn into_batches(mut self) -> impl Iterator<Item = tenrel_plan::Result<RecordBatch>> + Send {
        self.batches.take().into_iter().flatten()
    }

    fn finish(&mut self) {
        self.running = None;
        if let Some(batches) = self.batches.take() {
            with_deep_stack(|| drop(batches));
        }
    }
}

impl Iterator for Rows {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let (batches, running) = (self.batches.as_mut()?, &self.running);
        let next = guarded(|| {
            running.iter().try_for_each(|running| running.call.control.check())?;
            batches.next().transpose()
        });
        if !matches!(next, Ok(Some(_))) {
            self.finish();
        }
        next.transpose()
    }
}

impl Drop for Rows {
    fn drop(&mut self) {
        self.finish();
    }
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").field("schema", &self.schema).field("status", &self.status).finish_non_exhaustive()
    }
}
