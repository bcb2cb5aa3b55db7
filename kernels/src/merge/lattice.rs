//! One row for each key, whose values only ever rise.

use arrow::datatypes::{DataType, Schema};
use itertools::Itertools;
use tenrel_plan::fixpoint::Join;
use tenrel_plan::{BatchFunction, Error, ErrorKind, Result};

use super::words::{Numbered, Rows, array_of, words_of};

pub struct Lattice {
    joins: Vec<(Join, DataType)>,
    keys: Numbered,
    /// By the number of a key.
    values: Rows,
    is_touched: Vec<bool>,
}

/// Joins the values of each key, which lie side by side, in pairs. So the calls are few, however many values one key has.
fn reduce(
    function: &dyn BatchFunction,
    data_type: &DataType,
    mut values: Vec<(usize, u64)>,
) -> Result<Vec<(usize, u64)>> {
    let mut done = vec![];
    while !values.is_empty() {
        let (mut pairs, mut next) = (vec![], vec![]);
        for same in values.chunk_by(|a, b| a.0 == b.0) {
            let (whole, odd) = same.as_chunks::<2>();
            pairs.extend_from_slice(whole);
            if whole.is_empty() { &mut done } else { &mut next }.extend_from_slice(odd);
        }
        if !pairs.is_empty() {
            let side = |side: usize| array_of(pairs.iter().map(|pair| pair[side].1), data_type);
            let joined = function.call(&[side(0)?, side(1)?], pairs.len())?;
            if joined.len() != pairs.len() || joined.null_count() > 0 || joined.data_type() != data_type {
                let message = format!("{} must return one value of the lattice for each pair", function.name());
                return Err(Error::new(ErrorKind::Function, message));
            }
            next =
                pairs.iter().map(|pair| pair[0].0).zip(words_of(&joined)?).merge_by(next, |a, b| a.0 <= b.0).collect();
        }
        values = next;
    }
    Ok(done)
}

impl Lattice {
    pub fn new(schema: &Schema, joins: &[Join]) -> Self {
        let keys = schema.fields().len() - joins.len();
        let joins = joins
            .iter()
            .cloned()
            .zip(schema.fields()[keys..].iter().map(|field| field.data_type().clone()))
            .collect_vec();
        Self { keys: Numbered::new(keys), values: Rows::new(joins.len()), joins, is_touched: vec![] }
    }

    /// Returns the bytes that it holds.
    pub fn merge(&mut self, derived: &Rows, added: &mut Rows, retired: &mut Rows) -> Result<usize> {
        let (width, known) = (self.keys.rows.width, self.keys.rows.count);
        // Each row whose key is there already, and the values that older keys had before this round.
        let (mut repeats, mut touched, mut before) = (vec![], vec![], Rows::new(self.joins.len()));
        self.is_touched.resize(known, false);
        for row in derived.iter() {
            let (key, is_new) = self.keys.add(&row[..width]);
            if is_new {
                self.values.push(row[width..].iter().copied());
                continue;
            }
            repeats.push((key, &row[width..]));
            if key < known && !std::mem::replace(&mut self.is_touched[key], true) {
                touched.push(key);
                before.push(self.values.row(key).iter().copied());
            }
        }
        for (column, (join, data_type)) in self.joins.iter().enumerate() {
            let offered = repeats.iter().map(|&(key, values)| (key, values[column]));
            let mut fold = |pick: fn(u64, u64) -> u64| {
                for (key, value) in offered.clone() {
                    let held = &mut self.values.row_mut(key)[column];
                    *held = pick(*held, value);
                }
            };
            match join {
                Join::Min => fold(u64::min),
                Join::Max => fold(u64::max),
                Join::Function(function) => {
                    let all = offered.flat_map(|(key, value)| [(key, value), (key, self.values.row(key)[column])]);
                    let joined = reduce(&**function, data_type, all.sorted_unstable().dedup().collect())?;
                    joined.into_iter().for_each(|(key, value)| self.values.row_mut(key)[column] = value);
                }
            }
        }
        let add =
            |rows: &mut Rows, key, values: &[u64]| rows.push(self.keys.rows.row(key).iter().chain(values).copied());
        for (key, old) in touched.into_iter().zip(before.iter()) {
            self.is_touched[key] = false;
            if old != self.values.row(key) {
                add(retired, key, old);
                add(added, key, self.values.row(key));
            }
        }
        (known..self.keys.rows.count).for_each(|key| add(added, key, self.values.row(key)));
        Ok(self.keys.bytes() + self.values.bytes() + self.is_touched.len())
    }
}
