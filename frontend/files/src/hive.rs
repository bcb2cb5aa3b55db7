//! Columns whose values are in the names of folders, as in `sales/year=2024/region=EU/part-0.parquet`.

use std::path::{Path, PathBuf};

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use percent_encoding::percent_decode_str;
use tenrel_plan::{Error, Result};

use crate::values::{Column, Conventions, Evidence, Spelling};
use crate::{Options, file_error};

fn pairs(path: &Path) -> Vec<(String, String)> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let folders = path.parent().into_iter().flatten().filter_map(|folder| folder.to_str()?.split_once('='));
    folders.filter(|(key, _)| !key.is_empty()).map(|(key, value)| (decode(key), decode(value))).collect()
}

/// The name of each such column, and its value for each path. The innermost folder with the name counts.
pub fn partition_values(paths: &[PathBuf], options: &Options) -> Result<Vec<(String, ArrayRef)>> {
    if options.hive_partitioning == Some(false) {
        return Ok(vec![]);
    }
    let pairs: Vec<_> = paths.iter().map(|path| pairs(path)).collect();
    let mut names: Vec<&String> = vec![];
    for (name, _) in pairs.iter().flatten() {
        if !names.iter().any(|known| known.eq_ignore_ascii_case(name)) {
            names.push(name);
        }
    }
    let column = |name: &String| {
        let values = pairs.iter().map(|pairs| pairs.iter().rfind(|(key, _)| key.eq_ignore_ascii_case(name)));
        let values: Vec<_> = values.map(|pair| pair.map(|(_, value)| value.as_str())).collect();
        if let (Some(true), Some(lacking)) = (options.hive_partitioning, values.iter().position(Option::is_none)) {
            return Err(file_error("read", &paths[lacking], format!("it is in no folder named `{name}=...`")));
        }
        Ok((name.clone(), typed(name, &values, options)?))
    };
    names.into_iter().map(column).collect()
}

fn typed(name: &str, values: &[Option<&str>], options: &Options) -> Result<ArrayRef> {
    let spelling =
        Spelling { nulls: Some(vec!["__HIVE_DEFAULT_PARTITION__".into(), "NULL".into()]), ..Default::default() };
    let values = || values.iter().map(|value| value.filter(|value| !spelling.is_null(value)));
    let mut evidence = Evidence::default();
    values().flatten().for_each(|value| evidence.add(value, 0, &spelling));
    // Commas in the name of a folder are no part of a number, and a date in doubt stays text.
    let settled = evidence.settle(name, b',', Conventions::default(), &spelling).ok();
    let (kind, style) = settled.filter(|_| !values().flatten().any(|value| value.contains(','))).unwrap_or_default();
    // Months, days and hours are padded so that their folders sort.
    let is_padded = values().flatten().all(|value| value.len() == 2 && value.parse::<u8>().is_ok())
        && ["month", "day", "hour", "minute", "week"].iter().any(|unit| name.eq_ignore_ascii_case(unit));
    let data_type = options.declared(name).unwrap_or(if is_padded { DataType::Int64 } else { kind.data_type() });
    let mut column = Column::new(name, &data_type, style, &spelling, 0);
    let filled = values().try_for_each(|value| match value {
        Some(value) => column.push(value, 0),
        None => {
            column.push_null();
            Ok(())
        }
    });
    filled.and_then(|()| column.finish()).map_err(|fault| Error::invalid(fault.message))
}
