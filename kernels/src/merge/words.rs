//! Rows of numbers as words, which are equal and ordered as the numbers are.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::*;
use foldhash::fast::FixedState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use itertools::Itertools;
use tenrel_plan::{Error, Result, sql_type};

const SIGN: u64 = 1 << 63;
const BATCH_ROWS: usize = 1 << 14;

fn of_float(value: f64) -> u64 {
    let bits = if value.is_nan() { f64::NAN } else { value + 0.0 }.to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

fn to_float(word: u64) -> f64 {
    f64::from_bits(if word & SIGN == 0 { !word } else { word ^ SIGN })
}

fn unsupported(data_type: &DataType) -> Error {
    Error::unsupported(format!("merging values of type {}", sql_type(data_type)))
}

pub fn words_of(array: &dyn Array) -> Result<Vec<u64>> {
    fn each<T: ArrowPrimitiveType>(array: &dyn Array, word: impl Fn(T::Native) -> u64) -> Vec<u64> {
        array.as_primitive::<T>().values().iter().map(|&value| word(value)).collect()
    }
    Ok(match array.data_type() {
        DataType::Int32 => each::<Int32Type>(array, |value| value as u64 ^ SIGN),
        DataType::Int64 => each::<Int64Type>(array, |value| value as u64 ^ SIGN),
        DataType::UInt32 => each::<UInt32Type>(array, u64::from),
        DataType::UInt64 => each::<UInt64Type>(array, |value| value),
        DataType::Float32 => each::<Float32Type>(array, |value| of_float(value.into())),
        DataType::Float64 => each::<Float64Type>(array, of_float),
        other => return Err(unsupported(other)),
    })
}

pub fn array_of(words: impl Iterator<Item = u64>, data_type: &DataType) -> Result<ArrayRef> {
    Ok(match data_type {
        DataType::Int32 => Arc::new(Int32Array::from_iter_values(words.map(|word| word as i32))),
        DataType::Int64 => Arc::new(Int64Array::from_iter_values(words.map(|word| (word ^ SIGN) as i64))),
        DataType::UInt32 => Arc::new(UInt32Array::from_iter_values(words.map(|word| word as u32))),
        DataType::UInt64 => Arc::new(UInt64Array::from_iter_values(words)),
        DataType::Float32 => Arc::new(Float32Array::from_iter_values(words.map(|word| to_float(word) as f32))),
        DataType::Float64 => Arc::new(Float64Array::from_iter_values(words.map(to_float))),
        other => return Err(unsupported(other)),
    })
}

/// One row after another.
pub struct Rows {
    pub width: usize,
    pub count: usize,
    words: Vec<u64>,
}

impl Rows {
    pub fn new(width: usize) -> Self {
        Self { width, count: 0, words: vec![] }
    }

    pub fn read(schema: &Schema, batches: &[RecordBatch]) -> Result<Self> {
        let mut rows = Self::new(schema.fields().len());
        for batch in batches {
            let columns: Vec<_> = batch.columns().iter().map(|column| words_of(column)).try_collect()?;
            (0..batch.num_rows()).for_each(|row| rows.push(columns.iter().map(|column| column[row])));
        }
        Ok(rows)
    }

    pub fn write(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let batch = |first: usize| {
            let rows = first..self.count.min(first + BATCH_ROWS);
            let column = |(at, field): (usize, &FieldRef)| {
                array_of(rows.clone().map(|row| self.row(row)[at]), field.data_type())
            };
            let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
            let columns = schema.fields().iter().enumerate().map(column).try_collect()?;
            Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
        };
        (0..self.count).step_by(BATCH_ROWS).map(batch).collect()
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = u64>) {
        self.words.extend(row);
        self.count += 1;
    }

    pub fn row(&self, row: usize) -> &[u64] {
        &self.words[row * self.width..][..self.width]
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [u64] {
        &mut self.words[row * self.width..][..self.width]
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u64]> {
        (0..self.count).map(|row| self.row(row))
    }

    pub fn bytes(&self) -> usize {
        8 * self.words.capacity()
    }
}

/// Distinct rows, numbered in the order in which they came.
pub struct Numbered {
    pub rows: Rows,
    table: HashTable<u32>,
}

fn hash(row: &[u64]) -> u64 {
    FixedState::default().hash_one(row)
}

impl Numbered {
    pub fn new(width: usize) -> Self {
        Self { rows: Rows::new(width), table: HashTable::new() }
    }

    pub fn contains(&self, row: &[u64]) -> bool {
        self.table.find(hash(row), |&known| self.rows.row(known as usize) == row).is_some()
    }

    /// The row's number, and whether it is new.
    pub fn add(&mut self, row: &[u64]) -> (usize, bool) {
        let known = |&number: &u32| self.rows.row(number as usize);
        match self.table.entry(hash(row), |number| known(number).iter().eq(row), |number| hash(known(number))) {
            Entry::Occupied(entry) => (*entry.get() as usize, false),
            Entry::Vacant(entry) => {
                entry.insert(self.rows.count as u32);
                self.rows.push(row.iter().copied());
                (self.rows.count - 1, true)
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.rows.bytes() + self.table.allocation_size()
    }
}
