//! Reads files that a test makes, and shows them as lines of text.

use std::path::PathBuf;

use arrow::array::RecordBatch;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use itertools::Itertools;
use tempfile::TempDir;
use tenrel_files::{Options, Setting, TextTable, Workers};
use tenrel_plan::{Control, Error, Result};

/// From `name=value` pairs with a space between them. A value such as `a:INT&b:DATE` is a list of pairs.
pub fn options(text: &str) -> Options {
    let mut options = Options::default();
    for (name, value) in text.split(' ').filter_map(|option| option.split_once('=')) {
        let pairs = value.split('&').filter_map(|pair| pair.split_once(':')).map(|(a, b)| (a.into(), b.into()));
        let is_pairs = matches!(name, "types" | "columns");
        options
            .set(name, &if is_pairs { Setting::Pairs(pairs.collect()) } else { Setting::One(value.into()) })
            .unwrap();
    }
    options
}

pub fn save(files: &[(&str, &[u8])]) -> (TempDir, Vec<PathBuf>) {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = files.iter().map(|(name, _)| folder.path().join(name)).collect();
    paths.iter().zip(files).for_each(|(path, (_, bytes))| std::fs::write(path, bytes).unwrap());
    (folder, paths)
}

pub fn open(paths: &[PathBuf], settings: &str) -> Result<TextTable> {
    let open = if paths[0].extension().unwrap() == "json" { TextTable::json } else { TextTable::csv };
    open(paths, &options(settings), Workers { threads: 2, control: &Control::default() })
}

pub fn batches(table: &TextTable, columns: &[usize]) -> Result<Vec<RecordBatch>> {
    table.split(3, |_| true).iter().flatten().flat_map(|piece| table.read(piece, columns)).collect()
}

/// Each row as its values with `|` between them.
pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let format = FormatOptions::new().with_null("∅");
    let lines = |batch: &RecordBatch| {
        let columns: Vec<_> = batch.columns().iter().map(|c| ArrayFormatter::try_new(c, &format).unwrap()).collect();
        (0..batch.num_rows()).map(|row| columns.iter().map(|column| column.value(row)).join("|")).collect_vec()
    };
    batches.iter().flat_map(lines).collect()
}

/// The names and types of the columns, then the rows.
pub fn read(files: &[(&str, &[u8])], settings: &str) -> Result<Vec<String>> {
    let (_folder, paths) = save(files);
    let table = open(&paths, settings)?;
    let schema = table.schema();
    let rows = lines(&batches(&table, &(0..schema.fields().len()).collect_vec())?);
    assert_eq!(rows.len(), table.rows());
    let header = schema.fields().iter().map(|field| format!("{} {}", field.name(), field.data_type())).join("|");
    Ok([header.replace("Utf8View", "Text")].into_iter().chain(rows).collect())
}

pub fn csv(bytes: impl AsRef<[u8]>, settings: &str) -> Result<Vec<String>> {
    read(&[("f.csv", bytes.as_ref())], settings)
}

pub fn json(bytes: impl AsRef<[u8]>, settings: &str) -> Result<Vec<String>> {
    read(&[("f.json", bytes.as_ref())], settings)
}

/// The message names the file, and it or its help has each of `words`.
#[track_caller]
pub fn refused(result: Result<Vec<String>>, words: &[&str]) -> Error {
    let error = result.unwrap_err();
    let report = format!("{}\n{}", error.message, error.help.as_deref().unwrap_or_default());
    assert!(error.message.contains(".csv'") || error.message.contains(".json'"), "{report}");
    assert!(words.iter().all(|word| report.contains(word)), "expected {words:?} in: {report}");
    error
}
