//! Splits that test for equality, as splits on sets.
//!
//! A set holds small whole numbers and looks only at the whole part of a feature, but ONNX compares any numbers
//! exactly. So such a split reads a further feature: the number of the category, or -1 if the value is none.

use std::collections::BTreeMap;

use tenrel_plan::tensor::forest::Set;
use tenrel_plan::tensor::{Binary, Data, Graph, TensorId, Unary};
use tenrel_plan::{Error, ErrorKind, Result};

use super::nodes::{Kind, Nodes};
use crate::onnx::operators::ml::lookup::{Keys, look_up};

/// Whole numbers below this are their own categories. Others are numbered in order.
const SMALL: f64 = 1024.0;
/// The most words of 32 bits in all sets.
const MAX_WORDS: usize = 1 << 26;

struct Compared {
    feature: u32,
    /// In order, or `None` if all are small.
    values: Option<Vec<f64>>,
}

pub struct Equalities {
    features: usize,
    /// By feature.
    compared: Vec<Compared>,
    words: usize,
}

impl Equalities {
    pub fn of(file: &Nodes, features: usize) -> Self {
        let mut compared = BTreeMap::<u32, Vec<f64>>::new();
        for node in &file.nodes {
            if let Kind::Branch(branch) = node
                && branch.mode.is_equality()
                && (0..features as i64).contains(&branch.feature)
            {
                // Adding zero makes the two zeros one.
                let values = file.compared_with(branch).iter().filter(|value| !value.is_nan()).map(|value| value + 0.0);
                compared.entry(branch.feature as u32).or_default().extend(values);
            }
        }
        let compared = compared.into_iter().map(|(feature, mut values)| {
            values.sort_by(f64::total_cmp);
            values.dedup();
            let are_small = values.iter().all(|value| value.fract() == 0.0 && (0.0..SMALL).contains(value));
            Compared { feature, values: (!are_small).then_some(values) }
        });
        Self { features, compared: compared.collect(), words: 0 }
    }

    /// The number of further features.
    pub fn len(&self) -> usize {
        self.compared.len()
    }

    /// The feature to read, and the set to test, for whether `feature` is one of `members`.
    pub fn set(&mut self, feature: u32, members: &[f64]) -> Result<(u32, Set)> {
        let (number, mut words) = (self.compared.partition_point(|other| other.feature < feature), vec![]);
        for &member in members.iter().filter(|member| !member.is_nan()) {
            let values = self.compared[number].values.as_ref();
            let category = values.map_or(member as usize, |values| values.partition_point(|&value| value < member));
            words.resize(words.len().max(category / 32 + 1), 0);
            words[category / 32] |= 1 << (category % 32);
        }
        self.words += words.len();
        if self.words > MAX_WORDS {
            return Err(Error::new(ErrorKind::Limit, format!("the sets pass the limit of {} bits", 32 * MAX_WORDS)));
        }
        Ok(((self.features + number) as u32, Set(words)))
    }

    /// A vector of features, followed by the further ones. A missing value stays missing.
    pub fn extend(&self, graph: &mut Graph, features: TensorId) -> Result<TensorId> {
        let (element, mut parts) = (graph.element(features), vec![features]);
        for run in self.compared.chunk_by(|a, b| a.values.is_none() && b.values.is_none()) {
            let positions = Data::I64(run.iter().map(|compared| compared.feature.into()).collect());
            let positions = graph.constant(positions, &[run.len()])?;
            let x = graph.gather_axis(features, positions, 0)?;
            parts.push(match &run[0].values {
                None => {
                    let (floor, none) = (graph.unary(Unary::Floor, x)?, graph.scalar(element, -1.0)?);
                    let has_fraction = graph.binary(Binary::Less, floor, x)?;
                    graph.select(has_fraction, none, x)?
                }
                Some(values) => {
                    let keys = Keys::Floats(values.iter().copied().chain([f64::NAN]).collect());
                    let categories = (0..values.len()).map(|category| category as f64).chain([f64::NAN, -1.0]);
                    look_up(graph, x, &keys, Data::from_f64(element, categories))?
                }
            });
        }
        graph.concat(&parts, 0)
    }
}
