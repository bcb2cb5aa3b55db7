//! Accumulators. Taking in a row, a lane's total or another worker's total is the same operation.

use tenrel_flow::{Facts, Fold};
use tenrel_loops::{Binary, Scalar, Value, Var};
use tenrel_plan::{ErrorKind, Range};

use crate::datum::{Datum, Slot};
use crate::emitter::Emitter;

pub(super) struct Accumulator<'a> {
    pub e: &'a Emitter<'a>,
    pub fold: Fold,
    pub slot: Slot,
    pub facts: &'a Facts,
}

/// The partial results of a vectorized loop.
pub(super) struct LaneAccumulator {
    value: Var,
    valid: Var,
}

impl Accumulator<'_> {
    /// Whether `new` should replace `current` as the least or greatest.
    fn improves(&self, current: Datum, new: Datum) -> Value {
        let e = self.e;
        let wins = if self.fold == Fold::Min { e.less(new, current) } else { e.less(current, new) };
        e.and(new.valid, e.or(e.not(current.valid), wins))
    }

    fn combine(&self, current: Datum, new: Datum) -> Datum {
        let e = self.e;
        let new = new.map(|word| e.convert(word, e.scalar_of(current.value)));
        if matches!(self.fold, Fold::Min | Fold::Max) {
            return e.choose(self.improves(current, new), new, current);
        }
        let term = e.zero_if_null(new).value;
        if e.scalar_of(term) == Scalar::I128 && self.facts.range == Range::signed(128) {
            let wraps = e.overflows(Binary::Add, current.value, term);
            e.fail_if(wraps, ErrorKind::Overflow, || "overflow in a sum: it passes 38 digits".into());
        }
        current.map(|total| e.add(total, term))
    }

    /// Takes `new` into `row`. A string that is `borrowed` from the morsel is copied.
    pub fn fold(&self, row: Value, new: Datum, borrowed: bool) {
        let (e, current) = (self.e, self.slot.load(self.e, row));
        if new.tail.is_some() && borrowed {
            e.if_then(self.improves(current, new), || self.slot.store(e, row, e.keep(new, Some(current))));
        } else {
            self.slot.store(e, row, self.combine(current, new));
        }
    }

    pub fn in_lanes(&self, lanes: usize) -> LaneAccumulator {
        let scalar = match self.fold {
            Fold::Count => Scalar::I32,
            Fold::Sum if self.facts.is_whole() => Scalar::I64,
            _ => self.slot.scalar,
        };
        let e = self.e;
        let starts_valid = e.bool(!self.facts.nullable);
        LaneAccumulator { value: e.var(e.int(scalar.by(lanes), 0)), valid: e.var(e.splat(starts_valid, lanes)) }
    }

    pub fn fold_lanes(&self, lanes: &LaneAccumulator, new: Datum) {
        let e = self.e;
        let next = self.combine(Datum::new(e.get(lanes.value), e.get(lanes.valid)), new);
        e.set(lanes.value, next.value);
        e.set(lanes.valid, next.valid);
    }

    /// Takes each lane's result into `row`.
    pub fn gather_lanes(&self, lanes: &LaneAccumulator, row: Value) {
        let e = self.e;
        let totals = Datum::new(e.get(lanes.value), e.get(lanes.valid));
        let ty = e.type_of(totals.value);
        let values_bytes = ty.lanes * ty.scalar.bytes();
        let slot = Slot { scalar: ty.scalar, value: 0, tail: None, valid: Some(values_bytes) };
        let spilled = e.stack_slot(values_bytes + ty.lanes);
        slot.store(e, spilled, totals);
        e.times(ty.lanes, |lane| self.fold(row, slot.load_item(e, spilled, lane), false));
    }
}
