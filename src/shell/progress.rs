//! A bar on standard error while a statement takes long. Off a terminal there is no bar, and no thread.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::{Monitor, Training};
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

const PATIENCE: Duration = Duration::from_millis(400);
const FRAME: Duration = Duration::from_millis(100);
const BAR: &str = "{spinner} {elapsed} [{wide_bar}] {percent}%  {human_pos} of {human_len} rows";
const COUNTER: &str = "{spinner} {elapsed}  {human_pos} rows";
const TRAINING: &str = "{spinner} {elapsed} [{wide_bar}] {percent}%  {msg}";
/// The length of the bar of a training.
const STEPS: u64 = 1000;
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
        let training = monitor.training();
        let (read, expected) =
            training.map_or_else(|| monitor.progress(), |t| ((t.done * STEPS as f64) as u64, Some(STEPS)));
        let template = match expected {
            _ if training.is_some() => TRAINING,
            Some(expected) if read <= expected => BAR,
            _ if read > 0 => COUNTER,
            _ => SPINNER,
        };
        let bar = self.bar.get_or_insert_with(|| ProgressBar::no_length().with_elapsed(elapsed));
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> "));
        }
        if let Some(Training { epoch, epochs, loss, .. }) = training {
            let loss = match loss {
                _ if loss.is_nan() => String::new(),
                1e-3..1e6 => format!(", loss {loss:.4}"),
                _ => format!(", loss {loss:.3e}"),
            };
            bar.set_message(format!("epoch {epoch} of {epochs}{loss}"));
        }
        bar.update(|state| {
            state.set_len(expected.unwrap_or(read));
            state.set_pos(read);
        });
    }
}
