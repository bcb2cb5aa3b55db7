//! A bar on standard error while a statement takes long. Off a terminal there is no bar, and no thread.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use tenrel::Monitor;

const PATIENCE: Duration = Duration::from_millis(400);
const FRAME: Duration = Duration::from_millis(100);
const BAR: &str = "{spinner} {elapsed} [{wide_bar}] {percent}%  {human_pos} of {human_len} rows";
const COUNTER: &str = "{spinner} {elapsed}  {human_pos} rows";
const SPINNER: &str = "{spinner} {elapsed}";

pub struct Progress {
    work: Arc<Mutex<Option<Work>>>,
    painter: Option<Thread>,
}

struct Work {
    started: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    pub fn new(monitor: Monitor) -> Self {
        let work = Arc::<Mutex<Option<Work>>>::default();
        let watched = work.clone();
        let paint = move || {
            loop {
                let is_working = watched.lock().as_mut().map(|work| work.draw(&monitor)).is_some();
                if is_working { thread::park_timeout(FRAME) } else { thread::park() }
            }
        };
        let painter = io::stderr().is_terminal().then(|| thread::Builder::new().name("progress".into()).spawn(paint));
        Self { work, painter: painter.and_then(Result::ok).map(|handle| handle.thread().clone()) }
    }

    pub fn start(&self) {
        if let Some(painter) = &self.painter {
            *self.work.lock() = Some(Work { started: Instant::now(), bar: None });
            painter.unpark();
        }
    }

    /// Leaves the line clear, and draws nothing more until the next `start`.
    pub fn stop(&self) {
        if let Some(Work { bar: Some(bar), .. }) = self.work.lock().take() {
            bar.finish_and_clear();
        }
    }
}

impl Work {
    fn draw(&mut self, monitor: &Monitor) {
        let elapsed = self.started.elapsed();
        if elapsed < PATIENCE {
            return;
        }
        let (read, expected) = monitor.progress();
        let template = match expected {
            Some(expected) if read <= expected => BAR,
            _ if read > 0 => COUNTER,
            _ => SPINNER,
        };
        let bar = self.bar.get_or_insert_with(|| ProgressBar::no_length().with_elapsed(elapsed));
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> "));
        }
        bar.update(|state| {
            state.set_len(expected.unwrap_or(read));
            state.set_pos(read);
        });
    }
}
