//! Sorting a relation by its values, and not by the numbers of its symbols, which depend on how threads were scheduled.

use arrow::array::RecordBatch;
use foldhash::fast::RandomState;
use hashbrown::HashMap;
use itertools::Itertools;
use tenrel_plan::{Reservation, Result};

use crate::declare::{Field, TypeId};
use crate::dialect::Kind;
use crate::values::{NIL, Style, Values, Word, append_words};

const SIGN: Word = 1 << 63;

/// Rows in ascending order. Each value is held as a key that sorts as it does.
pub struct Sorted {
    columns: Vec<Column>,
    /// The keys of the leading columns, side by side.
    packed: Vec<Word>,
    /// If other columns remain, where each row is in those.
    positions: Vec<usize>,
    _memory: Reservation,
}

struct Column {
    kind: Kind,
    least: Word,
    /// What is not a number has its rank as its key, and here its value.
    ranked: Vec<Word>,
    keys: Keys,
}

enum Keys {
    Packed { shift: u32, mask: Word },
    Apart(Vec<Word>),
}

impl Sorted {
    pub fn new(batches: Vec<RecordBatch>, fields: &[Field], values: &Values) -> Result<Self> {
        let rows = batches.iter().map(RecordBatch::num_rows).sum();
        let mut memory = Reservation::new(&values.control, "sorting an output");
        memory.resize(2 * rows * size_of::<Word>())?;
        let (mut columns, mut packed, mut free_bits) = (vec![], vec![0; rows], Some(Word::BITS));
        for (position, field) in fields.iter().enumerate() {
            let mut keys = Vec::with_capacity(rows);
            batches.iter().try_for_each(|batch| append_words(batch.column(position), &mut keys))?;
            let (kind, ranked) = (values.types[field.ty].kind, to_keys(&mut keys, field.ty, values, &mut memory)?);
            let (least, most) = keys.iter().copied().minmax().into_option().unwrap_or_default();
            let bits = (Word::BITS - (most - least).leading_zeros()).max(1);
            keys.iter_mut().for_each(|key| *key -= least);
            free_bits = free_bits.and_then(|free| free.checked_sub(bits));
            let keys = match free_bits {
                Some(shift) => {
                    packed.iter_mut().zip(keys).for_each(|(packed, key)| *packed |= key << shift);
                    Keys::Packed { shift, mask: Word::MAX >> (Word::BITS - bits) }
                }
                None => memory.grow(2 * rows * size_of::<Word>()).map(|()| Keys::Apart(keys))?,
            };
            columns.push(Column { kind, least, ranked, keys });
        }
        drop(batches);
        let apart =
            columns.iter().filter_map(|column| if let Keys::Apart(keys) = &column.keys { Some(keys) } else { None });
        let (apart, mut positions) = (apart.collect_vec(), vec![]);
        if apart.is_empty() {
            packed.sort_unstable();
        } else {
            let rest = |row: usize| apart.iter().map(move |keys| keys[row]);
            let mut pairs = packed.into_iter().zip(0..).collect_vec();
            pairs.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| rest(a.1).cmp(rest(b.1))));
            (packed, positions) = pairs.into_iter().unzip();
        }
        Ok(Self { columns, packed, positions, _memory: memory })
    }

    pub fn len(&self) -> usize {
        self.packed.len()
    }

    #[inline]
    pub fn get(&self, row: usize, column: usize) -> Word {
        let Column { kind, least, ranked, keys } = &self.columns[column];
        let key = least
            + match keys {
                Keys::Packed { shift, mask } => self.packed[row] >> shift & mask,
                Keys::Apart(keys) => keys[self.positions[row]],
            };
        match kind {
            Kind::Number => key ^ SIGN,
            Kind::Unsigned => key,
            Kind::Float if key & SIGN == 0 => !key,
            Kind::Float => key ^ SIGN,
            _ => ranked[key as usize],
        }
    }
}

/// Gives the values in the order of their ranks, if the keys are ranks.
fn to_keys(words: &mut [Word], ty: TypeId, values: &Values, memory: &mut Reservation) -> Result<Vec<Word>> {
    match values.types[ty].kind {
        Kind::Unsigned => {}
        Kind::Number => words.iter_mut().for_each(|word| *word ^= SIGN),
        Kind::Float => words.iter_mut().for_each(|word| *word = if *word & SIGN == 0 { *word ^ SIGN } else { !*word }),
        _ => return rank(words, ty, values, memory),
    }
    Ok(vec![])
}

/// Replaces each value by its rank in the order of their texts, with `nil` first.
fn rank(words: &mut [Word], ty: TypeId, values: &Values, memory: &mut Reservation) -> Result<Vec<Word>> {
    let (tables, is_record) = (values.read(), values.types[ty].kind == Kind::Record);
    let (mut positions, mut texts, mut distinct) = (HashMap::with_hasher(RandomState::default()), vec![], vec![]);
    for word in words.iter_mut() {
        let position = *positions.entry(*word as u32).or_insert(distinct.len() as u32);
        if position as usize == distinct.len() {
            let start = texts.len();
            if !(is_record && *word == NIL) {
                values.print(*word, ty, Style::Exact, &tables, &mut texts)?;
                memory.grow(texts.len() - start)?;
            }
            // The first bytes decide most comparisons, with no look at the text.
            let prefix = u64::from_be_bytes(std::array::from_fn(|at| texts.get(start + at).copied().unwrap_or(0)));
            distinct.push((prefix, start..texts.len(), position, *word as u32));
        }
        *word = position.into();
    }
    distinct.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| texts[a.1.clone()].cmp(&texts[b.1.clone()])));
    let mut ranks = vec![0u32; distinct.len()];
    distinct.iter().zip(0..).for_each(|(&(_, _, position, _), rank)| ranks[position as usize] = rank);
    words.iter_mut().for_each(|word| *word = ranks[*word as usize].into());
    memory.resize(memory.bytes() - texts.len())?;
    Ok(distinct.into_iter().map(|(.., word)| word.into()).collect())
}
