//! Entering rows in an index. The function that does it depends only on the index's layout, so it is a module of its
//! own, which all rules share. A kernel calls it with one shard's rows of a tile, under that shard's lock:
//!
//! ```text
//! for each of those rows:
//!     find its key, or take the free slot
//!     append its values to the key's run, or set its bit
//!     note its position if it is new
//! ```

use std::mem::offset_of;

use tenrel_flow::{Enter, Facts};
use tenrel_kernels::{EnterTile, IndexLayout, RunLayout, SHORTEST_RUN, Turn, worker};
use tenrel_loops::{Scalar, Value};
use tenrel_plan::{ColumnId, Index, IndexId, IndexKind};

use super::{Entry, Indexed, Places, Shard};
use crate::datum::{Datum, Slot};
use crate::emitter::{Context, Emitter};
use crate::entry_name;
use crate::input::Position;
use crate::row::Row;
use crate::tile::Tile;

impl Row<'_> {
    pub fn hash_for(&mut self, index: IndexId, keys: &[ColumnId], hash: ColumnId) {
        let (index, view) = Indexed::of_plan(self.e, index);
        let value = index.hash(&index.keys(|key| self.decoded_column(keys[key])).0);
        index.prefetch(view, value);
        self.define(hash, Datum::new(value, self.e.bool(true)));
    }
}

impl Tile {
    pub fn enter(&self, e: &Emitter, enter: &Enter, rows: Value) {
        let entry = Entry::new(&e.cx.flow().plan[enter.index]);
        let run = entry.run.zip(entry.length).map(|(address, length)| RunLayout {
            address,
            length,
            row_bytes: entry.row_bytes,
        });
        let arrays: Vec<_> =
            enter.columns.iter().flat_map(|column| self.slots[column].parts()).map(|part| part.0).collect();
        let turn = e.cx.reserve(size_of::<Turn>() + 8 * arrays.len());
        let (layout, hashes) = (IndexLayout { entry_bytes: entry.bytes, run }, self.slots[&enter.hash].value);
        e.cx.layout.borrow_mut().entered =
            Some(EnterTile { index: enter.index.as_u32(), layout, hashes, arrays, turn });
        e.check(e.kernel(worker::ENTER, &[e.worker(), rows]));
    }
}

/// Its frame is a [`Turn`], and it returns the number of rows that are new.
pub(crate) fn generate_enter(cx: &Context, index: &Index) {
    cx.function(&entry_name(0), |e, rows| {
        let (indexed, mut addresses) = (Indexed::new(e, index), Places(size_of::<Turn>()));
        let field = |place| e.fixed(Scalar::Ptr, place);
        let slots = index
            .keys
            .iter()
            .chain(&index.values)
            .map(|field| Slot::new(&Facts::of_type(field.data_type(), field.is_nullable()), |_| addresses.take(8)));
        let (slots, shard): (Vec<_>, _) = (slots.collect(), indexed.shard_at(field(offset_of!(Turn, view))));
        let (added, passed) = (e.var(e.index(0)), e.var(e.index(0)));
        e.for_step(0, rows, 1, |number, _| {
            let short = e.load(Scalar::I16, e.item(field(offset_of!(Turn, positions)), number, 2));
            let position = Position::Listed(e.convert_unsigned(short, Scalar::I64));
            let load = |scalar, place| position.load(e, scalar, field(place));
            let row = slots.iter().map(|slot| slot.assemble(e, load)).collect::<Vec<_>>();
            let hash = load(Scalar::I64, offset_of!(Turn, hashes));
            let is_new = indexed.enter_row(shard, hash, &row, || e.update(added, |added| e.add(added, 1)));
            e.store(e.item(field(offset_of!(Turn, passed)), e.get(passed), 2), short);
            e.update(passed, |passed| e.add(passed, e.convert(is_new, Scalar::I64)));
        });
        e.store(e.at(offset_of!(Turn, added)), e.get(added));
        e.ret(e.get(passed));
    });
}

impl Indexed<'_> {
    fn locked_shard(&self) -> Value {
        self.e.load(Scalar::Ptr, self.e.at(offset_of!(Turn, shard)))
    }

    /// A long string is copied, since the index outlives it.
    fn store(&self, slots: &[Slot], at: Value, data: &[Datum]) {
        let e = self.e;
        for (slot, &datum) in slots.iter().zip(data) {
            let copy = |tail| e.kernel(worker::ENTER_STRING, &[self.locked_shard(), datum.value, tail]);
            let tail = datum.tail.map(|tail| e.replace_if(e.is_long(datum.value), tail, || copy(tail)));
            slot.store(e, at, Datum { tail, ..datum });
        }
    }

    /// Returns whether the row is new.
    fn enter_row(&self, shard: Shard, hash: Value, row: &[Datum], count_key: impl FnOnce()) -> Value {
        let (e, (keys, bit), values) = (self.e, self.keys(|key| row[key]), &row[self.index.keys.len()..]);
        let (slot, is_new) = (e.var(e.index(0)), e.var(e.bool(false)));
        let take = |free| {
            e.store(e.item(shard.hashes, free, 8), e.or(hash, 1));
            self.store(&self.entry.keys, self.entry_at(shard, free), &keys);
            e.set(slot, free);
            e.set(is_new, e.bool(true));
            count_key();
        };
        self.search(shard, hash, &keys, |found| e.set(slot, found), take);
        let (entry, is_new) = (self.entry_at(shard, e.get(slot)), e.get(is_new));
        match self.index.kind {
            IndexKind::Keys => self.entry.bits.zip(bit).map_or(is_new, |(place, bit)| {
                let bits = e.load(Scalar::I32, e.offset(entry, place));
                // Writing what is there already would take the line from the other cores.
                let is_new = e.eq(e.and(bits, bit), 0);
                e.store(e.select(is_new, e.offset(entry, place), e.stack_slot(4)), e.or(bits, bit));
                is_new
            }),
            kind @ (IndexKind::Least | IndexKind::Greatest) => {
                let held = self.entry.values[0].load(e, entry);
                let is_better =
                    if kind == IndexKind::Least { e.less(values[0], held) } else { e.less(held, values[0]) };
                let passes = e.or(is_new, is_better);
                e.if_then(passes, || self.store(&self.entry.values, entry, values));
                passes
            }
            IndexKind::Runs | IndexKind::Rounds => {
                self.append(entry, values);
                is_new
            }
        }
    }

    fn append(&self, entry: Value, values: &[Datum]) {
        let (e, Some(length)) = (self.e, self.entry.length) else { return };
        let rows = e.load(Scalar::I32, e.offset(entry, length));
        e.store(e.offset(entry, length), e.add(rows, 1));
        if let Some([last, before]) = self.entry.history.map(|places| places.map(|place| e.offset(entry, place))) {
            let round = e.fixed(Scalar::I32, offset_of!(Turn, round));
            e.store(before, e.select(e.eq(e.load(Scalar::I32, last), round), e.load(Scalar::I32, before), rows));
            e.store(last, round);
        }
        let (rows, run) = (e.convert_unsigned(rows, Scalar::I64), self.entry.run.map(|place| e.offset(entry, place)));
        let is_full = e.eq(e.and(rows, e.or(e.sub(rows, 1), SHORTEST_RUN - 1)), 0);
        e.if_rarely(is_full, || {
            let old = run.map_or(e.index(0), |run| e.load(Scalar::I64, run));
            let new = e.kernel(worker::GROW_RUN, &[self.locked_shard(), old, rows, e.index(self.entry.row_bytes)]);
            run.into_iter().for_each(|run| e.store(run, new));
        });
        run.into_iter().for_each(|run| {
            self.store(&self.entry.values, e.item(e.load(Scalar::Ptr, run), rows, self.entry.row_bytes), values)
        });
    }
}
