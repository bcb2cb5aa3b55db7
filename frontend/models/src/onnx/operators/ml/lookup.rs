//! Looking numbers up in a table of constants.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Binary, Data, Element, Graph, TensorId};

use super::vector;

/// A table may have a slot for each integer between its keys, if that adds no more than this many to a few for each key.
const SPARE_SLOTS: usize = 4096;

/// Of a key that is repeated, the first counts.
pub enum Keys {
    Integers(Vec<i64>),
    /// A NaN among them matches NaN.
    Floats(Vec<f64>),
}

/// For each element of `x`, the value at the position of its key. The last of `values` is for those that have no key.
pub fn look_up(graph: &mut Graph, x: TensorId, keys: &Keys, values: Data) -> Result<TensorId> {
    let absent = values.size() - 1;
    match keys {
        Keys::Integers(keys) => {
            let x = graph.cast(x, Element::I64)?;
            let positions: HashMap<_, _> = keys.iter().copied().enumerate().map(|(at, key)| (key, at)).rev().collect();
            let position = |key: i64| positions.get(&key).copied().unwrap_or(absent);
            if let Some(Data::I64(constants)) = graph.constant_data(x) {
                let (found, shape) = (values.take(constants.iter().map(|&key| position(key))), graph.shape(x).to_vec());
                return graph.constant(found, &shape);
            }
            let (&low, &high) = keys.iter().minmax().into_option().unwrap_or((&0, &0));
            match low.checked_sub(1).zip(high.checked_add(1)) {
                Some((low, high)) if high.abs_diff(low) <= (4 * keys.len() + SPARE_SLOTS) as u64 => {
                    let table = vector(graph, values.take((low..=high).map(position)))?;
                    let (low, high) = (integer(graph, low)?, integer(graph, high)?);
                    let clamped = graph.clip(x, Some(low), Some(high))?;
                    let slot = graph.binary(Binary::Subtract, clamped, low)?;
                    graph.gather(table, slot)
                }
                _ => {
                    let sorted = positions.keys().copied().sorted().collect_vec();
                    let table = values.take(sorted.iter().map(|&key| position(key)).chain([absent]));
                    let (slot, table) = (search(graph, x, Data::I64(sorted))?, vector(graph, table)?);
                    graph.gather(table, slot)
                }
            }
        }
        Keys::Floats(keys) => {
            // Adding zero makes the two zeros one.
            let numbers = keys.iter().map(|key| key + 0.0).enumerate().filter(|(_, key)| !key.is_nan());
            let numbers = numbers.sorted_by(|a, b| a.1.total_cmp(&b.1)).dedup_by(|a, b| a.1 == b.1);
            let (positions, sorted): (Vec<_>, Vec<_>) = numbers.unzip();
            let nan = keys.iter().position(|key| key.is_nan());
            let table = vector(graph, values.take(positions.into_iter().chain([absent]).chain(nan)))?;
            let mut slot = search(graph, x, Data::from_f64(graph.element(x), sorted))?;
            if nan.is_some() {
                let (is_nan, last) = (graph.is_nan(x)?, integer(graph, -1)?);
                slot = graph.select(is_nan, last, slot)?;
            }
            graph.gather(table, slot)
        }
    }
}

fn integer(graph: &mut Graph, value: i64) -> Result<TensorId> {
    graph.constant(Data::I64(vec![value]), &[])
}

/// The position of each element among `sorted` by binary search, or their number if it is none of them.
fn search(graph: &mut Graph, x: TensorId, sorted: Data) -> Result<TensorId> {
    let (count, shape) = (sorted.size(), graph.shape(x).to_vec());
    let zero = integer(graph, 0)?;
    let mut start = graph.broadcast(zero, &shape)?;
    if count == 0 {
        return Ok(start);
    }
    let (sorted, mut candidates) = (vector(graph, sorted)?, count);
    while candidates > 1 {
        let middle = graph.with_number(Binary::Add, start, (candidates / 2) as f64)?;
        let key = graph.gather(sorted, middle)?;
        let is_passed = graph.binary(Binary::LessOrEqual, key, x)?;
        start = graph.select(is_passed, middle, start)?;
        candidates -= candidates / 2;
    }
    let (key, absent) = (graph.gather(sorted, start)?, integer(graph, count as i64)?);
    let is_found = graph.binary(Binary::Equal, key, x)?;
    graph.select(is_found, start, absent)
}
