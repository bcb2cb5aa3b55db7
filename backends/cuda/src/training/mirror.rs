//! The devices' copies of the pages of examples. Pages that have none, for lack of memory, are sent at each pass.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tenrel_codegen::device::generate_recode;
use tenrel_plan::tensor::{Course, Mirror, Recoding};

use crate::device::{Device, Workspace};
use crate::driver::{Address, Attempt, DeviceMemory, Failure, HostMemory, Stream};
use crate::{Placer, cost};

/// The pages that may be on their way to a device at once.
const SLOTS: usize = 4;
/// Allocating is slow, so it is done in blocks that double up to this size.
const LARGEST_BLOCK: usize = 64 << 20;
/// Pages take at most this part of a device's memory.
const PARTS_OF_MEMORY: usize = 2;
const ALIGNMENT: usize = 256;

pub struct PageMirror {
    placer: Placer,
    /// Of one example.
    course: Course,
    pub copies: Arc<Mutex<Copies>>,
    /// The pages that have been offered to the devices. None are until there are enough to be worth it.
    offered: usize,
    example_bytes: usize,
}

#[derive(Default)]
pub struct Copies(Vec<Copy>);

/// What one device has.
pub struct Copy {
    slots: Vec<(Stream, HostMemory)>,
    device: Arc<Device>,
    blocks: Vec<DeviceMemory>,
    /// The bytes of the last block that are in use.
    used: usize,
    /// The address and the bytes of each page, by its address on the host.
    pages: BTreeMap<usize, (Address, usize)>,
    is_full: bool,
}

impl Copy {
    /// Where the device has an example.
    pub fn find(&self, example: &[u8]) -> Option<Address> {
        let at = example.as_ptr() as usize;
        let (&start, &(address, bytes)) = self.pages.range(..=at).next_back()?;
        (at + example.len() <= start + bytes).then(|| address + (at - start) as u64)
    }

    fn place(&mut self, bytes: usize) -> Attempt<Address> {
        self.used = self.used.next_multiple_of(ALIGNMENT);
        if self.blocks.last().is_none_or(|block| self.used + bytes > block.bytes) {
            let held: usize = self.blocks.iter().map(|block| block.bytes).sum();
            let size = held.min(LARGEST_BLOCK).max(bytes);
            if held + size > self.device.context.memory_bytes / PARTS_OF_MEMORY {
                return Err(Failure::OutOfMemory);
            }
            self.blocks.push(DeviceMemory::new(&self.device.context, size)?);
            self.used = 0;
        }
        self.used += bytes;
        Ok(self.blocks[self.blocks.len() - 1].at(self.used - bytes))
    }

    fn send(&mut self, page: &[u8], placer: &Placer) -> Attempt<()> {
        let (address, context, slot) = (self.place(page.len())?, &self.device.context, self.pages.len() % SLOTS);
        if slot == self.slots.len() {
            self.slots.push((Stream::new(context)?, HostMemory::new(context, page.len(), placer.pins)?));
        }
        let (stream, staging) = &mut self.slots[slot];
        stream.wait()?;
        if staging.bytes < page.len() {
            *staging = HostMemory::new(context, page.len(), placer.pins)?;
        }
        staging.get_mut(0..page.len()).copy_from_slice(page);
        // SAFETY: the slot is not touched again, or dropped, until its stream is done.
        unsafe { stream.upload(staging, 0..page.len(), address)? };
        self.pages.insert(page.as_ptr() as usize, (address, page.len()));
        if placer.batches { Ok(()) } else { stream.wait() }
    }

    /// Also waits for all pages to arrive.
    fn recode(&mut self, recodings: &[Recoding], example_bytes: usize) -> Attempt<()> {
        self.slots.iter().try_for_each(|(stream, _)| stream.wait())?;
        self.slots.clear();
        let Some(most) = self.pages.values().map(|(_, bytes)| bytes / example_bytes).max() else { return Ok(()) };
        for recoding in recodings {
            let program = self.device.load(generate_recode(recoding, example_bytes, most.next_power_of_two())?)?;
            let stream = Stream::new(&self.device.context)?;
            for &(address, bytes) in self.pages.values() {
                let (space, inputs) = (Workspace { status: 0, scratch: 0 }, [address, (bytes / example_bytes) as u64]);
                // SAFETY: the kernel cannot fail and has no scratch space, and the stream is dropped before the program.
                unsafe { program.run(&stream, space, &inputs, &[])? };
            }
            stream.wait()?;
        }
        Ok(())
    }

    /// Returns whether the copy is still right.
    fn survives(&self, outcome: Attempt<()>) -> bool {
        if let Err(failure @ Failure::Driver(..)) = &outcome {
            self.device.give_up("training", failure);
        }
        outcome.is_ok()
    }
}

impl Copies {
    pub fn on(&self, device: &Arc<Device>) -> Option<&Copy> {
        self.0.iter().find(|copy| Arc::ptr_eq(&copy.device, device))
    }

    /// Returns whether any were dropped.
    pub fn keep_only(&mut self, devices: &[Arc<Device>]) -> bool {
        self.0.extract_if(.., |copy| !devices.iter().any(|device| Arc::ptr_eq(&copy.device, device))).count() > 0
    }
}

impl PageMirror {
    pub fn new(placer: Placer, course: Course) -> Self {
        Self { placer, course, copies: Arc::default(), offered: 0, example_bytes: 1 }
    }
}

impl Mirror for PageMirror {
    fn keep(&mut self, pages: &[Vec<u8>], example_bytes: usize) {
        let (Copies(copies), placer) = (&mut *self.copies.lock(), &self.placer);
        if self.offered == 0 {
            let examples = pages.len() * pages[0].len() / example_bytes;
            let course = Course { visits: self.course.visits * examples as f64, ..self.course };
            if !placer.wants(false, |rate| cost::training_pays(&course, placer.threads, rate)) {
                return;
            }
            let (slots, blocks, pages) = (Vec::new, Vec::new, BTreeMap::new);
            let copy =
                |device| Copy { slots: slots(), device, blocks: blocks(), used: 0, pages: pages(), is_full: false };
            copies.extend(placer.gpus.sound().into_iter().map(copy));
        }
        for page in pages[self.offered..].iter().filter(|page| !page.is_empty()) {
            copies.retain_mut(|copy| {
                let sent = if copy.is_full { Ok(()) } else { copy.send(page, placer) };
                copy.is_full |= matches!(sent, Err(Failure::OutOfMemory));
                copy.is_full || copy.survives(sent)
            });
        }
        (self.offered, self.example_bytes) = (pages.len(), example_bytes);
    }

    fn recode(&mut self, recodings: &[Recoding]) {
        self.copies.lock().0.retain_mut(|copy| {
            let recoded = copy.recode(recodings, self.example_bytes);
            copy.survives(recoded)
        });
    }
}
