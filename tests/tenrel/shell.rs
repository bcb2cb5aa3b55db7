//! Tests of the `tenrel` binary, run as users run it.

mod errors;
mod formats;
mod scripts;
mod terminal;

use std::io::Write;
use std::process::{Command, Stdio};
use std::thread;

/// Far too many rows to finish before a test ends.
const ENDLESS: &str = "SELECT count(*) AS n FROM generate_series(1, 1000000000000000) t(i) WHERE i % 7 = 3;";

#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tenrel"));
    command.args(arguments).current_dir(env!("CARGO_MANIFEST_DIR"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub fn run(arguments: &[&str], input: impl AsRef<[u8]>) -> Outcome {
    let mut child = command(arguments).spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
    // The shell may stop at an error before it has read everything.
    thread::spawn(move || stdin.write_all(&input));
    let output = child.wait_with_output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Outcome { code: output.status.code(), stdout, stderr }
}

/// The standard output of a script that must succeed.
#[track_caller]
fn rows(format: &str, script: impl AsRef<[u8]>) -> String {
    let outcome = run(&["--format", format], script);
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
    outcome.stdout
}

/// The standard error of a script that must fail.
#[track_caller]
fn failure(script: impl AsRef<[u8]>) -> String {
    let outcome = run(&[], script);
    assert_eq!(outcome.code, Some(1), "{outcome:?}");
    outcome.stderr
}

pub fn interrupt(child: &std::process::Child) {
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(child.id() as i32), nix::sys::signal::SIGINT).unwrap();
}
