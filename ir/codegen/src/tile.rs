//! The buffers between stages, and the kernels that take a whole tile.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use tenrel_flow::{Buffer, Effects, Facts, Form, Score, State, TileOp};
use tenrel_kernels::{Cells, LibraryCall, MAX_LANES, Output, TileColumn, worker};
use tenrel_loops::Value;
use tenrel_plan::ColumnId;

use crate::datum::Slot;
use crate::emitter::{Context, Emitter};
use crate::input::Inputs;
use crate::tensor::{self, Blocks};

pub(crate) struct Tile {
    pub slots: BTreeMap<ColumnId, Slot>,
    /// Each row's position in the morsel, as an `i32`.
    pub positions: Option<usize>,
    /// The rows that each array has room for: a full tile, and one more vector or block.
    pub capacity: usize,
    /// Where the stage that fills the tile notes how far it has read, if the tile's operation looks ahead.
    pub cursor: Option<usize>,
    blocks: Option<Blocks>,
}

impl Tile {
    pub fn new(
        cx: &Context,
        columns: &[ColumnId],
        keeps_position: bool,
        then: Option<&TileOp>,
        is_first: bool,
    ) -> Self {
        let score = if let Some(TileOp::Score(score)) = then { Some(score) } else { None };
        let blocks = score.map(|score| Blocks::new(cx, score));
        let spare = blocks.as_ref().map_or(0, Blocks::rows).max(MAX_LANES);
        // An odd number of cache lines keeps the arrays from competing for the same sets of the cache.
        let capacity = ((cx.pipeline().tile_rows + spare).div_ceil(16) | 1) * 16;
        let array = |bytes| cx.reserve(capacity * bytes);

        let mut slots = BTreeMap::new();
        for input in score.iter().flat_map(|score| &score.inputs).filter(|input| input.list.is_none()) {
            let scalar = tensor::scalar_of(input.ty.element);
            let start = array(input.columns.len() * scalar.bytes());
            for (index, &column) in input.columns.iter().enumerate() {
                slots.insert(
                    column,
                    Slot { scalar, value: start + index * capacity * scalar.bytes(), tail: None, valid: None },
                );
            }
        }
        let tokens = score.and_then(Score::tokenizer).map(|tokenizer| tokenizer.tokens);
        for column in columns.iter().copied().chain(then.into_iter().flat_map(Effects::defines)).chain(tokens) {
            slots.entry(column).or_insert_with(|| Slot::new(cx.facts(column), array));
        }
        if let Some(score) = score {
            let complete = slots[&score.complete].value;
            for (_, output) in &score.outputs {
                slots.entry(*output).and_modify(|slot| slot.valid = slot.valid.map(|_| complete));
            }
        }
        let cursor = (is_first && score.is_some_and(|score| !score.is_accelerated)).then(|| cx.reserve(8));
        Self { slots, positions: keeps_position.then(|| array(4)), capacity, cursor, blocks }
    }

    pub fn column(&self, cx: &Context, column: ColumnId) -> TileColumn {
        describe(cx.flow().plan[column].data_type.clone(), cx.facts(column), self.slots[&column])
    }

    pub fn apply(&self, e: &Emitter, op: &TileOp, inputs: &Inputs, rows: Value) {
        let cx = e.cx;
        let describe = |columns: &[ColumnId]| columns.iter().map(|&column| self.column(cx, column)).collect();
        match op {
            TileOp::Score(score) => {
                let blocks = self.blocks.as_ref().expect("a tile that is scored has blocks");
                let run = |rows| blocks.score(e, score, self, inputs, rows);
                match &score.selection {
                    Some(selection) => self.score_selected(e, (score, selection), inputs, rows, run),
                    None => run(rows),
                }
            }
            TileOp::Call { function, guard, arguments, result } => {
                let call = LibraryCall {
                    function: cx.flow().plan[*function].clone(),
                    guard: guard.map(|guard| self.slots[&guard].value),
                    arguments: describe(arguments),
                    result: self.column(cx, *result),
                };
                let site = cx.layout.borrow().calls.len();
                cx.layout.borrow_mut().calls.push(call);
                e.check(e.kernel(worker::CALL_LIBRARY, &[e.worker(), e.index(site), rows]));
            }
            TileOp::Append { state, columns, enter } => {
                let schema = cx.flow().plan.schema(&cx.flow().states[*state].columns());
                let enough = match &cx.flow().states[*state] {
                    State::Buffer(Buffer { order, skip, fetch: Some(fetch), .. }) if order.is_empty() => {
                        fetch.saturating_add(*skip)
                    }
                    _ => usize::MAX,
                };
                cx.layout.borrow_mut().output = Some(Output { schema, columns: describe(columns), enough });
                match enter {
                    Some(enter) => self.enter(e, enter, rows),
                    None => e.check(e.kernel(worker::APPEND, &[e.worker(), rows])),
                }
            }
        }
    }
}

/// A column as kernels see it.
pub(crate) fn describe(data_type: DataType, facts: &Facts, slot: Slot) -> TileColumn {
    let cells = match (facts.form, slot.tail, &facts.dictionary) {
        (_, Some(tails), _) => Cells::String(tails),
        (_, _, Some(dictionary)) => Cells::Code(dictionary.clone()),
        (Form::Bool, ..) => Cells::Bool,
        (Form::Handle, ..) => Cells::Handle,
        (Form::F32 | Form::F64, ..) => Cells::Float(slot.scalar.bytes()),
        _ => Cells::Int(slot.scalar.bytes()),
    };
    TileColumn { data_type, cells, values: slot.value, valid: slot.valid }
}
