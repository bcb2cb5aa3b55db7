//! The device `cuda`. The shell runs with `backends/emulator` in place of CUDA's driver, so it takes the real path.
//!
//! With `TENREL_REAL_GPU` set, the tests that only compare results with the CPU's use the machine's own driver.

mod failures;
mod pipelining;
mod placement;
mod scoring;
mod training;

use std::fs;
use std::io::Write;
use std::process::Child;

use itertools::Itertools;
use tempfile::TempDir;

use crate::shell::command;

const FIXTURES: &str = "frontend/models/tests/fixtures";
const MODELS: &str = "
    CREATE MODEL net FROM 'examples/mlp.onnx'; CREATE MODEL trees FROM 'examples/late.json';
    CREATE MODEL bert FROM 'frontend/models/tests/fixtures/hugging_face/bert_classifier';
    CREATE FUNCTION cheap(x DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ 2 * x + 1 $$;
    CREATE TABLE t AS SELECT * FROM 'examples/trips.parquet' LIMIT 1500;";
/// Its rows take several morsels, and few of the emulator's instructions.
const LONG: &str = "SELECT sum(cheap(value)), count(*) FROM range(200000);";

struct Running {
    child: Child,
    folder: TempDir,
}

#[derive(Debug)]
struct Outcome {
    code: Option<i32>,
    stdout: String,
    stderr: String,
    trace: Vec<String>,
}

/// `emulator` holds its settings, with spaces between them. Without it, the machine's own driver is loaded.
fn start(emulator: Option<&str>, device: &str, script: &str) -> Running {
    let (folder, mut command) =
        (TempDir::new().unwrap(), command(&["--format=csv", "--threads=2", "--device", device]));
    if let Some(settings) = emulator {
        let library = std::env::current_exe().unwrap().with_file_name("libtenrel_emulator.so");
        assert!(library.exists(), "{library:?} has not been built");
        std::os::unix::fs::symlink(library, folder.path().join("libcuda.so")).unwrap();
        let inherited = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let paths = [folder.path().into()].into_iter().chain(std::env::split_paths(&inherited));
        command.env("LD_LIBRARY_PATH", std::env::join_paths(paths).unwrap());
        command.env(
            "TENREL_EMULATOR",
            format!("{}\ntrace={}/trace", settings.replace(' ', "\n"), folder.path().display()),
        );
    }
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    Running { child, folder }
}

fn read_trace(folder: &TempDir) -> Vec<String> {
    fs::read_to_string(folder.path().join("trace")).unwrap_or_default().lines().map(String::from).collect()
}

impl Running {
    /// However it ends, it must have kept the driver's rules and given everything back.
    #[track_caller]
    fn finish(self) -> Outcome {
        let output = self.child.wait_with_output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        let outcome = Outcome { code: output.status.code(), stdout, stderr, trace: read_trace(&self.folder) };
        assert_eq!(outcome.events("violation"), [[""; 0]; 0], "{}", outcome.stderr);
        assert_eq!(outcome.events("retained").len(), outcome.events("released").len(), "{}", outcome.stderr);
        outcome
    }
}

impl Outcome {
    /// The other words of each line of the trace that starts with `kind`.
    fn events(&self, kind: &str) -> Vec<Vec<&str>> {
        let words = self.trace.iter().map(|line| line.split(' ').collect_vec());
        words.filter(|words| words[0] == kind).map(|words| words[1..].to_vec()).collect()
    }

    /// The distinct values of one word of those events, sorted.
    fn distinct(&self, kind: &str, word: usize) -> Vec<&str> {
        self.events(kind).iter().map(|words| words[word]).sorted().dedup().collect()
    }

    fn warnings(&self) -> Vec<&str> {
        self.stderr.lines().filter_map(|line| line.strip_prefix("warning: ")).collect()
    }

    /// What `EXPLAIN ANALYZE` has counted.
    fn rows_scored_by(&self, model: &str) -> usize {
        let label = format!("rows scored by {model}: ");
        let counts = self.stdout.lines().filter_map(|line| line.trim_end_matches('"').split_once(&label));
        counts.map(|(_, count)| count.parse::<usize>().unwrap()).sum()
    }

    /// The output must be what the CPU gives for `script`, but for the rounding of floats.
    #[track_caller]
    fn equals_cpu(self, script: &str) -> Self {
        let cpu = start(None, "cpu", script).finish();
        assert_eq!((self.code, cpu.code), (Some(0), Some(0)), "{}\n{}", self.stderr, cpu.stderr);
        let [got, wanted] =
            [&self, &cpu].map(|run| run.stdout.split([',', ' ', '\n', '[', ']', '{', '}', '"', ':']).collect_vec());
        assert!(wanted.len() > 2 && got.len() == wanted.len(), "{}\nis not\n{}", self.stdout, cpu.stdout);
        for (position, (got, wanted)) in got.iter().zip(&wanted).enumerate() {
            let numbers = got.parse::<f64>().ok().zip(wanted.parse::<f64>().ok());
            let is_close =
                numbers.is_some_and(|(a, b)| wanted.contains(['.', 'e']) && (a - b).abs() <= 2e-4 * (1.0 + b.abs()));
            assert!(got == wanted || is_close, "word {position} is {got}, not {wanted}, in: {script}");
        }
        self
    }
}

#[track_caller]
fn emulated(settings: &str, script: &str) -> Outcome {
    start(Some(settings), "cuda", script).finish()
}

fn is_real() -> bool {
    std::env::var_os("TENREL_REAL_GPU").is_some()
}

/// Runs a script on a sound device, which is the emulator's unless a real one is asked for.
#[track_caller]
fn on_gpu(script: &str) -> Outcome {
    let outcome = start((!is_real()).then_some(""), "cuda", script).finish();
    assert_eq!(outcome.warnings(), [""; 0]);
    outcome
}

#[track_caller]
fn check(script: &str) -> Outcome {
    let outcome = on_gpu(script).equals_cpu(script);
    assert!(is_real() || !outcome.events("launch").is_empty(), "the device had no work in: {script}");
    outcome
}
