use serde_json::{Value, json};

use super::{rows, run};

const MIXED: &str = "SELECT * FROM (VALUES (1, 'plain', 1.50), (-200, '日本', NULL), (NULL, '', -0.05)) t(n, s, d)";

#[test]
fn tables_align_by_display_width_with_numbers_on_the_right() {
    let expected = "\
┌──────┬───────┬───────┐
│    n │ s     │     d │
├──────┼───────┼───────┤
│    1 │ plain │  1.50 │
│ -200 │ 日本  │  NULL │
│ NULL │       │ -0.05 │
└──────┴───────┴───────┘
";
    assert_eq!(rows("table", MIXED), expected);
}

#[test]
fn tables_escape_what_would_drive_a_terminal() {
    let table = rows("table", "SELECT 'a' || chr(27) || '[2J' || chr(10) || chr(155) || chr(8238) AS \"x\ty\"");
    assert!(table.contains(r"│ a\u001b[2J\n\u009b\u202e │") && table.contains(r"│ x\ty "), "{table}");
}

#[test]
fn tables_off_a_terminal_keep_every_row_and_character() {
    let table = rows("table", "SELECT i, repeat('x', 300) AS s FROM generate_series(1, 1500) t(i)");
    assert_eq!(table.matches(&"x".repeat(300)).count(), 1500);
}

#[test]
fn explain_is_plain_lines_in_table_format_and_rows_in_the_others() {
    let query = "/* why */ explain SELECT i + 1 FROM generate_series(1, 3) t(i)";
    let text = rows("table", query);
    assert!(!text.is_empty() && !text.contains('┌'), "{text}");
    assert_eq!(rows("jsonl", query).lines().count(), text.lines().count());
}

#[test]
fn csv_tells_null_from_the_empty_string_and_quotes_what_needs_it() {
    assert_eq!(rows("csv", MIXED), "n,s,d\n1,plain,1.50\n-200,日本,\n,\"\",-0.05\n");
    let awkward = "SELECT 'a,b' AS \"x,y\", 'say \"hi\"' AS q, 'a' || chr(10) || 'b' AS n, ['c', NULL] AS l";
    assert_eq!(rows("csv", awkward), "\"x,y\",q,n,l\n\"a,b\",\"say \"\"hi\"\"\",\"a\nb\",\"[\"\"c\"\",null]\"\n");
}

#[test]
fn no_rows_are_a_header_an_empty_array_or_nothing() {
    let outputs = ["csv", "json", "jsonl"].map(|format| rows(format, "SELECT 1 AS a WHERE false"));
    assert_eq!(outputs, ["a\n", "[]\n", ""]);
}

#[test]
fn json_is_one_array_across_batches() {
    let parsed: Value = serde_json::from_str(&rows("json", "SELECT * FROM generate_series(1, 20000) t(i)")).unwrap();
    assert_eq!(parsed, (1..=20000).map(|i| json!({"i": i})).collect::<Value>());
}

#[test]
fn jsonl_spells_each_type() {
    let cases = [
        ("NULL", "null"),
        ("true", "true"),
        ("9223372036854775807", "9223372036854775807"),
        ("CAST('-12345678901234567890.123456789' AS DECIMAL(38, 9))", "-12345678901234567890.123456789"),
        ("CAST('0.1' AS FLOAT)", "0.1"),
        ("CAST('1e300' AS DOUBLE)", "1e300"),
        ("CAST('-0.0' AS DOUBLE)", "-0.0"),
        ("CAST('NaN' AS DOUBLE)", r#""NaN""#),
        ("[CAST('inf' AS FLOAT), CAST('-inf' AS FLOAT), NULL]", r#"["Infinity","-Infinity",null]"#),
        ("DATE '2024-02-29'", r#""2024-02-29""#),
        ("TIMESTAMP '2024-02-29 01:02:03.5'", r#""2024-02-29T01:02:03.500""#),
        ("'\"\\é' || chr(1) || chr(10)", r#""\"\\é\u0001\n""#),
        ("named_struct('b', NULL, 'a', [[1], []])", r#"{"b":null,"a":[[1],[]]}"#),
        ("MAP {1: 'x', 2: NULL}", r#"{"1":"x","2":null}"#),
        ("arrow_cast('d', 'Dictionary(Int32, Utf8)')", r#""d""#),
    ];
    let output = rows("jsonl", cases.map(|(sql, _)| format!("SELECT {sql} AS v;")).concat());
    assert_eq!(output, cases.map(|(_, json)| format!("{{\"v\":{json}}}\n")).concat());
    assert!(output.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
}

#[test]
fn random_floats_survive_the_round_trip() {
    let mut rng = fastrand::Rng::with_seed(1);
    let floats: Vec<_> = (0..200).map(|_| (f64::from_bits(rng.u64(..)), f32::from_bits(rng.u32(..)))).collect();
    let floats: Vec<_> = floats.into_iter().filter(|(double, float)| double.is_finite() && float.is_finite()).collect();
    let values: Vec<_> = floats.iter().map(|(double, float)| format!("('{double:e}', '{float:e}')")).collect();
    let query = format!("SELECT CAST(a AS DOUBLE) a, CAST(b AS FLOAT) b FROM (VALUES {}) t(a, b)", values.join(","));
    let parse = |line: &str| {
        let (double, float) = line["{\"a\":".len()..line.len() - 1].split_once(",\"b\":").unwrap();
        (double.parse().unwrap(), float.parse().unwrap())
    };
    assert_eq!(rows("jsonl", query).lines().map(parse).collect::<Vec<(f64, f32)>>(), floats);
}

#[test]
fn jsonl_keeps_column_order_and_columns_of_the_same_name() {
    let query = "SELECT * FROM (SELECT 1 AS z) a, (SELECT 2 AS z, 3 AS z_1, 4 AS a) b";
    assert_eq!(rows("jsonl", query), "{\"z\":1,\"z_2\":2,\"z_1\":3,\"a\":4}\n");
}

#[test]
fn a_value_with_no_text_is_an_error_and_not_part_of_a_row() {
    let outcome = run(&["--format", "jsonl"], "SELECT 1 AS a, arrow_cast(2147483647, 'Date32') AS d");
    assert_eq!((outcome.code, outcome.stdout.as_str()), (Some(1), ""));
    assert!(outcome.stderr.contains("cannot be written as text"), "{}", outcome.stderr);
}
