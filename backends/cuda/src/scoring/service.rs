//! The thread of each device, and the way to them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use tenrel_plan::Control;
use tenrel_plan::tensor::accelerator::Writer;

use super::batch::{Batch, Claim, PATIENCE};
use super::lanes::{Lanes, STREAMS};
use super::pool::Pool;
use super::queue::{Load, Next, Queue};
use super::shape::Shape;
use crate::Placer;
use crate::device::Device;
use crate::driver::{Attempt, Failure};

/// The buffers that workers may be filling, beside those that are on the streams.
const OPEN_BUFFERS: usize = 6;
/// How often a thread asks whether its streams are done. Waiting in the driver would keep it from new batches.
const POLL: Duration = Duration::from_micros(100);
/// After this long with nothing to do, it frees the memory of its streams.
const REST: Duration = Duration::from_secs(1);
/// LLVM runs on it.
const STACK_BYTES: usize = 64 << 20;

pub struct Service {
    devices: Vec<Arc<Device>>,
    pub(super) queue: Arc<Queue>,
    pool: Arc<Pool>,
    threads: Vec<JoinHandle<()>>,
    /// For workers that call a device themselves, with how many have been made.
    own_lanes: (Mutex<Vec<Lanes>>, AtomicUsize),
}

fn serve(mut lanes: Lanes, queue: &Queue) {
    while lanes.device.is_sound() {
        let (load, patience) = match lanes.flights() {
            0 => (Load::Idle, lanes.holds_memory().then_some(REST)),
            STREAMS => (Load::Full, Some(POLL)),
            _ => (Load::Working, Some(POLL)),
        };
        match queue.next(load, patience) {
            Next::Batch(batch) => lanes.start(batch),
            Next::Nothing if load == Load::Idle => lanes.release(),
            Next::Nothing => {}
            Next::Closed => return,
        }
        lanes.land(false);
    }
}

impl Service {
    pub fn start(devices: Vec<Arc<Device>>) -> Self {
        let (queue, mut threads) = (Arc::new(Queue::new(devices.len())), vec![]);
        for (number, device) in devices.iter().enumerate() {
            let lost = |device: &Device, queue: &Queue, reason: &str| {
                device.give_up("scoring", &Failure::Model(reason.into()));
                queue.leave();
            };
            let (own, shared) = (device.clone(), queue.clone());
            let work = move || match catch_unwind(AssertUnwindSafe(|| serve(Lanes::new(own.clone()), &shared))) {
                Ok(()) => shared.leave(),
                Err(_) => lost(&own, &shared, "its thread has panicked"),
            };
            match thread::Builder::new().name(format!("tenrel-cuda-{number}")).stack_size(STACK_BYTES).spawn(work) {
                Ok(thread) => threads.push(thread),
                Err(error) => lost(device, &queue, &error.to_string()),
            }
        }
        let pool = Pool::new(OPEN_BUFFERS + STREAMS * devices.len());
        Self { devices, queue, pool, threads, own_lanes: Default::default() }
    }

    pub fn any_device(&self) -> Option<&Arc<Device>> {
        self.devices.iter().find(|device| device.is_sound())
    }

    /// `None` if the statement is cancelled while there is no buffer, or no device is left.
    pub(super) fn send(
        &self,
        shape: &Arc<Shape>,
        rows: usize,
        placer: &Placer,
        control: &Control,
        write: Writer,
    ) -> Attempt<Option<Claim>> {
        let room = loop {
            if let Some(room) = self.queue.join(shape, rows) {
                break room;
            }
            let Some(device) = self.any_device().filter(|_| control.check().is_ok()) else { return Ok(None) };
            let Some(buffer) = self.pool.take(&device.context, placer.pins)? else {
                self.queue.flush(|_| true);
                self.pool.wait_for_one(PATIENCE);
                continue;
            };
            let mut batch = Batch::new(shape.clone(), buffer);
            let room = batch.make_room(rows);
            if !placer.batches {
                let claim = room.fill(write);
                self.run_alone(batch);
                return Ok(Some(claim));
            }
            self.queue.push(batch);
            break room;
        };
        let claim = room.fill(write);
        self.queue.wake();
        Ok(Some(claim))
    }

    fn run_alone(&self, batch: Batch) {
        let (spare, made) = &self.own_lanes;
        let new = || Lanes::new(self.devices[made.fetch_add(1, Relaxed) % self.devices.len()].clone());
        let mut lanes = spare.lock().pop().unwrap_or_else(new);
        lanes.start(batch);
        lanes.land(true);
        spare.lock().extend(lanes.device.is_sound().then_some(lanes));
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.queue.close();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
