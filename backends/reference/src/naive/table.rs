//! The rows of a relation, and how it takes in more.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use tenrel_plan::fixpoint::{Join, Merge, Relation};
use tenrel_plan::{Control, Reservation, Result};

use super::scalar::{self, Scalar};

const BATCH_ROWS: usize = 8192;

pub type Row = Rc<[Scalar]>;

pub struct Entry {
    /// No other row of the relation has had it.
    pub id: usize,
    pub row: Row,
}

pub struct Table<'a> {
    pub relation: &'a Relation,
    entries: Vec<Entry>,
    changes: usize,
    /// Of a set: the rows that it has, and those that are retired.
    known: HashSet<Row>,
    /// Of a choice: the values that are taken, with the number of their key.
    taken: HashSet<(usize, Vec<Scalar>)>,
    /// Of an equivalence: what each value is related to.
    classes: HashMap<Scalar, Vec<Scalar>>,
    /// Of a lattice: where the row for each key is.
    positions: HashMap<Vec<Scalar>, usize>,
    control: &'a Arc<Control>,
    memory: Reservation,
}

/// The rows that a round has found for a relation.
pub struct Pending<'a> {
    relation: &'a Relation,
    rows: Vec<Row>,
    distinct: HashSet<Row>,
    memory: Reservation,
}

/// With an allowance for the tables that refer to it.
fn bytes(row: &[Scalar]) -> usize {
    64 + row.iter().map(Scalar::bytes).sum::<usize>()
}

impl Pending<'_> {
    pub fn add(&mut self, row: Row) -> Result<()> {
        let fits = row.iter().zip(self.relation.schema.fields()).all(|(v, field)| field.is_nullable() || !v.is_null());
        if fits && (matches!(self.relation.merge, Merge::Bag) || self.distinct.insert(row.clone())) {
            self.memory.grow(bytes(&row))?;
            self.rows.push(row);
        }
        Ok(())
    }
}

impl<'a> Table<'a> {
    pub fn new(relation: &'a Relation, control: &'a Arc<Control>) -> Self {
        let (entries, known, taken, classes, positions) = Default::default();
        let memory = Reservation::new(control, "a relation");
        Self { relation, entries, changes: 0, known, taken, classes, positions, control, memory }
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Grows whenever its rows change.
    pub fn changes(&self) -> usize {
        self.changes
    }

    pub fn is_full(&self) -> bool {
        self.relation.limit.is_some_and(|limit| self.entries.len() >= limit)
    }

    pub fn pending(&self) -> Pending<'a> {
        let memory = Reservation::new(self.control, "a relation");
        Pending { relation: self.relation, rows: vec![], distinct: HashSet::new(), memory }
    }

    pub fn load(&mut self, facts: &[RecordBatch]) -> Result<()> {
        let mut pending = self.pending();
        for batch in facts {
            let columns = batch.columns().iter().map(scalar::read).collect::<Result<Vec<_>>>()?;
            for row in 0..batch.num_rows() {
                pending.add(columns.iter().map(|column| column[row].clone()).collect())?;
            }
        }
        self.take_in(pending)
    }

    pub fn batches(&self) -> Result<Vec<RecordBatch>> {
        let schema = &self.relation.schema;
        let batches = self.entries.chunks(BATCH_ROWS).map(|entries| {
            let columns = schema.fields().iter().enumerate();
            let columns =
                columns.map(|(at, field)| scalar::write(entries.iter().map(|e| &e.row[at]), field.data_type()));
            let options = RecordBatchOptions::new().with_row_count(Some(entries.len()));
            Ok(RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_>>()?, &options)?)
        });
        batches.collect()
    }

    pub fn take_in(&mut self, Pending { mut rows, .. }: Pending) -> Result<()> {
        if matches!(self.relation.merge, Merge::Choice(_)) {
            rows.sort();
        }
        rows.into_iter().try_for_each(|row| match &self.relation.merge {
            Merge::Bag => self.push(row),
            Merge::Set => self.insert(row),
            Merge::Choice(keys) => self.choose(row, keys),
            Merge::Equivalence | Merge::Classes => self.relate(&row[0], &row[1]),
            Merge::Lattice(joins) => self.join(row, joins),
        })
    }

    pub fn retire(&mut self, Pending { distinct: rows, .. }: Pending) -> Result<()> {
        let before = self.entries.len();
        self.entries.retain(|entry| !rows.contains(&entry.row));
        self.changes += before - self.entries.len();
        self.known.extend(rows);
        Ok(())
    }

    fn entry(&mut self, row: Row) -> Entry {
        self.changes += 1;
        Entry { id: self.changes, row }
    }

    fn push(&mut self, row: Row) -> Result<()> {
        self.memory.grow(bytes(&row))?;
        let entry = self.entry(row);
        self.entries.push(entry);
        Ok(())
    }

    fn insert(&mut self, row: Row) -> Result<()> {
        if self.known.insert(row.clone()) { self.push(row) } else { Ok(()) }
    }

    fn choose(&mut self, row: Row, keys: &[Vec<usize>]) -> Result<()> {
        let values = keys.iter().map(|key| key.iter().map(|&column| row[column].clone()).collect());
        let values: Vec<_> = values.enumerate().collect();
        if values.iter().any(|value| self.taken.contains(value)) {
            return Ok(());
        }
        self.taken.extend(values);
        self.insert(row)
    }

    fn relate(&mut self, a: &Scalar, b: &Scalar) -> Result<()> {
        for value in [a, b] {
            if !self.classes.contains_key(value) {
                self.add_pair(value, value)?;
            }
        }
        if self.known.contains(&[a.clone(), b.clone()][..]) {
            return Ok(());
        }
        let (left, right) = (self.classes[a].clone(), self.classes[b].clone());
        for (x, y) in left.iter().flat_map(|x| right.iter().map(move |y| (x, y))) {
            self.add_pair(x, y)?;
            self.add_pair(y, x)?;
        }
        Ok(())
    }

    fn add_pair(&mut self, a: &Scalar, b: &Scalar) -> Result<()> {
        self.classes.entry(a.clone()).or_default().push(b.clone());
        self.insert([a.clone(), b.clone()].into())
    }

    fn join(&mut self, row: Row, joins: &[Join]) -> Result<()> {
        let key = &row[..row.len() - joins.len()];
        let Some(&position) = self.positions.get(key) else {
            self.positions.insert(key.to_vec(), self.entries.len());
            return self.push(row);
        };
        let (old, mut joined) = (self.entries[position].row.clone(), key.to_vec());
        for (column, join) in (key.len()..).zip(joins) {
            let (old, new, data_type) = (&old[column], &row[column], self.relation.schema.field(column).data_type());
            joined.push(match join {
                Join::Min => old.min(new).clone(),
                Join::Max => old.max(new).clone(),
                Join::Function(f) => Scalar::only(&f.call(&[old.to_array(data_type)?, new.to_array(data_type)?], 1)?)?,
            });
        }
        if joined[..] != old[..] {
            self.entries[position] = self.entry(joined.into());
        }
        self.control.check()
    }
}
