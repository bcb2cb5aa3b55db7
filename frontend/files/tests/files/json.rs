//! JSON and JSON Lines.

use itertools::Itertools;
use tenrel_plan::ErrorKind;

use crate::support::{batches, json, lines, open, refused, save};

#[test]
fn every_arrangement_gives_the_same_table() {
    let (a, b) = (r#"{"n":1,"s":"a\"}\u00e9\ud83d\ude42"}"#, r#"{"s":null,"n":2.5}"#);
    let pretty = |text: &str| text.replace("{\"", "{\n  \"").replace(",\"", " ,\n  \"").replace("\":", "\" : ");
    for text in [
        format!("{a}\n{b}\n"),
        format!("\u{feff}\r\n{a}\r\n \r\n{b}"),
        format!("{a}{b}"),
        format!("[{a},{b}]"),
        format!("[{a}]\n[]\n[{b}]\n"),
        pretty(&format!(" [\n{a},\n{b}\n]\n")),
        pretty(&format!("{a}\n{b}")),
    ] {
        assert_eq!(json(&text, "").unwrap(), ["n Float64|s Text", "1.0|a\"}é🙂", "2.5|∅"], "{text}");
    }
    assert_eq!(json("[1, null]", "").unwrap(), ["json Int64", "1", "∅"]);
    assert_eq!(json("[1,2]\n[]\n", "").unwrap(), ["json List(Int64)", "[1, 2]", "[]"]);
    assert_eq!(json("[]", "").unwrap(), ["json Text"]);
}

#[test]
fn values_get_the_type_that_holds_them_all() {
    let column = |values: &str, options| {
        let records = values.split(' ').map(|value| format!("{{\"v\": {value}}}")).join("\n");
        json(records, options).map(|lines| vec![lines.join(" ")])
    };
    for (values, expected) in [
        ("1 9007199254740993", "Int64 1 9007199254740993"),
        ("1 18446744073709551616", "Decimal128(38, 0) 1 18446744073709551616"),
        ("0.5 9007199254740993 1e999", "Text 0.5 9007199254740993 1e999"),
        (r#"1 NaN -Infinity "Infinity" "n/a""#, "Float64 1.0 NaN -inf inf ∅"),
        (r#""007" "12" "true" "NA" """#, "Text 007 12 true NA "),
        (r#""2024-01-31" "" null"#, "Date32 2024-01-31 ∅ ∅"),
        ("1 \"a\" true [1,\n2] {\"k\":\t0}", "Text 1 a true [1,2] {\"k\":0}"),
        ("[1] null [2.5,null] []", "List(Float64) [1.0] ∅ [2.5, ∅] []"),
        (
            r#"{"a":1} null {"b":[{"c":true}],"a":2,"a":3}"#,
            r#"Struct("a": Int64, "b": List(Struct("c": Boolean))) {a: 1, b: ∅} ∅ {a: 3, b: [{c: true}]}"#,
        ),
        ("{} null", "Text {} ∅"),
    ] {
        assert_eq!(column(values, "").unwrap(), [format!("v {expected}")]);
    }
    assert_eq!(column(r#""12" 3"#, "types=v:INT").unwrap(), ["v Int32 12 3"]);
    refused(column(r#"null "01/02/2024""#, ""), &["line 2, column 7:", "dateformat"]);
    assert_eq!(column(r#""01/02/2024""#, "dateformat=%d/%m/%Y").unwrap(), ["v Date32 2024-02-01"]);
    let keyed = (0..1500).map(|key| format!("{{\"k{key}\":1}}")).join(" ");
    assert!(column(&keyed, "").unwrap()[0].starts_with("v Text {\"k0\":1} {\"k1\":1}"));
}

#[test]
fn broken_json_is_placed() {
    for (text, place, cause) in [
        ("{\"é\":1}\r\n{\"é\":1,}", "line 2, column 8:", "remove the comma"),
        ("[{\"a\":1},\n]", "line 2, column 1:", "remove the comma"),
        ("[{\"a\":1}\n", "line 1, column 9:", "the JSON ends"),
        ("[{\"a\":1},", "line 1, column 10:", "the JSON ends"),
        ("{\"a\":1\n{\"a\":2}", "line 2, column 1:", "expected ',' or '}'"),
        ("{\"a\":\"x\n}", "line 1, column 6:", "not closed"),
        ("{\"a\":\"C:\\dir\"}", "line 1, column 10:", "invalid escape"),
        ("{\"a\":007}", "line 1, column 6:", "cannot start with 0"),
        ("{\"a\":True}", "line 1, column 6:", "found 'True'"),
        ("// note\n{}", "line 1, column 1:", "no comments"),
        ("{'a':1}", "line 1, column 2:", "double quotes"),
    ] {
        refused(json(text, ""), &[place, cause]);
    }
}

#[test]
fn nesting_has_a_limit() {
    let nested = |depth: usize| format!("{}1{}", "{\"a\":".repeat(depth), "}".repeat(depth));
    assert_eq!(json(nested(100), "").unwrap()[1].matches('{').count(), 99);
    assert_eq!(refused(json(nested(101), ""), &["100 levels"]).kind, ErrorKind::Limit);
    refused(json("[".repeat(100_000), ""), &["100 levels"]);
}

#[test]
fn a_large_file_is_split_in_order_and_typed_by_its_last_record() {
    let text = format!("{}\\\"],{{\\\\", "x".repeat(200));
    let records = || (0..14_000).map(|n| format!("{{\"s\":[{{\"t\":\"{text}\"}},\n{{}}],\"n\":{n}}}"));
    let last = r#"{"late":true,"n":0.5}"#;
    let mut expected = (0..14_000).map(|n| format!("∅|{n}.0")).collect_vec();
    expected.push("true|0.5".into());
    for (open_with, between, close) in [("[", ",", "]"), ("", "\n", ""), ("", "", "")] {
        let text = format!("{open_with}{}{between}{last}{close}", records().join(between));
        let (_folder, paths) = save(&[("f.json", text.as_bytes())]);
        let table = open(&paths, "").unwrap();
        assert_eq!(table.split(3, |_| true).len(), 3);
        assert!(lines(&batches(&table, &[2, 1]).unwrap()) == expected);
    }
}
