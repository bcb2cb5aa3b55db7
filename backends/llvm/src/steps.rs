//! Compiling steps of training.

use std::sync::Arc;

use tenrel_kernels::{StepCode, StepMachine};
use tenrel_plan::tensor::{Runner, Step, Stepper};
use tenrel_plan::{Control, Result};

use crate::engine::VECTORIZE;
use crate::native::Tier;
use crate::{Engine, Machine, Options};

/// Runs the steps of one statement as generated code.
pub struct CompiledRunner<'a> {
    pub engine: &'a Engine,
    pub options: &'a Options,
    pub control: Arc<Control>,
}

impl Runner for CompiledRunner<'_> {
    fn prepare(&self, step: Arc<Step>) -> Result<Box<dyn Stepper>> {
        let (machine, team) = (Machine::host(self.options.vector_bits)?, self.engine.team(self.options.threads)?);
        let (module, layout) = tenrel_codegen::generate_step(&step, machine.vectors, self.options.enables(VECTORIZE))?;
        let (native, _) = self.engine.cache.find(&Arc::new(module), &machine, false).get(Tier::Optimized, &team)?;
        let code =
            StepCode { sums: native.legs[0].clone(), update: native.legs.get(1).cloned(), layout, owner: native };
        // SAFETY: the code was generated for this step.
        Ok(Box::new(unsafe { StepMachine::new(step, code, team, self.control.clone())? }))
    }
}
