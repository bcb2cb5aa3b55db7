//! Work that waits on streams, and doing it.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Instant;

use super::{Driver, GARBAGE, LAUNCH_FAILED, NOT_READY, Outcome};

/// The bytes of each pinned allocation that are watched for the host's writes.
const WATCHED: Range<usize> = 256..512;

pub type Snapshot = HashMap<usize, Vec<u8>>;

pub enum Work {
    /// With what the pinned allocations held when it was asked for.
    Upload {
        from: usize,
        to: u64,
        bytes: usize,
        before: Snapshot,
    },
    Download {
        from: u64,
        to: usize,
        bytes: usize,
    },
    /// From the device of this number.
    Copy {
        from: (usize, u64),
        to: u64,
        bytes: usize,
    },
    Write {
        to: u64,
        data: Vec<u8>,
    },
    Launch {
        kernel: usize,
        grid: [usize; 2],
        parameters: Vec<u64>,
    },
}

impl Work {
    pub fn host(&self) -> Option<usize> {
        match *self {
            Self::Upload { from: host, .. } | Self::Download { to: host, .. } => Some(host),
            _ => None,
        }
    }

    /// On the device. What a kernel writes is not known.
    fn writes(&self) -> Range<u64> {
        match *self {
            Self::Upload { to, bytes, .. } | Self::Copy { to, bytes, .. } => to..to + bytes as u64,
            Self::Write { to, ref data } => to..to + data.len() as u64,
            _ => 0..0,
        }
    }

    fn touches(&self, range: &Range<u64>) -> bool {
        match self {
            Self::Launch { parameters, .. } => parameters.iter().any(|address| range.contains(address)),
            Self::Download { from, .. } => range.contains(from),
            _ => self.writes().start < range.end && range.start < self.writes().end,
        }
    }
}

impl Driver {
    pub(super) fn snapshot(&self) -> Snapshot {
        // SAFETY: the bytes are allocated. The host may be writing them, which is what this is to notice.
        let read = |address: usize| unsafe { (address as *const u8).read_volatile() };
        let watched =
            |start: usize, bytes: usize| WATCHED.take_while(|&at| at < bytes).map(|at| read(start + at)).collect();
        self.pinned.iter().map(|(&start, pinned)| (start, watched(start, pinned.bytes))).collect()
    }

    fn pending(&mut self, device: usize, stream: usize) -> Outcome<&mut Vec<Work>> {
        self.require(self.devices[device].streams.contains_key(&stream), "a stream is not of the current context")?;
        Ok(self.devices[device].streams.entry(stream).or_default())
    }

    pub(super) fn enqueue(&mut self, device: usize, stream: usize, work: Work) -> Outcome {
        let others = self.devices[device].streams.iter().filter(|(other, _)| **other != stream);
        let collides = |other: &Work| other.touches(&work.writes()) || work.touches(&other.writes());
        let races = others.flat_map(|(_, pending)| pending).any(collides);
        self.require(!races, "two streams use the same memory at once")?;
        if let Work::Download { to, bytes, .. } = work {
            // SAFETY: the caller has checked that the bytes are pinned.
            unsafe { (to as *mut u8).write_bytes(GARBAGE, bytes) };
        }
        self.pending(device, stream).map(|pending| pending.push(work))
    }

    /// A device works on one stream at a time: whichever is asked about when it is free.
    pub(super) fn query(&mut self, device: usize, stream: usize) -> Outcome {
        if self.pending(device, stream)?.is_empty() {
            return Ok(());
        }
        let (current, due) = *self.devices[device].busy.get_or_insert((stream, Instant::now() + self.settings.latency));
        if current == stream && Instant::now() >= due { self.synchronize(device, stream) } else { Err(NOT_READY) }
    }

    pub(super) fn synchronize(&mut self, device: usize, stream: usize) -> Outcome {
        self.devices[device].busy.take_if(|busy| busy.0 == stream);
        for work in std::mem::take(self.pending(device, stream)?) {
            if let Err(fault) = self.perform(device, stream, work) {
                self.violation(fault);
                self.fail(device);
                return Err(LAUNCH_FAILED);
            }
        }
        Ok(())
    }

    /// Its work is abandoned.
    pub(super) fn fail(&mut self, device: usize) {
        self.devices[device].has_failed = true;
        self.devices[device].streams.values_mut().for_each(Vec::clear);
    }

    fn perform(&mut self, device: usize, stream: usize, work: Work) -> crate::Result<()> {
        match work {
            Work::Upload { from, to, bytes, before } => {
                let own = self.pinned.range(..=from).next_back().map(|(start, _)| *start);
                let is_written = |(start, now): (usize, Vec<u8>)| {
                    Some(start) != own && now != before.get(&start).cloned().unwrap_or(vec![GARBAGE; now.len()])
                };
                let overlap = if self.snapshot().into_iter().any(is_written) { "overlapped" } else { "alone" };
                self.trace(format_args!("upload {device} {stream} {bytes} {overlap}"));
                // SAFETY: the bytes are pinned, and cannot have been freed.
                self.devices[device].memory.write(to, unsafe { std::slice::from_raw_parts(from as *const u8, bytes) })
            }
            Work::Download { from, to, bytes } => {
                let data = self.devices[device].memory.read(from, bytes)?;
                // SAFETY: as above.
                unsafe { (to as *mut u8).copy_from(data.as_ptr(), bytes) };
                Ok(())
            }
            Work::Copy { from: (source, from), to, bytes } => {
                let data = self.devices[source].memory.read(from, bytes)?;
                self.devices[device].memory.write(to, &data)
            }
            Work::Write { to, data } => self.devices[device].memory.write(to, &data),
            Work::Launch { kernel, grid, parameters } => {
                let super::Device { kernels, modules, memory, .. } = &mut self.devices[device];
                let (module, name) = &kernels[&kernel];
                modules.get(module).ok_or("a module is unloaded before its kernel has run")?.launch(
                    name,
                    grid,
                    &parameters,
                    memory,
                )
            }
        }
    }
}
