//! A SQL value in registers, and its places in tiles and in rows of state.

use tenrel_flow::{Facts, Form, StateId};
use tenrel_loops::{Scalar, Value};

use crate::emitter::{Context, Emitter};
use crate::input::Position;

/// Its parts are vectors, or scalars that stand for every lane.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Datum {
    /// Anything where the datum is NULL, except that a string is empty there.
    pub value: Value,
    /// The second word of a string.
    pub tail: Option<Value>,
    pub valid: Value,
}

impl Datum {
    pub fn new(value: Value, valid: Value) -> Self {
        Self { value, tail: None, valid }
    }

    /// The head and tail of a string.
    pub fn words(self) -> [Value; 2] {
        [self.value, self.tail.expect("a string has a tail")]
    }

    /// Changes every word but the validity.
    pub fn map(self, change: impl Fn(Value) -> Value) -> Self {
        Self { value: change(self.value), tail: self.tail.map(change), valid: self.valid }
    }
}

pub(crate) fn scalar_of(form: Form) -> Scalar {
    match form {
        Form::Bool => Scalar::Bool,
        Form::I32 | Form::Code => Scalar::I32,
        Form::I64 | Form::String | Form::Handle => Scalar::I64,
        Form::I128 => Scalar::I128,
        Form::F32 => Scalar::F32,
        Form::F64 => Scalar::F64,
    }
}

impl Emitter<'_> {
    pub fn null(&self, form: Form) -> Datum {
        let zero = self.int(scalar_of(form), 0);
        Datum { value: zero, tail: (form == Form::String).then_some(zero), valid: self.bool(false) }
    }

    pub fn choose(&self, condition: Value, a: Datum, b: Datum) -> Datum {
        Datum {
            value: self.select(condition, a.value, b.value),
            tail: a.tail.zip(b.tail).map(|(a, b)| self.select(condition, a, b)),
            valid: self.select(condition, a.valid, b.valid),
        }
    }

    pub fn zero_if_null(&self, datum: Datum) -> Datum {
        datum.map(|word| self.select(datum.valid, word, 0))
    }

    pub fn is_true(&self, datum: Datum) -> Value {
        self.and(datum.value, datum.valid)
    }
}

/// The offset of each part of a datum: in a row, or of an array of them in a frame.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    pub scalar: Scalar,
    pub value: usize,
    pub tail: Option<usize>,
    pub valid: Option<usize>,
}

impl Slot {
    /// `place` is asked for each part, with that part's size.
    pub fn new(facts: &Facts, mut place: impl FnMut(usize) -> usize) -> Self {
        let scalar = scalar_of(facts.form);
        let value = place(scalar.bytes());
        Self {
            scalar,
            value,
            tail: (facts.form == Form::String).then(|| place(8)),
            valid: facts.nullable.then(|| place(1)),
        }
    }

    /// The place and the size of each part.
    pub fn parts(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let others = [self.tail.map(|tail| (tail, 8)), self.valid.map(|valid| (valid, 1))];
        [(self.value, self.scalar.bytes())].into_iter().chain(others.into_iter().flatten())
    }

    /// Loads from the arrays at `base`.
    pub fn load_at(&self, e: &Emitter, base: Value, position: Position) -> Datum {
        self.assemble(e, |scalar, place| position.load(e, scalar, e.offset(base, place)))
    }

    /// `load` is given the type and the place of each part.
    pub fn assemble(&self, e: &Emitter, load: impl Fn(Scalar, usize) -> Value) -> Datum {
        Datum {
            value: load(self.scalar, self.value),
            tail: self.tail.map(|place| load(Scalar::I64, place)),
            valid: self.valid.map_or(e.bool(true), |place| load(Scalar::Bool, place)),
        }
    }

    /// Stores from item `index` on, after passing each part through `arrange`.
    pub fn store_items(&self, e: &Emitter, base: Value, index: Value, datum: Datum, arrange: impl Fn(Value) -> Value) {
        let store =
            |place, part| e.store(e.item(e.offset(base, place), index, e.scalar_of(part).bytes()), arrange(part));
        store(self.value, e.convert(datum.value, self.scalar));
        self.tail.zip(datum.tail).into_iter().for_each(|(place, tail)| store(place, tail));
        self.valid.into_iter().for_each(|place| store(place, datum.valid));
    }

    pub fn load(&self, e: &Emitter, row: Value) -> Datum {
        self.load_at(e, row, Position::Listed(e.index(0)))
    }

    pub fn store(&self, e: &Emitter, row: Value, datum: Datum) {
        self.store_items(e, row, e.index(0), datum, |part| part);
    }
}

/// A row of groups or of a table: one word for its owner, and then its columns.
pub(crate) struct RowLayout {
    pub slots: Vec<Slot>,
    pub words: usize,
}

impl RowLayout {
    pub fn new(cx: &Context, state: StateId) -> Self {
        let mut end = size_of::<u64>();
        let mut place = |bytes: usize| {
            end = end.next_multiple_of(bytes.min(8)) + bytes;
            end - bytes
        };
        let slots = cx.flow().states[state]
            .columns()
            .into_iter()
            .map(|column| Slot::new(cx.facts(column), &mut place))
            .collect();
        Self { slots, words: end.div_ceil(8) }
    }
}
