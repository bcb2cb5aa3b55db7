//! `list[n]` on a list that exists in memory.

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::take;
use tenrel_plan::{BatchFunction, Result};

/// The item at this position, as [`tenrel_plan::Expr::Item`] counts.
#[derive(Debug)]
pub(crate) struct ListItem(pub i64);

impl BatchFunction for ListItem {
    fn name(&self) -> &str {
        "item"
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let lists = arguments[0].as_list::<i32>();
        let position = |row: usize| {
            let length = i64::from(lists.value_length(row));
            let index = if self.0 < 0 { length + self.0 } else { self.0 - 1 };
            (lists.is_valid(row) && (0..length).contains(&index))
                .then(|| lists.value_offsets()[row] as u32 + index as u32)
        };
        Ok(take(lists.values(), &(0..rows).map(position).collect::<UInt32Array>(), None)?)
    }
}
