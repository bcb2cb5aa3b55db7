//! The conversation on a terminal: line editing, history, and going on after an error.

use std::env;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::Arc;

use crate::Session;
use rustyline::completion::{Completer, Pair};
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Behavior, CompletionType, Config, Context, Editor, Helper};

use crate::shell::report::{Report, say};
use crate::shell::runner::{Shell, Stop};
use crate::shell::split::Splitter;
use crate::shell::{complete, interrupt};

const PROMPT: &str = "tenrel> ";
const HISTORY_ENTRIES: usize = 10_000;

pub fn converse(shell: &mut Shell) -> Result<(), Stop> {
    interrupt::keep_process_alive();
    let mut editor = editor(shell.session.clone()).map_err(terminal_fault)?;
    let mut history = history_file();
    if let Some(file) = &history {
        // There is none the first time, and a file that cannot be used is reported when it is written.
        let _ = editor.load_history(file);
    }
    say(concat!("Tenrel ", env!("CARGO_PKG_VERSION"), ". End statements with a semicolon; .help lists the commands."));
    loop {
        let entry = match editor.readline(PROMPT) {
            Ok(entry) => entry,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(ReadlineError::Io(error)) if error.kind() == io::ErrorKind::InvalidData => {
                Report::new("that line is not valid UTF-8 text").print();
                continue;
            }
            Err(error) => return Err(terminal_fault(error).into()),
        };
        // Saved before it runs, so that it outlives a statement that takes the process down.
        if editor.add_history_entry(entry.trim_end()).unwrap_or(false)
            && let Some(file) = &history
            && let Err(error) = editor.append_history(file)
        {
            say(&format!("warning: history is not saved to '{}': {error}", file.display()));
            history = None;
        }
        match shell.run_text(habitual_command(&entry).unwrap_or(&entry)) {
            Ok(()) => {}
            Err(Stop::Failed(report)) => report.print(),
            Err(Stop::Interrupted) => interrupt::announce(),
            Err(stop) => return Err(stop),
        }
    }
}

fn editor(session: Arc<Session>) -> rustyline::Result<Editor<Assistant, FileHistory>> {
    // With rows going to a file, the prompt must not go there too.
    let behavior = if io::stdout().is_terminal() { Behavior::Stdio } else { Behavior::PreferTerm };
    let config = Config::builder().behavior(behavior).completion_type(CompletionType::List);
    let mut editor = Editor::with_config(config.max_history_size(HISTORY_ENTRIES)?.build())?;
    editor.set_helper(Some(Assistant { session }));
    Ok(editor)
}

fn history_file() -> Option<PathBuf> {
    match env::var_os("TENREL_HISTORY") {
        Some(file) => (!file.is_empty()).then(|| file.into()),
        None => Some(env::home_dir()?.join(".tenrel_history")),
    }
}

/// What people type out of habit from other shells, and which would otherwise wait for a semicolon.
fn habitual_command(entry: &str) -> Option<&'static str> {
    match entry.trim().trim_end_matches(';').to_lowercase().as_str() {
        "quit" | "exit" | "\\q" => Some(".quit"),
        "help" | "\\?" => Some(".help"),
        _ => None,
    }
}

fn terminal_fault(error: ReadlineError) -> Report {
    Report::new(format!("cannot use the terminal: {error}"))
}

struct Assistant {
    session: Arc<Session>,
}

impl Validator for Assistant {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let entry = context.input();
        let goes_on = habitual_command(entry).is_none() && Splitter::after(entry).is_unfinished();
        Ok(if goes_on { ValidationResult::Incomplete } else { ValidationResult::Valid(None) })
    }
}

impl Completer for Assistant {
    type Candidate = Pair;

    fn complete(&self, entry: &str, cursor: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<Pair>)> {
        Ok(complete::candidates(&entry[..cursor], &self.session))
    }
}

impl Hinter for Assistant {
    type Hint = String;
}

impl Highlighter for Assistant {}

impl Helper for Assistant {}
