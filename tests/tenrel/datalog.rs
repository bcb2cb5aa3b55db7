//! `tenrel datalog`, run as users run it.

use std::fs;
use std::io::Write;
use std::path::Path;

use itertools::Itertools;
use tempfile::TempDir;

use crate::shell::{Outcome, command, interrupt, run};

const CLOSURE: &str = ".decl edge, path(a: symbol, b: symbol)
.input edge
.output path
.printsize path
path(a, b) :- edge(a, b).
path(a, c) :- path(a, b), edge(b, c).
";

/// A folder with these files, and an empty folder `out`.
fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("out")).unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    folder
}

fn datalog(folder: &TempDir, arguments: &str) -> Outcome {
    let output = command(&["datalog"]).args(arguments.split(' ')).current_dir(folder).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Outcome { code: output.status.code(), stdout, stderr }
}

fn has_no_output(folder: &TempDir) -> bool {
    fs::read_dir(folder.path().join("out")).unwrap().next().is_none()
}

#[test]
fn every_way_to_run_writes_the_same_files() {
    let folder = folder(&[("p.dl", CLOSURE), ("edge.facts", "\u{feff}b\tc\r\na\tb\r\n")]);
    for flags in [
        "-F . -D out -j 2",
        "--fact-dir=. --output-dir=out --jobs=auto -c -w --no-preprocessor -m*",
        "-Dout --engine interpreted",
        "-Dout --join-orders written --threads 1",
        "-Dout --join-orders ahead",
        "-Dout --join-orders blocking",
    ] {
        let outcome = datalog(&folder, &format!("p.dl {flags}"));
        assert_eq!((outcome.code, &*outcome.stdout, &*outcome.stderr), (Some(0), "path\t3\n", ""), "{flags}");
        let path = folder.path().join("out/path.csv");
        assert_eq!(fs::read_to_string(&path).unwrap(), "a\tb\na\tc\nb\tc\n");
        fs::remove_file(path).unwrap();
    }
    let outcome = datalog(&folder, "p.dl -D- --profile");
    let rule = "===============";
    assert_eq!(outcome.stdout, format!("---------------\npath\na\tb\n{rule}\na\tb\na\tc\nb\tc\n{rule}\npath\t3\n"));
    assert!(outcome.stderr.contains("p.dl:6 path(a, c) :- path(a, b), edge(b, c)."), "{}", outcome.stderr);
}

#[test]
fn errors_name_the_file_and_the_line() {
    let rules = "// Ratios.\r\nr(N / x) :- r(x).\r\n";
    let main = ".decl r(x: number)\n.output r\nr(0).\n#include \"rules.dl\"\n";
    let folder = folder(&[("p.dl", main), ("rules.dl", rules), ("c.dl", CLOSURE), ("edge.facts", "a\tb\nc\n")]);
    for (arguments, code, parts) in [
        ("p.dl -Dout", 1, &["the variable `N` is not grounded", "rules.dl:2:3"][..]),
        ("p.dl -Dout -M N=6", 1, &["division by zero", "2 | r(N / x) :- r(x).\n", "rules.dl:2:1"]),
        ("c.dl -Dout", 1, &["'edge.facts': line 2: expected 2 fields"]),
        ("c.dl -Dnowhere", 1, &["'nowhere/path.csv': its folder does not exist", "c.dl:3:9"]),
        ("missing.dl", 1, &["cannot read 'missing.dl'"]),
        ("c.dl -j many", 2, &["--jobs: threads must be a number"]),
        ("c.dl -L . -l functors", 2, &["shared libraries (-l, -L) are not supported"]),
    ] {
        let outcome = datalog(&folder, arguments);
        assert!(outcome.code == Some(code) && parts.iter().all(|part| outcome.stderr.contains(part)), "{outcome:?}");
        assert!(has_no_output(&folder));
    }
}

#[test]
fn a_program_that_never_converges_stops_at_the_memory_limit() {
    let program = ".decl done, n(x: number) .output done, n\ndone(1). n(1). n(x * 2), n(x * 2 + 1) :- n(x).";
    let folder = folder(&[("p.dl", program)]);
    let outcome = datalog(&folder, "p.dl -Dout --memory-limit 10MB");
    assert!(outcome.code == Some(1) && outcome.stderr.contains("raise --memory-limit"), "{outcome:?}");
    assert!(has_no_output(&folder));
}

#[test]
fn ctrl_c_leaves_no_output() {
    let program = ".decl n(x: number) .input n(IO=stdin) .output n n(x + 1) :- n(x).";
    let folder = folder(&[("p.dl", program)]);
    let mut child = command(&["datalog", "p.dl", "-Dout"]).current_dir(&folder).spawn().unwrap();
    // More than a pipe holds, so the program is running by the time that it is written.
    child.stdin.take().unwrap().write_all("0\n".repeat(100_000).as_bytes()).unwrap();
    interrupt(&child);
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert!(has_no_output(&folder));
}

#[test]
fn rules_call_the_functions_of_a_database() {
    let program = ".decl r(x: number, y: float) .output r r(x, y) :- x = range(0, 4), y = @half(x), y > 0.5.";
    let folder = folder(&[("p.dl", program)]);
    let define = "CREATE FUNCTION half(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS 'x / 2'";
    assert_eq!(run(&["--db", folder.path().join("db").to_str().unwrap(), "-c", define], "").code, Some(0));
    let outcome = datalog(&folder, "p.dl --db db -Dout");
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
    assert_eq!(fs::read_to_string(folder.path().join("out/r.csv")).unwrap(), "2\t1\n3\t1.5\n");
    assert!(datalog(&folder, "p.dl").stderr.contains("there is no function or model for `@half`"));
}

/// Each `datalog` block is followed by a `text` block with its rows, and each `datalog error` block by its report.
#[test]
fn the_examples_of_the_manual_print_what_it_shows() {
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/datalog.md")).unwrap();
    let blocks = page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    let examples = blocks.tuple_windows().filter(|((info, _), _)| info.starts_with("datalog")).collect_vec();
    assert!(examples.len() > 5);
    for ((info, program), (_, expected)) in examples {
        let outcome = datalog(&folder(&[("example.dl", program)]), "example.dl -D-");
        let rows: String = outcome.stdout.split("===============\n").skip(1).step_by(2).collect();
        assert_eq!(if info == "datalog error" { &outcome.stderr } else { &rows }, expected, "{outcome:?}");
    }
}
