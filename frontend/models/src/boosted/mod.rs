//! XGBoost and LightGBM models, as functions that return what `Booster.predict` does.
//!
//! Files of several hundred megabytes are usual. So one quick pass finds where each array is, and then the trees parse
//! only the arrays that they need, in parallel. No allocation has a size that a file merely declares.

pub mod lightgbm;
mod link;
mod numbers;
mod outline;
pub mod xgboost;

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use itertools::Itertools;
use rayon::prelude::*;
use tenrel_plan::tensor::{
    Categories, Element, Function, Graph, Intake, Output, Parameter, TensorId, TensorType, Unknown,
};
use tenrel_plan::{Error, ErrorKind, Result};

use crate::format::{BYTE_ORDER_MARK, unreadable};
use crate::{damaged, within};

const MAX_FILE_BYTES: u64 = 4 << 30;
const MAX_TREES: usize = 1 << 19;
const MAX_FEATURES: usize = 1 << 24;
const MAX_OUTPUTS: usize = 1 << 16;
/// What one thread reads at a time.
const CHUNK_BYTES: usize = 16 << 20;

/// Calls `parse` on the content of a file, which is read on several threads.
fn with_content<T>(path: &Path, parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
    let length = path.metadata().map_err(unreadable)?.len();
    if length > MAX_FILE_BYTES {
        return Err(limit(format!("the file passes the limit of {} GiB", MAX_FILE_BYTES >> 30)));
    }
    let mut bytes = vec![0; length as usize];
    let read = bytes.par_chunks_mut(CHUNK_BYTES).enumerate().try_for_each(|(number, chunk)| {
        let mut file = File::open(path)?;
        file.seek(SeekFrom::Start((number * CHUNK_BYTES) as u64))?;
        file.read_exact(chunk)
    });
    read.map_err(unreadable)?;
    parse(bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes))
}

/// Reads trees in parallel. Of several errors, the one of the first tree is reported.
fn each_tree<S: Sync, T: Send>(sources: &[S], read: impl Fn(usize, &S) -> Result<T> + Sync) -> Result<Vec<T>> {
    at_most(MAX_TREES, sources.len(), "trees")?;
    let trees = sources
        .par_iter()
        .enumerate()
        .map(|(number, source)| read(number, source).map_err(|error| within(format_args!("tree {number}"), error)));
    trees.collect::<Vec<_>>().into_iter().collect()
}

fn limit(message: String) -> Error {
    Error::new(ErrorKind::Limit, message)
}

fn at_most(most: usize, count: usize, things: &str) -> Result<usize> {
    if count > most { Err(limit(format!("{count} {things} pass the limit of {most}"))) } else { Ok(count) }
}

fn missing(key: &str) -> Error {
    damaged(format!("`{key}` is missing"))
}

fn of_length<T>(length: usize, key: &str, values: Vec<T>) -> Result<Vec<T>> {
    match values.len() {
        found if found == length => Ok(values),
        found => Err(damaged(format!("`{key}` has {found} values, not {length}"))),
    }
}

/// The number of a node or a feature, which the forest checks against how many there are.
fn index<T: TryFrom<i64>>(number: i64, what: &str, node: usize) -> Result<T> {
    T::try_from(number).map_err(|_| damaged(format!("the {what} of node {node} is {number}, which is out of range")))
}

/// The one parameter of a model. `categories` is empty, or has an entry for each feature.
fn parameter(
    element: Element,
    features: usize,
    names: Option<Vec<String>>,
    categories: Vec<Option<Arc<Categories>>>,
) -> Result<Parameter> {
    if at_most(MAX_FEATURES, features, "features")? == 0 {
        return Err(damaged("the model has no features"));
    }
    if let Some(name) = names.iter().flatten().duplicates().next() {
        return Err(damaged(format!("two features are named `{name:.80}`")));
    }
    // A named argument may be the parameter or one of its features, so they must differ.
    let is_taken = |name: &str| names.iter().flatten().any(|feature| feature.eq_ignore_ascii_case(name));
    let name = if is_taken("features") { "all features" } else { "features" };
    let intake = if categories.iter().any(Option::is_some) { Intake::Features(categories) } else { Intake::Numbers };
    let parameter = Parameter::new(name, TensorType::new(element, [features]));
    Ok(Parameter { feature_names: names, null_is_nan: true, intake, ..parameter })
}

fn function(name: &str, parameter: Parameter, mut graph: Graph, mut value: TensorId) -> Result<Function> {
    if graph.ty(value).size() == 1 {
        value = graph.reshape(value, &[])?;
    }
    let outputs = vec![Output { name: "prediction".into(), value, labels: None }];
    Ok(Function { name: name.into(), parameters: vec![parameter], graph, outputs })
}

/// `integers` are the same categories as `numbers`, if all are whole and fit.
fn numeric_categories(
    feature: &str,
    integers: Option<Vec<i64>>,
    numbers: Vec<f64>,
    unknown: Unknown,
) -> Result<Arc<Categories>> {
    match (integers, numbers.iter().duplicates_by(|number| number.to_bits()).next().copied()) {
        (Some(integers), _) => Ok(Categories::of_integers(feature, integers, unknown)),
        (None, None) => Ok(Categories::of_numbers(feature, numbers, unknown)),
        (None, Some(number)) => Err(Error::unsupported(format!(
            "two categories of `{feature:.80}` are both {number:e} as a DOUBLE, and not all of them fit a BIGINT"
        ))),
    }
}
