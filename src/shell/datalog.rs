//! `tenrel datalog`, which stands in for the command of Soufflé. It needs no session, so it starts at once.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use clap::{Args, ValueEnum};
use tenrel_datalog::{Destination, Dialect, Environment, Functor, Options, Program, Sources};
use tenrel_llvm::JoinOrders;
use tenrel_plan::fixpoint::{Contents, Solver};
use tenrel_plan::{Control, Error, ErrorKind, Result};

use crate::catalog::{Catalog, Namespace};
use crate::database::Database;
use crate::error::guarded;
use crate::settings::{Engine, Setting, Settings};
use crate::shell::output::printable_lines;
use crate::shell::report::{Report, say};
use crate::shell::runner::{Stop, readable};
use crate::shell::{Arguments, interrupt, refuse_flags, refuse_setting};

const NO_LIBRARIES: &str = "functors in shared libraries (-l, -L) are not supported";

#[derive(Args)]
pub struct Flags {
    program: PathBuf,
    /// The folder of the fact files [default: .]
    #[arg(short = 'F', long, value_name = "DIR")]
    fact_dir: Option<PathBuf>,
    /// The folder for the output files, or - for standard output [default: .]
    #[arg(short = 'D', long, value_name = "DIR")]
    output_dir: Option<PathBuf>,
    /// Threads to use, or auto [default: one for each core]
    #[arg(short, long, value_name = "N")]
    jobs: Option<String>,
    /// A folder to look in for included files; may be given several times
    #[arg(short = 'I', long, value_name = "DIR")]
    include_dir: Vec<PathBuf>,
    /// Macros to define, as "NAME NAME=text"; may be given several times
    #[arg(short = 'M', long = "macro", value_name = "MACROS")]
    macros: Vec<String>,
    /// When the order of each rule's atoms is chosen
    #[arg(long, value_enum, ignore_case = true, default_value_t = Orders::Background, value_name = "WHEN")]
    join_orders: Orders,
    /// Write the time, tuples and orders of each rule to standard error, or to a file
    #[arg(long, value_name = "FILE", require_equals = true)]
    profile: Option<Option<PathBuf>>,
    #[arg(short = 'p', hide = true, conflicts_with = "profile")]
    profile_file: Option<PathBuf>,
    /// Write no warnings
    #[arg(short = 'w', long)]
    no_warn: bool,
    /// Do not check subset types
    #[arg(long)]
    legacy: bool,
    /// Compute only what the outputs demand, by magic sets; RELATIONS is as for Soufflé, and any value means all
    #[arg(short, long, value_name = "RELATIONS")]
    magic_transform: Option<String>,
    /// Check the program, and do not run it
    #[arg(long)]
    parse_errors: bool,
    #[arg(short = 'l', long, short_alias = 'L', alias = "library-dir", hide = true)]
    libraries: Vec<String>,
    #[command(flatten)]
    _hints: Hints,
}

/// Flags of Soufflé that change only how it runs.
#[derive(Args)]
struct Hints {
    #[arg(short = 'c', long = "compile", hide = true, action = clap::ArgAction::Count, short_aliases = ['C', 'v'])]
    #[arg(aliases = ["compile-many", "verbose", "no-preprocessor", "profile-frequency", "emit-statistics"])]
    switches: u8,
    #[arg(short = 'a', long = "auto-schedule", hide = true, short_alias = 'z')]
    #[arg(aliases = ["magic-transform-exclude", "inline-exclude", "disable-transformers"])]
    values: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Orders {
    /// Whenever sizes have drifted; the old code runs while the new compiles
    Background,
    /// Whenever sizes have drifted; the rule waits for its new code
    Blocking,
    /// Once, before the rule first runs
    Ahead,
    /// Never: atoms are joined as they are written
    Written,
}

pub fn run(flags: &Flags, arguments: &Arguments) -> Result<(), Stop> {
    if !flags.libraries.is_empty() {
        refuse_flags(&format!("{NO_LIBRARIES}; rules can call the models and functions of --db"));
    }
    let settings = settings(flags, arguments);
    #[cfg(target_os = "linux")]
    put_off_huge_pages();
    let control = Arc::new(settings.memory_limit.map_or_else(Control::default, Control::with_memory_limit));
    let cancelled = control.clone();
    interrupt::install(move || cancelled.cancel())?;
    let (started, mut sources) = (Instant::now(), Sources::default());
    let run = Run { flags, settings, control, database: arguments.db.as_deref() };
    match interrupt::during(|| guarded(|| run.program(&mut sources))).0 {
        Ok(()) => {
            if arguments.timing {
                say(&format!("Time: {}", readable(started.elapsed())));
            }
            Ok(())
        }
        Err(error) if error.kind() == ErrorKind::Cancelled => Err(Stop::Interrupted),
        Err(error) => {
            let (place, mut report) = (error.span().and_then(|span| sources.locate(span)), Report::from(error));
            if run.control.check().is_err_and(|reason| reason.kind == ErrorKind::Limit) {
                report = report.with_help("raise --memory-limit, or look for a rule that makes new values for ever");
            }
            Err(if let Some(place) = place { report.in_source(place) } else { report }.into())
        }
    }
}

/// Huge pages round the heap up by tens of megabytes, which only a long run repays.
#[cfg(target_os = "linux")]
fn put_off_huge_pages() {
    use nix::sys::prctl::{get_thp_disable, set_thp_disable};
    if get_thp_disable() == Ok(false) && set_thp_disable(true).is_ok() {
        _ = std::thread::Builder::new().spawn(|| {
            std::thread::sleep(std::time::Duration::from_secs(1));
            set_thp_disable(false)
        });
    }
}

fn settings(flags: &Flags, arguments: &Arguments) -> Settings {
    let mut settings = Settings::default();
    let jobs = flags.jobs.clone().filter(|jobs| jobs != "auto" && jobs != "0");
    for (flag, setting, value) in [
        ("threads", Setting::Threads, &arguments.threads.map(|threads| threads.to_string())),
        ("jobs", Setting::Threads, &jobs),
        ("memory_limit", Setting::MemoryLimit, &arguments.memory_limit),
        ("engine", Setting::Engine, &arguments.engine),
    ] {
        if let Some(Err(error)) = value.as_ref().map(|value| settings.set(setting, value)) {
            refuse_setting(flag, &crate::Error(error));
        }
    }
    settings.compiler.join_orders = match flags.join_orders {
        Orders::Background => JoinOrders::Background,
        Orders::Blocking => JoinOrders::Blocking,
        Orders::Ahead => JoinOrders::Ahead,
        Orders::Written => JoinOrders::Written,
    };
    if settings.engine == Engine::Interpreted && (flags.profile.is_some() || flags.profile_file.is_some()) {
        refuse_flags("--profile describes compiled rules, so it cannot go with --engine interpreted");
    }
    settings
}

struct Run<'a> {
    flags: &'a Flags,
    settings: Settings,
    control: Arc<Control>,
    database: Option<&'a Path>,
}

impl Run<'_> {
    fn program(&self, sources: &mut Sources) -> Result<()> {
        let flags = self.flags;
        *sources = Sources::from_file(&flags.program)?;
        if let Some(folder) = self.database.filter(|folder| !folder.is_dir()) {
            return Err(Error::new(ErrorKind::File, format!("there is no database at '{}'", folder.display())));
        }
        let macros: Vec<_> = flags.macros.iter().flat_map(|list| list.split_whitespace()).map(String::from).collect();
        let options = Options {
            environment: &Stored(self.database.map(Database::open).transpose()?),
            include_folders: Some(&flags.include_dir),
            macros: &macros,
            is_legacy: flags.legacy,
            is_magic: flags.magic_transform.is_some(),
            ..Options::new(Dialect::Souffle, self.control.clone())
        };
        let program = Program::compile(sources, &options)?;
        if flags.parse_errors {
            return Ok(());
        }
        let folder = |flag: &Option<PathBuf>, pragma| {
            flag.clone().unwrap_or_else(|| program.pragma(pragma).unwrap_or(".").into())
        };
        let (fact_folder, output_folder) =
            (folder(&flags.fact_dir, "fact-dir"), folder(&flags.output_dir, "output-dir"));
        let destination = match output_folder.to_str() {
            Some("-") => Destination::StandardOutput,
            _ => Destination::Folder(&output_folder),
        };
        program.check_destination(destination)?;
        let results = program.read_facts(&fact_folder).and_then(|facts| self.solve(&program, facts));
        for warning in program.take_warnings().iter().filter(|_| !flags.no_warn) {
            say(&format!("warning: {}", printable_lines(warning)));
        }
        program.write_results(results?, destination, &mut UntilClosed(io::stdout().lock()))
    }

    fn solve(&self, program: &Program, facts: Contents) -> Result<Contents> {
        let control = self.control.clone();
        if self.settings.engine == Engine::Interpreted {
            return tenrel_reference::Naive { control }.solve(program.fixpoint(), facts);
        }
        let solver = tenrel_llvm::Engine::new().solver(&self.settings.compiler, control);
        let results = solver.solve(program.fixpoint(), facts);
        match self.flags.profile_file.as_ref().map(Some).or(self.flags.profile.as_ref().map(Option::as_ref)) {
            Some(None) => say(&printable_lines(solver.profile().trim_end())),
            // The results are worth more than their profile.
            Some(Some(path)) => std::fs::write(path, solver.profile()).unwrap_or_else(|error| {
                say(&printable_lines(&format!("warning: cannot write the profile to '{}': {error}", path.display())));
            }),
            None => {}
        }
        results
    }
}

/// The models and functions of `--db`.
struct Stored(Option<Arc<Database>>);

impl Environment for Stored {
    fn functor(&self, name: &str) -> Result<Option<Functor>, Error> {
        let Some(database) = &self.0 else { return Ok(None) };
        let catalog = Catalog { slots: database.slots(), attached: Arc::default() };
        let found = catalog.get(Namespace::Functions, name).map(|_| catalog.tensor_function(name).cloned());
        Ok(found.transpose()?.map(Functor::Model))
    }

    fn help(&self) -> Option<String> {
        Some(format!("rules can call the models and functions of --db; {NO_LIBRARIES}"))
    }
}

/// Drops what its reader no longer wants, since files may remain to be written.
struct UntilClosed<W>(W);

fn unless_closed<T>(outcome: io::Result<T>, pretended: T) -> io::Result<T> {
    outcome.or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(pretended) } else { Err(error) })
}

impl<W: Write> Write for UntilClosed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        unless_closed(self.0.write(bytes), bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        unless_closed(self.0.flush(), ())
    }
}
