//! The `tenrel` command: a prompt on a terminal, and a runner of scripts everywhere else.

mod complete;
mod interrupt;
mod output;
mod progress;
mod prompt;
mod report;
mod script;
mod settings;
mod shell;
mod split;

use std::io::{self, IsTerminal};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tenrel::{ErrorKind, Session};

use crate::output::Format;
use crate::report::Report;
use crate::settings::Settings;
use crate::shell::{Shell, Stop};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) | Err(Stop::Quit | Stop::OutputClosed) => ExitCode::SUCCESS,
        Err(Stop::Interrupted) => {
            interrupt::announce();
            ExitCode::from(interrupt::EXIT_CODE)
        }
        Err(Stop::Failed(report)) => {
            report.print();
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<(), Stop> {
    if arguments.action.is_some() && !arguments.commands.is_empty() {
        refuse_flags("give either `-c` or `run`, not both");
    }
    let settings = Settings { format: arguments.format, timing: arguments.timing };
    let mut shell = Shell::new(open_session(arguments)?, settings)?;
    match &arguments.action {
        Some(Action::Run { script }) => shell.run_file(script),
        None if !arguments.commands.is_empty() => arguments.commands.iter().try_for_each(|text| shell.run_text(text)),
        None if io::stdin().is_terminal() => prompt::converse(&mut shell),
        None => shell.run_script(io::stdin(), Some("<stdin>")),
    }
}

fn open_session(arguments: &Arguments) -> Result<Session, Report> {
    let session = Session::new()?;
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
            Some(Err(error)) => {
                let help = error.help().map(|help| format!("; {help}")).unwrap_or_default();
                refuse_flags(&format!("--{}: {}{help}", name.replace('_', "-"), error.message()));
            }
            _ => {}
        }
    }
    Ok(session)
}

/// Exits as for any other wrong flag.
fn refuse_flags(message: &str) -> ! {
    Arguments::command().error(clap::error::ErrorKind::InvalidValue, message).exit()
}
