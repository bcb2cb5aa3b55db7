//! New versions of tables. The old one stays in the catalog until the new one is whole.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::UInt64Type;
use arrow::row::{RowConverter, SortField};
use arrow::util::display::array_value_to_string;
use itertools::Itertools;
use tenrel_plan::{Error, ErrorKind, Result};
use tenrel_sql::{Change, Layout, Name, Object, Query};
use tenrel_storage::Table;

use crate::Rows;
use crate::catalog::{Catalog, Entry};
use crate::statement::{Context, count_rows};

pub(crate) trait Rowset: Iterator<Item = Result<RecordBatch>> + Send {}

impl<T: Iterator<Item = Result<RecordBatch>> + Send> Rowset for T {}

impl Context<'_> {
    pub(crate) fn new_table(&self, layout: Layout, rows: Option<Query>) -> Result<Entry> {
        let mut table = Table::new(layout.schema.clone());
        if let Some(rows) = rows {
            table = self.grow(&table, self.query(rows)?.into_batches(), 0)?;
            self.check_keys(&table, &layout)?;
        }
        Ok(Entry::Table(table, Arc::new(layout)))
    }

    pub(crate) fn change(&self, change: Change, name: &Name, rows: Query) -> Result<Rows> {
        let Entry::Table(old, layout) = self.snapshot.catalog.find(Object::Table, name)? else {
            return Err(Error::internal("a table that is not one"));
        };
        let batches = self.query(rows)?.into_batches();
        let (new, status) = if change == Change::Insert {
            let new = self.grow(old, batches, old.bytes())?;
            let status = count_rows(new.rows() - old.rows(), "inserted");
            (new, status)
        } else {
            let mut ids = HashSet::new();
            let mut new_rows = batches.map(|batch| first_of_each_id(batch?, &mut ids));
            let empty = Table::new(old.schema());
            let (added, verb) = match change {
                Change::Update => (self.append(&empty, new_rows, self.working_limit(), "the update")?, "updated"),
                _ => (new_rows.try_for_each(|batch| batch.map(drop)).map(|()| empty)?, "deleted"),
            };
            let ids = ids.into_iter().sorted_unstable().collect_vec();
            let columns = (0..layout.schema.fields().len()).collect_vec();
            let added = added.decoded(&columns, 0, 1, self.snapshot.control.clone());
            (self.grow(&old.delete(&ids)?, added, old.bytes())?, count_rows(ids.len(), verb))
        };
        if change != Change::Delete {
            self.check_keys(&new, layout)?;
        }
        let mut next = Catalog::clone(&self.snapshot.catalog);
        next.update(&name.text, Entry::Table(new, layout.clone()));
        self.publish(next)?;
        Ok(Rows::done(status))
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
            Some(room) if table.bytes() > room => {
                let message = format!("{what} does not fit in the memory limit of {limit} MB");
                Err(Error::new(ErrorKind::Limit, message).with_help("raise memory_limit, or drop other tables"))
            }
            _ => Ok(()),
        };
        self.configuration.executor.in_parallel(|| table.append_while(rows, fits))?
    }

    /// Reads the columns of each key in full. A key with a NULL in it equals no other.
    fn check_keys(&self, table: &Table, layout: &Layout) -> Result<()> {
        for key in &layout.keys {
            let fields = key.iter().map(|&column| layout.schema.field(column));
            let converter =
                RowConverter::new(fields.clone().map(|field| SortField::new(field.data_type().clone())).collect())?;
            let mut seen = HashSet::with_capacity(table.rows());
            for batch in table.decoded(key, 0, 1, self.snapshot.control.clone()) {
                let (_, columns, _) = batch?.into_parts();
                let is_whole = |row: usize| columns.iter().all(|column| column.is_valid(row));
                let rows = converter.convert_columns(&columns)?;
                let repeated =
                    (0..rows.num_rows()).find(|&row| is_whole(row) && !seen.insert(rows.row(row).data().to_vec()));
                if let Some(row) = repeated {
                    let values: Vec<_> =
                        columns.iter().map(|column| array_value_to_string(column, row)).try_collect()?;
                    let names = fields.map(|field| field.name()).join(", ");
                    let message = format!("duplicate key: two rows would have ({names}) = ({})", values.join(", "));
                    return Err(Error::new(ErrorKind::Data, message));
                }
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
