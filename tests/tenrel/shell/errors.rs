use super::{failure, run};

#[test]
fn an_error_has_its_place_a_caret_and_a_suggestion() {
    let message =
        failure("SELECT 1;\n\n-- a note\nSELECT '日本',\n       '日本' AS x, dealy\nFROM (SELECT 1 AS delay);");
    let lines: Vec<_> = message.lines().collect();
    assert!(lines[0].starts_with("error: ") && lines[0].contains("dealy"), "{message}");
    let expected = ["5 |        '日本' AS x, dealy", "  |                     ^^^^^", "  |", "  = at: <stdin>:5:19"];
    assert_eq!(lines[2..6], expected, "{message}");
    assert!(message.contains("help: did you mean `delay`?"), "{message}");
}

#[test]
fn columns_count_from_the_start_of_the_line() {
    assert!(failure("SELECT 1; SELECT nope;").contains("<stdin>:1:18"));
}

#[test]
fn the_first_error_stops_the_run() {
    let outcome = run(&["--format", "csv"], "SELECT 1 AS a; SELECT 1 / 0 AS b; SELECT 3 AS c;");
    assert_eq!((outcome.code, outcome.stdout.as_str()), (Some(1), "a\n1\n"));
    assert!(outcome.stderr.contains("zero") && outcome.stderr.contains("<stdin>:1:"), "{}", outcome.stderr);
}

#[test]
fn a_huge_line_gives_a_short_excerpt() {
    let padding = "é".repeat(100_000);
    let message = failure(format!("SELECT '{padding}' AS a, nope, '{padding}' AS b"));
    assert!(message.chars().count() < 600 && message.contains("' AS a, nope, 'é"), "{message}");
    let nested = failure(format!("SELECT {}1{}", "(".repeat(20_000), ")".repeat(20_000)));
    assert!(nested.len() < 600 && nested.lines().next().unwrap().contains("limit"), "{nested}");
}

#[test]
fn errors_do_not_pass_control_characters_on() {
    assert!(!failure("SELECT \"a\x1b[2Jb\"").contains('\x1b'));
}

#[test]
fn wrong_flags_exit_with_2() {
    let wrong: [&[&str]; 7] = [
        &["--nope"],
        &["--format", "xml"],
        &["--threads", "0"],
        &["--engine", "fast"],
        &["--memory-limit", "plenty"],
        &["run"],
        &["-c", "SELECT 1", "run", "script.sql"],
    ];
    for arguments in wrong {
        let outcome = run(arguments, "");
        assert!(outcome.code == Some(2) && outcome.stderr.starts_with("error: "), "{arguments:?}: {outcome:?}");
    }
}

#[test]
fn a_missing_script_or_command_exits_with_1() {
    let outcome = run(&["run", "missing.sql"], "");
    assert!(outcome.code == Some(1) && outcome.stderr.starts_with("error: cannot open 'missing.sql'"), "{outcome:?}");
    assert!(failure(".tabels").starts_with("error: unknown command `.tabels`"));
}
