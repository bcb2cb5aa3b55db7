//! Delimiters, quotes, and what surrounds the table in a CSV file.

use tenrel_plan::ErrorKind;

use crate::support::{batches, csv, lines, open, refused, save};

const CLEAN: &str = "id,name,price\n1,Ann,1.5\n2,\"Lee; Bo, Jr\",\n3,Zoë,-20\n";
const TABLE: [&str; 4] = ["id Int64|name Text|price Float64", "1|Ann|1.5", "2|Lee; Bo, Jr|∅", "3|Zoë|-20.0"];

#[test]
fn variants_give_the_clean_table() {
    let with = |delimiter: &str| CLEAN.replace(", ", "\0").replace(',', delimiter).replace('\0', ", ");
    let variants = [
        CLEAN.into(),
        CLEAN.trim_end().into(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\r\r\n"),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace('\n', ",,,\n"),
        CLEAN.replacen('\n', ",\n", 1),
        CLEAN.replace('\n', ",\n").replacen(",\n", "\n", 1),
        CLEAN.replace('\n', "\n\n,,\n  \n , ,\n"),
        with(";"),
        with("\t"),
        with("|"),
        with(" , "),
        with(";").replace('.', ","),
        with("\t").replace('.', ","),
        format!("sep=;\n{}", with(";")),
        format!("sep=~\r\nTitle\r\n{}", with("~")),
        format!("\n\n{CLEAN}\n\n\u{1a}"),
        format!("Prices\n{CLEAN}"),
        format!("Prices, March\n{CLEAN}"),
        format!("Prices,,\n,,\n{CLEAN}"),
        format!("Prices, by name, in euros\n\n{}", with(";")),
        format!("# a, b, c, d\n# e\n{CLEAN}"),
        format!("Report\nMade:,2024-01-31\nBy:,me\nx\ny\nz\n\n{CLEAN}"),
        "\"id\",\"name\",\"price\"\n\"1\",\"Ann\",\"1.5\"\n\"2\",\"Lee; Bo, Jr\",\"\"\n\"\",\"\",\"\"\n\"3\",\"Zoë\",\"-20\""
            .into(),
    ];
    for variant in variants {
        assert_eq!(csv(&variant, "").unwrap_or_else(|e| vec![e.message]), TABLE, "{variant:?}");
    }
}

#[test]
fn headers_are_found_and_tidied() {
    let header = |text: &str, options| csv(text, options).unwrap().remove(0);
    assert_eq!(
        header(" Unit  price ,a,a,,a_1\n1,2,3,4,5", ""),
        "Unit price Int64|a Int64|a_2 Int64|column3 Int64|a_1 Int64"
    );
    assert_eq!(header(",name\n0,x\n1,y\n", ""), "column0 Int64|name Text");
    assert_eq!(header("land,2023,2024\nFR,1,2\n", ""), "land Text|2023 Int64|2024 Int64");
    assert_eq!(header("Sums,,\nland,2023,2024\nFR,1,2\n", ""), "land Text|2023 Int64|2024 Int64");
    assert_eq!(header("Who,,How much,\nid,name,net,tax\n1,x,2,3\n", ""), "id Int64|name Text|net Int64|tax Int64");
    assert_eq!(header("People\nname,mail\nAnn,a@b\n", ""), "name Text|mail Text");
    assert_eq!(header("#id,n\n1,2\n", ""), "#id Int64|n Int64");
    assert_eq!(header("1,2\n3,4\n", "header=true"), "1 Int64|2 Int64");
    assert_eq!(csv("a,b\n", "").unwrap(), ["a Text|b Text"]);
    assert_eq!(csv("a,b\n1,\n", "").unwrap(), ["a Int64|b Text", "1|∅"]);
}

#[test]
fn no_row_is_taken_for_a_header_or_a_title() {
    assert_eq!(csv("1,x\n2,y\n", "").unwrap(), ["column0 Int64|column1 Text", "1|x", "2|y"]);
    assert_eq!(csv("1,,\n2,b,c\n", "").unwrap()[1..], ["1|∅|∅", "2|b|c"]);
    assert_eq!(csv("a,b\nc,d\n", "header=false").unwrap()[1..], ["a|b", "c|d"]);
    assert_eq!(csv("name,x,y\nAnn,,\nBo,1,2\n", "").unwrap()[1..], ["Ann|∅|∅", "Bo|1|2"]);
    assert_eq!(csv("x,y\n", "columns=a:TEXT&b:TEXT").unwrap(), ["a Text|b Text", "x|y"]);
    assert_eq!(csv("note\na;b\nc\nd\n", "").unwrap(), ["note Text", "a;b", "c", "d"]);
    refused(csv("a,b\n1,2\n3,4,5\n6,7,8\n", ""), &["line 3:", "3 fields"]);
    assert_eq!(csv("Ann,,\nBo,b,c\n", "header=false").unwrap()[1..], ["Ann|∅|∅", "Bo|b|c"]);
    refused(csv("a,b\n1,2\n\nx,y,z\n3,4,5\n6,7,8\n", ""), &["line 4:", "`skip`"]);
    refused(csv("a,b\nx,y,z\np,q,r\n", ""), &["line 2:", "`skip`"]);
    refused(csv("name\nDoe, Jane\nRoe, Al\n", ""), &["line 2:", "`delim`"]);
    refused(csv("price\n1,5\n2,5\n", ""), &["line 2:"]);
    assert_eq!(csv("price\n1,5\n2,5\n", "delim=;").unwrap(), ["price Float64", "1.5", "2.5"]);
    assert_eq!(csv("a,b\nx,y,z\np,q,r\n", "skip=1").unwrap(), ["x Text|y Text|z Text", "p|q|r"]);
}

#[test]
fn doubtful_rows_are_reported_and_settled() {
    let totals = format!("{CLEAN}Total,,-18.5\n,,\n");
    refused(csv(&totals, ""), &["line 5:", "totals", "skip_footer => 1"]);
    assert_eq!(csv(&totals, "skip_footer=1").unwrap(), TABLE);
    assert_eq!(csv(&totals, "skip_footer=0").unwrap()[4], "Total|∅|-18.5");
    let units = CLEAN.replacen('\n', "\n,,EUR\n", 1);
    refused(csv(&units, ""), &["line 2:", "'EUR'", "skip_after_header => 1"]);
    assert_eq!(csv(&units, "skip_after_header=1").unwrap(), TABLE);

    let short = "a,b\r\n\"x\r\ny\",1\r\nz\r\nw,2\r\n";
    refused(csv(short, ""), &["line 4:", "1 field, but the table has 2", "null_padding"]);
    assert_eq!(csv(short, "null_padding=true").unwrap()[1..], ["x\r\ny|1", "z|∅", "w|2"]);
    refused(csv("a,b,c\n1,x,2\n2,Doe, Jo,\n3,y,4\n", ""), &["line 3:", "4 fields"]);
    refused(csv("", ""), &["it is empty"]);
}

#[test]
fn quotes_keep_what_is_inside_them() {
    let rows = |text: &str, options| csv(text, options).unwrap().split_off(1);
    assert_eq!(
        rows("n,s\n1,\" a \"\"b\"\"\n,\"\n2,5\" nail\n3,\"\"\n4,\n", ""),
        ["1| a \"b\"\n,", "2|5\" nail", "3|", "4|∅"]
    );
    assert_eq!(rows("n,s\n1,\"a \\\"b\\\" \\\\ \\n\"\n", ""), ["1|a \"b\" \\ \\n"]);
    assert_eq!(rows("n,s\n1,\"C:\\\"\n", ""), ["1|C:\\"]);
    assert_eq!(rows("n\ts\n1\t\"Go\" he said\n", ""), ["1|\"Go\" he said"]);
    assert_eq!(rows("n,s\n1,'a,b'\n", "quote='"), ["1|a,b"]);
    assert_eq!(rows("n,s\n1,\"a\n2,b\n", "quote="), ["1|\"a", "2|b"]);
    refused(csv("n,s\n1,\"a\n2,b\n", ""), &["line 2:", "never closed", "quote => ''"]);
    refused(csv("n,s\n1,\"a\n2,\"b\"\n", ""), &["line 2:", "never closed"]);
    refused(csv("n,s\n1,\"a\"b\n", ""), &["line 2:", "closing quote"]);
}

#[test]
fn a_large_file_is_split_in_order_and_typed_by_its_last_row() {
    let note = format!("\"{}\n\"\"7,8\n\"", "x".repeat(200));
    let body: String = (0..15_000).map(|row| format!("{row},{note},5\" {row},{row},{row}\r\n")).collect();
    let (_folder, paths) = save(&[("f.csv", format!("n,note,size,late,later\r\n{body}15000,,,0.5,none!").as_bytes())]);
    let table = open(&paths, "").unwrap();
    assert_eq!(table.split(3, |_| true).len(), 3);
    let mut expected: Vec<_> = (0..15_000).map(|row| format!("{row}|{row}.0|{row}")).collect();
    expected.push("none!|0.5|15000".into());
    assert!(lines(&batches(&table, &[4, 3, 0]).unwrap()) == expected);
    assert_eq!(batches(&table, &[]).unwrap().iter().map(|batch| batch.num_rows()).sum::<usize>(), 15_001);

    std::fs::write(&paths[0], format!("n,note,size,late,later\r\n{body}1\r\n{body}2\r\n")).unwrap();
    assert!(batches(&table, &[0]).unwrap_err().message.ends_with("it changed while it was being read"));
    let error = open(&paths, "").unwrap_err();
    assert!(error.kind == ErrorKind::File && error.message.contains("line 45002:"), "{error}");
}

#[test]
fn a_doubtful_header_is_reported() {
    let titled = "Report date:,2024-01-05\n\nregion,amount\nx,1\ny,2\n";
    refused(csv(titled, ""), &["line 3:", "`skip`"]);
    assert_eq!(csv(titled, "skip=2").unwrap(), ["region Text|amount Int64", "x|1", "y|2"]);

    let parts: [(&str, &[u8]); 2] = [("0.csv", b"a,1\nb,2\n"), ("1.csv", b"c,\nd,4\n")];
    let error = crate::support::read(&parts, "").unwrap_err();
    assert!(error.message.contains("1.csv': line 1 looks like a header"), "{error}");
    assert_eq!(crate::support::read(&parts, "header=false").unwrap()[1..], ["a|1", "b|2", "c|∅", "d|4"]);
}
