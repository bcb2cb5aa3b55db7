//! Reading the columns of a morsel where they lie.

use std::collections::HashMap;
use std::mem::offset_of;

use arrow::datatypes::DataType;
use tenrel_flow::{Form, Input, State};
use tenrel_kernels::text::INLINE_BYTES;
use tenrel_kernels::{Access, ColumnView, Header, InputColumn};
use tenrel_loops::{Scalar, Value};
use tenrel_plan::{ColumnId, Encoding};

use crate::datum::{Datum, Slot, scalar_of};
use crate::emitter::{Context, Emitter};
use crate::groups::RowLayout;

#[derive(Clone, Copy)]
enum Reader {
    Arrow { view: usize, access: Access, unsigned: bool },
    Row(Slot),
}

pub(crate) struct Inputs(HashMap<ColumnId, Reader>);

impl Inputs {
    pub fn new(cx: &Context) -> Self {
        let columns = cx.pipeline.columns.iter();
        if let Input::State(state) = cx.pipeline.input
            && let State::Groups(groups) = &cx.flow.states[state]
        {
            let slots = RowLayout::new(cx, groups).slots;
            return Self(columns.map(|&(position, column)| (column, Reader::Row(slots[position]))).collect());
        }
        Self(columns.map(|&(position, column)| (column, Self::arrow(cx, position, column))).collect())
    }

    fn arrow(cx: &Context, position: usize, column: ColumnId) -> Reader {
        let (plan, facts) = (&cx.flow.plan, cx.facts(column));
        let encoding = match cx.pipeline.input {
            Input::Source(source) => &plan[source].columns[position].encoding,
            Input::State(_) => &Encoding::Plain,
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
        cx.layout.borrow_mut().inputs.push(InputColumn { position, view, access, nullable: facts.nullable });
        Reader::Arrow { view, access, unsigned: stored.is_unsigned_integer() }
    }

    /// The rows from `position` on, which is a multiple of `lanes`.
    pub fn load(&self, e: &Emitter, column: ColumnId, position: Value, lanes: usize) -> Datum {
        let (view, access, unsigned) = match self.0[&column] {
            Reader::Arrow { view, access, unsigned } => (view, access, unsigned),
            Reader::Row(slot) => {
                let rows = e.fixed(Scalar::Ptr, offset_of!(Header, rows));
                return slot.load(e, e.load(Scalar::Ptr, e.item(rows, position, 8)));
            }
        };
        let facts = e.cx.facts(column);
        let address = |field| e.fixed(Scalar::Ptr, view + field);
        let values = || address(offset_of!(ColumnView, values));
        let valid = match facts.nullable {
            true => load_bits(e, address(offset_of!(ColumnView, validity)), position, lanes),
            false => e.bool(true),
        };
        let held = scalar_of(facts.form);
        let value = match access {
            Access::Bits => load_bits(e, values(), position, lanes),
            Access::Fixed(bytes) => {
                let stored = if held.is_float() { held } else { Scalar::int(bytes) };
                let loaded = e.load(stored.by(lanes), e.item(values(), position, bytes));
                if unsigned { e.convert_unsigned(loaded, held) } else { e.convert(loaded, held) }
            }
            Access::Views => {
                return load_string(e, [values(), address(offset_of!(ColumnView, buffers))], position, valid);
            }
            Access::Handles => {
                e.count_from(e.add(e.fixed(held, view + offset_of!(ColumnView, values)), position), lanes)
            }
        };
        Datum::new(value, valid)
    }

    /// Asks for the cache lines of `rows` rows from `position` on, in each column of numbers.
    pub fn prefetch(&self, e: &Emitter, position: Value, rows: usize) {
        for (_, column) in &e.cx.pipeline.columns {
            if let Reader::Arrow { view, access: Access::Fixed(bytes), .. } = self.0[column] {
                let start = e.item(e.load(Scalar::Ptr, e.at(view + offset_of!(ColumnView, values))), position, bytes);
                (0..rows * bytes).step_by(64).for_each(|line| e.prefetch(e.offset(start, line)));
            }
        }
    }
}

fn load_bits(e: &Emitter, bitmap: Value, position: Value, lanes: usize) -> Value {
    let address = e.offset(bitmap, e.ushr(position, 3));
    if lanes > 1 {
        return e.bitcast(e.load(Scalar::int(lanes / 8), address), Scalar::Bool.by(lanes));
    }
    let byte = e.convert_unsigned(e.load(Scalar::I8, address), Scalar::I64);
    e.ne(e.and(e.ushr(byte, e.and(position, 7)), 1), 0)
}

/// Turns an Arrow view into a string, with no branch: the buffer and offset of a long one become its address.
pub(crate) fn load_string(e: &Emitter, [views, buffers]: [Value; 2], position: Value, valid: Value) -> Datum {
    let view = e.item(views, position, 16);
    let [head, tail] = [0, 8].map(|word| e.select(valid, e.load(Scalar::I64, e.offset(view, word)), 0));
    let is_long = e.gt(e.and(head, u32::MAX), INLINE_BYTES);
    let buffer = e.load(Scalar::I64, e.item(buffers, e.select(is_long, e.and(tail, u32::MAX), 0), 8));
    Datum { value: head, tail: Some(e.select(is_long, e.add(buffer, e.ushr(tail, 32)), tail)), valid }
}
