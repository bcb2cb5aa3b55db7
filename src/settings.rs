//! What `SET` changes.

use std::num::NonZero;

use tenrel_llvm::{JoinOrders, Options};
use tenrel_plan::{Error, Result};

use crate::memory;

const MAX_THREADS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Engine {
    Auto,
    Compiled,
    Interpreted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setting {
    Engine,
    Threads,
    Device,
    MemoryLimit,
    VectorBits,
    DisabledOptimizations,
    JoinOrders,
}

pub(crate) const SETTINGS: [(&str, Setting); 7] = [
    ("engine", Setting::Engine),
    ("threads", Setting::Threads),
    ("device", Setting::Device),
    ("memory_limit", Setting::MemoryLimit),
    ("vector_bits", Setting::VectorBits),
    ("disabled_optimizations", Setting::DisabledOptimizations),
    ("join_orders", Setting::JoinOrders),
];

const JOIN_ORDERS: [(&str, JoinOrders); 4] = [
    ("background", JoinOrders::Background),
    ("blocking", JoinOrders::Blocking),
    ("ahead", JoinOrders::Ahead),
    ("written", JoinOrders::Written),
];

const ENGINES: [(&str, Engine); 3] =
    [("auto", Engine::Auto), ("compiled", Engine::Compiled), ("interpreted", Engine::Interpreted)];

impl Setting {
    pub(crate) fn named(name: &str) -> Result<Self> {
        let known = SETTINGS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        known.map(|&(_, setting)| setting).ok_or_else(|| {
            let names = SETTINGS.map(|(name, _)| name);
            let error = Error::invalid(format!("unknown setting `{name}`"));
            error.with_help(format!("the settings are {}", names.join(", "))).suggesting(name, names)
        })
    }
}

/// The choice that `value` names, in any letter case.
pub(crate) fn one_of<T: Copy>(what: &str, value: &str, choices: &[(&str, T)]) -> Result<T> {
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value));
    chosen.map(|&(_, choice)| choice).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        Error::invalid(format!("{what} must be one of {}, not '{value}'", names.join(", "))).suggesting(value, names)
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Device {
    Auto,
    Cpu,
    Cuda,
}

const DEVICES: [(&str, Device); 3] = [("auto", Device::Auto), ("cpu", Device::Cpu), ("cuda", Device::Cuda)];

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub engine: Engine,
    pub device: Device,
    pub memory_limit: Option<usize>,
    pub compiler: Options,
}

impl Default for Settings {
    fn default() -> Self {
        let threads = std::thread::available_parallelism().map_or(1, NonZero::get);
        let compiler = Options { threads, ..Options::default() };
        Self { engine: Engine::Auto, device: Device::Auto, memory_limit: *memory::DEFAULT_LIMIT, compiler }
    }
}

impl Settings {
    pub(crate) fn get(&self, setting: Setting) -> String {
        match setting {
            Setting::Engine => format!("{:?}", self.engine).to_lowercase(),
            Setting::Threads => self.compiler.threads.to_string(),
            Setting::Device => format!("{:?}", self.device).to_lowercase(),
            Setting::MemoryLimit => self.memory_limit.map_or("none".into(), size_text),
            Setting::VectorBits => self.compiler.vector_bits.map_or("auto".into(), |bits| bits.to_string()),
            Setting::DisabledOptimizations => self.compiler.disabled.join(","),
            Setting::JoinOrders => format!("{:?}", self.compiler.join_orders).to_lowercase(),
        }
    }

    pub(crate) fn set(&mut self, setting: Setting, value: &str) -> Result<()> {
        let value = value.trim();
        match setting {
            Setting::Engine => self.engine = one_of("engine", value, &ENGINES)?,
            Setting::Threads => {
                let threads = value.parse().ok().filter(|threads| (1..=MAX_THREADS).contains(threads));
                let wrong =
                    || Error::invalid(format!("threads must be a number from 1 to {MAX_THREADS}, not '{value}'"));
                self.compiler.threads = threads.ok_or_else(wrong)?;
            }
            Setting::Device => self.device = one_of("device", value, &DEVICES)?,
            Setting::MemoryLimit if value.eq_ignore_ascii_case("none") => self.memory_limit = None,
            Setting::MemoryLimit => {
                let wrong = || {
                    Error::invalid(format!(
                        "memory_limit must be none, or a size of at least 1MB such as 4GB, not '{value}'"
                    ))
                };
                self.memory_limit =
                    Some(parse_size(value).filter(|&bytes| bytes >= memory::MIN_LIMIT).ok_or_else(wrong)?);
            }
            Setting::JoinOrders => self.compiler.join_orders = one_of("join_orders", value, &JOIN_ORDERS)?,
            Setting::VectorBits => {
                let widths = [("auto", None), ("128", Some(128)), ("256", Some(256)), ("512", Some(512))];
                self.compiler.vector_bits = one_of("vector_bits", value, &widths)?;
            }
            Setting::DisabledOptimizations => {
                let known = tenrel_llvm::optimizations().into_iter().chain(tenrel_cuda::OPTIMIZATIONS);
                let known: Vec<_> = known.map(|name| (name, name)).collect();
                let names = value.split(',').map(str::trim).filter(|name| !name.is_empty());
                let names = names.map(|name| one_of("an optimization", name, &known).map(String::from));
                self.compiler.disabled = names.collect::<Result<_>>()?;
            }
        }
        Ok(())
    }
}

/// Largest first.
const UNITS: [(&str, u64); 9] = [
    ("TiB", 1 << 40),
    ("TB", 1_000_000_000_000),
    ("GiB", 1 << 30),
    ("GB", 1_000_000_000),
    ("MiB", 1 << 20),
    ("MB", 1_000_000),
    ("KiB", 1 << 10),
    ("KB", 1_000),
    ("B", 1),
];

fn parse_size(text: &str) -> Option<usize> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let is_unit = |name: &str| name.eq_ignore_ascii_case(unit) || name[..name.len() - 1].eq_ignore_ascii_case(unit);
    let (_, bytes) = UNITS.iter().find(|(name, _)| is_unit(name))?;
    Some((number.trim().parse::<f64>().ok()? * *bytes as f64) as usize)
}

fn size_text(bytes: usize) -> String {
    let (unit, size) = UNITS.into_iter().find(|&(_, size)| (bytes as u64).is_multiple_of(size)).unwrap_or(("B", 1));
    format!("{}{unit}", bytes as u64 / size)
}
