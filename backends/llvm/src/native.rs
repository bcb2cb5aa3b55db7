//! From a module of `loops` to code in memory, or to its text.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use inkwell::OptimizationLevel;
use inkwell::context::Context;
use inkwell::execution_engine::ExecutionEngine;
use inkwell::passes::PassBuilderOptions;
use inkwell::targets::{FileType, TargetMachine};
use itertools::Itertools;
use tenrel_codegen::{MERGE, RESUME, entry_name};
use tenrel_kernels::{Entry, Routine, Team};
use tenrel_loops::{FunctionId, Module};
use tenrel_plan::{Error, Result};

use crate::Machine;
use crate::interpret::{Interpreted, Interpreter};
use crate::translate::{Share, Translation, translate};

/// The generators emit vectors and hoist for themselves, so the rest of `O3` only adds compile time.
const PASSES: &str = "sroa,early-cse,instcombine<no-verify-fixpoint>,simplifycfg";

/// Starting LLVM on another thread costs about as much as compiling this many values.
const VALUES_PER_THREAD: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tier {
    /// Nothing is compiled. It is hundreds of times slower, so only for work that is known to be short.
    Interpreted,
    /// Fast instruction selection and register allocation, for code that will not run long.
    Quick,
    Optimized,
}

impl Tier {
    fn level(self) -> OptimizationLevel {
        if self == Self::Quick { OptimizationLevel::None } else { OptimizationLevel::Less }
    }
}

fn prepare<'ctx>(
    context: &'ctx Context,
    module: &Module,
    share: &Share,
    machine: &Machine,
    tier: Tier,
) -> Result<(Translation<'ctx>, TargetMachine)> {
    let target = machine.target(tier.level())?;
    let translation = translate(context, module, share, machine)?;
    translation.module.set_triple(&target.get_triple());
    translation.module.set_data_layout(&target.get_target_data().get_data_layout());
    if cfg!(debug_assertions) {
        translation.module.verify().map_err(Error::internal)?;
    }
    let passes = if tier == Tier::Quick { "mem2reg,dce" } else { PASSES };
    translation.module.run_passes(passes, &target, PassBuilderOptions::create()).map_err(Error::internal)?;
    Ok((translation, target))
}

impl Machine {
    pub fn llvm_text(&self, module: &Module) -> Result<String> {
        let context = Context::create();
        Ok(prepare(&context, module, &Share::whole(module), self, Tier::Optimized)?
            .0
            .module
            .print_to_string()
            .to_string())
    }

    pub fn assembly(&self, module: &Module) -> Result<String> {
        let context = Context::create();
        let (translation, target) = prepare(&context, module, &Share::whole(module), self, Tier::Optimized)?;
        let text = target.write_to_memory_buffer(&translation.module, FileType::Assembly).map_err(Error::internal)?;
        Ok(String::from_utf8_lossy(text.as_slice()).trim_end_matches('\0').replace('\t', " "))
    }
}

/// The machine code of one share, which is freed with this.
struct Unit {
    // Fields drop in order, and the engine borrows the context.
    _engine: ExecutionEngine<'static>,
    _context: Box<Context>,
}

// SAFETY: the context and the engine belong to this value alone, and are touched again only to drop them.
unsafe impl Send for Unit {}
// SAFETY: shared access reaches nothing.
unsafe impl Sync for Unit {}

impl Unit {
    /// Fills in the addresses of the share's functions.
    fn compile(module: &Module, share: &Share, machine: &Machine, tier: Tier) -> Result<Self> {
        let context = Box::new(Context::create());
        // SAFETY: the box does not move its content, and outlives everything below that borrows it.
        let borrowed: &'static Context = unsafe { &*std::ptr::from_ref(&*context) };
        let (translation, _) = prepare(borrowed, module, share, machine, tier)?;
        let engine = translation.module.create_jit_execution_engine(tier.level()).map_err(Error::internal)?;
        for (name, address) in translation.kernels {
            translation.module.get_function(name).iter().for_each(|kernel| engine.add_global_mapping(kernel, address));
        }
        for &id in &share.functions {
            let address = engine.get_function_address(&module.functions[id].name).map_err(Error::internal)?;
            share.addresses[id.as_u32() as usize].store(address, Relaxed);
        }
        Ok(Self { _engine: engine, _context: context })
    }
}

type Function = unsafe extern "C" fn(*mut u8, usize) -> i64;

struct Compiled(Function);

impl Routine for Compiled {
    unsafe fn call(&self, frame: *mut u8, rows: usize) -> i64 {
        // SAFETY: the caller's promise.
        unsafe { self.0(frame, rows) }
    }
}

pub(crate) struct Native {
    pub legs: Vec<Entry>,
    pub merge: Option<Entry>,
    pub resume: Option<Entry>,
    pub tier: Tier,
    _units: Vec<Unit>,
    /// Calls between units read this.
    _addresses: Vec<AtomicUsize>,
}

impl Native {
    /// A large module is dealt out to the team, function by function.
    pub fn compile(module: &Module, machine: &Machine, tier: Tier, team: &Team) -> Result<Self> {
        let addresses = module.functions.values().map(|_| AtomicUsize::new(0)).collect_vec();
        let size = |id| module.functions[id].values.len();
        let count = (module.functions.keys().map(size).sum::<usize>() / VALUES_PER_THREAD)
            .clamp(1, team.size().min(addresses.len()));
        let mut shares = (0..count).map(|_| Share { functions: vec![], addresses: &addresses }).collect_vec();
        for id in module.functions.keys().sorted_by_key(|&id| Reverse(size(id))) {
            let lightest =
                shares.iter_mut().min_by_key(|share| share.functions.iter().map(|&id| size(id)).sum::<usize>());
            lightest.expect("there is a share").functions.push(id);
        }
        let units = team.map(count, |_, share| Unit::compile(module, &shares[share], machine, tier))?;
        let entry = |id: FunctionId| -> Entry {
            let address = addresses[id.as_u32() as usize].load(Relaxed);
            // SAFETY: every function is compiled, and has this signature.
            Arc::new(Compiled(unsafe { std::mem::transmute::<usize, Function>(address) }))
        };
        let entries = Self::of(module, tier, entry);
        Ok(Self { _units: units, _addresses: addresses, ..entries })
    }

    pub fn interpret(module: &Arc<Module>) -> Option<Self> {
        let interpreter = Arc::new(Interpreter::new(module)?);
        Some(Self::of(module, Tier::Interpreted, |id| Arc::new(Interpreted(interpreter.clone(), id))))
    }

    fn of(module: &Module, tier: Tier, entry: impl Fn(FunctionId) -> Entry) -> Self {
        let entry =
            |name: &str| module.functions.iter().find(|(_, function)| function.name == name).map(|(id, _)| entry(id));
        let (legs, merge) = ((0..).map_while(|leg| entry(&entry_name(leg))).collect(), entry(MERGE));
        Self { legs, merge, resume: entry(RESUME), tier, _units: vec![], _addresses: vec![] }
    }
}
