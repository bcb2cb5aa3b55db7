//! Training.
//!
//! Pages of examples go to the devices while the query writes them. A step then sends only the addresses of its
//! examples, and the weights and the optimiser's state stay where they are.

mod mirror;
mod replica;
mod stepper;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tenrel_plan::tensor::{Course, Element, Mirror, Runner, Step, Stepper};
use tenrel_plan::{Control, Error, Result};

use self::mirror::{Copies, PageMirror};
use self::replica::{MOST_WINDOW_BATCHES, Replica};
use self::stepper::CudaStepper;
use crate::device::Device;
use crate::driver::Failure;
use crate::{Placer, cost};

/// Runs the steps of one statement.
pub struct CudaRunner<'a> {
    placer: &'a Placer,
    cpu: &'a dyn Runner,
    control: Arc<Control>,
    copies: Mutex<Weak<Mutex<Copies>>>,
    fallback: Arc<Fallback>,
}

/// The weights are lost with a device, so the training must then start again.
struct Fallback {
    work: String,
    is_needed: AtomicBool,
}

impl Fallback {
    fn after(&self, device: &Device, failure: &Failure) -> Error {
        device.give_up(&self.work, failure);
        self.is_needed.store(true, Relaxed);
        Error::internal(failure)
    }
}

impl<'a> CudaRunner<'a> {
    /// `cpu` has the steps that stay on the CPU, and checks the others.
    pub fn new(placer: &'a Placer, cpu: &'a dyn Runner, model: &str, control: Arc<Control>) -> Self {
        let fallback = Arc::new(Fallback { work: format!("the training of `{model}`"), is_needed: false.into() });
        Self { placer, cpu, control, copies: Mutex::default(), fallback }
    }

    /// If so, whatever the training gave is void, and it must be done again on the CPU.
    pub fn has_failed(&self) -> bool {
        self.fallback.is_needed.load(Relaxed)
    }

    /// Whenever a device is out of memory, runs and windows are halved. Last of all, the pages are given up.
    fn replicas(
        &self,
        devices: &[Arc<Device>],
        course: &Course,
        with_rows: &dyn Fn(usize) -> Result<Step>,
    ) -> Result<Option<Vec<Replica>>> {
        let (largest, copies) =
            ([course.device_rows(devices.len()), MOST_WINDOW_BATCHES], self.copies.lock().upgrade());
        let keep_pages_on = |devices| copies.as_ref().is_some_and(|copies| copies.lock().keep_only(devices));
        keep_pages_on(devices);
        let [mut rows, mut batches] = largest;
        loop {
            self.control.check()?;
            let (step, sizes) = (Arc::new(with_rows(rows)?), [devices.len(), batches]);
            let new = |device| {
                Replica::new(device, &step, course, sizes, self.placer.pins).map_err(|failure| (device, failure))
            };
            match devices.iter().map(new).collect() {
                Ok(replicas) => return Ok(Some(replicas)),
                Err((device, Failure::OutOfMemory)) if rows * batches > 1 => {
                    device.evict();
                    [rows, batches] = [rows, batches].map(|size| size.div_ceil(2));
                }
                Err((_, Failure::OutOfMemory)) if keep_pages_on(&[]) => [rows, batches] = largest,
                Err((device, failure)) => {
                    device.give_up(&self.fallback.work, &failure);
                    return Ok(None);
                }
            }
        }
    }
}

impl Runner for CudaRunner<'_> {
    fn prepare(&self, step: Arc<Step>) -> Result<Box<dyn Stepper>> {
        self.cpu.prepare(step)
    }

    fn prepare_course(
        &self,
        step: Arc<Step>,
        course: Course,
        with_rows: &dyn Fn(usize) -> Result<Step>,
    ) -> Result<Box<dyn Stepper>> {
        let (placer, is_double) = (self.placer, step.element == Element::F64);
        let is_wanted = placer.wants(is_double, |rate| cost::training_pays(&course, placer.threads, rate));
        let mut devices = if is_wanted { placer.gpus.sound() } else { vec![] };
        let rate = |device: &Arc<Device>| cost::rate(&device.context, is_double);
        let (sum_bytes, on_cpu) = (step.sum_count() * step.element.bytes(), self.cpu.prepare(step)?);
        let Some(slowest) = devices.iter().map(rate).reduce(f64::min) else { return Ok(on_cpu) };
        devices.truncate(cost::training_devices(&course, sum_bytes, devices.len(), slowest));
        let Some(replicas) = self.replicas(&devices, &course, with_rows)? else { return Ok(on_cpu) };
        let (copies, fallback) = (self.copies.lock().clone(), self.fallback.clone());
        Ok(Box::new(CudaStepper::new(replicas, copies, on_cpu, course, fallback, self.control.clone())))
    }

    fn mirror(&self, course: Course) -> Option<Box<dyn Mirror>> {
        let mirror = PageMirror::new(self.placer.clone(), course);
        *self.copies.lock() = Arc::downgrade(&mirror.copies);
        Some(Box::new(mirror))
    }
}
