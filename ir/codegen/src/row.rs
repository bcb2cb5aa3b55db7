//! The row, or vector of rows, that one iteration of a stage works on.

use std::collections::HashMap;

use tenrel_flow::Facts;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::{ColumnId, ExprId};

use crate::datum::{Datum, Slot};
use crate::emitter::Emitter;
use crate::input::{Inputs, Position};
use crate::tile::Tile;

/// Columns are loaded when they are first needed, and then stay in registers. An inner loop works on a copy, since
/// what it loads is not visible after it.
#[derive(Clone)]
pub(crate) struct Row<'a> {
    pub e: &'a Emitter<'a>,
    pub lanes: usize,
    /// The lanes that hold a row which has passed every filter so far.
    pub mask: Value,
    /// In the stage's tile, or else in the morsel.
    pub index: Value,
    /// In the morsel, if the input is still to be read.
    position: Option<Position>,
    inputs: &'a Inputs,
    tile: Option<&'a Tile>,
    columns: HashMap<ColumnId, Datum>,
    /// The columns that are in rows of tables: each with the row's address, and whether there is such a row.
    matched: HashMap<ColumnId, (Slot, Value, Value)>,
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
        let narrow = |word| e.convert(word, Scalar::I32);
        let mask = if lanes > 1 { e.lt(e.count_from(narrow(index), lanes), narrow(rows)) } else { e.bool(true) };
        let listed = |place| {
            let positions = e.load(Scalar::I32.by(lanes), e.item(e.at(place), index, 4));
            Position::Listed(e.convert_unsigned(e.select(mask, positions, 0), Scalar::I64))
        };
        let position = tile.map_or(Some(Position::Run { first: index, lanes }), |tile| tile.positions.map(listed));
        let (columns, matched, computed) = Default::default();
        Self { e, lanes, mask, index, position, inputs, tile, columns, matched, computed }
    }

    /// In the morsel, as `i32`s.
    pub fn positions(&self) -> Option<Value> {
        Some(match self.position? {
            Position::Run { first, lanes } => self.e.count_from(self.e.convert(first, Scalar::I32), lanes),
            Position::Listed(positions) => self.e.convert(positions, Scalar::I32),
        })
    }

    pub fn define(&mut self, column: ColumnId, datum: Datum) {
        self.columns.insert(column, datum);
    }

    /// Has `columns` read from the row of a table at `address`, or be NULL if it is not `present`.
    pub fn bind(&mut self, columns: &[(usize, ColumnId)], slots: &[Slot], address: Value, present: Value) {
        self.matched.extend(columns.iter().map(|&(position, column)| (column, (slots[position], address, present))));
    }

    pub fn column(&mut self, column: ColumnId) -> Datum {
        let e = self.e;
        let load = || match (self.matched.get(&column), self.tile.and_then(|tile| tile.slots.get(&column))) {
            (Some(&(slot, address, present)), _) => {
                let datum = slot.load(e, address);
                Datum { valid: e.and(datum.valid, present), ..datum }
            }
            (_, Some(slot)) => slot.load_at(e, e.frame, Position::Run { first: self.index, lanes: self.lanes }),
            _ => self.inputs.load(e, column, self.position.expect("the tile keeps positions")),
        };
        *self.columns.entry(column).or_insert_with(load)
    }

    /// Loads those of `columns` that the row has by now, so that an inner loop finds them in registers.
    pub fn load_ahead(&mut self, columns: impl IntoIterator<Item = ColumnId>) {
        for column in columns {
            let is_in_tile = self.tile.is_some_and(|tile| tile.slots.contains_key(&column));
            if is_in_tile || self.matched.contains_key(&column) || self.position.is_some() && self.inputs.has(column) {
                self.column(column);
            }
        }
    }

    /// With a string in place of a code.
    pub fn decoded_column(&mut self, column: ColumnId) -> Datum {
        let datum = self.column(column);
        self.e.cx.facts(column).dictionary.as_ref().map_or(datum, |dictionary| self.e.decode(datum, dictionary))
    }

    pub fn facts(&self, expr: ExprId) -> &'a Facts {
        self.e.cx.flow().facts.expr(expr)
    }
}
