use std::fs;
use std::io::Write;

use itertools::Itertools;
use tenrel_datalog::{Destination, Dialect, Sources};
use tenrel_files::Compression;

use crate::{describe, execute, options, outcome};

const TYPES: &str = ".type L = [h: symbol, t: L] .type T = Leaf {} | Node { l: T, v: float }";
const PAIR: &str = "n: number, s: symbol";

/// The rows that are read from a file, or the error.
fn read(columns: &str, parameters: &str, bytes: impl AsRef<[u8]>) -> String {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("f"), bytes).unwrap();
    let program = format!("{TYPES} .decl r({columns}) .input r(filename=f{parameters}) .output r");
    let outcome = outcome(&program, &options(Dialect::Souffle), folder.path());
    outcome.unwrap_or_else(|error| error).replace(&format!("{}/", folder.path().display()), "")
}

/// The files that a program leaves in a folder that held `old.csv`, after its error if it has one.
fn written(program: &str) -> Vec<(String, Vec<u8>)> {
    let (folder, mut sources) = (tempfile::tempdir().unwrap(), Sources::from_text(program).unwrap());
    fs::write(folder.path().join("old.csv"), "old").unwrap();
    let outcome = execute(&mut sources, &options(Dialect::Souffle), folder.path(), Destination::Folder(folder.path()));
    let files = fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap());
    let files = files.map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap())).sorted();
    outcome.err().map(|error| (describe(&error, &sources), vec![])).into_iter().chain(files).collect()
}

#[test]
fn facts_read_alike_however_they_are_saved() {
    let clean = "2\té b\n-1\t\n";
    let wide = |order: fn(u16) -> [u8; 2]| format!("\u{feff}{clean}").encode_utf16().flat_map(order).collect_vec();
    let mut compressed = Compression::Gzip.writer(vec![]).unwrap();
    compressed.write_all(clean.as_bytes()).unwrap();
    for bytes in [
        clean.into(),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        clean.replace('\n', "\n\n  \n\t\n").into_bytes(),
        clean.trim_end_matches('\n').into(),
        format!("\u{feff}{clean}").into_bytes(),
        wide(u16::to_le_bytes),
        wide(u16::to_be_bytes),
        compressed.finish().unwrap(),
    ] {
        assert_eq!(read(PAIR, "", &bytes), "-1 ; 2 é b", "{bytes:?}");
    }
}

#[test]
fn options_say_where_fields_are() {
    assert_eq!(read(PAIR, ", delimiter=\"::\", headers=true", "n::s\n1::a:b\n"), "1 a:b");
    assert_eq!(read(PAIR, ", columns=\"2:0\"", "a\tignored\t7\tmore\n"), "7 a");
    assert_eq!(read(PAIR, ", rfc4180=true", "\"1\",\"a,\"\"b\"\"\nc\"\r\n2,d\r\n"), "1 a,\"b\"; c; 2 d");
    assert_eq!(read(PAIR, ", IO=jsonfile", r#"[[1, "a"], {"s": "b", "n": 2}]"#), "1 a; 2 b");
    assert_eq!(read("u: unsigned, f: float", "", "0xff\t1e3\n +4294967295 \t-inf"), "255 1000; 4294967295 -inf");
    assert_eq!(read("", "", "()\n"), "()");
    let warning = "warning: line 1 of 'f' has more fields than `r` has attributes; the rest are ignored";
    assert_eq!(read(PAIR, "", "1\ta\tb\n"), format!("1 a | {warning}"));
    let warning = "warning: 'f' is read by position, but its header suggests `columns=\"1:0\"`";
    assert_eq!(read(PAIR, ", headers=true", "S\tN\n1\t2\n"), format!("1 2 | {warning}"));
    assert_eq!(read("a: symbol, b: symbol", "", "\n\t\nx\ty\n"), " ; x y");
}

#[test]
fn records_and_branches_are_read_from_their_text() {
    let line = r#"[a b, ["c,\"]", nil]],$Node( $Leaf , 1.5),x"#;
    assert_eq!(read("l: L, t: T, s: symbol", ", delimiter=\",\"", line), r#"[a b, [c,"], nil]] $Node($Leaf, 1.5) x"#);
    assert_eq!(read("l: L", ", IO=jsonfile", r#"[[["a", {"h": "b", "t": null}]]]"#), "[a, [b, nil]]");
}

#[test]
fn a_long_list_needs_no_stack() {
    let list = format!("{}nil{}", "[a, ".repeat(100_000), "]".repeat(100_000));
    assert!(read("l: L", "", &list) == list);
}

#[test]
fn a_malformed_line_is_named() {
    let errors = [
        read(PAIR, "", "1\ta\r\n\r\n2\r\n"),
        read(PAIR, "", "1,a\n"),
        read(PAIR, "", "n\ts\n1\ta\n"),
        read(PAIR, "", "1\ta\n1.5\tb\n"),
        read(PAIR, "", "\tb\n"),
        read(PAIR, "", "2147483648\ta\n"),
        read(PAIR, "", "\"1\"\t\"a\"\n"),
        read("u: unsigned", "", "-1"),
        read("f: float", "", "1,5"),
        read("f: float", "", "1e50"),
        read("l: L", "", "nil\n[a, [b, nil]\n"),
        read("l: L", "", "[a, nil] x"),
        read("t: T", "", "$Twig"),
        read(PAIR, ", rfc4180=true", "1,a\n2,\"b\n3,c\n"),
        read(PAIR, ", rfc4180=true", "1,\"a\"b\n"),
        read(PAIR, ", IO=jsonfile", "[[1, \"a\"],\n [\"b\", 2]]"),
        read(PAIR, ", IO=jsonfile", "[[1, \"a\"],\n"),
        read("t: T", ", IO=jsonfile", "[]"),
        read(PAIR, "", [0x1f, 0x8b, 8, 0]),
        read(PAIR, ", filename=missing", ""),
    ];
    insta::assert_snapshot!(errors.join("\n"));
}

#[test]
fn outputs_are_sorted_and_follow_their_options() {
    let program = format!(
        r#"{TYPES} .decl r(s: symbol, f: float, l: L) r("b", 1, nil). r("a", 2.5, ["x", nil]). r("a", -3, nil).
        .output r .output r(filename="old.csv", rfc4180=true, headers=true) .output r(IO=jsonfile, format=object)"#
    );
    let files =
        written(&program).into_iter().map(|(name, bytes)| format!("{name}\n{}", String::from_utf8(bytes).unwrap()));
    insta::assert_snapshot!(files.format("\n"));
    let (name, bytes) = written(".decl r(n: number, s: symbol) r(1, \"a\"). .output r(compress=true)").remove(1);
    assert_eq!((name.as_str(), &bytes[..2], read(PAIR, "", &bytes).as_str()), ("r.csv.gz", &[0x1f, 0x8b][..], "1 a"));
}

#[test]
fn a_failure_while_writing_changes_no_file() {
    let files = written(
        ".decl old, new(x: number) .decl bad(x: symbol) .output old, new, bad old(1). bad(as(x, symbol)) :- old(x).",
    );
    assert_eq!(
        files,
        [("a value that was cast with `as` is no `symbol`".into(), vec![]), ("old.csv".into(), b"old".to_vec())]
    );
}
