//! Parquet and Arrow files, which DataFusion scans.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::{Result as DfResult, ScalarValue, Statistics};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::type_coercion::binary::type_union_coercion;
use datafusion::object_store::{self, ObjectMeta};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use futures::executor::block_on;
use itertools::Itertools;
use tenrel_plan::{Bounds, Control, Result};

use super::prune::condition;
use super::{Format, Options, file_error, footers};
use crate::translate;
use crate::types::{decoded, sql_type};

/// A guess at the size of a row, in a file that does not say how many it has.
const BYTES_PER_ROW: usize = 64;

#[derive(Debug)]
struct File {
    /// The position of its path among those of the table.
    path: usize,
    location: PathBuf,
    object: ObjectMeta,
    rows: Precision<usize>,
}

#[derive(Debug)]
pub(super) struct Columnar {
    pub schema: SchemaRef,
    format: Format,
    reader: Arc<dyn FileFormat>,
    files: Vec<File>,
    /// The columns whose type differs among the files.
    widened: HashSet<String>,
}

fn describe(path: &Path) -> Result<ObjectMeta> {
    let unreadable = |error| file_error("read", path, error);
    // Opening a pipe could block for ever.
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

/// The type of a column, whichever of its encodings a writer happened to choose.
fn plain(data_type: &DataType) -> DataType {
    match decoded(data_type) {
        DataType::Utf8 | DataType::LargeUtf8 => DataType::Utf8View,
        other => other.clone(),
    }
}

/// A type that holds the values of both.
fn widen(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Float64, List, Null, Struct};
    match (a, b) {
        _ if a == b => Some(a.clone()),
        (Null, other) | (other, Null) => Some(other.clone()),
        (List(a), List(b)) => Some(DataType::new_list(widen(a.data_type(), b.data_type())?, true)),
        (Struct(a), Struct(b)) => {
            let member = |field: &Arc<Field>| {
                let [in_a, in_b] = [a, b].map(|fields| fields.find(field.name()).map_or(&Null, |(_, f)| f.data_type()));
                Some(Field::new(field.name(), widen(in_a, in_b)?, true))
            };
            a.iter().chain(b).unique_by(|field| field.name()).map(member).collect::<Option<Fields>>().map(Struct)
        }
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => Some(Float64),
        _ => type_union_coercion(a, b),
    }
}

impl Columnar {
    pub fn open(
        paths: &[PathBuf],
        format: Format,
        options: &Options,
        state: &SessionState,
        control: &Control,
    ) -> Result<Self> {
        let reader: Arc<dyn FileFormat> = match format {
            // In nanoseconds, the timestamps of Spark and Hive would wrap around after the year 2262.
            Format::Parquet => Arc::new(ParquetFormat::new().with_coerce_int96(Some("us".into()))),
            _ => Arc::new(ArrowFormat),
        };
        let store = state.runtime_env().object_store(ObjectStoreUrl::local_filesystem()).map_err(|e| translate(&e))?;
        let (mut files, mut fields): (Vec<File>, Vec<Field>) = Default::default();
        let (mut positions, mut widened) = (HashMap::new(), HashSet::new());
        for (index, path) in paths.iter().enumerate() {
            control.check()?;
            let (object, unreadable) = (describe(path)?, |error| file_error("read", path, translate(&error)));
            if object.size == 0 {
                continue;
            }
            let schema =
                block_on(reader.infer_schema(state, &store, std::slice::from_ref(&object))).map_err(unreadable)?;
            let (known, first) = (fields.len(), files.first().map(|first| paths[first.path].display()));
            let differs = |first| file_error("read", path, format!("its columns are not those of '{first}'"));
            // The scan of Arrow files takes columns by position, and converts nothing.
            let is_same = |(a, b): (&Field, &Arc<Field>)| a.name() == b.name() && a.data_type() == b.data_type();
            if let (Format::Arrow, Some(first)) = (format, &first)
                && (schema.fields().len() != known || !fields.iter().zip(schema.fields()).all(is_same))
            {
                return Err(
                    differs(first).with_help("read each file by itself, and combine them with UNION ALL BY NAME")
                );
            }
            for field in schema.fields() {
                let (name, data_type) = (field.name(), field.data_type());
                let data_type = if format == Format::Arrow { data_type.clone() } else { plain(data_type) };
                let position = *positions.entry(name.clone()).or_insert_with(|| {
                    // A column may be missing from some of several files.
                    fields.push(Field::new(name, data_type.clone(), field.is_nullable() || paths.len() > 1));
                    fields.len() - 1
                });
                let earlier = fields[position].data_type();
                if *earlier != data_type {
                    let both = widen(earlier, &data_type).ok_or_else(|| {
                        let (ours, theirs) = (sql_type(&data_type), sql_type(earlier));
                        file_error("read", path, format!("column `{name}` is {ours}, but {theirs} in earlier files"))
                    })?;
                    fields[position].set_data_type(both);
                    widened.insert(name.clone());
                }
            }
            if let (Some(false), Some(first)) = (options.text.union_by_name, &first)
                && (fields.len() != known || schema.fields().len() != known)
            {
                return Err(differs(first).with_help("pass union_by_name => true"));
            }
            let counted = block_on(reader.infer_stats(state, &store, Arc::new(Schema::empty()), &object));
            let rows = match counted.map_err(unreadable)?.num_rows {
                Precision::Absent => Precision::Inexact(object.size as usize / BYTES_PER_ROW),
                known => known,
            };
            files.push(File { path: index, location: path.clone(), object, rows });
        }
        if files.is_empty() {
            return Err(file_error("read", &paths[0], "it is empty"));
        }
        Ok(Self { schema: Arc::new(Schema::new(fields)), format, reader, files, widened })
    }

    /// Bounds that are cast to another type need not be bounds any longer.
    pub fn has_statistics(&self, column: &str) -> bool {
        self.format == Format::Parquet && self.schema.index_of(column).is_ok() && !self.widened.contains(column)
    }

    /// From the footers, which are read again for this.
    pub fn bounds(&self, columns: &Fields) -> Vec<Option<Bounds>> {
        let known = columns.iter().filter(|column| self.has_statistics(column.name())).map(|c| &**c).collect_vec();
        let files = self.files.iter().filter(|_| !known.is_empty()).map(|file| footers::bounds(&file.location, &known));
        let all = files.reduce(|all, more| all.into_iter().zip(more).map(|(a, b)| a.union(b)).collect());
        let mut all = all.into_iter().flatten();
        columns.iter().map(|column| self.has_statistics(column.name()).then(|| all.next()).flatten()).collect()
    }

    /// Of the files whose paths are `wanted`.
    pub fn rows(&self, wanted: impl Fn(usize) -> bool) -> Precision<usize> {
        self.files.iter().filter(|file| wanted(file.path)).fold(Precision::Exact(0), |rows, file| rows.add(&file.rows))
    }

    pub async fn scan(
        &self,
        state: &dyn Session,
        folders: &RecordBatch,
        wanted: &[bool],
        columns: Vec<usize>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DfResult<Arc<dyn ExecutionPlan>> {
        let (options, partitions) = (state.config_options(), state.config().target_partitions());
        let schema = TableSchema::builder(self.schema.clone());
        let schema = schema.with_table_partition_cols(folders.schema().fields().clone()).build();
        let with_values = |file: &File| -> DfResult<_> {
            let values = folders.columns().iter().map(|values| ScalarValue::try_from_array(values, file.path));
            Ok(PartitionedFile::new_from_meta(file.object.clone()).with_partition_values(values.try_collect()?))
        };
        let files: Vec<_> = self.files.iter().filter(|file| wanted[file.path]).map(with_values).try_collect()?;
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(schema.table_schema().project(&columns)?.into())));
        }
        let groups = files.chunks(files.len().div_ceil(partitions)).map(|files| FileGroup::new(files.to_vec()));
        let num_rows = self.rows(|path| wanted[path]);
        let statistics = Statistics { num_rows, ..Statistics::new_unknown(schema.table_schema()) };
        let config = FileScanConfigBuilder::new(ObjectStoreUrl::local_filesystem(), self.reader.file_source(schema))
            .with_file_groups(groups.collect())
            .with_statistics(statistics)
            .with_projection_indices(Some(columns))?
            .with_limit(limit.filter(|_| filters.is_empty()));
        let mut scan = self.reader.create_physical_plan(state, config.build()).await?;

        if let Some(condition) = condition(state, filters, scan.schema(), &|column| self.has_statistics(column))?
            && let Some(source) = scan.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source)
            && let Some(pruning) = source.try_pushdown_filters(vec![condition], options)?.updated_node
        {
            scan = Arc::new(DataSourceExec::new(pruning));
        }
        Ok(if partitions > 1 { scan.repartitioned(partitions, options)?.unwrap_or(scan) } else { scan })
    }
}
