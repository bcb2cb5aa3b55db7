//! Filling and probing the table of a join. A row is `[next, columns, mark]`.
//!
//! ```text
//! next = the head of the locator's chain
//! loop:
//!     loop: row = next; next = row.next; until the conditions hold for row, or there is no row
//!     if there is none: stop, unless this is an outer join and nothing has matched yet
//!     the rest of the stage, which reads the table's columns from row
//! ```

use std::mem::offset_of;

use itertools::Itertools;
use tenrel_flow::{Effects, Form, Locate, Probe, ProbeMode, StateId, TableIndex};
use tenrel_kernels::{self as kernels, Header, POINTER_BITS, TAG_SHIFTS, TableLayout, TableView, UNMATCHABLE, worker};
use tenrel_loops::{LoopId, Scalar, Unary, Value, Var};
use tenrel_plan::ColumnId;

use crate::datum::{Datum, RowLayout, scalar_of};
use crate::emitter::Emitter;
use crate::row::Row;

impl Emitter<'_> {
    /// A field of a table's [`TableView`].
    fn table_field(&self, table: StateId, scalar: Scalar, field: usize) -> Value {
        let known =
            self.cx.layout.borrow().probed.iter().find(|probed| probed.0 == table.as_u32()).map(|probed| probed.1);
        let place = known.unwrap_or_else(|| {
            let place = self.cx.reserve(size_of::<TableView>());
            self.cx.layout.borrow_mut().probed.push((table.as_u32(), place));
            place
        });
        self.fixed(scalar, place + field)
    }

    fn head_address(&self, table: StateId, chain: Value) -> Value {
        self.item(self.table_field(table, Scalar::Ptr, offset_of!(TableView, heads)), chain, 8)
    }

    fn hashed_head_address(&self, table: StateId, hash: Value) -> Value {
        self.head_address(table, self.ushr(hash, self.table_field(table, Scalar::I64, offset_of!(TableView, shift))))
    }

    /// The word of the bitmap, or of its ranks, that a locator falls in.
    fn bitmap_word(&self, table: StateId, field: usize, locator: Value) -> Value {
        let bytes = self.convert_unsigned(self.shl(self.ushr(locator, 5), 2), Scalar::I64);
        self.gather(Scalar::I32, self.table_field(table, Scalar::Ptr, field), bytes)
    }

    /// Whether the locator's chain may hold a match, and the word that says so.
    fn test_locator(&self, table: StateId, locator: Datum) -> (Value, Value) {
        let (word, wanted) = if self.cx.flow().table(table).index == TableIndex::Hash {
            let bit = |shift| self.shl(self.index(1 << POINTER_BITS), self.and(self.ushr(locator.value, shift), 15));
            (
                self.load(Scalar::I64, self.hashed_head_address(table, locator.value)),
                self.or(bit(TAG_SHIFTS[0]), bit(TAG_SHIFTS[1])),
            )
        } else {
            let word = self.bitmap_word(table, offset_of!(TableView, bits), locator.value);
            (word, self.shl(self.int(Scalar::I32, 1), self.and(locator.value, 31)))
        };
        (self.and(locator.valid, self.eq(self.and(word, wanted), wanted)), word)
    }

    /// The address of the first row of the locator's chain, as an integer: 0 if there is none.
    fn chain(&self, table: StateId, locator: Option<Datum>) -> Value {
        let Some(locator) = locator else { return self.load(Scalar::I64, self.head_address(table, self.index(0))) };
        if let TableIndex::Sorted { .. } = self.cx.flow().table(table).index {
            let locators = self.table_field(table, Scalar::Ptr, offset_of!(TableView, locators));
            let rows = self.table_field(table, Scalar::I64, offset_of!(TableView, rows));
            let first = self.kernel(kernels::SEEK, &[locators, rows, locator.value]);
            return self.select(locator.valid, self.load(Scalar::I64, self.head_address(table, first)), 0);
        }
        let (is_present, word) = self.test_locator(table, locator);
        if self.cx.flow().table(table).index == TableIndex::Hash {
            return self.select(is_present, self.and(word, (1u64 << POINTER_BITS) - 1), 0);
        }
        self.replace_if(is_present, self.index(0), || {
            self.load(Scalar::I64, self.ranked_head_address(table, locator.value, word))
        })
    }

    /// A word whose unsigned order is that of a canonical number. Numbers past 64 bits share the first or the last.
    fn ordinal(&self, number: Value) -> Value {
        let scalar = self.scalar_of(number);
        if scalar.is_float() {
            let bits = self.bitcast(self.convert(number, Scalar::F64), Scalar::I64);
            return self.xor(bits, self.or(self.shr(bits, 63), i64::MIN));
        }
        let narrow = self.convert(number, Scalar::I64);
        let nearest = self.select(self.lt(number, 0), self.int(Scalar::I64, i64::MIN.into()), i64::MAX);
        self.xor(self.select(self.eq(self.convert(narrow, scalar), number), narrow, nearest), i64::MIN)
    }

    fn ranked_head_address(&self, table: StateId, locator: Value, word: Value) -> Value {
        let below = self.and(word, self.sub(self.shl(self.int(Scalar::I32, 1), self.and(locator, 31)), 1));
        let rank = self
            .add(self.bitmap_word(table, offset_of!(TableView, ranks), locator), self.unary(Unary::CountOnes, below));
        self.head_address(table, self.convert_unsigned(rank, Scalar::I64))
    }

    /// A loop over matches may be long, so it looks whether the statement must stop.
    pub fn poll(&self) {
        let flag = self.load(Scalar::Bool, self.fixed(Scalar::Ptr, offset_of!(Header, stop)));
        self.if_rarely(flag, || self.ret(self.int(Scalar::I64, worker::STOPPED.into())));
    }
}

impl Row<'_> {
    /// A place in a bitmap is always inside it, even in a lane that is NULL or dead.
    pub fn locate(&mut self, Locate { table, keys, locator, prefetch }: &Locate) {
        let e = self.e;
        let datum = if let TableIndex::Bitmap(range) = e.cx.flow().table(*table).index {
            let key = self.column(keys[0].0);
            let width = e.scalar_of(key.value).max(scalar_of(Form::holding(range)));
            let offset = e.sub(e.convert(key.value, width), range.min);
            let is_sure = self.lanes == 1 && !e.cx.facts(*locator).nullable;
            let inside = if is_sure { e.bool(true) } else { e.ult(offset, range.max - range.min + 1) };
            Datum::new(e.convert(e.select(inside, offset, 0), Scalar::I32), e.and(key.valid, inside))
        } else if let TableIndex::Sorted { descending } = e.cx.flow().table(*table).index {
            let key = e.canonical(self.column(keys[0].0));
            key.map(|number| if descending { e.not(e.ordinal(number)) } else { e.ordinal(number) })
        } else {
            // The two sides may hold a key in different forms, and must hash it alike.
            let widen = |word| if e.scalar_of(word).is_int() { e.convert(word, Scalar::I64) } else { word };
            let values = keys.iter().map(|key| e.canonical(self.decoded_column(key.0).map(widen))).collect_vec();
            let required = values.iter().zip(keys).filter(|(_, (_, null_matches))| !null_matches);
            Datum::new(
                e.and(e.hash(&values), -2),
                required.fold(e.bool(true), |valid, (key, _)| e.and(valid, key.valid)),
            )
        };
        if *prefetch {
            e.prefetch(match e.cx.flow().table(*table).index {
                TableIndex::Hash => e.hashed_head_address(*table, datum.value),
                _ => e.ranked_head_address(
                    *table,
                    datum.value,
                    e.bitmap_word(*table, offset_of!(TableView, bits), datum.value),
                ),
            });
        }
        self.define(*locator, datum);
    }

    pub fn look_up(&mut self, table: StateId, locator: Option<ColumnId>, chain: ColumnId, prefetch: bool) {
        let e = self.e;
        let first = e.chain(table, locator.map(|locator| self.column(locator)));
        if prefetch {
            e.prefetch(e.bitcast(first, Scalar::Ptr));
        }
        self.define(chain, Datum::new(first, e.bool(true)));
    }

    pub fn may_match(&mut self, table: StateId, locator: ColumnId) -> Value {
        let (e, mut locator) = (self.e, self.column(locator));
        if self.lanes > 1 {
            // A dead lane of a tile holds anything.
            locator.value = e.select(self.mask, locator.value, 0);
        }
        e.test_locator(table, locator).0
    }

    pub fn insert(&mut self, table: StateId, locator: Option<ColumnId>, columns: &[ColumnId]) {
        let (e, cx) = (self.e, self.e.cx);
        let layout = RowLayout::new(cx, table);
        let index = match cx.flow().table(table).index {
            TableIndex::Chain => kernels::TableIndex::Chain,
            TableIndex::Bitmap(range) => kernels::TableIndex::Bitmap((range.max - range.min + 1) as usize),
            TableIndex::Hash => kernels::TableIndex::Hash,
            TableIndex::Sorted { .. } => kernels::TableIndex::Sorted,
        };
        let has_handles = columns.iter().any(|&column| cx.facts(column).form == Form::Handle);
        cx.layout.borrow_mut().table = Some(TableLayout { row_words: layout.words, index, has_handles });

        let [cursor, end] = [offset_of!(Header, cursor), offset_of!(Header, end)].map(|field| e.at(field));
        let is_full = e.eq(e.load(Scalar::I64, cursor), e.load(Scalar::I64, end));
        e.if_rarely(is_full, || e.check(e.kernel(worker::NEW_CHUNK, &[e.worker()])));
        let row = e.load(Scalar::Ptr, cursor);
        e.store(cursor, e.offset(row, 8 * layout.words));
        if let Some(locator) = locator.map(|locator| self.column(locator)) {
            e.store(row, e.select(locator.valid, e.convert_unsigned(locator.value, Scalar::I64), UNMATCHABLE));
        }
        layout
            .slots
            .iter()
            .zip(columns)
            .for_each(|(slot, &column)| slot.store(e, row, e.keep(self.column(column), None)));
    }

    /// Emits the probe, and `rest` for each row that it passes on. `rest` is given the loop to continue to drop one.
    pub fn probe(&mut self, probe: &Probe, enclosing: LoopId, rest: &mut dyn FnMut(&mut Row, LoopId)) {
        let e = self.e;
        let layout = RowLayout::new(e.cx, probe.table);
        // What the conditions read of this row is loaded once, and not for each row of the chain.
        probe.reads(&e.cx.flow().plan).into_iter().for_each(|column| _ = self.column(column));
        let next = e.var(self.column(probe.chain).value);
        let mark = |row| layout.slots.last().map_or(row, |slot| e.offset(row, slot.value));
        e.poll();
        match probe.mode {
            ProbeMode::Exists { result, wildcard } => {
                let mut found = e.ne(self.search(probe, &layout, next), 0);
                if let Some(key) = wildcard {
                    let has = |field| e.ne(e.table_field(probe.table, Scalar::I64, field), 0);
                    let is_wild = e.and_not(has(offset_of!(TableView, rows)), self.column(key).valid);
                    found = e.or(found, e.or(is_wild, has(offset_of!(TableView, unmatchable))));
                }
                self.define(result, Datum::new(found, e.bool(true)));
                rest(self, enclosing);
            }
            ProbeMode::Mark { only_keys } => e.repeat(|matches| {
                let found = self.search(probe, &layout, next);
                e.if_then(e.eq(found, 0), || e.break_loop(matches));
                let was_marked = e.mark(mark(e.bitcast(found, Scalar::Ptr)));
                e.if_then(e.and(was_marked, e.bool(only_keys)), || e.break_loop(matches));
            }),
            ProbeMode::Matches { outer, marks } => {
                let is_first = e.var(e.bool(outer));
                e.repeat(|matches| {
                    let found = self.search(probe, &layout, next);
                    let is_present = e.ne(found, 0);
                    e.if_then(e.not(e.or(is_present, e.get(is_first))), || e.break_loop(matches));
                    e.set(is_first, e.bool(false));
                    let (mut address, is_present) =
                        (e.bitcast(found, Scalar::Ptr), if outer { is_present } else { e.bool(true) });
                    e.if_then(e.and(is_present, e.bool(marks)), || _ = e.mark(mark(address)));
                    if outer {
                        address = e.select(is_present, address, e.at(e.cx.reserve(8 * layout.words)));
                    }
                    let mut row = self.clone();
                    row.bind(&probe.columns, &layout.slots, address, is_present);
                    rest(&mut row, matches);
                });
            }
        }
    }

    /// The address of the next row of the chain that meets the conditions, as an integer: 0 if there is none.
    fn search(&self, probe: &Probe, layout: &RowLayout, next: Var) -> Value {
        let e = self.e;
        let found = e.var(e.index(0));
        e.repeat(|search| {
            let candidate = e.get(next);
            e.set(found, candidate);
            e.if_then(e.eq(candidate, 0), || e.break_loop(search));
            let (address, mut row) = (e.bitcast(candidate, Scalar::Ptr), self.clone());
            e.set(next, e.load(Scalar::I64, address));
            row.bind(&probe.columns, &layout.slots, address, e.bool(true));
            if let Some(end) = probe.end {
                e.if_then(e.is_true(row.eval(end)), || {
                    [next, found].into_iter().for_each(|var| e.set(var, e.index(0)));
                    e.break_loop(search);
                });
            }
            for &condition in &probe.conditions {
                e.if_then(e.not(e.is_true(row.eval(condition))), || e.continue_loop(search));
            }
            e.break_loop(search);
        });
        e.get(found)
    }
}

impl Emitter<'_> {
    /// Sets a mark, and returns whether it was set. Threads may race, but all write the same; and not writing a mark
    /// that is set leaves its cache line shared.
    fn mark(&self, address: Value) -> Value {
        let was_marked = self.load(Scalar::Bool, address);
        self.if_then(self.not(was_marked), || self.store(address, self.bool(true)));
        was_marked
    }
}
