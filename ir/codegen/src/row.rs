//! The row, or vector of rows, that one iteration of a stage works on.

use std::collections::HashMap;

use tenrel_flow::Facts;
use tenrel_loops::Value;
use tenrel_plan::{ColumnId, ExprId};

use crate::datum::Datum;
use crate::emitter::Emitter;
use crate::input::Inputs;
use crate::tile::Tile;

/// Columns are loaded when they are first needed, and then stay in registers.
pub(crate) struct Row<'a> {
    pub e: &'a Emitter<'a>,
    pub lanes: usize,
    /// The lanes that hold a row which has passed every filter so far.
    pub mask: Value,
    /// In the morsel, if the input is still to be read.
    pub position: Option<Value>,
    inputs: &'a Inputs,
    tile: Option<(&'a Tile, Value)>,
    columns: HashMap<ColumnId, Datum>,
    /// An expression that can fail is remembered with the lanes on which it was checked.
    pub computed: HashMap<(ExprId, Option<Value>), Datum>,
}

impl<'a> Row<'a> {
    /// The `lanes` rows from `index` on, of `rows` in all, in the tile or else in the morsel.
    pub fn new(
        e: &'a Emitter,
        inputs: &'a Inputs,
        tile: Option<&'a Tile>,
        index: Value,
        lanes: usize,
        rows: Value,
    ) -> Self {
        let narrow = |word| e.convert(word, tenrel_loops::Scalar::I32);
        let mask = if lanes > 1 { e.lt(e.count_from(narrow(index), lanes), narrow(rows)) } else { e.bool(true) };
        let position = tile.map_or(Some(index), |tile| tile.position(e, index));
        let (columns, computed) = Default::default();
        Self { e, lanes, mask, position, inputs, tile: tile.map(|tile| (tile, index)), columns, computed }
    }

    pub fn define(&mut self, column: ColumnId, datum: Datum) {
        self.columns.insert(column, datum);
    }

    pub fn column(&mut self, column: ColumnId) -> Datum {
        let load = || match self.tile.and_then(|(tile, index)| Some((tile.slots.get(&column)?, index))) {
            Some((slot, index)) => slot.load_item(self.e, self.e.frame, index),
            None => self.inputs.load(self.e, column, self.position.expect("the tile keeps positions"), self.lanes),
        };
        *self.columns.entry(column).or_insert_with(load)
    }

    pub fn facts(&self, expr: ExprId) -> &'a Facts {
        self.e.cx.flow.facts.expr(expr)
    }
}
