//! New versions of tables. The old one stays in the catalog until the new one is whole.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::UInt64Type;
use arrow::util::display::array_value_to_string;
use itertools::Itertools;
use tenrel_plan::{Error, ErrorKind, Result};
use tenrel_sql::{Change, Layout, Name, Object, Query};
use tenrel_storage::Table;

use crate::catalog::attached;
use crate::definitions::Written;
use crate::entry::Entry;
use crate::statement::{Context, count_rows};

pub(crate) trait Rowset: Iterator<Item = Result<RecordBatch>> + Send {}

impl<T: Iterator<Item = Result<RecordBatch>> + Send> Rowset for T {}

impl Context<'_> {
    pub(crate) fn new_table(&self, layout: Layout, rows: Option<Query>) -> Result<Entry> {
        let mut table = self.empty_table(&layout);
        if let Some(rows) = rows {
            table = self.grow(&table, self.query(rows)?.into_batches(), 0)?;
            self.check_keys(&table, &layout, table.rows())?;
        }
        Ok(Entry::Table(table, Arc::new(layout)))
    }

    pub(crate) fn change(&self, change: Change, name: &Name, rows: Query) -> Result<Written> {
        let Entry::Table(old, layout) = self.snapshot.catalog.find(Object::Table, name)? else {
            return Err(attached(name));
        };
        let batches = self.query(rows)?.into_batches();
        let (new, new_rows, status) = if change == Change::Insert {
            let new = self.grow(old, batches, old.bytes())?;
            let rows = new.rows() - old.rows();
            (new, rows, count_rows(rows, "inserted"))
        } else {
            let mut ids = HashSet::new();
            let mut new_rows = batches.map(|batch| first_of_each_id(batch?, &mut ids));
            let empty = self.empty_table(layout);
            let (added, verb) = match change {
                Change::Update => (self.append(&empty, new_rows, self.working_limit(), "the update")?, "updated"),
                _ => (new_rows.try_for_each(|batch| batch.map(drop)).map(|()| empty)?, "deleted"),
            };
            let ids = ids.into_iter().sorted_unstable().collect_vec();
            let columns = (0..layout.schema.fields().len()).collect_vec();
            let (rows, added) = (added.rows(), added.decoded(&columns, 0, 1, self.snapshot.control.clone()));
            (self.grow(&old.delete(&ids)?, added, old.bytes())?, rows, count_rows(ids.len(), verb))
        };
        self.check_keys(&new, layout, new_rows)?;
        let mut next = self.snapshot.catalog.clone();
        next.update(&name.text, Entry::Table(new, layout.clone()));
        Ok((next, status))
    }

    fn empty_table(&self, layout: &Layout) -> Table {
        Table::in_folder(layout.schema.clone(), self.session.database.folder.clone())
    }

    /// Appends to the next version of a table, whose present one takes `replaced` bytes.
    fn grow(&self, table: &Table, rows: impl Rowset, replaced: usize) -> Result<Table> {
        let others = self.snapshot.catalog.table_bytes() - replaced;
        let room = self.configuration.settings.memory_limit.map(|limit| limit.saturating_sub(others));
        self.append(table, rows, room, "the table")
    }

    /// `what` names, for an error, the table that may take `room` bytes.
    pub(crate) fn append(&self, table: &Table, rows: impl Rowset, room: Option<usize>, what: &str) -> Result<Table> {
        let limit = self.configuration.settings.memory_limit.unwrap_or_default().div_ceil(1_000_000);
        let fits = |table: &Table| match room {
            Some(room) if !table.has_folder() && table.bytes() > room => {
                let message = format!("{what} does not fit in the memory limit of {limit} MB");
                Err(Error::new(ErrorKind::Limit, message)
                    .with_help("raise memory_limit, drop other tables, or keep the database in a folder"))
            }
            _ => Ok(()),
        };
        self.configuration.executor.in_parallel(|| table.append_while(rows, fits))?
    }

    /// For a table whose last rows are new.
    fn check_keys(&self, table: &Table, layout: &Layout, new_rows: usize) -> Result<()> {
        for key in &layout.keys {
            if let Some(values) = table.repeated_key(key, new_rows, &self.snapshot.control)? {
                let values: Vec<_> = values.iter().map(|value| array_value_to_string(value, 0)).try_collect()?;
                let names = key.iter().map(|&column| layout.schema.field(column).name()).join(", ");
                let message = format!("duplicate key: two rows would have ({names}) = ({})", values.join(", "));
                return Err(Error::constraint(message));
            }
        }
        Ok(())
    }
}

/// Takes the last column, of row ids, off the batch. A row that a join matched several times is changed once.
fn first_of_each_id(mut batch: RecordBatch, seen: &mut HashSet<u64>) -> Result<RecordBatch> {
    let ids = batch.remove_column(batch.num_columns() - 1);
    let is_first: BooleanArray =
        ids.as_primitive::<UInt64Type>().iter().map(|id| id.map(|id| seen.insert(id))).collect();
    Ok(filter_record_batch(&batch, &is_first)?)
}
