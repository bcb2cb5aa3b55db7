//! Runs a launch, block by block. Each thread runs alone until its next barrier.

use crate::Result;
use crate::memory::{Actor, Memory};
use crate::parse::{Action, Kernel, Operand, SPECIAL, Space};

const MOST_THREADS: usize = 1024;
const MOST_SHARED_BYTES: usize = 48 << 10;
/// The instructions after which a thread is taken to hang.
const MOST_STEPS: usize = 1 << 28;
/// Sets the addresses of shared memory apart from global ones.
const SHARED: u64 = 1 << 62;

struct Thread {
    registers: Vec<u64>,
    next: usize,
}

struct Block<'a> {
    kernel: &'a Kernel,
    global: &'a mut Memory,
    shared: Memory,
}

pub(crate) fn run(
    kernel: &Kernel,
    [blocks, threads]: [usize; 2],
    parameters: &[u64],
    global: &mut Memory,
) -> Result<()> {
    let shared_bytes: usize = kernel.shared.iter().map(|&(_, bytes)| bytes).sum();
    let fits =
        (1..=kernel.most_threads.unwrap_or(MOST_THREADS)).contains(&threads) && shared_bytes <= MOST_SHARED_BYTES;
    if !fits || !(1..1 << 31).contains(&blocks) || parameters.len() != kernel.parameters.len() {
        return Err(format!(
            "{blocks} blocks of {threads} threads, with {} parameters, do not fit it",
            parameters.len()
        ));
    }
    let launch = global.next_launch();
    for number in 0..blocks as u32 {
        let (mut block, mut registers) =
            (Block { kernel, global, shared: Memory::default() }, vec![0; kernel.registers.len()]);
        kernel.parameters.iter().zip(parameters).for_each(|(&register, &value)| registers[register] = value);
        kernel.shared.iter().for_each(|&(register, bytes)| registers[register] = SHARED | block.shared.allocate(bytes));
        let start = |thread: usize| {
            registers[..SPECIAL.len()].copy_from_slice(&[thread as u64, number.into()]);
            Thread { registers: registers.clone(), next: 0 }
        };
        block.run((0..threads).map(start).collect(), Actor { block: number, ..launch })?;
    }
    Ok(())
}

impl Block<'_> {
    fn run(&mut self, mut threads: Vec<Thread>, actor: Actor) -> Result<()> {
        for phase in 0.. {
            let advance = |(state, thread): (&mut Thread, u32)| {
                let stop = self.advance(state, Actor { phase, thread, ..actor });
                stop.map_err(|fault| format!("{fault}, at `{}`", self.kernel.instructions[state.next - 1].text))
            };
            let stops = threads.iter_mut().zip(0..).map(advance).collect::<Result<Vec<_>>>()?;
            if stops.iter().any(|stop| *stop != stops[0]) {
                return Err("the threads of a block do not all reach one barrier".into());
            }
            if stops[0].is_none() {
                break;
            }
        }
        Ok(())
    }

    fn place(&mut self, space: Space, address: u64) -> (&mut Memory, u64) {
        if space == Space::Shared { (&mut self.shared, address ^ SHARED) } else { (self.global, address) }
    }

    /// Returns the barrier at which the thread waits, or `None` at its end.
    fn advance(&mut self, Thread { registers, next }: &mut Thread, actor: Actor) -> Result<Option<usize>> {
        for _ in 0..MOST_STEPS {
            let instruction = self.kernel.instructions.get(*next).ok_or("the kernel does not return")?;
            *next += 1;
            if instruction.guard.is_some_and(|(predicate, wanted)| (registers[predicate] & 1 == 1) != wanted) {
                continue;
            }
            let value_of = |operand: Operand| match operand {
                Operand::Register(register) => registers[register],
                Operand::Bits(bits) => bits,
            };
            match instruction.action {
                Action::Compute { result, ref operation, operands } => {
                    registers[result] = operation.apply(operands.map(value_of))?;
                }
                Action::Load { result, space, ty, address: (base, offset) } => {
                    let (memory, address) = self.place(space, value_of(base).wrapping_add_signed(offset));
                    registers[result] = ty.whole(memory.load(actor, address, ty.bytes())?) as u64;
                }
                Action::Store { value, space, ty, address: (base, offset) } => {
                    let (memory, address) = self.place(space, value_of(base).wrapping_add_signed(offset));
                    memory.store(actor, address, ty.bytes(), value_of(value))?;
                }
                Action::Jump(target) => *next = target,
                Action::Barrier => return Ok(Some(*next)),
                Action::Return => return Ok(None),
            }
        }
        Err("a thread hangs".into())
    }
}
