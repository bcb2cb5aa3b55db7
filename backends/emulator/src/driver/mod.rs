//! The part of CUDA's driver that Tenrel calls. Tests have cudarc load this in place of `libcuda`.
//!
//! Work on a stream is done as late as CUDA allows: when that stream is waited for, or some time after it is first
//! asked about. So a buffer that is reused too soon, or a result that is read too soon, gives a wrong answer. What CUDA
//! forbids or leaves undefined is refused, and traced as a `violation`.

#![allow(unsafe_code)]

mod api;
mod settings;
mod streams;

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::time::Instant;

use self::settings::Settings;
use self::streams::Work;
use crate::{Memory, Module};

/// A `CUresult` that is not success.
type Code = u32;
type Outcome<T = ()> = Result<T, Code>;

const INVALID_VALUE: Code = 1;
const OUT_OF_MEMORY: Code = 2;
const NOT_READY: Code = 600;
const LAUNCH_FAILED: Code = 719;

/// What memory of the host holds before it is written, and while a copy into it is under way.
const GARBAGE: u8 = 0xa5;

struct Driver {
    settings: Settings,
    trace: Option<File>,
    is_started: bool,
    /// The calls so far that count towards the injected failure.
    calls: usize,
    last_handle: usize,
    /// The handle of a context is the number of its device, plus one.
    devices: Vec<Device>,
    /// By address.
    pinned: BTreeMap<usize, Pinned>,
}

#[derive(Default)]
struct Device {
    references: usize,
    /// As on a GPU, every call fails after one has.
    has_failed: bool,
    memory: Memory,
    /// The bytes at each address.
    allocations: HashMap<u64, usize>,
    modules: HashMap<usize, Module>,
    /// The module and the name of each.
    kernels: HashMap<usize, (usize, String)>,
    /// The default stream has the handle 0.
    streams: HashMap<usize, Vec<Work>>,
    /// The stream that it works on, and when that will be done.
    busy: Option<(usize, Instant)>,
}

/// Others write its bytes, so they are reached only through their address.
struct Pinned {
    bytes: usize,
    device: usize,
    is_portable: bool,
}

impl Driver {
    fn new() -> Self {
        let settings = Settings::from_environment();
        let device =
            |number| Device { memory: Memory::of_device(number), streams: [(0, vec![])].into(), ..Device::default() };
        Self {
            trace: settings.trace.as_ref().map(|path| File::create(path).expect("the trace can be written")),
            devices: (0..settings.devices).map(device).collect(),
            settings,
            is_started: false,
            calls: 0,
            last_handle: 0,
            pinned: BTreeMap::new(),
        }
    }

    fn trace(&mut self, event: impl Display) {
        self.trace.iter_mut().for_each(|file| _ = file.write_all(format!("{event}\n").as_bytes()));
    }

    fn violation(&mut self, what: impl Display) -> Code {
        self.trace(format_args!("violation {what}"));
        INVALID_VALUE
    }

    fn require(&mut self, holds: bool, rule: &str) -> Outcome {
        if holds { Ok(()) } else { Err(self.violation(rule)) }
    }

    fn new_handle(&mut self) -> usize {
        self.last_handle += 1;
        self.last_handle
    }

    /// Whether this is the call that is to fail.
    fn is_doomed(&mut self, call: &str) -> bool {
        let Some((name, number)) = &self.settings.fail else { return false };
        let counts = call.starts_with(name);
        self.calls += usize::from(counts);
        let is_doomed = counts && self.calls == *number;
        if is_doomed {
            self.trace(format_args!("injected {call}"));
        }
        is_doomed
    }

    fn allocate(&mut self, device: usize, bytes: usize) -> Outcome<u64> {
        self.require(bytes > 0, "an allocation is empty")?;
        let Device { memory, allocations, .. } = &mut self.devices[device];
        if allocations.values().sum::<usize>() + bytes > self.settings.memory {
            self.trace(format_args!("full {device} {bytes}"));
            return Err(OUT_OF_MEMORY);
        }
        let address = memory.allocate(bytes);
        allocations.insert(address, bytes);
        Ok(address)
    }

    /// Work that still needs it fails when it is done.
    fn free(&mut self, device: usize, address: u64) -> Outcome {
        let was_there = self.devices[device].allocations.remove(&address).is_some();
        self.require(was_there, "what is freed is no allocation of this context")?;
        self.devices[device].memory.free(address);
        Ok(())
    }

    fn pin(&mut self, device: usize, bytes: usize, is_portable: bool) -> Outcome<usize> {
        let total = self.pinned.values().map(|pinned| pinned.bytes).sum::<usize>() + bytes;
        if total > self.settings.pinned {
            return Err(OUT_OF_MEMORY);
        }
        self.trace(format_args!("pinned {total}"));
        let address = Box::into_raw(vec![GARBAGE; bytes].into_boxed_slice()).cast::<u8>() as usize;
        self.pinned.insert(address, Pinned { bytes, device, is_portable });
        Ok(address)
    }

    fn unpin(&mut self, address: usize) -> Outcome {
        let Some(Pinned { bytes, .. }) = self.pinned.remove(&address) else {
            return Err(self.violation("what is freed is not pinned"));
        };
        let mut pending = self.devices.iter().flat_map(|device| device.streams.values().flatten());
        let is_in_use = pending.any(|work| work.host().is_some_and(|host| (address..address + bytes).contains(&host)));
        self.require(!is_in_use, "pinned memory is freed during a copy")?;
        // SAFETY: it came from such a box, and no work will touch it.
        drop(unsafe { Box::from_raw(std::ptr::slice_from_raw_parts_mut(address as *mut u8, bytes)) });
        Ok(())
    }

    fn require_pinned(&mut self, device: usize, address: usize, bytes: usize) -> Outcome {
        let is_pinned = self.pinned.range(..=address).next_back().is_some_and(|(start, pinned)| {
            address + bytes <= start + pinned.bytes && (pinned.is_portable || pinned.device == device)
        });
        self.require(is_pinned, "an asynchronous copy uses memory that is not pinned for its context")
    }

    fn release(&mut self, number: usize) -> Outcome {
        self.require(self.devices[number].references > 0, "a context is released more often than retained")?;
        let Device { references, allocations, modules, streams, .. } = &mut self.devices[number];
        *references -= 1;
        if *references > 0 {
            return Ok(());
        }
        let is_empty = allocations.is_empty() && modules.is_empty() && streams.len() == 1;
        let has_pinned = self.pinned.values().any(|pinned| pinned.device == number);
        self.require(is_empty && !has_pinned, "a context is released with memory, modules or streams in it")?;
        self.trace(format_args!("released {number}"));
        Ok(())
    }
}
