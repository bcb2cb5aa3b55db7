//! Reading the columns of a morsel where they lie.

use std::collections::BTreeMap;
use std::mem::offset_of;

use arrow::datatypes::DataType;
use tenrel_flow::{Form, Input, Leg, State};
use tenrel_kernels::text::INLINE_BYTES;
use tenrel_kernels::{Access, ColumnView, Header, InputColumn};
use tenrel_loops::{Scalar, Value};
use tenrel_plan::{ColumnId, Encoding};

use crate::datum::{Datum, RowLayout, Slot, scalar_of};
use crate::emitter::{Context, Emitter};
use crate::tile::Tile;

#[derive(Clone, Copy)]
enum Reader {
    Arrow { view: usize, access: Access, unsigned: bool },
    Row(Slot),
    Tile(Slot),
}

/// The rows to load.
#[derive(Clone, Copy)]
pub(crate) enum Position {
    /// Adjacent rows, from a multiple of `lanes` on.
    Run { first: Value, lanes: usize },
    /// An `i64` in each lane.
    Listed(Value),
}

impl Position {
    pub fn load(self, e: &Emitter, scalar: Scalar, array: Value) -> Value {
        match self {
            Self::Run { first, lanes } => e.load(scalar.by(lanes), e.item(array, first, scalar.bytes())),
            Self::Listed(positions) => e.gather(scalar, array, e.mul(positions, scalar.bytes())),
        }
    }

    fn numbers(self, e: &Emitter) -> Value {
        match self {
            Self::Run { first, lanes } => e.count_from(first, lanes),
            Self::Listed(positions) => positions,
        }
    }

    fn load_bits(self, e: &Emitter, bitmap: Value) -> Value {
        if let Self::Run { first, lanes: lanes @ 2.. } = self {
            return e
                .bitcast(e.load(Scalar::int(lanes / 8), e.offset(bitmap, e.ushr(first, 3))), Scalar::Bool.by(lanes));
        }
        let numbers = self.numbers(e);
        let byte = e.convert_unsigned(e.gather(Scalar::I8, bitmap, e.ushr(numbers, 3)), Scalar::I32);
        e.ne(e.and(e.ushr(byte, e.and(e.convert(numbers, Scalar::I32), 7)), 1), 0)
    }
}

pub(crate) struct Inputs(BTreeMap<ColumnId, Reader>);

impl Inputs {
    pub fn new(cx: &Context, number: usize, leg: &Leg) -> Self {
        let columns = leg.columns.iter();
        if let Input::State(state) = leg.input
            && !matches!(cx.flow().states[state], State::Buffer(_))
        {
            let slots = RowLayout::new(cx, state).slots;
            return Self(columns.map(|&(position, column)| (column, Reader::Row(slots[position]))).collect());
        }
        Self(columns.map(|&(position, column)| (column, Self::arrow(cx, number, position, column))).collect())
    }

    /// A junction's tile stays as it is until every stage after it is done with it, so it serves as a morsel.
    pub fn of_tile(tile: &Tile) -> Self {
        Self(tile.slots.iter().map(|(&column, &slot)| (column, Reader::Tile(slot))).collect())
    }

    fn arrow(cx: &Context, leg: usize, position: usize, column: ColumnId) -> Reader {
        let (plan, facts) = (&cx.flow().plan, cx.facts(column));
        let encoding = match cx.pipeline().legs[leg].input {
            Input::Source(source) => &plan[source].columns[position].encoding,
            _ => &Encoding::Plain,
        };
        let stored: &DataType = match encoding {
            Encoding::Plain => &plan[column].data_type,
            Encoding::Narrow(stored) | Encoding::Dictionary { codes: stored, .. } => stored,
        };
        let access = match facts.form {
            Form::Bool => Access::Bits,
            Form::String => Access::Views,
            Form::Handle => Access::Handles,
            _ => Access::Fixed(stored.primitive_width().unwrap_or(0)),
        };
        let view = cx.reserve(size_of::<ColumnView>());
        cx.layout.borrow_mut().inputs[leg].push(InputColumn { position, view, access, nullable: facts.nullable });
        Reader::Arrow { view, access, unsigned: stored.is_unsigned_integer() }
    }

    pub fn has(&self, column: ColumnId) -> bool {
        self.0.contains_key(&column)
    }

    pub fn load(&self, e: &Emitter, column: ColumnId, position: Position) -> Datum {
        let (view, access, unsigned) = match self.0[&column] {
            Reader::Arrow { view, access, unsigned } => (view, access, unsigned),
            Reader::Row(slot) => {
                return slot.load(e, position.load(e, Scalar::Ptr, e.fixed(Scalar::Ptr, offset_of!(Header, rows))));
            }
            Reader::Tile(slot) => return slot.load_at(e, e.frame, position),
        };
        let facts = e.cx.facts(column);
        let address = |field| e.fixed(Scalar::Ptr, view + field);
        let values = || address(offset_of!(ColumnView, values));
        let valid = if facts.nullable {
            position.load_bits(e, address(offset_of!(ColumnView, validity)))
        } else {
            e.bool(true)
        };
        let held = scalar_of(facts.form);
        let value = match access {
            Access::Bits => position.load_bits(e, values()),
            Access::Fixed(bytes) => {
                let loaded = position.load(e, if held.is_float() { held } else { Scalar::int(bytes) }, values());
                if unsigned { e.convert_unsigned(loaded, held) } else { e.convert(loaded, held) }
            }
            Access::Views => {
                return load_string(
                    e,
                    [values(), address(offset_of!(ColumnView, buffers))],
                    position.numbers(e),
                    valid,
                );
            }
            Access::Handles => e.add(e.fixed(held, view + offset_of!(ColumnView, values)), position.numbers(e)),
        };
        Datum::new(value, valid)
    }

    /// Asks for the cache lines of `rows` rows from `position` on, in each column of numbers.
    pub fn prefetch(&self, e: &Emitter, position: Value, rows: usize) {
        const UNROLLED_LINES: usize = 16;
        for reader in self.0.values() {
            if let Reader::Arrow { view, access: Access::Fixed(bytes), .. } = *reader {
                let start = e.item(e.load(Scalar::Ptr, e.at(view + offset_of!(ColumnView, values))), position, bytes);
                match (rows * bytes).div_ceil(64) {
                    lines @ ..=UNROLLED_LINES => (0..lines).for_each(|line| e.prefetch(e.offset(start, line * 64))),
                    lines => e.times(lines, |line| e.prefetch(e.item(start, line, 64))),
                }
            }
        }
    }
}

/// Turns an Arrow view into a string, with no branch: the buffer and offset of a long one become its address.
pub(crate) fn load_string(e: &Emitter, [views, buffers]: [Value; 2], position: Value, valid: Value) -> Datum {
    let view = e.item(views, position, 16);
    let [head, tail] = [0, 8].map(|word| e.select(valid, e.load(Scalar::I64, e.offset(view, word)), 0));
    let is_long = e.gt(e.and(head, u32::MAX), INLINE_BYTES);
    let buffer = e.load(Scalar::I64, e.item(buffers, e.select(is_long, e.and(tail, u32::MAX), 0), 8));
    Datum { value: head, tail: Some(e.select(is_long, e.add(buffer, e.ushr(tail, 32)), tail)), valid }
}
