//! Ctrl-C. It cancels the running statement; a script then ends, and a prompt goes on.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};
use std::time::Duration;
use std::{process, thread};

use crate::shell::report::Report;

/// What shells report for a process that SIGINT ended.
pub const EXIT_CODE: u8 = 130;

const IDLE: u8 = 0;
const RUNNING: u8 = 1;
const CANCELLING: u8 = 2;

static STATE: AtomicU8 = AtomicU8::new(IDLE);
static AT_PROMPT: AtomicBool = AtomicBool::new(false);

pub fn install(cancel: impl Fn() + Clone + Send + 'static) -> Result<(), Report> {
    let handler = move || {
        let was_running = STATE.compare_exchange(RUNNING, CANCELLING, SeqCst, SeqCst).is_ok();
        if was_running {
            cancel();
            let cancel = cancel.clone();
            // If no thread can be had, the one attempt above has to do.
            let _ = thread::Builder::new().spawn(move || insist(cancel));
        } else if !AT_PROMPT.load(SeqCst) {
            // A script is waiting for input, or this is the second Ctrl-C: nothing would look at a flag.
            announce();
            process::exit(EXIT_CODE.into());
        }
    };
    ctrlc::set_handler(handler).map_err(|error| Report::new(format!("cannot listen for Ctrl-C: {error}")))
}

/// The session ignores a cancellation that comes just before it takes the statement up.
fn insist(cancel: impl Fn()) {
    while is_requested() {
        cancel();
        thread::sleep(Duration::from_millis(50));
    }
}

/// From now on no number of Ctrl-Cs ends the process, and with it the tables in memory.
pub fn keep_process_alive() {
    AT_PROMPT.store(true, SeqCst);
}

/// Runs `statement`, and also tells whether Ctrl-C was pressed meanwhile.
pub fn during<T>(statement: impl FnOnce() -> T) -> (T, bool) {
    STATE.store(RUNNING, SeqCst);
    let outcome = statement();
    (outcome, STATE.swap(IDLE, SeqCst) == CANCELLING)
}

pub fn is_requested() -> bool {
    STATE.load(SeqCst) == CANCELLING
}

pub fn announce() {
    Report::new("cancelled").print();
}
