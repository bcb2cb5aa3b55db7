//! Entering a tile in an index.
//!
//! ```text
//! for each shard that the tile has rows for, under its lock, with room for them all:
//!     for each of those rows:
//!         find its key, or take the free slot
//!         append its values to the key's run
//! ```

use std::mem::offset_of;

use tenrel_flow::Enter;
use tenrel_kernels::{EnterTile, IndexLayout, RunLayout, SHORTEST_RUN, Turn, worker};
use tenrel_loops::{Scalar, Value};
use tenrel_plan::{ColumnId, IndexId, IndexKind};

use super::{Indexed, Shard};
use crate::datum::{Datum, Slot};
use crate::emitter::Emitter;
use crate::input::Position;
use crate::row::Row;
use crate::tile::Tile;

impl Row<'_> {
    pub fn hash_for(&mut self, index: IndexId, keys: &[ColumnId], hash: ColumnId) {
        let index = Indexed::new(self.e, index);
        let value = index.hash(&index.keys(|key| self.decoded_column(keys[key])));
        index.prefetch(value);
        self.define(hash, Datum::new(value, self.e.bool(true)));
    }
}

impl Tile {
    pub fn enter(&self, e: &Emitter, enter: &Enter, rows: Value) {
        let (index, turn) = (Indexed::new(e, enter.index), e.cx.reserve(size_of::<Turn>()));
        let (entry, hashes) = (&index.entry, self.slots[&enter.hash].value);
        let run = entry.run.zip(entry.length).map(|(address, length)| RunLayout {
            address,
            length,
            row_bytes: entry.row_bytes,
        });
        let layout = IndexLayout { entry_bytes: entry.bytes, run };
        e.cx.layout.borrow_mut().entered = Some(EnterTile { index: enter.index.as_u32(), layout, hashes, turn });

        let field = |scalar, field: usize| e.load(scalar, e.at(turn + field));
        e.check(e.kernel(worker::FIRST_TURN, &[e.worker(), rows]));
        e.repeat(|turns| {
            let (rows, positions) =
                (field(Scalar::I64, offset_of!(Turn, rows)), field(Scalar::Ptr, offset_of!(Turn, positions)));
            e.if_then(e.eq(rows, 0), || e.break_loop(turns));
            let (shard, added) = (index.shard_at(field(Scalar::Ptr, offset_of!(Turn, view))), e.var(e.index(0)));
            e.for_step(0, rows, 1, |number, _| {
                let position = e.convert_unsigned(e.load(Scalar::I16, e.item(positions, number, 2)), Scalar::I64);
                let column = |column: ColumnId| {
                    let datum = self.slots[&column].load_at(e, e.frame, Position::Listed(position));
                    e.cx.facts(column).dictionary.as_ref().map_or(datum, |dictionary| e.decode(datum, dictionary))
                };
                let is_new = index.enter_row(shard, enter, column, || e.update(added, |added| e.add(added, 1)));
                e.store(e.item(e.at(self.slots[&enter.is_new].value), position, 1), is_new);
            });
            e.store(e.at(turn + offset_of!(Turn, added)), e.get(added));
            e.check(e.kernel(worker::NEXT_TURN, &[e.worker()]));
        });
    }
}

impl Indexed<'_> {
    /// A long string is copied, since the index outlives it.
    fn store(&self, slots: &[Slot], at: Value, data: &[Datum]) {
        let e = self.e;
        for (slot, &datum) in slots.iter().zip(data) {
            let copy = |tail| {
                e.replace_if(e.is_long(datum.value), tail, || {
                    e.kernel(worker::ENTER_STRING, &[e.worker(), datum.value, tail])
                })
            };
            slot.store(e, at, Datum { tail: datum.tail.map(copy), ..datum });
        }
    }

    /// Returns whether the row is passed on.
    fn enter_row(
        &self,
        shard: Shard,
        enter: &Enter,
        column: impl Fn(ColumnId) -> Datum,
        count_key: impl FnOnce(),
    ) -> Value {
        let (e, hash) = (self.e, column(enter.hash).value);
        let keys = self.keys(|key| column(enter.keys[key]));
        let values: Vec<_> = enter.values.iter().map(|&value| column(value)).collect();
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
        match e.cx.flow().plan[self.id].kind {
            IndexKind::Keys => is_new,
            kind @ (IndexKind::Least | IndexKind::Greatest) => {
                let held = self.entry.values[0].load(e, entry);
                let is_better =
                    if kind == IndexKind::Least { e.less(values[0], held) } else { e.less(held, values[0]) };
                let passes = e.or(is_new, is_better);
                e.if_then(passes, || self.store(&self.entry.values, entry, &values));
                passes
            }
            IndexKind::Runs | IndexKind::Rounds => {
                self.append(entry, &values);
                is_new
            }
        }
    }

    fn append(&self, entry: Value, values: &[Datum]) {
        let (e, Some(length)) = (self.e, self.entry.length) else { return };
        let rows = e.load(Scalar::I32, e.offset(entry, length));
        e.store(e.offset(entry, length), e.add(rows, 1));
        if let Some([round, before]) = self.entry.history.map(|places| places.map(|place| e.offset(entry, place))) {
            let is_begun = e.eq(e.load(Scalar::I32, round), self.round());
            e.store(before, e.select(is_begun, e.load(Scalar::I32, before), rows));
            e.store(round, self.round());
        }
        let Some(run) = self.entry.run.map(|place| e.offset(entry, place)) else { return };
        let rows = e.convert_unsigned(rows, Scalar::I64);
        let is_full = e.eq(e.and(rows, e.or(e.sub(rows, 1), SHORTEST_RUN - 1)), 0);
        e.if_rarely(is_full, || {
            let arguments = [e.worker(), e.load(Scalar::I64, run), rows, e.index(self.entry.row_bytes)];
            e.store(run, e.kernel(worker::GROW_RUN, &arguments));
        });
        self.store(&self.entry.values, e.item(e.load(Scalar::Ptr, run), rows, self.entry.row_bytes), values);
    }
}
