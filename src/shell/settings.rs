//! The two settings that belong to the shell, and so never reach the session.

use clap::ValueEnum;

use crate::shell::output::Format;
use crate::shell::report::Report;
use crate::shell::split::is_word;

pub struct Settings {
    pub format: Format,
    pub timing: bool,
}

/// What remains to do for a statement about one of these settings.
pub enum Reply {
    Status(String),
    /// A query whose result is the answer.
    Query(String),
}

impl Settings {
    /// Obeys `SET`, `RESET` and `SHOW` of `format` and `timing`. `None` for any other statement.
    pub fn apply(&mut self, code: &str) -> Option<Result<Reply, Report>> {
        let (verb, rest) = one_of(code, ["set", "reset", "show"])?;
        let (name, rest) = one_of(rest, ["format", "timing"])?;
        let value = match (verb, rest.trim()) {
            ("set", assignment) => value(assignment).unwrap_or_default().to_lowercase(),
            ("reset", "") => "default".into(),
            ("show", "") => return Some(Ok(Reply::Query(format!("SELECT '{}' AS {name}", self.get(name))))),
            _ => return None,
        };
        Some(self.set(name, &value).map(|()| Reply::Status(format!("{name} set"))))
    }

    fn get(&self, name: &str) -> String {
        if name == "format" { format!("{:?}", self.format).to_lowercase() } else { self.timing.to_string() }
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), Report> {
        let refusal = |choices, example| {
            Report::new(format!("{name} must be one of {choices}")).with_help(format!("write SET {name} = {example}"))
        };
        match (name, value) {
            ("format", "default") => self.format = Format::Table,
            ("format", _) => {
                self.format = Format::from_str(value, true).map_err(|_| refusal("table, csv, json, jsonl", "'csv'"))?;
            }
            (_, "true" | "on" | "1") => self.timing = true,
            (_, "false" | "off" | "0" | "default") => self.timing = false,
            _ => return Err(refusal("true, false", "true")),
        }
        Ok(())
    }
}

fn one_of<'a, const N: usize>(code: &'a str, words: [&'static str; N]) -> Option<(&'static str, &'a str)> {
    words.into_iter().find_map(|word| Some((word, after_word(code, word)?)))
}

/// What follows `word`, if `code` starts with it in any letter case.
pub fn after_word<'a>(code: &'a str, word: &str) -> Option<&'a str> {
    let (first, rest) = code.trim_start().split_at_checked(word.len())?;
    (first.eq_ignore_ascii_case(word) && !rest.starts_with(|c| is_word(c) || c == '.')).then_some(rest)
}

fn value(assignment: &str) -> Option<&str> {
    let value = assignment.trim_start().strip_prefix('=').or_else(|| after_word(assignment, "to"))?.trim();
    let unquoted = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
    Some(unquoted('\'').or_else(|| unquoted('"')).unwrap_or(value))
}
