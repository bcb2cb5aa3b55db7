//! Allocations, which remember who last touched each byte.

use crate::Result;

/// Allocations are this far apart, so that running off one never reaches another.
const SPACING_BITS: u32 = 36;
const DEVICE_BITS: u32 = 56;

/// A thread, between two of its barriers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Actor {
    /// From 1. The host acts in a launch of its own.
    pub launch: u32,
    pub block: u32,
    pub phase: u32,
    pub thread: u32,
}

/// Stands for all, once several have read a byte.
const SEVERAL: u32 = u32::MAX;

impl Actor {
    /// Whether nothing orders the two.
    fn races(self, earlier: Self) -> bool {
        self.launch == earlier.launch
            && (self.block != earlier.block || self.phase == earlier.phase && self.thread != earlier.thread)
    }
}

#[derive(Clone, Copy, Default)]
struct Cell {
    byte: u8,
    writer: Actor,
    reader: Actor,
}

#[derive(Default)]
pub struct Memory {
    allocations: Vec<Vec<Cell>>,
    /// The addresses of each device are its own.
    device: u64,
    launches: u32,
}

impl Memory {
    pub(crate) fn of_device(device: usize) -> Self {
        Self { device: (device as u64) << DEVICE_BITS, ..Self::default() }
    }

    /// Returns the address.
    pub fn allocate(&mut self, bytes: usize) -> u64 {
        self.allocations.push(vec![Cell::default(); bytes]);
        self.device | (self.allocations.len() as u64) << SPACING_BITS
    }

    /// Its addresses are never given out again.
    pub(crate) fn free(&mut self, address: u64) {
        self.allocations[((address ^ self.device) >> SPACING_BITS) as usize - 1] = vec![];
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        let writer = self.next_launch();
        let cells = self.cells(address, bytes.len())?;
        cells.iter_mut().zip(bytes).for_each(|(cell, &byte)| *cell = Cell { byte, writer, ..*cell });
        Ok(())
    }

    pub fn read(&mut self, address: u64, bytes: usize) -> Result<Vec<u8>> {
        let written = |cell: &Cell| (cell.writer.launch > 0).then_some(cell.byte).ok_or_else(|| unwritten(address));
        self.cells(address, bytes)?.iter().map(written).collect()
    }

    pub(crate) fn next_launch(&mut self) -> Actor {
        self.launches += 1;
        Actor { launch: self.launches, ..Actor::default() }
    }

    fn cells(&mut self, address: u64, bytes: usize) -> Result<&mut [Cell]> {
        let (number, start) =
            (((address ^ self.device) >> SPACING_BITS) as usize, (address % (1 << SPACING_BITS)) as usize);
        let cells = self.allocations.get_mut(number.wrapping_sub(1)).and_then(|all| all.get_mut(start..start + bytes));
        cells.ok_or_else(|| format!("{bytes} bytes at {address:#x} are outside every allocation"))
    }

    fn aligned(&mut self, address: u64, bytes: usize) -> Result<&mut [Cell]> {
        match address.is_multiple_of(bytes as u64) {
            true => self.cells(address, bytes),
            false => Err(format!("{bytes} bytes at {address:#x} are not aligned")),
        }
    }

    pub(crate) fn load(&mut self, actor: Actor, address: u64, bytes: usize) -> Result<u64> {
        let mut value = 0;
        for cell in self.aligned(address, bytes)?.iter_mut().rev() {
            if cell.writer.launch == 0 {
                return Err(unwritten(address));
            }
            if actor.races(cell.writer) {
                return Err(race(address, actor, cell.writer));
            }
            let block = if cell.reader.launch == actor.launch && cell.reader.block != actor.block {
                SEVERAL
            } else {
                actor.block
            };
            cell.reader =
                Actor { block, thread: if actor.races(cell.reader) { SEVERAL } else { actor.thread }, ..actor };
            value = value << 8 | u64::from(cell.byte);
        }
        Ok(value)
    }

    /// Several threads may store one value, as those that fail do.
    pub(crate) fn store(&mut self, actor: Actor, address: u64, bytes: usize, value: u64) -> Result<()> {
        for (cell, byte) in self.aligned(address, bytes)?.iter_mut().zip(value.to_le_bytes()) {
            let rivals = [Some(cell.reader), (cell.byte != byte).then_some(cell.writer)];
            if let Some(rival) = rivals.into_iter().flatten().find(|&rival| actor.races(rival)) {
                return Err(race(address, actor, rival));
            }
            (cell.byte, cell.writer) = (byte, actor);
        }
        Ok(())
    }
}

fn unwritten(address: u64) -> String {
    format!("what is at {address:#x} was never written")
}

fn race(address: u64, actor: Actor, rival: Actor) -> String {
    format!("a race at {address:#x}, between {actor:?} and {rival:?}")
}
