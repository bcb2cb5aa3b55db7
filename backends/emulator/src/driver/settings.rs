//! What the driver pretends to have. `TENREL_EMULATOR` holds a line `name=value` for each setting that is changed.

use std::time::Duration;

pub struct Settings {
    pub devices: usize,
    /// Of each device, and of the host's pinned memory.
    pub memory: usize,
    pub pinned: usize,
    pub version: i32,
    /// 75 for 7.5.
    pub capability: i32,
    pub kilohertz: i32,
    /// How long a stream takes, from when the device turns to it.
    pub latency: Duration,
    /// `cuLaunch:3` fails the third call whose name starts so, and with it that context.
    pub fail: Option<(String, usize)>,
    /// Its fused multiply-adds only multiply.
    pub corrupts: bool,
    /// A file for a line about each event.
    pub trace: Option<String>,
}

impl Settings {
    pub fn from_environment() -> Self {
        let text = std::env::var("TENREL_EMULATOR").unwrap_or_default();
        let find = |name: &str| text.lines().rev().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
        let number = |name, default: usize| find(name).map_or(default, |value| value.parse().expect("a number"));
        let fail = find("fail").and_then(|fail| fail.split_once(':'));
        Self {
            devices: number("devices", 1),
            memory: number("memory", 1 << 30),
            pinned: number("pinned", 1 << 30),
            version: number("version", 12000) as i32,
            capability: number("capability", 75) as i32,
            kilohertz: number("kilohertz", 1_500_000) as i32,
            latency: Duration::from_millis(number("latency", 1) as u64),
            fail: fail.map(|(name, number)| (name.into(), number.parse().expect("a number"))),
            corrupts: number("corrupts", 0) > 0,
            trace: find("trace").map(String::from),
        }
    }
}
