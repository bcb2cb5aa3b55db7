//! Numbering symbols and records, in the order in which they first appear.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use cranelift_entity::EntityRef;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use tenrel_plan::{Control, Error, ErrorKind, Reservation, Result};

use super::Word;
use crate::declare::BranchId;
use crate::dialect::Kind;

pub const NIL: Word = 0;
pub const MAX_TEXT_BYTES: usize = 1 << 28;
/// An entry's end, and its place in a hash table that may be half empty.
const ENTRY_BYTES: usize = 18;
const RESERVATION_STEP: usize = 1 << 16;

pub struct Tables {
    symbols: Numbering<u8>,
    /// A tag for the branch, and then the fields. So the fields of a record have smaller numbers than it has.
    records: Numbering<Word>,
    scratch: Vec<Word>,
}

struct Numbering<T> {
    items: Vec<T>,
    /// Where each entry starts, and where the last one ends.
    bounds: Vec<usize>,
    numbers: HashTable<u32>,
    hasher: RandomState,
    memory: Reservation,
}

impl<T: Copy + Eq + Hash> Numbering<T> {
    fn new(control: &Arc<Control>, purpose: &'static str) -> Self {
        let memory = Reservation::new(control, purpose);
        Self { items: vec![], bounds: vec![0], numbers: HashTable::new(), hasher: RandomState::default(), memory }
    }

    fn get(&self, number: Word) -> Option<&[T]> {
        let [start, end] = *self.bounds.get(usize::try_from(number).ok()?..)?.first_chunk()?;
        Some(&self.items[start..end])
    }

    fn number(&mut self, entry: &[T]) -> Result<Word> {
        let Self { items, bounds, numbers, hasher, memory } = self;
        let stored = |number: u32| &items[bounds[number as usize]..bounds[number as usize + 1]];
        let hash = hasher.hash_one(entry);
        if let Some(&number) = numbers.find(hash, |&number| stored(number) == entry) {
            return Ok(number.into());
        }
        let too_many =
            |_| Error::new(ErrorKind::Limit, "the program passes the limit of 2147483647 symbols, or records");
        let number = i32::try_from(numbers.len()).map_err(too_many)? as u32;
        let bytes = (items.len() + entry.len()) * size_of::<T>() + bounds.len() * ENTRY_BYTES;
        if bytes > memory.bytes() {
            memory.resize(bytes + RESERVATION_STEP)?;
        }
        numbers.insert_unique(hash, number, |&number| hasher.hash_one(stored(number)));
        items.extend_from_slice(entry);
        bounds.push(items.len());
        Ok(number.into())
    }
}

fn tag(branch: Option<BranchId>) -> Word {
    branch.map_or(0, |branch| branch.index() as Word + 1)
}

pub fn too_long() -> Error {
    Error::new(ErrorKind::Limit, format!("the text of a value passes the limit of {} MiB", MAX_TEXT_BYTES >> 20))
}

impl Tables {
    pub fn new(control: &Arc<Control>) -> Result<Self> {
        let mut records = Numbering::new(control, "the table of records");
        records.number(&[])?;
        Ok(Self { symbols: Numbering::new(control, "the table of symbols"), records, scratch: vec![] })
    }

    pub fn symbol(&mut self, text: &[u8]) -> Result<Word> {
        if text.len() > MAX_TEXT_BYTES { Err(too_long()) } else { self.symbols.number(text) }
    }

    /// `None` for a number that only a cast has made a symbol.
    pub fn known_text(&self, symbol: Word) -> Option<&[u8]> {
        self.symbols.get(symbol)
    }

    pub fn text(&self, symbol: Word) -> &[u8] {
        self.known_text(symbol).unwrap_or_default()
    }

    pub fn pack(&mut self, branch: Option<BranchId>, fields: impl Iterator<Item = (Word, Kind)>) -> Result<Word> {
        // Floats that are equal must give one record.
        let canonical = |(word, kind): (Word, Kind)| match f64::from_bits(word) {
            float if kind.is_float() => if float.is_nan() { f64::NAN } else { float + 0.0 }.to_bits(),
            _ => word,
        };
        self.scratch.clear();
        self.scratch.extend([tag(branch)].into_iter().chain(fields.map(canonical)));
        self.records.number(&self.scratch)
    }

    /// `None` for `nil`.
    pub fn unpack(&self, record: Word) -> Option<(Option<BranchId>, &[Word])> {
        let (tag, fields) = self.records.get(record)?.split_first()?;
        Some((tag.checked_sub(1).map(|index| BranchId::new(index as usize)), fields))
    }
}
