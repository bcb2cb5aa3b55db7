//! The distinct tests that the crowns of a batch make, and the tables from which `masks.rs` computes them.

use std::collections::{BTreeMap, HashMap};

use itertools::Itertools;
use tenrel_plan::tensor::forest::{Set, Split, Test, Tree};

use super::Format;
use super::data::Data;

/// The keys that one step of a search compares a feature with fill a cache line.
pub(super) const NODE_BYTES: usize = 64;
/// The root of a search is compared with whole vectors of rows, so it can have more keys.
const MOST_ROOT_KEYS: usize = 32;
/// Up to this many thresholds, making the mask of each by itself is faster than a search.
const MOST_COMPARED: usize = 12;
/// The first two masks are those of all rows and of none.
const FIXED_MASKS: usize = 2;

/// What sends a row to the right. A threshold is the bits of an `f64`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Condition<'a> {
    Always,
    Missing { feature: u32 },
    Above { feature: u32, threshold: u64, or_missing: bool },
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

struct Above {
    feature: u32,
    threshold: f64,
    or_missing: bool,
    number: usize,
}

/// Conditions are numbered as they come. Their masks are placed once all are known.
#[derive(Default)]
pub(super) struct Conditions<'a> {
    numbers: HashMap<Condition<'a>, usize>,
    /// By feature.
    missing: BTreeMap<u32, usize>,
    above: Vec<Above>,
    /// Each of these is the exclusive or of some of the others.
    sets: Vec<(Vec<usize>, usize)>,
}

pub(super) struct Written {
    /// The lists of features to test for NaN, to compare, and to search for, and of masks to combine.
    pub lists: [usize; 4],
    /// The offset of each condition's mask.
    pub offsets: Vec<usize>,
    pub masks: usize,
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
            Test::AtMost(at) => Condition::Above { feature, threshold: data.round_down(at).to_bits(), or_missing },
        };
        self.number(condition, data)
    }

    fn number(&mut self, condition: Condition<'a>, data: &Data) -> usize {
        let next = self.numbers.len();
        let number = *self.numbers.entry(condition).or_insert(next);
        match condition {
            _ if number < next => {}
            Condition::Always => {}
            Condition::Missing { feature } => _ = self.missing.insert(feature, number),
            Condition::Above { feature, threshold, or_missing } => {
                self.above.push(Above { feature, threshold: f64::from_bits(threshold), or_missing, number });
                if or_missing {
                    self.number(Condition::Missing { feature }, data);
                }
            }
            // A member is at or above an odd number of edges.
            Condition::Outside { feature, set, or_missing } => {
                let thresholds = edges(set).map(|edge| data.round_down((edge as f64).next_down()).to_bits());
                let terms = thresholds.map(|threshold| Condition::Above { feature, threshold, or_missing: false });
                let terms =
                    terms.chain([Condition::Always]).chain((!or_missing).then_some(Condition::Missing { feature }));
                let terms = terms.map(|term| self.number(term, data)).collect();
                self.sets.push((terms, number));
            }
        }
        number
    }

    pub fn write(mut self, data: &mut Data, format: Format) -> Written {
        let (mut offsets, mut masks) = (vec![0; self.len()], FIXED_MASKS);
        let mut place = || {
            masks += 1;
            (masks - 1) * format.mask_bytes()
        };
        self.missing.values().for_each(|&number| offsets[number] = place());
        let missing = self.missing.iter().map(|(&feature, &number)| [feature as usize, offsets[number]]).collect_vec();
        let (mut compared, mut searched, mut combined, mut steps) = (vec![], vec![], vec![], 0);
        self.above.sort_unstable_by(|a, b| a.feature.cmp(&b.feature).then(a.threshold.total_cmp(&b.threshold)));
        for tests in self.above.chunk_by(|a, b| a.feature == b.feature) {
            // The masks of the thresholds send missing values as most tests do. The others are derived from those.
            let missing = self.missing.get(&tests[0].feature).map_or(format.mask_bytes(), |&number| offsets[number]);
            let or_missing = 2 * tests.iter().filter(|test| test.or_missing).count() > tests.len();
            let (feature, also) = (tests[0].feature as usize, if or_missing { missing } else { format.mask_bytes() });
            let thresholds = tests.iter().map(|test| test.threshold).dedup().collect_vec();
            let below_all = (thresholds.len() > MOST_COMPARED).then(&mut place);
            let places = thresholds.iter().map(|_| place()).collect_vec();
            for (alike, &offset) in tests.chunk_by(|a, b| a.threshold == b.threshold).zip(&places) {
                for test in alike {
                    offsets[test.number] = if test.or_missing == or_missing { offset } else { place() };
                    if test.or_missing != or_missing {
                        combined.push([offsets[test.number], data.push_records(&[[offset], [missing]])]);
                    }
                }
            }
            if let Some(first) = below_all {
                let (root, levels) = write_search(data, thresholds, format);
                searched.push([feature, also, first, places.len(), root, data.push_records(&levels)]);
                steps += 2 + levels.len();
            } else {
                let tests = thresholds.iter().zip(places);
                compared.extend(tests.map(|(threshold, offset)| [feature, also, offset, threshold.to_bits() as usize]));
            }
        }
        // Loops of equal length are adjacent, so that their ends are predicted.
        for (terms, number) in self.sets.iter().sorted_by_key(|(terms, _)| terms.len()) {
            offsets[*number] = place();
            let terms = terms.iter().map(|&term| [offsets[term]]).collect_vec();
            combined.push([offsets[*number], data.push_records(&terms)]);
        }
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
            cycles: compared_bytes as f64 / 24.0 + steps as f64 * 2.0 + masks as f64 / 64.0,
        }
    }
}

/// A search tree over sorted thresholds: the list of its root's keys, and its other levels from the top down. A level
/// ends with infinity, which nothing is above, and the one over it has the last key of each node that was full without it.
fn write_search(data: &mut Data, mut keys: Vec<f64>, format: Format) -> (usize, Vec<[usize; 1]>) {
    let (mut levels, fan_out) = (vec![], NODE_BYTES / format.scalar.bytes());
    while keys.len() > MOST_ROOT_KEYS {
        levels.insert(0, [data.align(NODE_BYTES)]);
        let padded = keys.iter().copied().pad_using((keys.len() + 1).next_multiple_of(fan_out), |_| f64::INFINITY);
        padded.for_each(|key| data.push_float(key));
        keys = keys.chunks_exact(fan_out).map(|node| node[fan_out - 1]).collect();
    }
    (data.push_records(&keys.iter().map(|key| [key.to_bits() as usize]).collect_vec()), levels)
}
