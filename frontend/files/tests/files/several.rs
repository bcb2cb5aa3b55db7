//! Several files as one table, their folders, and files that change.

use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use arrow::array::RecordBatch;
use tenrel_files::{TextTable, Workers, partition_values};
use tenrel_plan::{Control, ErrorKind};

use crate::support::{lines, open, options, read, refused, save};

#[test]
fn columns_are_matched_by_name_and_widened() {
    let files: [(&str, &[u8]); 4] = [
        ("a.csv", b"n,day,code\n1,01/02/2024,5\n"),
        ("b.csv", b""),
        ("c.csv", b"Day;N;more;code\n13/02/2024;0,5;x;007\n"),
        ("d.csv", b"n\n"),
    ];
    let expected = ["n Float64|day Date32|code Text|more Text", "1.0|2024-02-01|5|∅", "0.5|2024-02-13|007|x"];
    assert_eq!(read(&files, "").unwrap(), expected);
    refused(read(&files, "union_by_name=false"), &["c.csv", "union_by_name => true"]);

    let files: [(&str, &[u8]); 2] = [("a.json", b"{\"b\":1}"), ("b.json", b"[{\"a\":\"1/2/2024\",\"b\":0.5}]")];
    refused(read(&files, ""), &["b.json': line 1, column 7:"]);
    assert_eq!(read(&files, "dateformat=%m/%d/%Y").unwrap(), ["b Float64|a Date32", "1.0|∅", "0.5|2024-01-02"]);
}

#[test]
fn folders_give_typed_columns() {
    let paths = [
        "t/year=2024/month=01/day=2024-01-31/city=S%C3%A3o%20Paulo%2FSP/zip=01234/a=b.csv",
        "t/year=__HIVE_DEFAULT_PARTITION__/month=12/day=2024-12-01/city=NA/b.csv",
    ]
    .map(PathBuf::from);
    let values = RecordBatch::try_from_iter(partition_values(&paths, &options("")).unwrap()).unwrap();
    let types: Vec<_> = values.columns().iter().map(|column| column.data_type().to_string()).collect();
    assert_eq!(types, ["Int64", "Int64", "Date32", "Utf8View", "Utf8View"]);
    assert_eq!(lines(&[values]), ["2024|1|2024-01-31|São Paulo/SP|01234", "∅|12|2024-12-01|NA|∅"]);
    assert!(partition_values(&paths, &options("hive_partitioning=false")).unwrap().is_empty());
    assert!(partition_values(&paths, &options("hive_partitioning=true")).unwrap_err().message.contains("`zip=...`"));
}

#[test]
fn a_survey_is_remembered_only_while_it_holds() {
    let (_folder, paths) = save(&[("f.csv", b"n\n12\n")]);
    let yesterday = SystemTime::now() - Duration::from_secs(86_400);
    let age = |time| File::options().write(true).open(&paths[0]).unwrap().set_modified(time).unwrap();
    let cancelled = Control::default();
    cancelled.cancel();
    let recall = || TextTable::csv(&paths, &options(""), Workers { threads: 1, control: &cancelled });
    age(yesterday);
    assert_eq!(recall().unwrap_err().kind, ErrorKind::Cancelled);
    assert_eq!(open(&paths, "").unwrap().rows(), 1);
    assert_eq!(recall().unwrap().rows(), 1);
    assert_eq!(open(&paths, "header=false").unwrap().rows(), 2);
    std::fs::write(&paths[0], "n\n1\n2").unwrap();
    age(yesterday + Duration::from_secs(1));
    assert_eq!(open(&paths, "").unwrap().rows(), 2);
}
