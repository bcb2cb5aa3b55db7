//! The `tenrel` command: a prompt on a terminal, and a runner of scripts everywhere else.

mod complete;
mod datalog;
mod interrupt;
mod output;
mod progress;
mod prompt;
mod report;
mod runner;
mod script;
mod settings;
mod split;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use crate::{ErrorKind, Session};
use clap::{CommandFactory, Parser, Subcommand};
use nix::sys::signal::{SigSet, Signal};

use crate::shell::output::Format;
use crate::shell::report::{Report, say};
use crate::shell::runner::{Shell, Stop};
use crate::shell::settings::Settings;

/// SQL with machine learning inside, compiled to native code.
///
/// With no statements given, shows a prompt on a terminal, and otherwise reads them from standard input.
#[derive(Parser)]
#[command(name = "tenrel", version)]
struct Arguments {
    #[command(subcommand)]
    action: Option<Action>,
    /// Run these statements and exit; may be given several times
    #[arg(short, long = "command", value_name = "SQL", allow_hyphen_values = true)]
    commands: Vec<String>,
    /// Keep tables, views, models and functions in this folder [default: in memory]
    #[arg(long, global = true, value_name = "DIR")]
    db: Option<PathBuf>,
    /// How to write the rows of queries
    #[arg(long, global = true, value_enum, ignore_case = true, default_value_t = Format::Table)]
    format: Format,
    /// Threads that a query may use [default: one for each core]
    #[arg(long, global = true, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Memory that a query may use, such as 4GB
    #[arg(long, global = true, value_name = "SIZE")]
    memory_limit: Option<String>,
    /// Whether queries run as generated code [default: auto]
    #[arg(long, global = true, ignore_case = true, value_parser = ["auto", "compiled", "interpreted"])]
    engine: Option<String>,
    /// Where models run [default: auto]
    #[arg(long, global = true, ignore_case = true, value_parser = ["auto", "cpu", "cuda"])]
    device: Option<String>,
    /// Write the time of each statement to standard error
    #[arg(long, global = true)]
    timing: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Run the statements of a file and exit
    Run { script: PathBuf },
    /// Run a Datalog program on fact files, as Soufflé does
    Datalog(Box<datalog::Flags>),
}

/// `arguments` start with the command's name. Returns its exit code.
pub fn run_command(arguments: Vec<OsString>) -> u8 {
    // A write past the limit on the size of files then fails, as on a full disk, and does not end the process.
    _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    match run(&Arguments::parse_from(arguments)) {
        Ok(()) | Err(Stop::Quit | Stop::OutputClosed) => 0,
        Err(Stop::Interrupted) => {
            interrupt::announce();
            interrupt::EXIT_CODE
        }
        Err(Stop::Failed(report)) => {
            report.print();
            1
        }
    }
}

fn run(arguments: &Arguments) -> Result<(), Stop> {
    if arguments.action.is_some() && !arguments.commands.is_empty() {
        let action = if matches!(arguments.action, Some(Action::Run { .. })) { "run" } else { "datalog" };
        refuse_flags(&format!("give either `-c` or `{action}`, not both"));
    }
    let script = match &arguments.action {
        Some(Action::Datalog(flags)) => return datalog::run(flags, arguments),
        Some(Action::Run { script }) => Some(script),
        None => None,
    };
    let settings = Settings { format: arguments.format, timing: arguments.timing };
    let mut shell = Shell::new(open_session(arguments)?, settings)?;
    let outcome = match script {
        Some(script) => shell.run_file(script),
        None if !arguments.commands.is_empty() => arguments.commands.iter().try_for_each(|text| shell.run_text(text)),
        None if io::stdin().is_terminal() => prompt::converse(&mut shell),
        None => shell.run_script(io::stdin(), Some("<stdin>")),
    };
    if shell.session.in_transaction() {
        say("warning: the transaction was not committed, so it is rolled back");
    }
    outcome
}

fn open_session(arguments: &Arguments) -> Result<Session, Report> {
    let session = arguments.db.as_ref().map_or_else(Session::new, Session::open)?;
    let threads = arguments.threads.map(|threads| threads.to_string());
    for (name, value) in [
        ("threads", &threads),
        ("memory_limit", &arguments.memory_limit),
        ("engine", &arguments.engine),
        ("device", &arguments.device),
    ] {
        match value.as_ref().map(|value| session.set(name, value)) {
            // The flag is right, but this machine cannot honour it.
            Some(Err(error)) if error.kind() == ErrorKind::Unsupported => return Err(error.into()),
            Some(Err(error)) => refuse_setting(name, &error),
            _ => {}
        }
    }
    Ok(session)
}

fn refuse_setting(name: &str, error: &crate::Error) -> ! {
    let help = error.help().map(|help| format!("; {help}")).unwrap_or_default();
    refuse_flags(&format!("--{}: {}{help}", name.replace('_', "-"), error.message()))
}

/// Exits as for any other wrong flag.
fn refuse_flags(message: &str) -> ! {
    Arguments::command().error(clap::error::ErrorKind::InvalidValue, message).exit()
}
