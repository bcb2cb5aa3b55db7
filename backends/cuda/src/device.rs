//! One GPU, with the kernels and the weights that it keeps from one statement to the next.

use std::collections::HashMap;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use itertools::Itertools;
use lru::LruCache;
use parking_lot::Mutex;
use tenrel_codegen::device::{Buffer, Launch, Program, THREADS};
use tenrel_plan::tensor::Constant;

use crate::driver::{Address, Attempt, Context, DeviceMemory, Failure, Module, Stream};
use crate::gpus::Warnings;

const MOST_MODULES: NonZero<usize> = NonZero::new(128).unwrap();
/// Weights that no statement uses are dropped once they take this part of the memory.
const PARTS_OF_MEMORY: usize = 4;
/// Of the status of a program.
pub const STATUS_BYTES: usize = size_of::<i64>();

pub struct Device {
    pub context: Arc<Context>,
    /// As on the CPU, the key of compiled code is its `loops` module.
    modules: Mutex<LruCache<tenrel_loops::Module, Arc<Module>>>,
    /// By their digests.
    weights: Mutex<HashMap<[u8; 32], Arc<DeviceMemory>>>,
    has_failed: AtomicBool,
    warnings: Arc<Warnings>,
}

/// A program whose kernels and constants are on a device.
pub struct Loaded {
    pub program: Program,
    module: Arc<Module>,
    constants: Vec<Arc<DeviceMemory>>,
}

/// The memory that a program runs in.
#[derive(Clone, Copy)]
pub struct Workspace {
    pub status: Address,
    pub scratch: Address,
}

impl Device {
    pub fn new(context: Arc<Context>, warnings: Arc<Warnings>) -> Self {
        let (modules, (weights, has_failed)) = (Mutex::new(LruCache::new(MOST_MODULES)), Default::default());
        Self { context, modules, weights, has_failed, warnings }
    }

    pub fn is_sound(&self) -> bool {
        !self.has_failed.load(Relaxed)
    }

    /// Warns that the CPU takes over `work`. After an error of the driver, the device gets no more.
    pub fn give_up(&self, work: &str, failure: &Failure) {
        let name = &self.context.name;
        match failure {
            Failure::Driver(..) => {
                if !self.has_failed.swap(true, Relaxed) {
                    self.warnings.add(format!("{name} has failed, and is no longer used: {failure}"));
                }
            }
            _ => self.warnings.add(format!("{work} falls back to the CPU from {name}: {failure}")),
        }
    }

    /// Frees the weights that no statement uses.
    pub fn evict(&self) {
        self.weights.lock().retain(|_, memory| Arc::strong_count(memory) > 1);
    }

    fn upload(&self, constants: &[Constant]) -> Attempt<Vec<Arc<DeviceMemory>>> {
        let mut weights = self.weights.lock();
        let known = constants.iter().map(|constant| weights.get(&constant.digest()).cloned()).collect_vec();
        let unused = weights.values().filter(|memory| Arc::strong_count(memory) == 1);
        if unused.map(|memory| memory.bytes).sum::<usize>() > self.context.memory_bytes / PARTS_OF_MEMORY {
            weights.retain(|_, memory| Arc::strong_count(memory) > 1);
        }
        let find = |(constant, known): (&Constant, Option<_>)| match known
            .or_else(|| weights.get(&constant.digest()).cloned())
        {
            Some(memory) => Ok(memory),
            None => {
                let memory = Arc::new(DeviceMemory::with(&self.context, constant.data().bytes())?);
                weights.insert(constant.digest(), memory.clone());
                Ok(memory)
            }
        };
        constants.iter().zip(known).map(find).collect()
    }

    pub fn load(&self, program: Program) -> Attempt<Loaded> {
        let constants = self.upload(&program.constants)?;
        let compile = || {
            let names = program.module.functions.values().map(|kernel| kernel.name.as_str());
            Module::load(&self.context, &tenrel_llvm::ptx(&program.module)?, names).map(Arc::new)
        };
        let module = self.modules.lock().try_get_or_insert_ref(&program.module, compile)?.clone();
        Ok(Loaded { program, module, constants })
    }
}

impl Loaded {
    /// # Safety
    /// The addresses must be of memory on this device that is as the program expects. It, and `self`, must stay alive
    /// until the stream is done.
    pub unsafe fn run(
        &self,
        stream: &Stream,
        space: Workspace,
        inputs: &[Address],
        outputs: &[Address],
    ) -> Attempt<()> {
        for Launch { kernel, blocks, first, buffers } in &self.program.launches {
            let addresses = buffers.iter().map(|&buffer| match buffer {
                Buffer::Input(number) => inputs[number],
                Buffer::Output(number) => outputs[number],
                Buffer::Constant(number) => self.constants[number].address,
                Buffer::Scratch(offset) => space.scratch + offset as u64,
            });
            let mut parameters = [space.status, *first as u64].into_iter().chain(addresses).collect_vec();
            let kernel = self.module.kernels[kernel.as_u32() as usize];
            // SAFETY: the kernel was generated for this launch, and the rest is the caller's promise.
            unsafe { stream.launch(kernel, [*blocks as u32, THREADS as u32], &mut parameters)? };
        }
        Ok(())
    }
}
