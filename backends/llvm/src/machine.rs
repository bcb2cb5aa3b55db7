//! The processor that code is compiled for.

use std::sync::LazyLock;

use inkwell::OptimizationLevel;
use inkwell::targets::{CodeModel, InitializationConfig, RelocMode, Target, TargetMachine, TargetTriple};
use tenrel_codegen::Vectors;
use tenrel_plan::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Machine {
    pub(crate) triple: String,
    pub(crate) cpu: String,
    pub(crate) features: String,
    pub vectors: Vectors,
}

static HOST: LazyLock<Machine> = LazyLock::new(|| {
    let triple = TargetMachine::get_default_triple();
    let (cpu, features) = (TargetMachine::get_host_cpu_name(), TargetMachine::get_host_cpu_features());
    Machine::new(&triple.as_str().to_string_lossy(), &cpu.to_string_lossy(), &features.to_string_lossy())
});

static TARGETS: LazyLock<()> = LazyLock::new(|| {
    Target::initialize_x86(&InitializationConfig::default());
    Target::initialize_aarch64(&InitializationConfig::default());
    Target::initialize_nvptx(&InitializationConfig::default());
});

impl Machine {
    /// In LLVM's names. `features` must list the vector extensions: `+avx2,+fma`.
    pub fn new(triple: &str, cpu: &str, features: &str) -> Self {
        let vectors = Vectors { bits: 128, registers: if triple.starts_with("x86") { 16 } else { 32 } };
        let mut machine = Self { triple: triple.into(), cpu: cpu.into(), features: features.into(), vectors };
        if machine.has("avx512f") {
            machine.vectors = Vectors { bits: 512, registers: 32 };
        } else if machine.has("avx2") {
            machine.vectors.bits = 256;
        }
        machine
    }

    /// This processor, with vectors of another width if one is given. Narrower ones turn the wider instructions
    /// off, so that the code is what a lesser processor gets. LLVM splits those that are wider than its registers.
    pub(crate) fn host(vector_bits: Option<u32>) -> Result<Self> {
        let mut machine = HOST.clone();
        let Some(bits) = vector_bits.map(|bits| bits as usize).filter(|&bits| bits != machine.vectors.bits) else {
            return Ok(machine);
        };
        let (without, registers) = match bits {
            128 => (",-avx512f,-avx2,-avx", 16),
            256 => (",-avx512f", 16),
            512 => ("", 32),
            _ => return Err(Error::invalid(format!("vectors have 128, 256 or 512 bits, not {bits}"))),
        };
        machine.vectors.bits = bits;
        if machine.triple.starts_with("x86") {
            machine.features.push_str(without);
            machine.vectors.registers = registers;
        }
        Ok(machine)
    }

    pub(crate) fn is_gpu(&self) -> bool {
        self.triple.starts_with("nvptx")
    }

    /// The last mention decides, as it does for LLVM.
    pub(crate) fn has(&self, feature: &str) -> bool {
        self.features.rsplit(',').find(|flag| flag.get(1..) == Some(feature)).is_some_and(|flag| flag.starts_with('+'))
    }

    pub(crate) fn target(&self, level: OptimizationLevel) -> Result<TargetMachine> {
        LazyLock::force(&TARGETS);
        let triple = TargetTriple::create(&self.triple);
        let target = Target::from_triple(&triple).map_err(Error::internal)?;
        let machine = target.create_target_machine(
            &triple,
            &self.cpu,
            &self.features,
            level,
            RelocMode::Default,
            CodeModel::Default,
        );
        machine.ok_or_else(|| Error::unsupported(format!("LLVM cannot compile for {}", self.triple)))
    }
}
