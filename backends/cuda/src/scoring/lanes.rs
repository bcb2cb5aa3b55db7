//! The streams of a device, each with memory for one batch. While one computes, another copies.

use std::sync::Arc;

use itertools::Itertools;

use super::batch::Batch;
use super::shape::Sized;
use crate::device::{Device, STATUS_BYTES, Workspace};
use crate::driver::{Address, Attempt, DeviceMemory, Failure, Stream};

/// One copies in, one computes and one copies out.
pub const STREAMS: usize = 3;

struct Lane {
    stream: Stream,
    /// The status, the scratch space, each field and each output.
    memory: Vec<Option<DeviceMemory>>,
    flight: Option<(Batch, Arc<Sized>)>,
}

pub struct Lanes {
    pub device: Arc<Device>,
    lanes: Vec<Lane>,
}

impl Lane {
    fn reserve(&mut self, sizes: &[usize]) -> Attempt<Vec<Address>> {
        self.memory.resize_with(sizes.len().max(self.memory.len()), || None);
        let reserve = |(slot, &bytes): (&mut Option<DeviceMemory>, &usize)| {
            let kept = slot.take().filter(|memory| memory.bytes >= bytes);
            Ok(slot.insert(kept.map_or_else(|| DeviceMemory::new(&self.stream.context, bytes), Ok)?).address)
        };
        self.memory.iter_mut().zip(sizes).map(reserve).collect()
    }

    /// Puts all the work of the flight on the stream.
    fn enqueue(&mut self, sizes: &[usize]) -> Attempt<()> {
        let (addresses, stream) = (self.reserve(sizes)?, &self.stream);
        let Some((Batch { shape, buffer, rows, .. }, program)) = &self.flight else { return Ok(()) };
        let (space, (fields, outputs)) =
            (Workspace { status: addresses[0], scratch: addresses[1] }, addresses[2..].split_at(shape.fields.len()));
        stream.clear(space.status, STATUS_BYTES)?;
        for run in (0..*rows).step_by(program.rows).map(|first| first..(first + program.rows).min(*rows)) {
            // SAFETY: the lane keeps the buffer and the program until its stream is done, no worker has room in the
            // buffer, and `reserve` has found the memory that the program needs.
            unsafe {
                for (field, &address) in shape.fields.iter().zip(fields) {
                    stream.upload(buffer, field.bytes_of(run.clone()), address)?;
                    repeat(stream, address, run.len() * field.row_bytes, program.rows * field.row_bytes)?;
                }
                program.loaded.run(stream, space, fields, outputs)?;
                for (output, &address) in shape.outputs.iter().zip(outputs) {
                    stream.download(address, buffer, output.bytes_of(run.clone()))?;
                }
            }
        }
        // SAFETY: as above.
        unsafe { stream.download(space.status, buffer, 0..STATUS_BYTES) }
    }

    fn land(&mut self, waits: bool) -> Attempt<()> {
        if self.flight.is_some() && if waits { self.stream.wait().map(|()| true) } else { self.stream.is_done() }? {
            // SAFETY: the stream is done.
            self.flight.take().into_iter().for_each(|(batch, program)| unsafe { batch.deliver(program) });
        }
        Ok(())
    }
}

/// Pads with real rows, on which the model fails only if it fails anyway.
fn repeat(stream: &Stream, start: Address, mut filled: usize, total: usize) -> Attempt<()> {
    while filled < total {
        stream.copy(start, start + filled as u64, filled.min(total - filled))?;
        filled *= 2;
    }
    Ok(())
}

impl Lanes {
    pub fn new(device: Arc<Device>) -> Self {
        Self { device, lanes: vec![] }
    }

    pub fn flights(&self) -> usize {
        self.lanes.iter().filter(|lane| lane.flight.is_some()).count()
    }

    pub fn holds_memory(&self) -> bool {
        !self.lanes.is_empty()
    }

    /// Delivers the batches that are done, or with `waits` all of them.
    pub fn land(&mut self, waits: bool) {
        if let Err(failure) = self.lanes.iter_mut().try_for_each(|lane| lane.land(waits)) {
            self.device.give_up("scoring", &failure);
            self.lanes.clear();
        }
    }

    pub fn release(&mut self) {
        self.land(true);
        self.lanes.clear();
    }

    /// Whenever the device is out of memory, all that can be is freed, and the batch is run in halves.
    pub fn start(&mut self, mut batch: Batch) {
        let (shape, mut is_first_try) = (batch.shape.clone(), true);
        while batch.is_wanted() && self.device.is_sound() {
            let (failure, rows);
            match shape.program(&self.device, batch.rows) {
                Ok(program) => {
                    rows = Some(program.rows);
                    let Err(refused) = self.enqueue(batch, program) else { return };
                    (batch, failure) = refused;
                }
                Err(unloaded) => (failure, rows) = (unloaded, None),
            }
            self.release();
            self.device.evict();
            let may_fit = matches!(failure, Failure::OutOfMemory) && (is_first_try || rows > Some(1));
            if !may_fit {
                return shape.site.give_up(&self.device, &failure);
            }
            rows.into_iter().for_each(|rows| shape.halve(&self.device, rows));
            is_first_try = false;
        }
    }

    fn enqueue(&mut self, batch: Batch, program: Arc<Sized>) -> Result<(), (Batch, Failure)> {
        let columns =
            batch.shape.fields.iter().chain(&batch.shape.outputs).map(|column| column.row_bytes * program.rows);
        let sizes = [STATUS_BYTES, program.loaded.program.scratch_bytes].into_iter().chain(columns).collect_vec();
        let lane = match self.lanes.iter().position(|lane| lane.flight.is_none()) {
            Some(free) => &mut self.lanes[free],
            None => match Stream::new(&self.device.context) {
                Ok(stream) => self.lanes.push_mut(Lane { stream, memory: vec![], flight: None }),
                Err(failure) => return Err((batch, failure)),
            },
        };
        lane.flight = Some((batch, program));
        lane.enqueue(&sizes).map_err(|failure| {
            // Some of its copies may have begun.
            _ = lane.stream.wait();
            (lane.flight.take().expect("the lane has just been given a flight").0, failure)
        })
    }
}
