//! What the footers of Parquet files say of the values in their columns.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;

use arrow::datatypes::{DataType, Field};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaDataReader};
use datafusion::parquet::file::statistics::{Statistics, ValueStatistics};
use tenrel_plan::Bounds;

/// Bounds for each of `fields`, which have the types that they have in the file. It is the scan that reports a file
/// that cannot be read.
pub(super) fn bounds(path: &Path, fields: &[&Field]) -> Vec<Bounds> {
    let footer = File::open(path).ok().and_then(|file| ParquetMetaDataReader::new().parse_and_finish(&file).ok());
    let Some(footer) = footer else { return vec![Bounds::UNKNOWN; fields.len()] };
    let leaves = footer.file_metadata().schema_descr().columns().iter().enumerate();
    let flat = leaves.filter(|(_, leaf)| leaf.path().parts().len() == 1 && leaf.max_rep_level() == 0);
    let positions: HashMap<_, _> = flat.map(|(position, leaf)| (leaf.name(), position)).collect();
    let of_field = |field: &&Field| {
        let position = positions.get(field.name().as_str());
        let groups = footer.row_groups().iter().filter(|group| group.num_rows() > 0);
        let chunks = groups.map(|group| of_chunk(group.columns().get(*position?)?, field.data_type()));
        chunks.map(|bounds| bounds.unwrap_or(Bounds::UNKNOWN)).fold(Bounds::EMPTY, Bounds::union)
    };
    fields.iter().map(of_field).collect()
}

/// A footer leaves NaN out of its bounds, and does not say whether there is any.
fn of_chunk(chunk: &ColumnChunkMetaData, data_type: &DataType) -> Option<Bounds> {
    fn ends<T: Copy>(statistics: &ValueStatistics<T>, convert: fn(T) -> f64) -> Option<(f64, f64)> {
        Some((convert(*statistics.min_opt()?), convert(*statistics.max_opt()?)))
    }
    let (statistics, is_signed) = (chunk.statistics()?, data_type.is_signed_integer());
    if statistics.null_count_opt() == Some(chunk.num_values() as u64) {
        return Some(Bounds { has_null: true, ..Bounds::EMPTY });
    }
    let ends = match statistics {
        // The writers that know only the older fields let a NaN spoil them.
        _ if statistics.is_min_max_deprecated() => None,
        Statistics::Int32(statistics) if is_signed => ends(statistics, f64::from),
        Statistics::Int64(statistics) if is_signed => ends(statistics, |whole| whole as f64),
        Statistics::Float(statistics) => ends(statistics, f64::from),
        Statistics::Double(statistics) => ends(statistics, f64::from),
        _ => None,
    };
    let (min, max) = ends.filter(|(min, max)| min <= max).unwrap_or((f64::NEG_INFINITY, f64::INFINITY));
    Some(Bounds { min, max, has_nan: !is_signed, has_null: statistics.null_count_opt() != Some(0) })
}
