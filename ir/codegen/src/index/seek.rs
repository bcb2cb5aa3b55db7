//! Reading an index. The rows of a key lie side by side, with those of the latest round last.
//!
//! An intersection is:
//!
//! ```text
//! find the run of each branch, and take the shortest
//! for each value in that run:
//!     if every other branch has the key with that value: the rest of the stage
//! ```

use std::mem::offset_of;

use itertools::Itertools;
use tenrel_kernels::IndexView;
use tenrel_loops::{LoopId, Scalar, Value};
use tenrel_plan::{Access, Branch, ColumnId, Entries, ExprId, Lookup, Version};

use super::Indexed;
use crate::datum::{Datum, scalar_of};
use crate::row::Row;

/// Rows `first..end` of the run at `address`.
#[derive(Clone, Copy)]
struct Run {
    address: Value,
    first: Value,
    end: Value,
}

/// The rest of a stage. It is given the loop to continue to drop a row.
type Rest<'a> = &'a mut dyn FnMut(&mut Row, LoopId);

impl<'a> Row<'a> {
    /// A key of an index with no runs counts as one row, which is its entry.
    fn find(&mut self, lookup: &Lookup) -> (Indexed<'a>, Run) {
        let (e, (index, view)) = (self.e, Indexed::of_plan(self.e, lookup.index));
        let (keys, bit) = index.keys(|key| self.decoded_column(lookup.keys[key]));
        let (hash, layout) = (index.hash(&keys), &index.entry);
        let (shard, address, first, end) =
            (index.shard_of(view, hash), e.var(e.frame), e.var(e.index(0)), e.var(e.index(0)));
        let read = |slot| {
            let entry = index.entry_at(shard, slot);
            let narrow = |place: usize| e.load(Scalar::I32, e.offset(entry, place));
            let count = |place| e.convert_unsigned(narrow(place), Scalar::I64);
            e.set(address, layout.run.map_or(entry, |place| e.load(Scalar::Ptr, e.offset(entry, place))));
            let has_bit = layout.bits.zip(bit).map_or(e.bool(true), |(place, bit)| e.ne(e.and(narrow(place), bit), 0));
            let length = layout.length.map_or_else(|| e.convert(has_bit, Scalar::I64), count);
            e.set(end, length);
            if let Some([round, before]) = layout.history.filter(|_| lookup.version != Version::All) {
                let older = e.select(
                    e.eq(narrow(round), e.fixed(Scalar::I32, view + offset_of!(IndexView, round))),
                    count(before),
                    length,
                );
                e.set(if lookup.version == Version::Old { end } else { first }, older);
            }
        };
        let required = lookup.keys.iter().zip(&index.index.keys).filter(|(_, field)| !field.is_nullable());
        let may_be_there = required.fold(e.bool(true), |valid, (&key, _)| e.and(valid, self.column(key).valid));
        e.if_then(may_be_there, || index.search(shard, hash, &keys, read, |_| {}));
        (index, Run { address: e.get(address), first: e.get(first), end: e.get(end) })
    }

    pub fn has_key(&mut self, lookup: &Lookup) -> Value {
        let (index, run) = self.find(lookup);
        if lookup.prefetches && index.entry.run.is_some() {
            self.e.prefetch(self.e.item(run.address, run.first, index.entry.row_bytes));
        }
        self.e.lt(run.first, run.end)
    }

    /// Emits the loop of an access that may pass a row on many times.
    pub fn multiply(&mut self, access: &Access, rest: Rest) {
        let e = self.e;
        match access {
            Access::Seek { lookup, values, from, until, entries } => {
                self.seek(lookup, values, [*from, *until], *entries, rest)
            }
            Access::Intersect { value, branches } => self.intersect(*value, branches, rest),
            Access::Series { number, count } => {
                let count = e.convert(e.zero_if_null(self.eval(*count)).value, Scalar::I64);
                e.for_step(0, count, 1, |turn, turns| {
                    if e.as_int(count).is_none_or(|count| count > u16::MAX.into()) {
                        e.poll();
                    }
                    let mut row = self.clone();
                    row.define(*number, Datum::new(e.convert(turn, scalar_of(e.cx.facts(*number).form)), e.bool(true)));
                    rest(&mut row, turns);
                });
            }
            Access::Check { .. } => unreachable!("a check passes a row on at most once"),
        }
    }

    /// This row with the values at `position` of a run.
    fn beside(&self, index: &Indexed, run: Run, position: Value, values: &[ColumnId]) -> Self {
        let (e, mut row) = (self.e, self.clone());
        let address = e.item(run.address, position, index.entry.row_bytes);
        row.bind(&values.iter().copied().enumerate().collect_vec(), &index.entry.values, address, e.bool(true));
        row
    }

    fn seek(
        &mut self,
        lookup: &Lookup,
        values: &[ColumnId],
        [from, until]: [Option<ExprId>; 2],
        entries: Entries,
        rest: Rest,
    ) {
        let (e, (index, run)) = (self.e, self.find(lookup));
        let holds = |test, position| e.is_true(self.beside(&index, run, position, values).eval(test));
        // The first position from `first` on where a test has become `wanted`.
        let turning_point = |test, wanted: bool, first| {
            let (low, high) = (e.var(first), e.var(run.end));
            e.repeat(|halving| {
                e.if_then(e.ge(e.get(low), e.get(high)), || e.break_loop(halving));
                let middle = e.ushr(e.add(e.get(low), e.get(high)), 1);
                let has_turned = e.xor(holds(test, middle), e.bool(!wanted));
                e.update(high, |high| e.select(has_turned, middle, high));
                e.update(low, |low| e.select(has_turned, low, e.add(middle, 1)));
            });
            e.get(low)
        };
        let first = from.map_or(run.first, |from| turning_point(from, true, run.first));
        let (first, end) = match entries {
            Entries::All | Entries::Witness(_) => (first, run.end),
            Entries::First => (first, e.select(e.lt(first, run.end), e.add(first, 1), first)),
            Entries::Last => {
                let end = until.map_or(run.end, |until| turning_point(until, false, first));
                (e.select(e.lt(first, end), e.sub(end, 1), end), end)
            }
        };
        e.poll();
        let each = |body: &mut dyn FnMut(&mut Row, LoopId)| {
            e.for_step(first, end, 1, |position, rows| {
                let mut row = self.beside(&index, run, position, values);
                until.into_iter().for_each(|until| e.if_then(e.not(e.is_true(row.eval(until))), || e.break_loop(rows)));
                body(&mut row, rows);
            });
        };
        let Entries::Witness(test) = entries else { return each(rest) };
        let found = e.var(e.index(0));
        each(&mut |row, rows| {
            e.if_then(e.is_true(row.eval(test)), || {
                e.set(found, e.index(1));
                e.break_loop(rows);
            });
        });
        e.for_step(0, e.get(found), 1, |_, once| rest(&mut self.clone(), once));
    }

    fn intersect(&mut self, value: ColumnId, branches: &[Branch], rest: Rest) {
        let e = self.e;
        let runs = branches.iter().map(|branch| self.find(&branch.run)).collect_vec();
        let (mut shortest, mut chosen) = (runs[0].1, e.index(0));
        for (number, (_, run)) in runs.iter().enumerate().skip(1) {
            let is_shorter = e.lt(e.sub(run.end, run.first), e.sub(shortest.end, shortest.first));
            let pick = |part: fn(&Run) -> Value| e.select(is_shorter, part(run), part(&shortest));
            shortest = Run { address: pick(|run| run.address), first: pick(|run| run.first), end: pick(|run| run.end) };
            chosen = e.select(is_shorter, e.index(number), chosen);
        }
        e.poll();
        e.for_step(shortest.first, shortest.end, 1, |position, values| {
            let mut row = self.beside(&runs[0].0, shortest, position, &[value]);
            row.column(value);
            for (number, branch) in branches.iter().enumerate() {
                e.if_then(e.ne(chosen, number), || {
                    e.if_then(e.not(row.clone().has_key(&branch.member)), || e.continue_loop(values))
                });
            }
            rest(&mut row, values);
        });
    }
}
