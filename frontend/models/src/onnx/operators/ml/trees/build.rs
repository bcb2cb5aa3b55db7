//! From the nodes of a file to a forest.

use itertools::Itertools;
use tenrel_plan::tensor::forest::{self, Forest, Test, Tree};
use tenrel_plan::tensor::{Graph, MAX_ROW_ELEMENTS, TensorId};
use tenrel_plan::{Error, ErrorKind, Result};

use super::equality::Equalities;
use super::nodes::{Branch, Kind, Mode, Nodes, Weight};
use crate::{damaged, within};

/// The most values in all leaves, each of which has one for every output that its tree adds to.
const MAX_LEAF_VALUES: usize = 1 << 28;

/// Where trees are kept apart, what a leaf has for a target that it does not score.
pub const NO_SCORE: f64 = f32::MIN as f64;

#[derive(Clone, Copy)]
pub enum Combination {
    Sum,
    /// Each tree has outputs of its own, for its leaves times `sign`. The caller takes the largest.
    Apart {
        sign: f64,
    },
}

pub struct Ensemble {
    forest: Forest,
    equalities: Equalities,
}

impl Ensemble {
    /// The outputs for a vector of features.
    pub fn apply(&self, graph: &mut Graph, features: TensorId) -> Result<TensorId> {
        let features = self.equalities.extend(graph, features)?;
        graph.forest(self.forest.clone(), features)
    }
}

/// A node of one tree, with its children by their positions in that tree.
enum Local<'a> {
    Split { feature: u32, test: Test, missing_goes_left: bool, left: usize },
    Leaf(&'a [Weight]),
}

struct Builder<'a> {
    file: &'a Nodes<'a>,
    features: usize,
    targets: usize,
    combination: Combination,
    equalities: Equalities,
    /// The branches that have a parent already. Leaves may have several.
    is_taken: Vec<bool>,
    leaf_values: usize,
}

pub fn ensemble(file: &Nodes, features: usize, targets: usize, combination: Combination) -> Result<Ensemble> {
    let outputs = match combination {
        _ if file.roots.is_empty() => return Err(damaged("there are no trees")),
        Combination::Sum => targets,
        Combination::Apart { .. } => targets * file.roots.len(),
    };
    if outputs > MAX_ROW_ELEMENTS {
        return Err(Error::new(ErrorKind::Limit, format!("the trees pass the limit of {MAX_ROW_ELEMENTS} outputs")));
    }
    let (equalities, is_taken) = (Equalities::of(file, features), vec![false; file.nodes.len()]);
    let mut builder = Builder { file, features, targets, combination, equalities, is_taken, leaf_values: 0 };
    let trees = file.roots.iter().enumerate().map(|(number, &(id, root))| {
        builder.tree(number, root).map_err(|error| within(format_args!("tree {id}"), error))
    });
    let forest = Forest::new(trees.try_collect()?, features + builder.equalities.len(), outputs)?;
    Ok(Ensemble { forest, equalities: builder.equalities })
}

impl<'a> Builder<'a> {
    fn tree(&mut self, number: usize, root: u32) -> Result<Tree> {
        // Level by level, so the two children of a split are neighbours.
        let (mut positions, mut nodes, mut sets) = (vec![root], vec![], vec![]);
        while let Some(&position) = positions.get(nodes.len()) {
            nodes.push(match &self.file.nodes[position as usize] {
                Kind::Leaf(own) => Local::Leaf(&self.file.weights[own.start as usize..own.end as usize]),
                Kind::Branch(branch) => self.split(position, branch, &mut positions, &mut sets)?,
            });
        }
        let leaves = || nodes.iter().filter_map(|node| if let Local::Leaf(own) = node { Some(*own) } else { None });
        let weights = leaves().map(<[_]>::len).sum();
        self.count_values(weights)?;
        let (first, last) = leaves().flatten().map(|weight| weight.target).minmax().into_option().unwrap_or((0, 0));
        if last >= self.targets {
            return Err(damaged(format!("a leaf adds to output {last}, but there are {}", self.targets)));
        }
        let (first, outputs, start) = match self.combination {
            Combination::Sum => (first, first..last + 1, 0.0),
            Combination::Apart { .. } => (0, number * self.targets..(number + 1) * self.targets, NO_SCORE),
        };
        self.count_values((leaves().count() * outputs.len()).saturating_sub(weights))?;
        Tree::read(0, nodes.len(), outputs.clone(), sets, |at, values| match nodes[at] {
            Local::Split { feature, test, missing_goes_left, left } => {
                Ok(forest::Node::Split { feature, test, missing_goes_left, left, right: left + 1 })
            }
            Local::Leaf(weights) => {
                let before = values.len();
                values.resize(before + outputs.len(), start);
                for weight in weights {
                    let value = &mut values[before + weight.target - first];
                    *value = match self.combination {
                        Combination::Sum => *value + weight.value,
                        Combination::Apart { sign } => value.max(sign * weight.value),
                    };
                }
                Ok(forest::Node::Leaf)
            }
        })
    }

    fn count_values(&mut self, count: usize) -> Result<()> {
        self.leaf_values += count;
        let message = || format!("the leaves pass the limit of {MAX_LEAF_VALUES} values");
        if self.leaf_values > MAX_LEAF_VALUES { Err(Error::new(ErrorKind::Limit, message())) } else { Ok(()) }
    }

    fn take(&mut self, position: u32) -> Result<()> {
        match std::mem::replace(&mut self.is_taken[position as usize], true) {
            true => Err(damaged(format!("node {} is in a cycle, or has two parents", self.file.id(position)))),
            false => Ok(()),
        }
    }

    /// Queues the children in `positions`.
    fn split(
        &mut self,
        position: u32,
        branch: &Branch,
        positions: &mut Vec<u32>,
        sets: &mut Vec<forest::Set>,
    ) -> Result<Local<'a>> {
        self.take(position)?;
        let (file, features, &Branch { mode, value, if_true, mut if_false, mut missing_is_true, .. }) =
            (self.file, self.features, branch);
        let feature = u32::try_from(branch.feature).ok().filter(|&feature| (feature as usize) < features);
        let mut feature = feature.ok_or_else(|| {
            let (id, feature) = (file.id(position), branch.feature);
            damaged(format!("node {id} splits on feature {feature}, but there are {features} features"))
        })?;
        let (test, true_is_left) = match mode {
            // Nothing is below the lowest number, and no comparison with NaN holds.
            Mode::AtMost | Mode::Below | Mode::AtLeast | Mode::Above if value.is_nan() => {
                (Test::AtMost(f64::INFINITY), false)
            }
            Mode::Below | Mode::AtLeast if value == f64::NEG_INFINITY => {
                (Test::AtMost(f64::INFINITY), mode == Mode::AtLeast)
            }
            Mode::AtMost | Mode::Above => (Test::AtMost(value), mode == Mode::AtMost),
            Mode::Below | Mode::AtLeast => (Test::AtMost(value.next_down()), mode == Mode::Below),
            Mode::Equal | Mode::Unequal | Mode::Member => {
                let mut members = file.compared_with(branch).to_vec();
                // The older operators have no sets. Exporters write a chain of tests that all lead to one node.
                while let Kind::Branch(next) = &file.nodes[if_false as usize]
                    && [mode, next.mode] == [Mode::Equal; 2]
                    && (next.feature, next.if_true) == (branch.feature, if_true)
                {
                    self.take(if_false)?;
                    members.push(next.value);
                    (if_false, missing_is_true) = (next.if_false, missing_is_true || next.missing_is_true);
                }
                missing_is_true |= mode == Mode::Unequal;
                let set;
                (feature, set) = self.equalities.set(feature, &members)?;
                sets.push(set);
                (Test::In(sets.len() as u32 - 1), mode != Mode::Unequal)
            }
        };
        let left = positions.len();
        positions.extend(if true_is_left { [if_true, if_false] } else { [if_false, if_true] });
        Ok(Local::Split { feature, test, missing_goes_left: missing_is_true == true_is_left, left })
    }
}
