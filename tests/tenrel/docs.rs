//! Runs the examples of README.md and docs/*.md, one session a page.
//!
//! Each `sql` block must succeed, and each `sql error` block must fail. A `text` block directly after one is its
//! output, or its error: the whole report or only the message. `TENREL_UPDATE_DOCS=docs/sql.md` (or `=all`) rewrites
//! the `text` blocks that differ.

use std::ops::Range;
use std::path::Path;
use std::{env, fs};

use crate::shell::run;

const MARK: &str = "SET format = 'jsonl'; SELECT 1 AS end_of_example; SET format = 'table'";
const MARK_OUTPUT: &str = "{\"end_of_example\":1}\n";

struct Block<'a> {
    info: &'a str,
    body: Range<usize>,
    /// Whether only blank lines part it from the block before.
    follows_directly: bool,
}

struct Example<'a> {
    sql: &'a str,
    line: usize,
    fails: bool,
    expected: Option<Range<usize>>,
}

fn blocks(page: &str) -> Vec<Block<'_>> {
    let (mut blocks, mut open, mut follows_directly, mut offset) = (Vec::new(), None, false, 0);
    for line in page.split_inclusive('\n') {
        match (line.trim().strip_prefix("```"), open) {
            (Some(info), None) => open = Some((info, offset + line.len())),
            (Some(_), Some((info, start))) => {
                blocks.push(Block { info, body: start..offset, follows_directly });
                (open, follows_directly) = (None, true);
            }
            (None, None) => follows_directly &= line.trim().is_empty(),
            (None, Some(_)) => {}
        }
        offset += line.len();
    }
    blocks
}

fn examples(page: &str) -> Vec<Example<'_>> {
    let blocks = blocks(page);
    let example = |(index, block): (usize, &Block)| {
        let output = blocks.get(index + 1).filter(|next| next.info == "text" && next.follows_directly);
        matches!(block.info, "sql" | "sql error").then(|| Example {
            sql: &page[block.body.clone()],
            line: page[..block.body.start].lines().count(),
            fails: block.info == "sql error",
            expected: output.map(|output| output.body.clone()),
        })
    };
    blocks.iter().enumerate().filter_map(example).collect()
}

/// What each example printed: its rows or, if it is meant to fail, its error.
fn outputs(examples: &[Example]) -> Result<Vec<String>, String> {
    let mut outputs = Vec::new();
    // An error ends the process, so the session is built up again for what follows it.
    for stretch in examples.split_inclusive(|example| example.fails) {
        let earlier: Vec<_> = examples[..outputs.len()].iter().filter(|example| !example.fails).collect();
        let session: Vec<_> = earlier.iter().copied().chain(stretch).collect();
        let outcome = run(&session.iter().flat_map(|example| ["-c", example.sql, "-c", MARK]).collect::<Vec<_>>(), "");
        let finished = outcome.stdout.matches(MARK_OUTPUT).count();
        let report = outcome.stderr.split_inclusive('\n').skip_while(|line| !line.starts_with("error")).collect();
        outputs.extend(outcome.stdout.split(MARK_OUTPUT).take(finished).skip(earlier.len()).map(String::from));
        match (session.get(finished), &stretch[stretch.len() - 1]) {
            (None, last) if last.fails => return Err(format!("{}: the example should fail, but ran", last.line)),
            (None, _) => {}
            (Some(stopped), _) if stopped.fails && outcome.code == Some(1) => outputs.push(report),
            (Some(stopped), _) => return Err(format!("{}: the example failed:\n{}", stopped.line, outcome.stderr)),
        }
    }
    Ok(outputs)
}

fn agrees(example: &Example, expected: &str, output: &str) -> bool {
    let message = output.lines().next().and_then(|line| line.strip_prefix("error: ")).filter(|_| example.fails);
    expected.lines().map(str::trim_end).eq(output.lines().map(str::trim_end))
        || message == Some(expected.trim_end().trim_start_matches("error: "))
}

/// The page as it should be, and how it differs from that. Each fault starts with its line.
fn check(page: &str) -> Result<(String, Vec<String>), String> {
    let examples = examples(page);
    let (mut corrected, mut faults) = (page.to_owned(), Vec::new());
    for (example, output) in examples.iter().zip(outputs(&examples)?).rev() {
        if let Some(range) = example.expected.clone()
            && !agrees(example, &page[range.clone()], &output)
        {
            faults.push(format!(
                "{}: the page shows\n{}but the shell prints\n{output}",
                example.line,
                &page[range.clone()]
            ));
            corrected.replace_range(range, &output);
        }
    }
    Ok((corrected, faults))
}

#[test]
fn examples_print_what_the_pages_show() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().file_name());
    let names = docs.map(|name| format!("docs/{}", name.display())).filter(|name| name.ends_with(".md"));
    let update = env::var("TENREL_UPDATE_DOCS").ok();
    let mut all_faults = Vec::new();
    for name in names.chain(["README.md".into()]) {
        if update.as_ref().is_some_and(|wanted| wanted != "all" && *wanted != name) {
            continue;
        }
        let faults = match check(&fs::read_to_string(root.join(&name)).unwrap()) {
            Ok((corrected, faults)) if update.is_some() && !faults.is_empty() => {
                fs::write(root.join(&name), corrected).unwrap();
                continue;
            }
            Ok((_, faults)) => faults,
            Err(fault) => vec![fault],
        };
        all_faults.extend(faults.iter().rev().map(|fault| format!("{name}:{fault}")));
    }
    assert!(all_faults.is_empty(), "{}", all_faults.join("\n"));
}

#[test]
fn wrong_pages_are_caught() {
    let page = |output| {
        let setup =
            "```sql\nCREATE TABLE t AS SELECT 1 AS a;\n```\n```sql error\nSELEC;\n```\nProse.\n```text\nx\n```\n";
        format!("{setup}```sql\nSET format = csv; SELECT a FROM t;\n```\n\n```text\n{output}\n```\n")
    };
    let (corrected, faults) = check(&page("a\n2")).unwrap();
    assert_eq!((corrected, faults.len()), (page("a\n1"), 1));
    assert!(check("```sql\nSELEC;\n```\n").unwrap_err().starts_with("1: the example failed"));
    assert!(check("```sql error\nSELECT 1;\n```\n").unwrap_err().contains("should fail"));
}
