//! The types and values of a column.

use tenrel_plan::Result;

use crate::support::{csv, refused};

/// The type, then the values, of a column in a file with this delimiter.
fn column(delimiter: char, values: &[&str], options: &str) -> Result<Vec<String>> {
    let rows: String = values.iter().map(|value| format!("x{delimiter}\"{value}\"\n")).collect();
    let lines = csv(format!("k{delimiter}v\n{rows}"), options)?;
    Ok(lines.iter().map(|line| line.split_once('|').unwrap().1.trim_start_matches("v ").into()).collect())
}

#[track_caller]
fn reads(delimiter: char, values: &[&str], options: &str, expected: &str) {
    assert_eq!(column(delimiter, values, options).unwrap().join(" "), expected);
}

#[test]
fn numbers_are_read_in_their_convention() {
    reads(',', &["1", "-2", "+3", " 4 ", "9223372036854775807"], "", "Int64 1 -2 3 4 9223372036854775807");
    reads(',', &["1", ".5", "2.", "1E3", "NaN", "-inf", "1.234"], "", "Float64 1.0 0.5 2.0 1000.0 NaN -inf 1.234");
    reads(',', &["1,234.5", "1,200", "(2.5)", "3.5-", "−4", "１２"], "", "Float64 1234.5 1200.0 -2.5 -3.5 -4.0 12.0");
    reads(',', &["1,234", "1,234,567"], "", "Int64 1234 1234567");
    reads(';', &["1.234", "1.234,5", "1\u{a0}000,25", "1,5e2"], "", "Float64 1234.0 1234.5 1000.25 150.0");
    reads(';', &["1.234", "0.125"], "", "Float64 1.234 0.125");
    reads(';', &["1'234.5"], "", "Float64 1234.5");
    reads('\t', &["1.234"], "", "Float64 1.234");
    assert_eq!(csv("a;b\n1.234;0,5\n", "").unwrap(), ["a Int64|b Float64", "1234|0.5"]);
    assert_eq!(csv("a,b\n1.25,\"1,2\"\n", "").unwrap(), ["a Float64|b Text", "1.25|1,2"]);
}

#[test]
fn a_doubtful_number_is_reported_and_settled() {
    refused(column(';', &["7", "1.234"], ""), &["line 3:", "'1.234' in column `v`", "decimal_separator"]);
    refused(column(',', &["1,234"], ""), &["line 2:", "thousands"]);
    refused(column(',', &["1,5"], ""), &["line 2:", "decimal comma"]);
    reads(';', &["7", "1.234"], "decimal_separator=.", "Float64 7.0 1.234");
    reads(';', &["7", "1.234"], "decimal_separator=,", "Int64 7 1234");
    reads(';', &["7", "1.234"], "types=v:VARCHAR", "Text 7 1.234");
    reads(',', &["1,234"], "thousands=,", "Int64 1234");
    reads(',', &["1,5"], "decimal_separator=,", "Float64 1.5");
    reads(',', &["1,5"], "decimal_separator=.", "Text 1,5");
}

#[test]
fn nothing_is_lost_to_a_type() {
    let (long, longer) = ("12345678901234567890123", "1".repeat(39));
    reads(',', &["-1", long], "", &format!("Decimal128(38, 0) -1 {long}"));
    let texts: [&[&str]; 12] = [
        &["$1,234", "$5"],
        &["10", "007"],
        &["1", &longer],
        &["0.5", "9007199254740993"],
        &["+4915112345678"],
        &["12E999"],
        &["(1)", "2"],
        &["555 123 456"],
        &["10.100.100.100"],
        &["2024-01-31", "2024-02-30"],
        &["2024-01-31 10:00", "2024-01-31 10:00Z"],
        &["3:45", "1.2.10", "true"],
    ];
    for values in texts {
        reads(',', values, "", &format!("Text {}", values.join(" ")));
    }
}

#[test]
fn markers_are_null_except_in_text() {
    reads(',', &["1", "NA", "n/a", "NULL", "-", "#DIV/0!", ""], "", "Int64 1 ∅ ∅ ∅ ∅ ∅ ∅");
    reads(',', &["NaN", "2024-01-31", "0000-00-00"], "", "Date32 ∅ 2024-01-31 ∅");
    reads(',', &["TRUE", "false", "None"], "", "Boolean true false ∅");
    assert_eq!(csv("c\nNA\nFR\nnull\n\\N\n", "").unwrap(), ["c Text", "NA", "FR", "null", "∅"]);
    assert_eq!(csv("\"c\"\n\"NA\"\nNA\n", "").unwrap(), ["c Text", "NA", "∅"]);
    assert_eq!(csv("c,n\nNA,-999\nFR,1\n", "nullstr=NA").unwrap()[1..], ["∅|-999", "FR|1"]);
    assert_eq!(csv("c,n\nNA,-999\nFR,1\n", "nullstr=-999").unwrap()[1..], ["NA|∅", "FR|1"]);
}

#[test]
fn dates_are_read_in_their_spellings() {
    for date in [
        "2024-01-31",
        "2024/1/31",
        "31/01/2024",
        "1/31/2024",
        "1/31/24",
        "31-01-2024",
        "31.1.2024",
        "31 Jan 2024",
        "31-JAN-24",
        "January 31st, 2024",
        "Wed, 31 Jan 2024",
    ] {
        reads(',', &[date], "", "Date32 2024-01-31");
    }
    let local = "Timestamp(µs) 2024-01-31T13:05:00 2024-01-31T00:05:00.250 9999-12-31T00:00:00";
    reads(',', &["2024-01-31T13:05", "1/31/2024 12:05:00.25 AM", "9999-12-31"], "", local);
    let zoned = "Timestamp(ns, \"UTC\") 2024-01-30T23:30:00Z 2024-01-31T01:00:00.000000001Z";
    reads(',', &["2024-01-31 01:00:00+01:30", "2024-01-31T01:00:00.000000001Z"], "", zoned);
    reads(',', &["13:05:00", "1:05 pm"], "", "Time64(ns) 13:05:00 13:05:00");
    reads(',', &["20240131"], "dateformat=%Y%m%d", "Date32 2024-01-31");
    reads(',', &["31_01_2024_13h05"], "timestampformat=%d_%m_%Y_%Hh%M", "Timestamp(µs) 2024-01-31T13:05:00");
}

#[test]
fn the_order_of_day_and_month_is_proved_or_asked_for() {
    reads(',', &["01/02/2024", "13/02/2024"], "", "Date32 2024-02-01 2024-02-13");
    reads(',', &["01/02/2024", "02/13/2024"], "", "Date32 2024-01-02 2024-02-13");
    assert_eq!(csv("a,b\n01/02/2024,02/13/2024\n", "").unwrap()[1], "2024-01-02|2024-02-13");
    let doubtful = ["01/01/2024", "01/02/2024 10:00"];
    refused(column(',', &doubtful, ""), &["line 3:", "day or the month", "dateformat => '%d/%m/%Y'"]);
    reads(',', &doubtful, "dateformat=%m/%d/%Y", "Timestamp(µs) 2024-01-01T00:00:00 2024-01-02T10:00:00");
    reads(',', &doubtful[..1], "all_varchar=true", "Text 01/01/2024");
}

#[test]
fn a_declared_type_is_enforced() {
    reads(',', &["007", "12.0", "NA"], "types=V:SMALLINT", "Int16 7 12 ∅");
    reads(',', &["1.005", "-0.004", "2e1"], "types=v:DECIMAL(4,2)", "Decimal128(4, 2) 1.01 0.00 20.00");
    reads(',', &["$1,234.5", "-$2", "($3)"], "types=v:DOUBLE", "Float64 1234.5 -2.0 -3.0");
    reads(';', &["1.234,5 €", "1.234 €"], "types=v:DOUBLE", "Float64 1234.5 1234.0");
    refused(column(';', &["1.234 €"], "types=v:DOUBLE"), &["line 2:", "decimal_separator"]);
    reads(',', &["yes", "0"], "types=v:BOOLEAN", "Boolean true false");
    refused(column(',', &["1", "300"], "types=v:TINYINT"), &["line 3:", "'300' in column `v`", "-128 to 127"]);
    refused(column(',', &["1.5"], "types=v:BIGINT"), &["line 2:", "whole number"]);
    refused(column(',', &["100"], "types=v:DECIMAL(4,2)"), &["line 2:", "DECIMAL"]);
    refused(column(',', &["1"], "types=vv:INT"), &["no column `vv`", "did you mean `v`"]);
}
