//! What is learnt of a column while its rows go by.

use arrow::buffer::ScalarBuffer;
use tenrel_plan::tensor::{Data, TensorType};

use super::{Key, Reading, Spread};

/// What a column turned out to hold.
#[derive(Clone, Debug)]
pub struct Seen {
    pub ty: TensorType,
    pub spread: Spread,
    /// The entries of its dictionary, in order.
    pub keys: Vec<Key>,
    /// The rows that have each of those, and last the rows that have none.
    pub counts: Vec<usize>,
    /// Whether it is a list, and has a number that is not from 0 to 1.
    pub is_beyond_one: bool,
}

/// The values of one column, for all rows of a tile.
pub(super) enum Values {
    Numbers(ScalarBuffer<f64>),
    /// As many for each row.
    Bytes(Vec<u8>),
    Lists(Data),
}

/// What one thread has seen of a column.
#[derive(Clone, Default)]
pub(super) struct Tally {
    pub spread: Spread,
    /// By the number that a key is written as.
    pub counts: Vec<usize>,
    pub is_beyond_one: bool,
}

impl Tally {
    pub fn add(&mut self, values: &Values, reading: &Reading) {
        match (values, reading) {
            (Values::Numbers(numbers), Reading::Number) => self.spread.merge(Spread::of(numbers)),
            (Values::Numbers(codes), Reading::Learnt(_)) => {
                for code in codes.iter().filter(|code| !code.is_nan()).map(|&code| code as usize) {
                    self.counts.resize(self.counts.len().max(code + 1), 0);
                    self.counts[code] += 1;
                }
            }
            (Values::Lists(data), _) => self.is_beyond_one |= data.numbers().any(|x| !(0.0..=1.0).contains(&x)),
            _ => {}
        }
    }
}
