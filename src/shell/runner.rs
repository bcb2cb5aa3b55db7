//! Runs statements, wherever they come from, and routes their rows, status and errors.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::{ErrorKind, Session};

use crate::shell::interrupt;
use crate::shell::output::{Output, printable_lines};
use crate::shell::progress::Progress;
use crate::shell::report::{Report, say};
use crate::shell::script::Script;
use crate::shell::settings::{Reply, Settings, after_word};
use crate::shell::split::Statement;

pub const DOT_COMMANDS: [&str; 6] = [".exit", ".help", ".models", ".quit", ".read", ".tables"];
const MAX_NESTED_SCRIPTS: usize = 32;
const HELP: &str = "\
End a statement with a semicolon. Tab completes, Ctrl-R searches the history, and Ctrl-C cancels.

  .tables      list the tables
  .models      list the models
  .read FILE   run the statements of a file
  .help        show this text
  .quit        leave; so do .exit and Ctrl-D

  SELECT * FROM 'trips.parquet' LIMIT 5;
  CREATE MODEL delay FROM 'delay.onnx';
  SET format = 'csv';         -- or table, json, jsonl
  SET engine = 'compiled';    -- or auto, interpreted
  SET timing = true;";

/// Why the remaining statements do not run.
pub enum Stop {
    Failed(Report),
    Interrupted,
    Quit,
    /// Whoever read standard output has seen enough, as `head` does.
    OutputClosed,
}

impl From<Report> for Stop {
    fn from(report: Report) -> Self {
        Self::Failed(report)
    }
}

impl From<crate::Error> for Stop {
    fn from(error: crate::Error) -> Self {
        if error.kind() == ErrorKind::Cancelled { Self::Interrupted } else { Self::Failed(error.into()) }
    }
}

pub struct Shell {
    pub session: Arc<Session>,
    settings: Settings,
    progress: Progress,
    open_scripts: usize,
}

impl Shell {
    pub fn new(session: Session, settings: Settings) -> Result<Self, Report> {
        let monitor = session.monitor();
        interrupt::install(move || monitor.cancel())?;
        Ok(Self { progress: Progress::new(session.monitor()), session: Arc::new(session), settings, open_scripts: 0 })
    }

    pub fn run_text(&mut self, text: &str) -> Result<(), Stop> {
        self.run_script(text.as_bytes(), None)
    }

    pub fn run_file(&mut self, path: &Path) -> Result<(), Stop> {
        let name = path.display().to_string();
        if self.open_scripts == MAX_NESTED_SCRIPTS {
            let message =
                format!("reading '{name}' passes the limit of {MAX_NESTED_SCRIPTS} scripts inside each other");
            return Err(Report::new(message).into());
        }
        let file = File::open(path).map_err(|error| Report::new(format!("cannot open '{name}': {error}")))?;
        self.open_scripts += 1;
        let outcome = self.run_script(file, Some(&printable_lines(&name)));
        self.open_scripts -= 1;
        outcome
    }

    /// Runs statements as they arrive, up to the first that fails.
    pub fn run_script(&mut self, input: impl Read, name: Option<&str>) -> Result<(), Stop> {
        let mut script = Script::new(input, name);
        while let Some(statement) = script.next_statement()? {
            self.run_statement(&statement).map_err(|stop| match stop {
                Stop::Failed(report) => Stop::Failed(report.within(name, &statement)),
                other => other,
            })?;
        }
        Ok(())
    }

    fn run_statement(&mut self, statement: &Statement) -> Result<(), Stop> {
        if statement.text.starts_with('.') {
            return self.run_dot_command(&statement.text);
        }
        match self.settings.apply(&statement.code).transpose()? {
            Some(Reply::Status(status)) => {
                say(&status);
                Ok(())
            }
            Some(Reply::Query(query)) => self.run_sql(&query, false),
            None => self.run_sql(&statement.text, after_word(&statement.code, "explain").is_some()),
        }
    }

    fn run_dot_command(&mut self, line: &str) -> Result<(), Stop> {
        let line = line.trim_end_matches(';').trim_end();
        let (command, argument) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        match (command.to_lowercase().as_str(), argument.trim().trim_matches(['\'', '"'])) {
            (".quit" | ".exit", "") => Err(Stop::Quit),
            (".tables", "") => self.run_sql("SHOW TABLES", false),
            (".models", "") => self.run_sql("SHOW MODELS", false),
            (".help", _) => {
                say(HELP);
                Ok(())
            }
            (".read", "") => Err(Report::new("`.read` needs the name of a file").into()),
            (".read", path) => self.run_file(Path::new(path)),
            (known, _) if DOT_COMMANDS.contains(&known) => {
                Err(Report::new(format!("`{known}` takes no argument")).into())
            }
            _ => {
                let help = format!("the commands are {}", DOT_COMMANDS.join(", "));
                Err(Report::new(format!("unknown command `{command}`")).with_help(help).into())
            }
        }
    }

    fn run_sql(&self, text: &str, is_explain: bool) -> Result<(), Stop> {
        let started = Instant::now();
        self.progress.start();
        let (outcome, interrupted) = interrupt::during(|| -> Result<_, Stop> {
            let rows = self.session.sql(text)?;
            let status = rows.status().map(str::to_owned);
            if status.is_none() {
                Output::new(&self.progress).write_rows(rows, self.settings.format, is_explain)?;
            }
            Ok(status)
        });
        self.progress.stop();
        self.session.take_warnings().iter().for_each(|warning| say(&format!("warning: {}", printable_lines(warning))));
        if let Some(status) = outcome? {
            say(&printable_lines(&status));
        }
        if self.settings.timing {
            say(&format!("Time: {}", readable(started.elapsed())));
        }
        // A Ctrl-C too late to cancel this statement still stops those after it.
        if interrupted { Err(Stop::Interrupted) } else { Ok(()) }
    }
}

pub fn readable(time: Duration) -> String {
    match time.as_secs_f64() {
        seconds @ 1.0.. => format!("{seconds:.3} s"),
        seconds => format!("{:.2} ms", seconds * 1e3),
    }
}
