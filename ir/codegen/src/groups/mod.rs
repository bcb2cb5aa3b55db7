//! Grouped state, specialised to its keys and accumulators. A row is `[hash, keys, accumulators]`.
//!
//! ```text
//! row = the only one | array[keys as digits] | probe(hash(keys)), inserting it if it is new
//! for each accumulator: row.accumulator = fold(row.accumulator, argument)
//! ```

mod fold;
mod hash;

use std::mem::offset_of;

use itertools::{Itertools, izip};
use tenrel_flow::{Facts, Fold, GroupIndex, Groups, State, StateId, Update};
use tenrel_kernels::{GroupLayout, Header, worker};
use tenrel_loops::{Scalar, Value};

use self::fold::{Accumulator, LaneAccumulator, fold_all};
use crate::MERGE;
use crate::datum::{Datum, RowLayout, Slot};
use crate::emitter::{Context, Emitter};
use crate::row::Row;

const PREFETCH_DISTANCE: usize = 24;
/// Merging this many rows takes less time than optimizing the code that does it.
const FEW_ROWS: usize = 1 << 10;

/// The rows of some groups.
struct Rows<'a> {
    groups: &'a Groups,
    layout: RowLayout,
}

impl<'a> Rows<'a> {
    fn new(cx: &Context<'a>, state: StateId) -> Self {
        let State::Groups(groups) = &cx.flow().states[state] else { unreachable!("only groups are updated") };
        Self { groups, layout: RowLayout::new(cx, state) }
    }

    fn key_slots(&self) -> &[Slot] {
        &self.layout.slots[..self.groups.keys.len()]
    }

    fn accumulators(&self, e: &'a Emitter) -> Vec<Accumulator<'a>> {
        let pairs = self.groups.accumulators.iter().zip(&self.layout.slots[self.groups.keys.len()..]);
        pairs.map(|(&(fold, column), &slot)| Accumulator { e, fold, slot, facts: e.cx.facts(column) }).collect()
    }

    fn holds_keys(&self, e: &Emitter, row: Value, keys: &[Datum]) -> Value {
        self.key_slots()
            .iter()
            .zip(keys)
            .fold(e.bool(true), |same, (slot, &key)| e.and(same, e.same_key(slot.load(e, row), key)))
    }

    fn store_keys(&self, e: &Emitter, row: Value, keys: &[Datum]) {
        self.key_slots().iter().zip(keys).for_each(|(slot, &key)| slot.store(e, row, e.keep(key, None)));
    }
}

/// The sink of a stage that updates groups.
pub(crate) struct Updater<'a> {
    e: &'a Emitter<'a>,
    update: &'a Update,
    rows: Rows<'a>,
    accumulators: Vec<Accumulator<'a>>,
    /// In a vectorized stage, each lane accumulates by itself until the loop ends.
    in_lanes: Option<Vec<LaneAccumulator>>,
}

impl<'a> Updater<'a> {
    pub fn new(e: &'a Emitter, update: &'a Update, lanes: usize) -> Self {
        let rows = Rows::new(e.cx, update.state);
        let Rows { groups, layout } = &rows;
        let array_rows = match groups.index {
            GroupIndex::Single => Some(1),
            GroupIndex::Array(rows) => Some(rows),
            GroupIndex::Hash => None,
        };
        let always_one = groups.index == GroupIndex::Single;
        e.cx.layout.borrow_mut().groups = Some(GroupLayout { row_words: layout.words, array_rows, always_one });
        let accumulators = rows.accumulators(e);
        let in_lanes =
            (lanes > 1).then(|| accumulators.iter().map(|accumulator| accumulator.in_lanes(lanes)).collect());
        Self { e, update, rows, accumulators, in_lanes }
    }

    fn array(&self) -> Value {
        self.e.fixed(Scalar::Ptr, offset_of!(Header, table))
    }

    pub fn update(&self, row: &mut Row) {
        let e = self.e;
        let keys = self.update.keys.iter().map(|&key| e.canonical(row.eval(key))).collect_vec();
        let argument = |(accumulator, &argument): (&Accumulator, _)| match accumulator.fold {
            Fold::Count => Datum::new(e.index(1), row.eval(argument).valid),
            _ => row.eval_decoded(argument),
        };
        let arguments = self.accumulators.iter().zip(&self.update.arguments).map(argument).collect_vec();
        if let Some(in_lanes) = &self.in_lanes {
            for (accumulator, lanes, argument) in izip!(&self.accumulators, in_lanes, arguments) {
                accumulator.fold_lanes(lanes, Datum { valid: e.and(argument.valid, row.mask), ..argument });
            }
            return;
        }
        let group = match self.rows.groups.index {
            GroupIndex::Single => self.array(),
            GroupIndex::Array(_) => self.find_in_array(&keys),
            GroupIndex::Hash => self.find_in_hash_table(&keys),
        };
        fold_all(&self.accumulators, group, &arguments, true);
    }

    pub fn finish(&self) {
        for (accumulator, lanes) in self.accumulators.iter().zip(self.in_lanes.iter().flatten()) {
            accumulator.gather_lanes(lanes, self.array());
        }
    }

    fn find_in_array(&self, keys: &[Datum]) -> Value {
        let e = self.e;
        let index = self.rows.groups.keys.iter().zip(keys).fold(e.index(0), |index, (&column, key)| {
            let facts: &Facts = e.cx.facts(column);
            let base = facts.distinct_bound().expect("the keys of an array are few");
            let digit = e.select(key.valid, e.sub(e.convert(key.value, Scalar::I64), facts.range.min), base - 1);
            e.add(e.mul(index, base), digit)
        });
        let row = e.item(self.array(), index, 8 * self.rows.layout.words);
        e.if_rarely(e.eq(e.load(Scalar::I64, row), 0), || {
            // This marks the row as used, and stands for its keys when a merge hashes it.
            e.store(row, e.add(index, 1));
            self.rows.store_keys(e, row, keys);
        });
        row
    }

    fn find_in_hash_table(&self, keys: &[Datum]) -> Value {
        let e = self.e;
        let hash = e.hash(keys);
        let insert = |slot| {
            let row = e.bitcast(e.kernel(worker::INSERT_GROUP, &[e.worker(), hash, slot]), Scalar::Ptr);
            self.rows.store_keys(e, row, keys);
            row
        };
        e.probe(hash, |row| self.rows.holds_keys(e, row, keys), insert)
    }
}

/// Emits `merge(frame, rows)`. It folds each of the header's rows into the first with its keys, and moves
/// those first rows to the front.
pub(crate) fn generate_merge(cx: &Context, state: StateId) {
    let layout = Rows::new(cx, state);
    let merge = cx.function(MERGE, |e, count| {
        let (rows, kept) = (e.fixed(Scalar::Ptr, offset_of!(Header, rows)), e.var(e.index(0)));
        e.for_step(0, count, 1, |index, this_loop| {
            let row = e.load(Scalar::Ptr, e.item(rows, index, 8));
            // The rows were written long ago, so those a little further on are asked for now.
            let ahead = e.add(index, PREFETCH_DISTANCE);
            e.prefetch(e.load(Scalar::Ptr, e.item(rows, e.select(e.lt(ahead, count), ahead, index), 8)));
            let stored = e.load(Scalar::I64, row);
            let hash = if layout.groups.index == GroupIndex::Hash {
                stored
            } else {
                e.hash(&[Datum::new(stored, e.bool(true))])
            };
            let keys = layout.key_slots().iter().map(|slot| slot.load(e, row)).collect_vec();
            let first = e.probe(
                hash,
                |other| layout.holds_keys(e, other, &keys),
                |slot| {
                    e.enter(slot, hash, row);
                    e.store(e.item(rows, e.get(kept), 8), row);
                    e.update(kept, |kept| e.add(kept, 1));
                    e.continue_loop(this_loop);
                    row
                },
            );
            let accumulators = layout.accumulators(e);
            let partials = accumulators.iter().map(|accumulator| accumulator.slot.load(e, row)).collect_vec();
            fold_all(&accumulators, first, &partials, false);
        });
        e.store(e.at(offset_of!(Header, merged)), e.get(kept));
    });
    cx.module.borrow_mut().functions[merge].cold =
        matches!(layout.groups.index, GroupIndex::Single | GroupIndex::Array(..=FEW_ROWS));
}
