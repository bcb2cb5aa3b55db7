//! The shell on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::Child;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use nix::pty::{Winsize, openpty};
use unicode_width::UnicodeWidthStr;

use super::{ENDLESS, command, interrupt};

const WIDTH: u16 = 80;
const PROMPT: &str = "tenrel> ";

struct Terminal {
    child: Child,
    keyboard: File,
    screen: Receiver<Vec<u8>>,
    unread: Vec<u8>,
}

impl Terminal {
    fn open(history: &Path) -> Self {
        let pty = openpty(&Winsize { ws_row: 24, ws_col: WIDTH, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
        let device = || pty.slave.try_clone().unwrap();
        let mut command = command(&[]);
        command.env("TERM", "xterm").env("NO_COLOR", "1").env("TENREL_HISTORY", history);
        let child = command.stdin(device()).stdout(device()).stderr(device()).spawn().unwrap();
        let keyboard = File::from(pty.master);
        let (mut display, (sender, screen)) = (keyboard.try_clone().unwrap(), mpsc::channel());
        thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = display.read(&mut buffer)
                && sender.send(buffer[..count].to_vec()).is_ok()
            {}
        });
        let mut terminal = Self { child, keyboard, screen, unread: Vec::new() };
        terminal.wait_for(PROMPT);
        terminal
    }

    fn new() -> Self {
        Self::open(Path::new(""))
    }

    fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// What appears up to the end of `text`.
    fn wait_for(&mut self, text: &str) -> String {
        loop {
            if let Some(start) = self.unread.windows(text.len()).position(|window| window == text.as_bytes()) {
                return String::from_utf8(self.unread.drain(..start + text.len()).collect()).unwrap();
            }
            match self.screen.recv_timeout(Duration::from_secs(120)) {
                Ok(bytes) => self.unread.extend(bytes),
                Err(_) => panic!("no {text:?} in {:?}", String::from_utf8_lossy(&self.unread)),
            }
        }
    }

    /// Types `keys` and Enter, and returns what appears before the next prompt.
    fn enter(&mut self, keys: &str) -> String {
        self.press(&format!("{keys}\r"));
        // The editor switches bracketed paste off as it hands the line over.
        self.wait_for("\x1b[?2004l");
        self.wait_for(PROMPT)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn a_statement_spans_lines_can_be_edited_and_an_error_ends_nothing() {
    let mut terminal = Terminal::new();
    assert!(terminal.enter("SELECT nope;").contains("^^^^"));
    let reply = terminal.enter("LECT 40\x01SE\x05\r+ 3\x7f2 AS n;");
    assert!(reply.contains("│ 42 │") && reply.contains("1 row\r\n"), "{reply}");
    terminal.press("\x04");
    assert!(terminal.child.wait().unwrap().success());
}

#[test]
fn history_outlives_the_process() {
    let folder = tempfile::tempdir().unwrap();
    let history = folder.path().join("history");
    Terminal::open(&history).enter("SELECT 6 *\r7 AS n;");
    assert!(Terminal::open(&history).enter("\x1b[A").contains("│ 42 │"));
}

#[test]
fn tab_completes_keywords_names_and_paths() {
    let mut terminal = Terminal::new();
    terminal.enter("CREATE TABLE voyages AS SELECT 42 AS passengers, 7 AS \"zone of time\";");
    assert!(terminal.enter("SELE\t passen\t * zon\t AS n FROM voya\t;").contains("│ 294 │"));
    assert!(terminal.enter("SELECT 'src/mai\t' AS path;").contains("│ src/main.rs │"));
    assert!(terminal.enter(".tab\t").contains("voyages"));
}

#[test]
fn long_work_shows_progress_and_ctrl_c_cancels_only_the_query() {
    let mut terminal = Terminal::new();
    terminal.enter("CREATE TABLE kept AS SELECT 42 AS n;");
    terminal.press(&format!("{ENDLESS} DROP TABLE kept;\r"));
    terminal.wait_for(" 1s");
    interrupt(&terminal.child);
    terminal.wait_for("error: cancelled");
    terminal.wait_for(PROMPT);
    terminal.press("SELECT 'half typed\x03");
    terminal.wait_for("\x1b[?2004l");
    terminal.wait_for(PROMPT);
    assert!(terminal.enter("SELECT n FROM kept;").contains("│ 42 │"));
}

#[test]
fn huge_results_show_both_ends_and_say_so() {
    let reply = Terminal::new().enter("SELECT * FROM generate_series(1, 16390) t(i);");
    let shown: Vec<u32> = reply.lines().filter_map(|line| line.trim_matches(['│', ' ']).parse().ok()).collect();
    assert_eq!(shown, (1..=20).chain(16371..=16390).collect::<Vec<_>>());
    assert!(reply.contains("16,390 rows (40 shown)"), "{reply}");
}

#[test]
fn wide_results_fit_the_screen_and_never_cut_a_number() {
    let mut terminal = Terminal::new();
    let many: Vec<_> = (0..30).map(|column| format!("{} AS c{column}", 1234567890123456700i64 + column)).collect();
    for (columns, parts) in [
        ("repeat('日', 200) AS s, 1234567890123456789 AS n".into(), ["日…", "1234567890123456789", "long text cut"]),
        (many.join(","), ["1234567890123456700", "1234567890123456729", "30 columns (3 shown)"]),
    ] {
        let reply = terminal.enter(&format!("SELECT {columns};"));
        assert!(parts.iter().all(|part| reply.contains(part)), "{reply}");
        assert!(reply.lines().filter(|line| line.contains('│')).all(|line| line.width() <= WIDTH.into()), "{reply}");
    }
}

#[test]
fn csv_cannot_drive_the_terminal_either() {
    assert!(Terminal::new().enter("SET format = csv; SELECT chr(27) || '[2J' AS s;").contains(r"\u001b[2J"));
}

#[test]
fn lines_typed_ahead_are_not_lost() {
    let mut terminal = Terminal::new();
    terminal.press("SELECT 40 + 1 AS n;\rSELECT 40 + 2 AS n;\r");
    assert!(terminal.wait_for("│ 42 │").contains("│ 41 │"));
}

#[test]
fn training_shows_its_epoch_and_its_loss() {
    let mut terminal = Terminal::new();
    let options = "model_type = 'mlp', epochs = 1000000";
    terminal.press(&format!("CREATE MODEL m OPTIONS ({options}) AS SELECT i, i % 7 AS label FROM range(9000) t(i);\r"));
    terminal.wait_for(" of 1000000, loss ");
    interrupt(&terminal.child);
    terminal.wait_for("error: cancelled");
}
