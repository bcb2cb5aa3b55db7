//! The values of categorical features, which files have held since version 3.1. Without them, a feature takes codes.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::{Categories, Fragment, Unknown};

use super::Version;
use crate::boosted::outline::Value;
use crate::boosted::{numeric_categories, of_length};
use crate::{damaged, within};

/// An entry for each feature, or none at all.
pub fn read(
    model: &Value,
    features: usize,
    names: Option<&[String]>,
    version: Version,
) -> Result<Vec<Option<Arc<Categories>>>> {
    let columns = model.find("cats").map(|cats| cats.items("enc")).transpose()?.unwrap_or_default();
    if columns.is_empty() {
        return Ok(vec![]);
    }
    let columns = of_length(features, "enc", columns.iter().collect())?.into_iter().enumerate();
    let categories = columns.map(|(feature, column)| {
        let name = names.map_or_else(|| format!("f{feature}"), |names| names[feature].clone());
        of_column(&name, column, version).map_err(|error| within(format_args!("the categories of `{name:.80}`"), error))
    });
    categories.collect()
}

fn of_column(name: &str, column: &Value, version: Version) -> Result<Option<Arc<Categories>>> {
    if !column.has("offsets") {
        let (integers, numbers) = (column.numbers("values").ok(), column.numbers("values")?);
        return (!numbers.is_empty()).then(|| numeric_categories(name, integers, numbers, Unknown::Error)).transpose();
    }
    let bytes = column.numbers::<i64>("values")?.into_iter().map(|byte| byte as u8).collect_vec();
    let offsets = column.numbers::<i64>("offsets")?;
    if !offsets.is_sorted() || offsets.iter().any(|offset| !(0..=bytes.len() as i64).contains(offset)) {
        return Err(damaged("`offsets` is out of order or out of range"));
    }
    let spans =
        offsets.iter().map(|&offset| offset as usize).tuple_windows().map(|(start, end)| start..end).collect_vec();
    if spans.is_empty() {
        return Ok(None);
    }
    let names = spans.iter().map(|span| String::from_utf8(bytes[span.clone()].to_vec()));
    let names: Result<Vec<_>, _> = names.collect();
    if version < [3, 4, 0] && !bytes.is_ascii() {
        return Ok(Some(miscounted(name, &bytes, &spans, names.unwrap_or_default())));
    }
    Ok(Some(Categories::of_strings(name, names.map_err(|_| damaged("a name is not UTF-8"))?, Unknown::Error)))
}

/// Before version 3.4, the offsets of names from pandas count characters, and the bytes are cut at that count, so the
/// last names are lost. Those from Arrow count bytes, as `in_bytes` has them. A file does not say which it has, so a
/// string is looked up both ways, and is unknown if they disagree.
fn miscounted(feature: &str, bytes: &[u8], spans: &[Range<usize>], in_bytes: Vec<String>) -> Arc<Categories> {
    let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let starts = text.char_indices().map(|(start, _)| start).chain([text.len()]).collect_vec();
    let (mut whole, mut fragments) = (HashMap::new(), vec![]);
    for (span, position) in spans.iter().zip(0..) {
        match (starts.get(span.start), starts.get(span.end)) {
            (Some(&start), Some(&end)) => drop(whole.insert(text[start..end].to_owned(), position)),
            (start, _) => {
                let start = start.map_or(vec![], |&start| bytes[start..].to_vec());
                fragments.push(Fragment { start, characters: span.len(), position });
            }
        }
    }
    let mut doubtful: HashSet<_> = fragments.iter().map(|fragment| fragment.characters).duplicates().collect();
    // No column has a category twice.
    let in_bytes = if in_bytes.iter().all_unique() { in_bytes } else { vec![] };
    for (name, position) in in_bytes.into_iter().zip(0..) {
        if whole.insert(name.clone(), position).is_some_and(|other| other != position) {
            whole.remove(&name);
            doubtful.insert(name.chars().count());
        }
    }
    fragments.retain(|fragment| !doubtful.contains(&fragment.characters));
    let help =
        "XGBoost before 3.4 loses some categories if any name is not ASCII: train with 3.4, or from Polars or Arrow";
    Categories::of_fragments(feature, whole, fragments, help)
}
