//! Files as other programs write them.

use std::fs;
use std::sync::Arc;

use datafusion::arrow::ipc::writer::FileWriter;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::data_type::Int96Type;
use datafusion::parquet::file::writer::SerializedFileWriter;
use datafusion::parquet::schema::parser::parse_message_type;
use tenrel::ErrorKind::{Cancelled, File, Invalid, Limit};
use tenrel::arrow::array::{ArrayRef, DictionaryArray, Int32Array, RecordBatch};
use tenrel::arrow::datatypes::Int8Type;

use crate::files::folder;
use crate::support::{check, check_interpreted, fails, rows, session};

#[test]
fn a_spreadsheet_export_needs_no_options() {
    let (_guard, dir) = folder();
    let text = b"Sales;;\r\n;;\r\n Zip ;Unit Price;Day\r\n01234;1.234,5;31.01.2024\r\nK\xf6ln;NA;1.2.2024\r\n;;\r\n";
    fs::write(format!("{dir}/s.CSV"), text).unwrap();
    let query = format!("SELECT zip, \"unit price\" * 2, day FROM '{dir}/s.CSV'");
    check(&session(""), &query, &["01234 2469.0 2024-01-31", "Köln NULL 2024-02-01"]);
}

#[test]
fn options_take_lists_and_pairs() {
    let (_guard, dir) = folder();
    fs::write(format!("{dir}/t.txt"), "007|x\n8|y\n").unwrap();
    let (session, read) = (&session(""), |options| format!("FROM read_csv('{dir}/t.txt', {options})"));
    let typed = read("columns = {'n': 'INT', s: 'TEXT'}, nullstr => ['x', 'z']");
    check(session, &format!("SELECT n + 1, s {typed}"), &["8 NULL", "9 y"]);
    check(session, &format!("SELECT b {}", read("names => ['a', 'b']")), &["x", "y"]);
    fails(
        session,
        &read("types => {'column1': 'DATE'}"),
        File,
        "t.txt': line 1: 'x' in column `column1` is not a date",
    );
    fails(session, &read("types => {'column1': 'BLOB'}"), Invalid, "cannot be read as 'BLOB'");
    fails(session, "FROM read_parquet('examples/trips.parquet', delim => ';')", Invalid, "does not apply");
}

#[test]
fn a_large_text_file_keeps_its_order_on_every_engine() {
    let (_guard, dir) = folder();
    let body: String = (0..120_000).map(|n| format!("{n},padding padding\n")).collect();
    fs::write(format!("{dir}/t.csv"), format!("n,s\n{body}0.5,last\n")).unwrap();
    let session = &session("");
    check(session, &format!("SELECT n FROM '{dir}/t.csv' WHERE n % 50000 < 1"), &["0.0", "50000.0", "100000.0", "0.5"]);
    check(session, &format!("SELECT count(*) FROM '{dir}/t.csv'"), &["120001"]);
}

#[test]
fn folders_are_columns_and_prune_files() {
    for extension in ["parquet", "csv", "jsonl", "arrow"] {
        let (_guard, dir) = folder();
        let session = &session("");
        let parts = ["year=2023/city=A%2FB%20C", "year=2024/city=__HIVE_DEFAULT_PARTITION__", "year=2024/city=Oslo"];
        for (n, part) in parts.iter().chain(&["_temporary/0"]).enumerate() {
            fs::create_dir_all(format!("{dir}/{part}")).unwrap();
            rows(session, &format!("COPY (SELECT {n} AS n) TO '{dir}/{part}/p.{extension}'")).unwrap();
            fs::write(format!("{dir}/{part}/.p.{extension}.crc"), "crc").unwrap();
            fs::write(format!("{dir}/{part}/_SUCCESS"), "done").unwrap();
        }
        for path in [format!("'{dir}'"), format!("'{dir}/**/*'")] {
            check(
                session,
                &format!("SELECT city, n, year + 1 FROM {path}"),
                &["A/B C 0 2024", "Oslo 2 2025", "NULL 1 2025"],
            );
        }
        for (condition, found, read) in [("year = 2024 AND n > 1", "2", 2), ("city IS NULL OR year < 2024", "1", 2)] {
            check(session, &format!("SELECT sum(n) FROM '{dir}' WHERE {condition}"), &[found]);
            assert!(session.monitor().progress().0 <= read, "{extension}: {condition}");
        }
        check(session, &format!("SELECT sum(n) FROM '{dir}' WHERE year = 2023 OR n = 2"), &["2"]);
        check(session, &format!("SELECT count(*) FROM '{dir}' WHERE year = 1999"), &["0"]);
        check(session, &format!("SELECT year, count(*) FROM '{dir}' GROUP BY 1 ORDER BY 1"), &["2023 1", "2024 2"]);
    }
}

#[test]
fn parquet_files_may_differ_in_columns_types_and_encodings() {
    let (_guard, dir) = folder();
    let kinds: DictionaryArray<Int8Type> = [Some("b"), None, Some("a"), Some("b")].into_iter().collect();
    let columns: [(_, ArrayRef); 2] = [("kind", Arc::new(kinds)), ("n", Arc::new(Int32Array::from(vec![1, 2, 3, 4])))];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer =
        ArrowWriter::try_new(fs::File::create(format!("{dir}/000000_0")).unwrap(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();
    let session = &session(&format!(
        "COPY (SELECT 0.5e0 AS n, 'a' AS kind, {{x: 1, l: [1, 2]}} AS s) TO '{dir}/b.parquet';
         COPY (SELECT {{y: 'why', x: 2.5e0}} AS s) TO '{dir}/c.parquet'"
    ));
    check(session, &format!("SELECT sum(n) FROM '{dir}/000000_0' WHERE kind = 'b'"), &["5"]);
    let sums = format!("SELECT kind, sum(n) FROM '{dir}' WHERE n < 4 GROUP BY 1 ORDER BY 1");
    check(session, &sums, &["a 3.5", "b 1.0", "NULL 2.0"]);
    check(session, &format!("SELECT count(*) FROM '{dir}' WHERE kind IS NULL"), &["2"]);
    let nested = format!("SELECT s['x'], s['l'][2], s['y'] FROM '{dir}' WHERE s IS NOT NULL");
    check_interpreted(session, &nested, &["1.0 2 NULL", "2.5 NULL why"]);
    fails(session, &format!("FROM read_parquet('{dir}', union_by_name => false)"), File, "b.parquet");
    rows(session, &format!("COPY (SELECT 1 AS s) TO '{dir}/d.parquet'")).unwrap();
    fails(session, &format!("FROM '{dir}'"), File, "d.parquet': column `s` is BIGINT, but STRUCT");
}

#[test]
fn arrow_files_keep_dictionaries_and_must_agree() {
    let (_guard, dir) = folder();
    let kinds: DictionaryArray<Int8Type> = [Some("b"), None, Some("b")].into_iter().collect();
    let batch = RecordBatch::try_from_iter([("kind", Arc::new(kinds) as ArrayRef)]).unwrap();
    let mut writer = FileWriter::try_new(fs::File::create(format!("{dir}/a.arrow")).unwrap(), &batch.schema()).unwrap();
    writer.write(&batch).unwrap();
    writer.finish().unwrap();
    let session = &session("");
    check(session, &format!("SELECT kind, count(*) FROM '{dir}' GROUP BY 1 ORDER BY 1"), &["b 2", "NULL 1"]);
    rows(session, &format!("COPY (SELECT 'x' AS other) TO '{dir}/b.arrow'")).unwrap();
    fails(session, &format!("FROM '{dir}'"), File, "b.arrow': its columns are not those of");
}

#[test]
fn a_timestamp_of_spark_may_be_far_away() {
    let (_guard, dir) = folder();
    let schema = Arc::new(parse_message_type("message m { required int96 t; }").unwrap());
    let file = fs::File::create(format!("{dir}/t.parquet")).unwrap();
    let mut writer = SerializedFileWriter::new(file, schema, Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let julian_day = 5_373_484;
    column.typed::<Int96Type>().write_batch(&[vec![0, 0, julian_day].into()], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.close().unwrap();
    check(&session(""), &format!("FROM '{dir}/t.parquet'"), &["9999-12-31T00:00:00"]);
}

#[test]
fn awkward_values_survive_a_copy() {
    let (_guard, dir) = folder();
    let session = &session(
        "CREATE TABLE t AS FROM (VALUES
            (' a ', 'NaN'::DOUBLE, DATE '2024-02-01', TIMESTAMP '2024-02-01 10:00:00.123456789', true),
            ('', '-inf'::DOUBLE, NULL, NULL, false), (NULL, NULL, NULL, NULL, NULL), ('NA', 1e-7, NULL, NULL, NULL)
        ) v(s, x, d, t, b)",
    );
    let expected = rows(session, "FROM t").unwrap();
    let expected: Vec<_> = expected.iter().map(String::as_str).collect();
    for extension in ["csv", "tsv.gz", "csv.bz2", "json", "jsonl.zst", "jsonl.xz", "parquet", "arrow"] {
        let file = format!("'{dir}/t.{extension}'");
        rows(session, &format!("COPY t TO {file}; COPY (FROM {file}) TO {file}")).unwrap();
        check(session, &format!("FROM {file}"), &expected);
    }
    assert!(fs::read(format!("{dir}/t.tsv.gz")).unwrap().starts_with(&[0x1f, 0x8b]));
    fails(session, &format!("COPY t TO '{dir}/t.csv' (skip 1)"), Invalid, "does not apply to writing CSV");
}

#[test]
fn nothing_is_written_that_is_too_deep_to_read() {
    let (_guard, dir) = folder();
    let (session, copy) = (&session(""), format!("COPY (FROM '{dir}/t.json') TO '{dir}/t.parquet'"));
    let nest = |depth| fs::write(format!("{dir}/t.json"), format!("{}1{}", "{\"a\":".repeat(depth), "}".repeat(depth)));
    nest(51).unwrap();
    rows(session, &copy).unwrap();
    nest(52).unwrap();
    fails(session, &copy, Limit, "50 levels");
    check_interpreted(session, &format!("SELECT count(a) FROM '{dir}/t.parquet'"), &["1"]);
}

#[test]
fn a_cancelled_copy_leaves_the_old_file() {
    let (_guard, dir) = folder();
    fs::write(format!("{dir}/t.csv"), "old").unwrap();
    let session = &session("");
    let (monitor, files) = (session.monitor(), || fs::read_dir(&dir).unwrap().count());
    std::thread::scope(|scope| {
        let copy = scope.spawn(|| rows(session, &format!("COPY (FROM range(1000000000)) TO '{dir}/t.csv'")));
        while files() < 2 && !copy.is_finished() {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        monitor.cancel();
        assert_eq!(copy.join().unwrap().unwrap_err().kind(), Cancelled);
    });
    assert_eq!((fs::read_to_string(format!("{dir}/t.csv")).unwrap().as_str(), files()), ("old", 1));
}
