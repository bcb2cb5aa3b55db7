//! The columns that maps define, for rewrites that look through a column to the call behind it.

use std::collections::HashMap;

use crate::*;

impl Plan {
    /// The map and the value of each column that a map defines.
    pub(super) fn definitions(&self) -> Result<HashMap<ColumnId, (RelId, ExprId)>> {
        let mut definitions = HashMap::new();
        for id in self.operators()? {
            if let Rel::Map { columns, .. } = &self[id] {
                definitions.extend(columns.iter().map(|&(column, expr)| (column, (id, expr))));
            }
        }
        Ok(definitions)
    }

    /// A column of `map` that holds `value`. It can be read wherever the map's other columns can.
    pub(super) fn add_to_map(&mut self, map: RelId, name: &str, value: ExprId) -> ColumnId {
        let new = self.column_for(name, value);
        let Rel::Map { columns, .. } = &mut self.rels[map] else { unreachable!("{map} defines a column as a map") };
        columns.iter().find(|known| known.1 == value).map(|known| known.0).unwrap_or_else(|| {
            columns.push((new, value));
            new
        })
    }
}
