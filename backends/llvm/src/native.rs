//! From a module of `loops` to code in memory, or to its text.

use inkwell::OptimizationLevel;
use inkwell::context::Context;
use inkwell::execution_engine::ExecutionEngine;
use inkwell::passes::PassBuilderOptions;
use inkwell::targets::{FileType, TargetMachine};
use tenrel_codegen::{MERGE, entry_name};
use tenrel_kernels::Entry;
use tenrel_loops::Module;
use tenrel_plan::{Error, Result};

use crate::Machine;
use crate::translate::{Translation, translate};

/// The generators emit vectors and hoist for themselves, so the rest of `O3` only adds compile time.
const PASSES: &str = "sroa,early-cse,instcombine<no-verify-fixpoint>,simplifycfg";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tier {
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
    machine: &Machine,
    tier: Tier,
) -> Result<(Translation<'ctx>, TargetMachine)> {
    let target = machine.target(tier.level())?;
    let translation = translate(context, module, machine)?;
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
        Ok(prepare(&context, module, self, Tier::Optimized)?.0.module.print_to_string().to_string())
    }

    pub fn assembly(&self, module: &Module) -> Result<String> {
        let context = Context::create();
        let (translation, target) = prepare(&context, module, self, Tier::Optimized)?;
        let text = target.write_to_memory_buffer(&translation.module, FileType::Assembly).map_err(Error::internal)?;
        Ok(String::from_utf8_lossy(text.as_slice()).trim_end_matches('\0').replace('\t', " "))
    }
}

/// Machine code, which is freed with this.
pub(crate) struct Native {
    pub legs: Vec<Entry>,
    pub merge: Option<Entry>,
    pub tier: Tier,
    // Fields drop in order, and the engine borrows the context.
    _engine: ExecutionEngine<'static>,
    _context: Box<Context>,
}

// SAFETY: the context and the engine belong to this value alone, and are touched again only to drop them.
unsafe impl Send for Native {}
// SAFETY: shared access reaches only the entry points, which keep all their state in the frame.
unsafe impl Sync for Native {}

impl Native {
    pub fn compile(module: &Module, machine: &Machine, tier: Tier) -> Result<Self> {
        let context = Box::new(Context::create());
        // SAFETY: the box does not move its content, and outlives everything below that borrows it.
        let borrowed: &'static Context = unsafe { &*std::ptr::from_ref(&*context) };
        let (translation, _) = prepare(borrowed, module, machine, tier)?;
        let engine = translation.module.create_jit_execution_engine(tier.level()).map_err(Error::internal)?;
        for (name, address) in translation.kernels {
            translation.module.get_function(name).iter().for_each(|kernel| engine.add_global_mapping(kernel, address));
        }
        let entry = |name: &str| {
            let address = engine.get_function_address(name).map_err(Error::internal)?;
            // SAFETY: every generated function has this signature.
            Ok::<_, Error>(unsafe { std::mem::transmute::<usize, Entry>(address) })
        };
        let merge = translation.module.get_function(MERGE).map(|_| entry(MERGE)).transpose()?;
        let names = (0..).map(entry_name).take_while(|name| translation.module.get_function(name).is_some());
        let legs = names.map(|name| entry(&name)).collect::<Result<_>>()?;
        Ok(Self { legs, merge, tier, _engine: engine, _context: context })
    }
}
