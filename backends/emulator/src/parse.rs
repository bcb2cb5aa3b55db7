//! PTX as LLVM writes it: one declaration, label or instruction on each line.

use std::collections::HashMap;

use crate::Result;
use crate::arithmetic::{Operation, Type};
use crate::memory::Memory;

/// The registers that a thread starts with. Parameters and the addresses of shared arrays follow.
pub(crate) const SPECIAL: [&str; 2] = ["%tid.x", "%ctaid.x"];

#[derive(Clone, Copy)]
pub(crate) enum Operand {
    Register(usize),
    Bits(u64),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Space {
    Global,
    Shared,
}

pub(crate) enum Action {
    Compute { result: usize, operation: Operation, operands: [Operand; 3] },
    Load { result: usize, space: Space, ty: Type, address: (Operand, i64) },
    Store { value: Operand, space: Space, ty: Type, address: (Operand, i64) },
    Jump(usize),
    Barrier,
    Return,
}

pub(crate) struct Instruction {
    /// A predicate, and the value that it must have.
    pub guard: Option<(usize, bool)>,
    pub action: Action,
    pub text: String,
}

#[derive(Default)]
pub(crate) struct Kernel {
    pub registers: HashMap<String, usize>,
    pub parameters: Vec<usize>,
    /// The register that holds the address of each array, and its bytes.
    pub shared: Vec<(usize, usize)>,
    pub most_threads: Option<usize>,
    pub instructions: Vec<Instruction>,
}

pub struct Module(HashMap<String, Kernel>);

impl Module {
    pub fn parse(ptx: &str) -> Result<Self> {
        let kernel = |text: &str| {
            let (name, rest) = text.split_once('(').ok_or("a kernel has no parameters")?;
            Ok((name.trim().into(), Kernel::parse(rest)?))
        };
        ptx.split(".visible .entry").skip(1).map(kernel).collect::<Result<_>>().map(Self)
    }

    pub(crate) fn parameter_count(&self, name: &str) -> Option<usize> {
        self.0.get(name).map(|kernel| kernel.parameters.len())
    }

    /// Runs `blocks` of `threads` to their end. Each parameter has 64 bits.
    pub fn launch(
        &self,
        name: &str,
        [blocks, threads]: [usize; 2],
        parameters: &[u64],
        memory: &mut Memory,
    ) -> Result<()> {
        let kernel = self.0.get(name).ok_or_else(|| format!("there is no kernel {name}"))?;
        crate::grid::run(kernel, [blocks, threads], parameters, memory).map_err(|fault| format!("in {name}: {fault}"))
    }
}

fn number(text: &str) -> Option<u64> {
    match text.split_at_checked(2) {
        Some(("0f" | "0d" | "0x", digits)) => u64::from_str_radix(digits, 16).ok(),
        _ => text.parse::<i128>().ok().map(|number| number as u64),
    }
}

impl Kernel {
    fn parse(text: &str) -> Result<Self> {
        let (mut kernel, mut labels, mut lines) = (Self::default(), HashMap::new(), vec![]);
        SPECIAL.iter().for_each(|name| _ = kernel.register(name));
        for line in text.lines().filter_map(|line| line.split("//").next()).map(str::trim) {
            let words: Vec<_> = line.split([' ', '\t', ',', ';', '[', ']']).filter(|word| !word.is_empty()).collect();
            let size = |text: &str| text.parse().map_err(|_| format!("no size in `{line}`"));
            match words[..] {
                [] | ["{" | "}" | ")"] | [".reg" | ".pragma", ..] => {}
                [".param", ".u64", name] => {
                    let register = kernel.register(name);
                    kernel.parameters.push(register);
                }
                [".shared", ".align", _, ".b8", name, bytes] => {
                    let register = kernel.register(name);
                    kernel.shared.push((register, size(bytes)?));
                }
                [".maxntid", threads, "1", "1"] => kernel.most_threads = Some(size(threads)?),
                [label] if let Some(label) = label.strip_suffix(':') => _ = labels.insert(label, lines.len()),
                _ => lines.push((line, words)),
            }
        }
        for (line, words) in lines {
            let guard = words[0]
                .strip_prefix('@')
                .map(|name| (kernel.register(name.trim_start_matches('!')), !name.starts_with('!')));
            let action = kernel.action(&words[usize::from(guard.is_some())..], &labels);
            let action = action.ok_or_else(|| format!("cannot interpret `{line}`"))?;
            kernel.instructions.push(Instruction { guard, action, text: line.into() });
        }
        Ok(kernel)
    }

    fn register(&mut self, name: &str) -> usize {
        let next = self.registers.len();
        *self.registers.entry(name.into()).or_insert(next)
    }

    /// Parameters, arrays and special registers must be known.
    fn operand(&mut self, word: &str) -> Option<Operand> {
        let is_plain = word.starts_with('%') && !word.contains('.');
        let is_register = is_plain || self.registers.contains_key(word);
        if is_register { Some(Operand::Register(self.register(word))) } else { number(word).map(Operand::Bits) }
    }

    fn address(&mut self, word: &str) -> Option<(Operand, i64)> {
        let (base, offset) = word.split_once('+').unwrap_or((word, "0"));
        Some((self.operand(base)?, offset.parse().ok()?))
    }

    fn action(&mut self, words: &[&str], labels: &HashMap<&str, usize>) -> Option<Action> {
        let (name, operands) = words.split_first()?;
        let space = |name: &str| match name {
            "global" => Some(Space::Global),
            "shared" => Some(Space::Shared),
            _ => None,
        };
        Some(match (&name.split('.').collect::<Vec<_>>()[..], operands) {
            (["ret"], []) => Action::Return,
            (["bar", "sync"], ["0"]) => Action::Barrier,
            (["bra"] | ["bra", "uni"], [label]) => Action::Jump(*labels.get(label)?),
            (["ld", "param", ty] | ["cvta", "to", "global", ty], [result, from]) => {
                self.action(&[&format!("mov.{ty}"), result, from], labels)?
            }
            // An address that was itself loaded is generic. None of those is of shared memory.
            (["ld", ty], _) => self.action(&[&[&*format!("ld.global.{ty}")], operands].concat(), labels)?,
            (["ld", from, ty], [result, address]) => {
                let (result, address) = (self.register(result), self.address(address)?);
                Action::Load { result, space: space(from)?, ty: Type::named(ty)?, address }
            }
            (["st", to, ty], [address, value]) => {
                let (value, address) = (self.operand(value)?, self.address(address)?);
                Action::Store { value, space: space(to)?, ty: Type::named(ty)?, address }
            }
            (parts, [result, given @ ..]) => {
                let mut operands = [Operand::Bits(0); 3];
                for (position, word) in given.iter().enumerate() {
                    *operands.get_mut(position)? = self.operand(word)?;
                }
                Action::Compute { result: self.register(result), operation: Operation::named(parts)?, operands }
            }
            _ => return None,
        })
    }
}
