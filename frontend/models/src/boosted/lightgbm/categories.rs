//! The values of categorical features. Without them, a feature takes codes.
//!
//! The last line of a file lists the categories of each categorical column of the data frame, in order, but does not
//! say which columns those were. They need not be the categorical features: an ordered column is split as a number,
//! and a column of integers can be declared categorical. So the lists are matched with what is known of each feature.

use std::sync::Arc;

use itertools::Itertools;
use serde_json::value::RawValue;
use tenrel_plan::tensor::{Categories, Unknown};
use tenrel_plan::{Error, Result};

use super::text::Text;
use crate::boosted::{at_most, numbers, numeric_categories};
use crate::damaged;

/// Of lists with features that are weighed.
const MAX_PAIRS: usize = 1 << 26;

/// What training saw of a feature.
#[derive(Clone, Copy, PartialEq)]
enum Seen {
    /// Categories, up to this code.
    Codes(f64),
    /// Numbers, from one to the other.
    Range(f64, f64),
    /// Too little to split on.
    Nothing { is_categorical: bool },
}

impl Seen {
    /// From `none`, `[0.5:12]` or `-1:0:2:1`.
    fn new(info: &[u8], is_categorical: bool) -> Option<Self> {
        match info {
            b"none" => Some(Self::Nothing { is_categorical }),
            [b'[', range @ .., b']'] => {
                numbers::list(range, b':').ok()?.into_iter().collect_tuple().map(|(low, high)| Self::Range(low, high))
            }
            codes => Some(Self::Codes(numbers::list(codes, b':').ok()?.into_iter().fold(-1.0, f64::max))),
        }
    }

    /// How strongly this suggests the codes of a column with `count` categories, unless it rules them out.
    fn fit(self, count: usize) -> Option<u32> {
        let last = count as f64 - 1.0;
        match self {
            Self::Codes(largest) if largest == last => Some(5),
            Self::Codes(largest) => (largest < last).then_some(4),
            Self::Nothing { is_categorical: true } => Some(4),
            Self::Range(low, high) if (low, high) == (0.0, last) => Some(3),
            Self::Range(low, high) => (low >= 0.0 && high <= last && low % 1.0 + high % 1.0 == 0.0).then_some(1),
            Self::Nothing { .. } => Some(if count <= 1 { 3 } else { 1 }),
        }
    }
}

/// An entry for each feature, or none at all.
pub fn read(text: &Text, names: &[String]) -> Result<Vec<Option<Arc<Categories>>>> {
    let lists = text.after("pandas_categorical:").map(serde_json::from_slice::<Option<Vec<Vec<&RawValue>>>>);
    let lists = lists.transpose().map_err(|error| damaged(format!("`pandas_categorical` is damaged: {error}")))?;
    let Some(lists) = lists.flatten().filter(|lists| !lists.is_empty()) else { return Ok(vec![]) };

    let mut are_declared = vec![false; names.len()];
    let declared =
        text.after("[categorical_feature:").and_then(|line| numbers::list(line.strip_suffix(b"]")?, b',').ok());
    for feature in declared.into_iter().flatten().filter(|feature| (0..names.len() as i64).contains(feature)) {
        are_declared[feature as usize] = true;
    }
    let infos = text.header.words("feature_infos", names.len())?.into_iter().zip(are_declared);
    let seen = infos.map(|(info, is_categorical)| Seen::new(info, is_categorical)).collect::<Option<Vec<_>>>();
    let seen = seen.ok_or_else(|| damaged("`feature_infos` is damaged"))?;

    let places = place(&lists.iter().map(Vec::len).collect_vec(), &seen, names)?;
    let mut categories = vec![None; names.len()];
    for (number, (&feature, list)) in places.iter().zip(&lists).enumerate() {
        // Strings in the wrong place would fail the query's types, but numbers would be scored as other categories.
        let is_recoded =
            as_numbers(list).is_some_and(|numbers| numbers.into_iter().zip(0..).any(|(n, at)| n != f64::from(at)));
        if let Some(other) = rival(number, list.len(), &places, &seen).filter(|_| is_recoded) {
            return Err(ambiguous(number, &names[feature.min(other)], &names[feature.max(other)]));
        }
        categories[feature] = Some(of_list(&names[feature], list)?);
    }
    Ok(categories)
}

/// The feature of each list, from the number of its categories.
fn place(counts: &[usize], seen: &[Seen], names: &[String]) -> Result<Vec<usize>> {
    at_most(MAX_PAIRS, counts.len() * (seen.len().saturating_sub(counts.len()) + 1), "ways to place categories")?;
    let misfit = || damaged("the lists of `pandas_categorical` do not fit the features");
    let earliest = best_places(counts, seen).ok_or_else(misfit)?;
    let backwards = best_places(&counts.iter().rev().copied().collect_vec(), &seen.iter().rev().copied().collect_vec());
    let latest = backwards.ok_or_else(misfit)?.into_iter().rev().map(|feature| seen.len() - 1 - feature);
    let is_used = |feature: usize| !matches!(seen[feature], Seen::Nothing { .. });
    match earliest.iter().zip(latest).enumerate().find(|&(_, (&a, b))| a != b && (is_used(a) || is_used(b))) {
        None => Ok(earliest),
        Some((list, (&a, b))) => Err(ambiguous(list, &names[a], &names[b])),
    }
}

/// A feature that a list of `count` categories fits less well than its place, but that may really be its column.
fn rival(list: usize, count: usize, places: &[usize], seen: &[Seen]) -> Option<usize> {
    let (own, last) = (places[list], count as f64 - 1.0);
    let is_rival = |&other: &usize| match (seen[own], seen[other]) {
        // Rare categories have no code, so only a perfect fit casts doubt.
        (Seen::Codes(largest), Seen::Range(low, high)) => largest < last && (low, high) == (0.0, last),
        (Seen::Range(..), range @ Seen::Range(low, high)) => range.fit(count).is_some() && 2.0 * (high - low) >= last,
        _ => false,
    };
    let start = list.checked_sub(1).map_or(0, |before| places[before] + 1);
    (start..places.get(list + 1).copied().unwrap_or(seen.len())).filter(|&other| other != own).find(is_rival)
}

fn ambiguous(list: usize, a: &str, b: &str) -> Error {
    let message = format!("list {list} of `pandas_categorical` could be the categories of `{a}` or of `{b}`");
    Error::unsupported(message).with_help(
        "train with unordered categories, or delete that line of the file and pass the codes of all categories",
    )
}

/// The ascending features that fit best in total. Of equally good ones, the earliest.
fn best_places(counts: &[usize], seen: &[Seen]) -> Option<Vec<usize>> {
    // List `i` is at feature `i + skipped`. This is the best total of the lists so far, with at most so many skipped.
    let mut best = vec![Some(0); seen.len().checked_sub(counts.len())? + 1];
    let mut improves = Vec::with_capacity(counts.len() * best.len());
    for (list, &count) in counts.iter().enumerate() {
        let mut leader = None;
        for (skipped, best) in best.iter_mut().enumerate() {
            let total = best.zip(seen[list + skipped].fit(count)).map(|(before, fit)| before + fit);
            improves.push(total > leader);
            leader = leader.max(total);
            *best = leader;
        }
    }
    let (mut places, mut skipped) = (vec![0; counts.len()], best.len() - 1);
    for (list, improves) in improves.chunks(best.len()).enumerate().rev() {
        skipped = improves[..=skipped].iter().rposition(|&improves| improves)?;
        places[list] = list + skipped;
    }
    Some(places)
}

fn as_numbers(list: &[&RawValue]) -> Option<Vec<f64>> {
    let number = |value: &&RawValue| match value.get() {
        "false" => Some(0.0),
        "true" => Some(1.0),
        other => other.parse().ok(),
    };
    list.iter().map(number).collect::<Option<Vec<_>>>().filter(|numbers| !numbers.is_empty())
}

/// A value that training did not see is a missing one.
fn of_list(feature: &str, list: &[&RawValue]) -> Result<Arc<Categories>> {
    let unknown = Unknown::Position(f64::NAN);
    let name = |value: &&RawValue| serde_json::from_str(value.get()).unwrap_or_else(|_| value.get().to_owned());
    let integers = || list.iter().map(|value| value.get().parse().ok()).collect();
    match as_numbers(list) {
        Some(numbers) => numeric_categories(feature, integers(), numbers, unknown),
        None => Ok(Categories::of_strings(feature, list.iter().map(name), unknown)),
    }
}
