//! Programs, solved by naive evaluation.

mod aggregates;
mod embedding;
mod errors;
mod files;
mod language;
mod preprocessor;
mod properties;

use std::path::Path;
use std::sync::Arc;

use itertools::Itertools;
use tenrel_datalog::{Destination, Dialect, Options, Program, Sources};
use tenrel_plan::fixpoint::Solver;
use tenrel_plan::{Control, Error, Result};
use tenrel_reference::Naive;

fn options(dialect: Dialect) -> Options<'static> {
    Options { include_folders: Some(&[]), ..Options::new(dialect, Arc::new(Control::with_memory_limit(200_000_000))) }
}

/// Gives what is written to standard output, and then the warnings.
fn execute(sources: &mut Sources, options: &Options, facts: &Path, destination: Destination) -> Result<String> {
    let (program, mut output) = (Program::compile(sources, options)?, vec![]);
    program.check_destination(destination)?;
    let results = Naive { control: options.control.clone() }.solve(program.fixpoint(), program.read_facts(facts)?)?;
    program.write_results(results, destination, &mut output)?;
    let warnings = program.take_warnings().into_iter().map(|warning| format!("warning: {warning}\n"));
    Ok(String::from_utf8_lossy(&output).into_owned() + &warnings.collect::<String>())
}

/// The line, the text at fault, the message and the help.
fn describe(error: &Error, sources: &Sources) -> String {
    let place = error.span.clone().and_then(|span| sources.locate(span));
    let place = place.map(|place| format!("{}: «{:.40}» ", place.line, &place.text[place.span])).unwrap_or_default();
    format!("{place}{error}{}", error.help.as_ref().map(|help| format!(" ({help})")).unwrap_or_default())
}

/// The rows of each output with `; ` between them, and ` | ` between outputs. Or else the error.
fn outcome(text: &str, options: &Options, facts: &Path) -> Result<String, String> {
    let mut sources = Sources::from_text(text).unwrap();
    let output = execute(&mut sources, options, facts, Destination::StandardOutput)
        .map_err(|error| describe(&error, &sources))?;
    let parts = output.split("===============\n").filter(|part| !part.starts_with("---------------")).collect_vec();
    let parts = parts.strip_suffix(&[""]).unwrap_or(&parts);
    Ok(parts.iter().map(|part| part.lines().join("; ").replace('\t', " ")).join(" | "))
}

#[track_caller]
fn rows(text: &str) -> String {
    outcome(text, &options(Dialect::Souffle), Path::new(".")).unwrap()
}

#[track_caller]
fn failure(text: &str) -> String {
    outcome(text, &options(Dialect::Souffle), Path::new(".")).expect_err(text)
}
