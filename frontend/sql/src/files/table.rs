//! Files of one format as a table.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{DFSchema, Result as DfResult, ScalarValue, Statistics};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Operator, TableProviderFilterPushDown, TableType, binary_expr};
use datafusion::object_store::{self, ObjectMeta};
use datafusion::physical_expr::create_physical_expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::executor::block_on;
use tenrel_plan::Result;

use super::find::find;
use super::{Format, Options, file_error};
use crate::semantics::uncanonical;
use crate::translate;

/// A guess at the size of a row, in a file that does not say how many it has.
const BYTES_PER_ROW: usize = 64;

#[derive(Debug)]
pub struct FileTable {
    format: Format,
    reader: Arc<dyn FileFormat>,
    files: Vec<ObjectMeta>,
    schema: SchemaRef,
    rows: Precision<usize>,
}

fn describe(path: &Path) -> Result<ObjectMeta> {
    let unreadable = |error| file_error("read", path, error);
    // Opening a pipe could block for ever, and a second pass would find it empty.
    if !path.metadata().map_err(unreadable)?.is_file() {
        return Err(file_error("read", path, "it is not a regular file"));
    }
    let metadata = std::fs::File::open(path).and_then(|file| file.metadata()).map_err(unreadable)?;
    Ok(ObjectMeta {
        location: object_store::path::Path::from_filesystem_path(path).map_err(|e| file_error("read", path, e))?,
        last_modified: metadata.modified().map_err(unreadable)?.into(),
        size: metadata.len(),
        e_tag: None,
        version: None,
    })
}

impl FileTable {
    /// `patterns` are files, folders or globs, and there is at least one.
    pub(crate) fn open(patterns: &[String], options: &Options, state: &SessionState) -> Result<Self> {
        let paths: Vec<PathBuf> = patterns.iter().map(|pattern| find(pattern)).collect::<Result<Vec<_>>>()?.concat();
        let (format, reader) = (options.format_to_read(&paths[0])?, options.reader(&paths[0])?);
        let store = state.runtime_env().object_store(ObjectStoreUrl::local_filesystem()).map_err(|e| translate(&e))?;
        let (mut files, mut rows) = (vec![], Precision::Exact(0));
        for path in &paths {
            if options.format_to_read(path)? != format {
                return Err(file_error("read", path, format!("its format is not that of '{}'", paths[0].display())));
            }
            let file = describe(path)?;
            if file.size == 0 {
                continue;
            }
            let counted = block_on(reader.infer_stats(state, &store, Arc::new(Schema::empty()), &file));
            rows = rows.add(&match counted.map_err(|error| file_error("read", path, translate(&error)))?.num_rows {
                Precision::Absent => Precision::Inexact(file.size as usize / BYTES_PER_ROW),
                known => known,
            });
            files.push(file);
        }
        let named = Path::new(&patterns[0]);
        if files.is_empty() {
            return Err(file_error("read", named, "it is empty"));
        }
        let schema = block_on(reader.infer_schema(state, &store, &files));
        let schema = schema.map_err(|error| file_error("read", named, translate(&error)))?;
        let fields = schema.fields().iter().map(|field| match (format, field.data_type()) {
            (Format::Csv | Format::Json, DataType::Utf8 | DataType::Null) => {
                Field::new(field.name(), DataType::Utf8View, true)
            }
            // A column may be missing from some of several files.
            (_, data_type) => Field::new(field.name(), data_type.clone(), field.is_nullable() || files.len() > 1),
        });
        Ok(Self { format, reader, schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), files, rows })
    }
}

/// A condition that every row passing `filter` meets, and by which the statistics of Parquet can rule rows out.
fn prunable(filter: &Expr) -> Option<Expr> {
    let is_column = |expr: &Expr| matches!(expr, Expr::Column(_));
    match filter {
        Expr::BinaryExpr(binary) => match (binary.op, uncanonical(&binary.left), binary.right.as_literal()) {
            (Operator::And, ..) => conjunction([&binary.left, &binary.right].into_iter().filter_map(|e| prunable(e))),
            (Operator::Or, ..) => Some(prunable(&binary.left)?.or(prunable(&binary.right)?)),
            (op, column @ Expr::Column(_), Some(value)) if op.supports_propagation() && holds_for_bounds(op, value) => {
                Some(binary_expr(column.clone(), op, *binary.right.clone()))
            }
            _ => None,
        },
        Expr::InList(test) if is_column(&test.expr) && test.list.iter().all(|item| item.as_literal().is_some()) => {
            Some(filter.clone())
        }
        Expr::Like(like) if is_column(&like.expr) && like.pattern.as_literal().is_some() => Some(filter.clone()),
        Expr::IsNull(operand) | Expr::IsNotNull(operand) if is_column(operand) => Some(filter.clone()),
        _ => None,
    }
}

/// The bounds of a column of floats leave NaN out, so they say nothing of a comparison that NaN passes.
/// Nor does a Bloom filter know that -0 equals 0.
fn holds_for_bounds(op: Operator, value: &ScalarValue) -> bool {
    if !value.data_type().is_floating() {
        return true;
    }
    let Ok(ScalarValue::Float64(Some(value))) = value.cast_to(&DataType::Float64) else { return false };
    !value.is_nan() && (matches!(op, Operator::Lt | Operator::LtEq) || op == Operator::Eq && value != 0.0)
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
        Some(Statistics { num_rows: self.rows, ..Statistics::new_unknown(&self.schema) })
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> DfResult<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.format == Format::Parquet && prunable(filter).is_some() {
            true => TableProviderFilterPushDown::Inexact,
            false => TableProviderFilterPushDown::Unsupported,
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
        let (options, partitions) = (state.config_options(), state.config().target_partitions());
        let groups = self.files.chunks(self.files.len().div_ceil(partitions));
        let groups = groups.map(|files| FileGroup::new(files.iter().cloned().map(Into::into).collect()));
        let config = FileScanConfigBuilder::new(
            ObjectStoreUrl::local_filesystem(),
            self.reader.file_source((&self.schema).into()),
        )
        .with_file_groups(groups.collect())
        .with_statistics(Statistics { num_rows: self.rows, ..Statistics::new_unknown(&self.schema) })
        .with_projection_indices(projection.cloned())?
        .with_limit(limit.filter(|_| filters.is_empty()));
        let mut scan = self.reader.create_physical_plan(state, config.build()).await?;

        if let Some(condition) = conjunction(filters.iter().filter_map(prunable))
            && let Some(source) = scan.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source)
        {
            let schema = DFSchema::try_from(scan.schema())?;
            let condition = create_physical_expr(
                &unnormalize_col(condition),
                &schema,
                state.execution_props(),
                &Default::default(),
            )?;
            if let Some(pruning) = source.try_pushdown_filters(vec![condition], options)?.updated_node {
                scan = Arc::new(DataSourceExec::new(pruning));
            }
        }
        Ok(if partitions > 1 { scan.repartitioned(partitions, options)?.unwrap_or(scan) } else { scan })
    }
}
