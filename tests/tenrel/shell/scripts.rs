use std::fs;
use std::io::{BufRead, BufReader, Read, Write};

use super::{ENDLESS, command, failure, interrupt, rows, run};

#[test]
fn semicolons_in_quotes_and_comments_end_nothing() {
    let script = r#"
        -- it's; a comment
        SELECT 'a;''b' AS "c;""d" /* ; /* nested; */ ' */;;
        SELECT $$;'$$ AS x, $t$ $$; $t$ AS y; SELECT E'\';''\';' AS `e;`, '\' AS f;
        SELECT 1 AS a$b$, 4-/**/-2 AS c -- no semicolon;
    "#;
    assert_eq!(rows("csv", script), "\"c;\"\"d\"\na;'b\nx,y\n;', $$; \ne;,f\n';'';,\\\na$b$,c\n1,6\n");
    assert_eq!(rows("csv", "-- only\n/* comments */ ;"), "");
}

#[test]
fn an_open_comment_or_string_is_an_error_and_not_a_silent_end() {
    for script in ["SELECT 1; /* open\nSELECT 2;", "SELECT 'open; SELECT 2;", "SELECT $$open;"] {
        assert!(failure(script).starts_with("error: "), "{script}");
    }
}

#[test]
fn a_statement_runs_when_its_semicolon_arrives() {
    let mut child = command(&["--format", "jsonl"]).spawn().unwrap();
    let mut replies = BufReader::new(child.stdout.take().unwrap()).lines();
    for number in 0..3 {
        for byte in format!("SELECT 'é{number}' AS n;").bytes() {
            child.stdin.as_ref().unwrap().write_all(&[byte]).unwrap();
        }
        assert_eq!(replies.next().unwrap().unwrap(), format!("{{\"n\":\"é{number}\"}}"));
    }
    assert!(child.wait().unwrap().success());
}

#[test]
fn scripts_read_the_same_however_they_were_saved() {
    let clean = "-- note\nSELECT 'é😀\nx' AS s;\n.tables\nSELECT 2 AS n\n";
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let expected = rows("jsonl", clean);
    assert_eq!(expected, "{\"s\":\"é😀\\nx\"}\n{\"n\":2}\n");
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
    ] {
        assert_eq!(rows("jsonl", bytes), expected);
    }
    assert_eq!(rows("jsonl", "-- note\rSELECT 'a\rb' AS s\r"), "{\"s\":\"a\\rb\"}\n");
}

#[test]
fn invalid_text_is_reported_with_its_line() {
    let message = failure(b"SELECT 1;\n\nSELECT 'caf\xe9 au lait';");
    assert!(
        message.starts_with("error: line 3 is not valid UTF-8 text") && message.contains("<stdin>:3:12"),
        "{message}"
    );
    assert!(failure(b"\xff\xfe\n\0S").starts_with("error: line 2 is not valid UTF-16 text"));
    assert!(failure(b"PAR1\0\0").starts_with("error: line 1 is not valid UTF-8 text"));
}

#[test]
fn only_rows_go_to_standard_output() {
    let script = "CREATE TABLE t (a INT); INSERT INTO t VALUES (1), (2), (3); SELECT count(*) AS n FROM t";
    let outcome = run(&["--format", "csv", "--timing", "-c", script], "");
    assert_eq!(outcome.stdout, "n\n3\n");
    assert!(outcome.stderr.contains("3 rows inserted\n"), "{}", outcome.stderr);
    assert_eq!(outcome.stderr.matches("Time: ").count(), 3);
}

#[test]
fn flags_have_set_twins() {
    let script = "SET engine = 'interpreted'; SET threads = 1; SET device = 'cpu'; SET memory_limit = '1GB';
        set FORMAT /* as */ to CSV; SET timing = on; SELECT 1 AS a; SET format='jsonl'; SET timing TO 'false'; SELECT 2 AS b";
    let outcome = run(&[], script);
    assert_eq!(outcome.stdout, "a\n1\n{\"b\":2}\n", "{}", outcome.stderr);
    assert_eq!(outcome.stderr.matches("Time: ").count(), 1);
    assert!(failure("SET format = 'xml'").starts_with("error: format must be one of table, csv, json, jsonl"));
    assert_eq!(rows("csv", "SHOW format; SHOW timing"), "format\ncsv\ntiming\nfalse\n");
    assert!(rows("csv", "RESET format; SHOW format").contains("│ table  │"));
}

#[test]
fn commands_share_a_session_and_files_read_other_files() {
    let folder = tempfile::tempdir().unwrap();
    let [outer, inner] = ["outer.sql", "in ner.sql"].map(|name| folder.path().join(name).display().to_string());
    fs::write(&inner, "CREATE TABLE t AS SELECT 7 AS a").unwrap();
    fs::write(&outer, format!(".read '{inner}'\nSELECT a FROM t;\n.quit\nSELECT 8;")).unwrap();
    assert_eq!(run(&["run", &outer, "--format", "csv"], "").stdout, "a\n7\n");
    let commands = ["--format=csv", "-c", &format!(".read {inner}"), "-c", "-- then\nSELECT a FROM t"];
    assert_eq!(run(&commands, "").stdout, "a\n7\n");

    fs::write(&inner, format!(".read {inner}")).unwrap();
    assert!(failure(format!(".read {inner}")).contains("limit of 32 scripts"));
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() {
    let query = "SELECT * FROM generate_series(1, 1000000000000)";
    let mut child = command(&["--format", "csv", "-c", query]).spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
}

#[test]
fn ctrl_c_ends_a_script_whether_it_works_or_waits() {
    for rest in [format!("{ENDLESS} SELECT 2 AS b;"), String::new()] {
        let mut child = command(&["--format", "jsonl"]).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        stdin.write_all(format!("SELECT 1 AS a; {rest}").as_bytes()).unwrap();
        child.stdout.as_mut().unwrap().read_exact(&mut [0; "{\"a\":1}\n".len()]).unwrap();
        interrupt(&child);
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stdout), (Some(130), vec![]));
        assert_eq!(String::from_utf8_lossy(&output.stderr), "error: cancelled\n");
    }
}
