//! Files of one format as a table: their own columns, then those that their folders give.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{Result as DfResult, Statistics};
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use tenrel_files::{TextTable, Workers, partition_values};
use tenrel_plan::{Bounds, Control, Result};

use super::columnar::Columnar;
use super::find::find;
use super::prune::{prunable, wanted_files};
use super::text::TextExec;
use super::{Format, Options, file_error};
use crate::Catalog;

#[derive(Debug)]
enum Contents {
    Text(Arc<TextTable>),
    Columnar(Columnar),
}

#[derive(Debug)]
pub struct FileTable {
    name: String,
    contents: Contents,
    /// A row for each file.
    folders: RecordBatch,
    schema: SchemaRef,
    control: Arc<Control>,
}

impl FileTable {
    /// `patterns` are files, folders or globs, and there is at least one.
    pub(crate) fn open(
        patterns: &[String],
        options: &Options,
        state: &SessionState,
        catalog: &dyn Catalog,
    ) -> Result<Self> {
        let paths = patterns.iter().map(|pattern| find(pattern, options.format));
        let paths: Vec<PathBuf> = paths.collect::<Result<Vec<_>>>()?.concat();
        let format = options.format_to_read(&paths[0])?;
        for path in &paths {
            if options.format_to_read(path)? != format {
                return Err(file_error("read", path, format!("its format is not that of '{}'", paths[0].display())));
            }
        }
        let control = catalog.control();
        let workers = Workers { threads: catalog.threads(), control: &control };
        let contents = match format {
            Format::Csv => Contents::Text(TextTable::csv(&paths, &options.text, workers)?.into()),
            Format::Json => Contents::Text(TextTable::json(&paths, &options.text, workers)?.into()),
            _ => Contents::Columnar(Columnar::open(&paths, format, options, state, &control)?),
        };
        let own = match &contents {
            Contents::Text(table) => table.schema(),
            Contents::Columnar(files) => files.schema.clone(),
        };
        let mut values = partition_values(&paths, &options.text)?;
        values.retain(|(name, _)| !own.fields().iter().any(|field| field.name().eq_ignore_ascii_case(name)));
        let fields = values.iter().map(|(name, values)| Arc::new(Field::new(name, values.data_type().clone(), true)));
        let fields: Vec<_> = fields.collect();
        let schema = Arc::new(Schema::new([&own.fields()[..], &fields[..]].concat()));
        let folders = RecordBatch::try_new_with_options(
            Arc::new(Schema::new(fields)),
            values.into_iter().map(|(_, values)| values).collect(),
            &RecordBatchOptions::new().with_row_count(Some(paths.len())),
        )?;
        Ok(Self { name: patterns.join(", "), contents, folders, schema, control })
    }

    /// For each column of `plan`, if that is the scan of Parquet files. Otherwise there are none.
    pub fn bounds(plan: &LogicalPlan) -> Vec<Option<Bounds>> {
        let LogicalPlan::TableScan(scan) = plan else { return vec![] };
        let provider = source_as_provider(&scan.source).ok();
        match provider.as_ref().and_then(|provider| provider.downcast_ref()) {
            Some(Self { contents: Contents::Columnar(files), .. }) => files.bounds(plan.schema().fields()),
            _ => vec![],
        }
    }

    fn prunes_by(&self, column: &str) -> bool {
        self.folders.column_by_name(column).is_some()
            || matches!(&self.contents, Contents::Columnar(files) if files.has_statistics(column))
    }
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        let num_rows = match &self.contents {
            Contents::Text(table) => Precision::Exact(table.rows()),
            Contents::Columnar(files) => files.rows(|_| true),
        };
        Some(Statistics { num_rows, ..Statistics::new_unknown(&self.schema) })
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> DfResult<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match prunable(filter, &|column| self.prunes_by(column)) {
            Some(_) => TableProviderFilterPushDown::Inexact,
            None => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DfResult<Arc<dyn ExecutionPlan>> {
        let wanted = wanted_files(state, filters, &self.folders)?;
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        match &self.contents {
            Contents::Text(table) => {
                let partitions = table.split(state.config().target_partitions(), |path| wanted[path]);
                Ok(Arc::new(TextExec {
                    name: self.name.clone(),
                    table: table.clone(),
                    folders: self.folders.clone(),
                    properties: TextExec::properties_of(self.schema.project(&columns)?.into(), partitions.len()),
                    columns,
                    partitions,
                    control: self.control.clone(),
                }))
            }
            Contents::Columnar(files) => files.scan(state, &self.folders, &wanted, columns, filters, limit).await,
        }
    }
}
