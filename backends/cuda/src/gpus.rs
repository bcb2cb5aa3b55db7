//! The GPUs of a session, and what a statement's settings make of them.

use std::fmt;
use std::sync::{Arc, OnceLock};

use itertools::Itertools;
use parking_lot::Mutex;
use tenrel_llvm::Options;
use tenrel_plan::tensor::accelerator::{Accelerator, Call, Scorer, Workload};
use tenrel_plan::{Error, Result};

use crate::cost;
use crate::device::Device;
use crate::driver::Context;
use crate::scoring::{ModelScorer, Service};

/// Off, copies are from pageable memory, and so block.
const PINNING: &str = "gpu_pinning";
/// Off, each worker calls a device itself for each tile or page, and waits.
const BATCHING: &str = "gpu_batching";
pub const OPTIMIZATIONS: [&str; 2] = [PINNING, BATCHING];

/// Past this many that no one has taken, new ones are dropped.
const MOST_WARNINGS: usize = 100;

#[derive(Default)]
pub(crate) struct Warnings(Mutex<Vec<String>>);

impl Warnings {
    pub fn add(&self, warning: String) {
        let mut warnings = self.0.lock();
        if warnings.len() < MOST_WARNINGS && !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }
}

/// The driver is not loaded until something asks for a device.
#[derive(Default)]
pub struct Gpus {
    devices: OnceLock<Result<Vec<Arc<Device>>, String>>,
    service: OnceLock<Service>,
    warnings: Arc<Warnings>,
}

impl Gpus {
    fn open(&self) -> Result<Vec<Arc<Device>>, String> {
        let (contexts, refusals): (Vec<_>, Vec<_>) = Context::open_all()?.into_iter().partition_result();
        refusals.iter().for_each(|refusal| self.warnings.add(refusal.clone()));
        let devices = contexts.into_iter().map(|context| Arc::new(Device::new(context, self.warnings.clone())));
        Some(devices.collect_vec()).filter(|devices| !devices.is_empty()).ok_or_else(|| refusals.join("; "))
    }

    fn all(&self) -> Result<&[Arc<Device>], &String> {
        self.devices.get_or_init(|| self.open()).as_deref()
    }

    pub(crate) fn sound(&self) -> Vec<Arc<Device>> {
        self.all().unwrap_or_default().iter().filter(|device| device.is_sound()).cloned().collect()
    }

    pub(crate) fn service(&self) -> &Service {
        self.service.get_or_init(|| Service::start(self.sound()))
    }

    /// Fails unless the driver has a device that we can use.
    pub fn require(&self) -> Result<()> {
        self.all().map(drop).map_err(|reason| {
            let error = Error::unsupported(format!("the device cuda cannot be used: {reason}"));
            error.with_help("SET device = 'auto' uses a GPU only where there is one")
        })
    }

    pub fn warn(&self, warning: &str) {
        self.warnings.add(warning.into());
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.0.lock())
    }
}

/// Gives models to the GPUs: all of them, or those that gain by it.
#[derive(Clone)]
pub struct Placer {
    pub(crate) gpus: Arc<Gpus>,
    takes_all: bool,
    pub(crate) threads: usize,
    pub(crate) pins: bool,
    pub(crate) batches: bool,
}

impl Placer {
    pub fn new(gpus: Arc<Gpus>, takes_all: bool, options: &Options) -> Self {
        let (threads, pins, batches) = (options.threads, options.enables(PINNING), options.enables(BATCHING));
        Self { gpus, takes_all, threads, pins, batches }
    }

    /// Whether something `pays` at the rate of the devices. The driver is loaded only if it would on the best of them.
    pub(crate) fn wants(&self, is_double: bool, pays: impl Fn(f64) -> bool) -> bool {
        let rate =
            || self.gpus.sound().iter().map(|device| cost::rate(&device.context, is_double)).reduce(|a, b| a + b);
        if !self.takes_all {
            return pays(cost::BEST_RATE) && rate().is_some_and(pays);
        }
        // `EXPLAIN` needs no driver. Whatever runs has asked for one already.
        let have_failed = self.gpus.devices.get().is_some_and(Result::is_ok) && rate().is_none();
        if have_failed {
            self.gpus.warnings.add("every CUDA device has failed, so models run on the CPU".into());
        }
        !have_failed
    }
}

impl Accelerator for Placer {
    fn takes(&self, workload: &Workload) -> bool {
        self.wants(workload.is_double, |rate| cost::scoring_pays(workload, self.threads, rate))
    }

    fn scorer(&self, call: Call) -> Arc<dyn Scorer> {
        Arc::new(ModelScorer::new(self.clone(), call))
    }
}

impl fmt::Debug for Placer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Placer").field("takes_all", &self.takes_all).finish_non_exhaustive()
    }
}
