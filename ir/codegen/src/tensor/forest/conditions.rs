//! The distinct tests that the crowns of a batch make, and the tables from which `masks.rs` computes them.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_plan::tensor::forest::{Set, Split, Test, Tree};

use super::Format;
use super::data::Data;

/// The thresholds that one step of a search compares a feature with.
pub(super) const FAN_OUT: usize = 16;
/// Up to this many bytes of thresholds, comparing a feature with each is faster than searching among them.
const MOST_COMPARED_BYTES: usize = 192;

/// What sends a row to the right. A threshold is the bits of an `f64`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Condition<'a> {
    Always,
    Missing { feature: u32 },
    Above { feature: u32, threshold: u64 },
    AboveOrMissing { feature: u32, threshold: u64 },
    Outside { feature: u32, set: &'a Set, or_missing: bool },
}

/// The numbers at which a set's runs of members start, and those just past their ends.
pub(super) fn edges(set: &Set) -> impl Iterator<Item = usize> {
    let words = || set.0.iter().copied();
    let changes = words().chain([0]).zip([0].into_iter().chain(words()));
    let changes = changes.map(|(word, before)| word ^ (word << 1 | before >> 31)).enumerate();
    let changes = changes.filter(|&(_, word)| word != 0);
    changes.flat_map(|(at, word)| (0..32).filter(move |bit| word >> bit & 1 == 1).map(move |bit| at * 32 + bit))
}

/// Conditions are numbered as they come. Their masks are placed once all are known.
#[derive(Default)]
pub(super) struct Conditions<'a> {
    numbers: HashMap<Condition<'a>, usize>,
    missing: Vec<(u32, usize)>,
    above: Vec<(u32, f64, usize)>,
    /// Each of these is the exclusive or of some of the others.
    combined: Vec<(Vec<usize>, usize)>,
}

pub(super) struct Written {
    /// The lists of features to test for NaN, to compare, and to search for, and of masks to combine.
    pub lists: [usize; 4],
    /// The offset of each condition's mask. The mask at offset 0 has all rows.
    pub offsets: Vec<usize>,
    pub masks: usize,
    /// The steps of the longest search.
    pub levels: usize,
    /// About how many cycles a row takes.
    pub cycles: f64,
}

impl<'a> Conditions<'a> {
    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    pub fn of_split(&mut self, tree: &'a Tree, split: &Split, data: &Data) -> usize {
        let (feature, or_missing) = (split.feature, !split.missing_goes_left);
        let condition = match split.test {
            Test::In(set) => Condition::Outside { feature, set: &tree.sets()[set as usize], or_missing },
            Test::AtMost(threshold) => match data.round_down(threshold).to_bits() {
                threshold if or_missing => Condition::AboveOrMissing { feature, threshold },
                threshold => Condition::Above { feature, threshold },
            },
        };
        self.number(condition, data)
    }

    fn number(&mut self, condition: Condition<'a>, data: &Data) -> usize {
        let next = self.numbers.len();
        let number = *self.numbers.entry(condition).or_insert(next);
        if number < next {
            return number;
        }
        let mut terms = vec![];
        match condition {
            Condition::Always => {}
            Condition::Missing { feature } => self.missing.push((feature, number)),
            Condition::Above { feature, threshold } => self.above.push((feature, f64::from_bits(threshold), number)),
            Condition::AboveOrMissing { feature, threshold } => {
                terms.extend([Condition::Above { feature, threshold }, Condition::Missing { feature }]);
            }
            // A member is at or above an odd number of edges.
            Condition::Outside { feature, set, or_missing } => {
                let thresholds = edges(set).map(|edge| data.round_down((edge as f64).next_down()).to_bits());
                terms.extend(thresholds.map(|threshold| Condition::Above { feature, threshold }));
                terms.push(Condition::Always);
                terms.extend((!or_missing).then_some(Condition::Missing { feature }));
            }
        }
        if !terms.is_empty() {
            let terms = terms.into_iter().map(|term| self.number(term, data)).collect();
            self.combined.push((terms, number));
        }
        number
    }

    pub fn write(mut self, data: &mut Data, format: Format) -> Written {
        let (mut offsets, mut masks) = (vec![0; self.len()], 1);
        let mut place = |number: Option<usize>| {
            let offset = masks * format.mask_bytes();
            masks += 1;
            number.into_iter().for_each(|number| offsets[number] = offset);
            offset
        };
        let missing = self.missing.iter().map(|&(feature, number)| [feature as usize, place(Some(number))]);
        let missing = missing.collect_vec();
        let (mut compared, mut searched, mut most_levels, mut searches) = (vec![], vec![], 0, 0);
        self.above.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        for tests in self.above.chunk_by(|a, b| a.0 == b.0) {
            let feature = tests[0].0 as usize;
            if tests.len() * format.scalar.bytes() <= MOST_COMPARED_BYTES {
                compared.extend(tests.iter().map(|test| [feature, place(Some(test.2)), test.1.to_bits() as usize]));
                continue;
            }
            let first = place(None);
            tests.iter().for_each(|test| _ = place(Some(test.2)));
            let levels = write_levels(data, tests.iter().map(|test| test.1).collect());
            searched.push([feature, first, tests.len(), data.push_records(&levels)]);
            (most_levels, searches) = (most_levels.max(levels.len()), searches + 1 + levels.len());
        }
        // Loops of equal length are adjacent, so that their ends are predicted.
        self.combined.sort_by_key(|(terms, _)| terms.len());
        self.combined.iter().for_each(|&(_, number)| _ = place(Some(number)));
        let combined = self.combined.iter().map(|(terms, number)| {
            [offsets[*number], data.push_records(&terms.iter().map(|&term| [offsets[term]]).collect_vec())]
        });
        let combined = combined.collect_vec();
        let compared_bytes = (missing.len() + compared.len()) * format.scalar.bytes();
        Written {
            lists: [
                data.push_records(&missing),
                data.push_records(&compared),
                data.push_records(&searched),
                data.push_records(&combined),
            ],
            offsets,
            masks,
            levels: most_levels,
            cycles: compared_bytes as f64 / 40.0 + searches as f64 * 2.0 + masks as f64 / 64.0,
        }
    }
}

/// A search tree over sorted thresholds, from its root down. Each level has the last of every [`FAN_OUT`] keys of the
/// one below, and ends with infinity, which nothing is above.
fn write_levels(data: &mut Data, mut keys: Vec<f64>) -> Vec<[usize; 1]> {
    let mut levels = vec![];
    keys.push(f64::INFINITY);
    while keys.len() > 1 {
        keys.resize(keys.len().next_multiple_of(FAN_OUT), f64::INFINITY);
        levels.insert(0, [data.align(64)]);
        keys.iter().for_each(|&key| data.push_float(key));
        keys = keys.chunks(FAN_OUT).map(|keys| keys[FAN_OUT - 1]).collect();
    }
    levels
}
