//! Ctrl-C. Python only notes a signal, and acts on it when its main thread next asks.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use pyo3::prelude::*;
use tenrel::Monitor;

const PATIENCE: Duration = Duration::from_millis(20);

/// Runs `work` on another thread, while this one, which does not hold the GIL, asks. If a handler raises an exception,
/// the work is cancelled, and that exception is the result.
pub fn interruptible<T: Send>(monitor: &Monitor, work: impl FnOnce() -> T + Send) -> PyResult<T> {
    thread::scope(|scope| {
        let ((sender, receiver), mut raised) = (mpsc::channel(), None);
        thread::Builder::new().name("tenrel-statement".into()).spawn_scoped(scope, move || _ = sender.send(work()))?;
        loop {
            match receiver.recv_timeout(PATIENCE) {
                Ok(done) => return raised.map_or(Ok(done), Err),
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(std::io::Error::other("a statement has panicked").into());
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
            raised = raised.or_else(|| Python::try_attach(|py| py.check_signals().err()).flatten());
            if raised.is_some() {
                monitor.cancel();
            }
        }
    })
}
