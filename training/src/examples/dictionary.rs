//! The distinct strings or classes of a column, numbered as they are met.

use std::collections::HashMap;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Int64Type};
use itertools::Itertools;
use parking_lot::RwLock;
use tenrel_plan::{Error, ErrorKind, Result};

use super::{Sort, numbers_of};

/// A string's bytes, or those of a whole number. Keys sort as their values do.
pub type Key = Box<[u8]>;

pub fn whole_key(number: i64) -> [u8; 8] {
    (number ^ i64::MIN).to_be_bytes()
}

pub fn whole_of(key: &[u8]) -> i64 {
    i64::from_be(bytemuck::pod_read_unaligned(key)) ^ i64::MIN
}

/// Calls `visit` with the key of each value, or with `None` where it is missing. True is 1.
pub fn each_key(name: &str, values: &ArrayRef, mut visit: impl FnMut(Option<&[u8]>) -> Result<()>) -> Result<()> {
    if Sort::of(values.data_type()) == Some(Sort::Text) {
        return cast(values, &DataType::Utf8View)?
            .as_string_view()
            .iter()
            .try_for_each(|s| visit(s.map(str::as_bytes)));
    }
    let mut visit = |number: Option<i64>| visit(number.map(whole_key).as_ref().map(|key| &key[..]));
    let wrong = |value: &dyn std::fmt::Display| {
        let error = Error::new(ErrorKind::Data, format!("the label `{name}` must be a class, but has {value}"));
        error.with_help("classes are strings, booleans or whole numbers that fit a BIGINT")
    };
    if values.data_type().is_integer() {
        let strict = CastOptions { safe: false, ..Default::default() };
        let integers = cast_with_options(values, &DataType::Int64, &strict).map_err(|_| wrong(&"a huge number"))?;
        return integers.as_primitive::<Int64Type>().iter().try_for_each(visit);
    }
    numbers_of(values)?.iter().try_for_each(|&number| match number {
        _ if number.is_nan() => visit(None),
        _ if number.fract() == 0.0 && number.abs() < 9e18 => visit(Some(number as i64)),
        _ => Err(wrong(&format_args!("the value {number}"))),
    })
}

#[derive(Default)]
pub(super) struct Dictionary(RwLock<HashMap<Key, u32, foldhash::fast::RandomState>>);

impl Dictionary {
    /// The number of each value, or NaN. `None` once there are over `most` entries.
    pub fn encode(&self, name: &str, values: &ArrayRef, most: usize) -> Result<Option<Vec<f64>>> {
        let (mut codes, mut new) = (Vec::with_capacity(values.len()), vec![]);
        let known = self.0.read();
        each_key(name, values, |key| {
            let code = key.and_then(|key| known.get(key));
            new.extend(key.filter(|_| code.is_none()).map(|key| (codes.len(), Key::from(key))));
            codes.push(code.map_or(f64::NAN, |&code| code.into()));
            Ok(())
        })?;
        drop(known);
        if !new.is_empty() {
            let mut known = self.0.write();
            for (row, key) in new {
                let next = known.len() as u32;
                codes[row] = (*known.entry(key).or_insert(next)).into();
            }
            if known.len() > most {
                return Ok(None);
            }
        }
        Ok(Some(codes))
    }

    /// The keys in order, and the number that each was given.
    pub fn sorted(&self) -> (Vec<Key>, Vec<u32>) {
        self.0.read().iter().map(|(key, &code)| (key.clone(), code)).sorted().unzip()
    }
}
