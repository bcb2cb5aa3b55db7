//! Accumulators. Taking in a row, a lane's total or another worker's total is the same operation.

use tenrel_flow::{Facts, Fold};
use tenrel_loops::{Binary, Scalar, Value, Var};
use tenrel_plan::{ErrorKind, Range};

use crate::datum::{Datum, Slot};
use crate::emitter::Emitter;
use crate::input::Position;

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

/// Takes one value into each accumulator of `row`. A string that is `borrowed` from the morsel is copied.
pub(super) fn fold_all(accumulators: &[Accumulator], row: Value, values: &[Datum], borrowed: bool) {
    for (at, accumulator) in accumulators.iter().enumerate() {
        match accumulator.fold {
            Fold::Weight => fold_moments(
                accumulator.e,
                row,
                [0, 1, 2].map(|part| (accumulators[at + part].slot, values[at + part])),
            ),
            Fold::Mean | Fold::Squares => {}
            _ => accumulator.fold(row, values[at], borrowed),
        }
    }
}

/// The update of Chan, Golub and LeVeque for two sets of values, of which one may be a single value.
fn fold_moments(e: &Emitter, row: Value, parts: [(Slot, Datum); 3]) {
    let [weight, mean, squares] = parts.map(|(slot, _)| slot.load(e, row).value);
    let [new_weight, new_mean, new_squares] = parts.map(|(_, new)| new.value);
    e.if_then(e.and(parts[1].1.valid, e.gt(new_weight, 0.0)), || {
        let (total, distance) = (e.add(weight, new_weight), e.sub(new_mean, mean));
        let moved = e.add(mean, e.mul(distance, e.div(new_weight, total)));
        let spread = e.mul(e.mul(distance, e.sub(new_mean, moved)), new_weight);
        let updated = [total, moved, e.add(e.add(squares, new_squares), spread)];
        parts.iter().zip(updated).for_each(|((slot, _), value)| slot.store(e, row, Datum::new(value, e.bool(true))));
    });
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

    fn fold(&self, row: Value, new: Datum, borrowed: bool) {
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
        e.times(ty.lanes, |lane| self.fold(row, slot.load_at(e, spilled, Position::Listed(lane)), false));
    }
}
