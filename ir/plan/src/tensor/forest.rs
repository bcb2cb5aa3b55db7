//! Ensembles of decision trees.

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::{Deref, Range};
use std::sync::Arc;

use super::derived::Derived;
use crate::{Error, ErrorKind, Result};

/// The most splits in a forest.
pub const MAX_SPLITS: usize = 1 << 26;
/// The most splits on the way to a leaf.
pub const MAX_DEPTH: usize = 1 << 12;
/// The arithmetic operations in SIMD lanes that take as long as one step of one row through a tree.
const STEP_WORK: usize = 16;

/// Where a branch leads: to a split or a leaf of its tree, by position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Child {
    Split(u32),
    Leaf(u32),
}

/// What sends a feature that is not NaN to the left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Test {
    /// The feature, widened exactly, is at most this number, which is not NaN.
    AtMost(f64),
    /// The feature is not negative, and its whole part is in the set at this position of [`Tree::sets`].
    In(u32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Split {
    pub feature: u32,
    pub test: Test,
    pub missing_goes_left: bool,
    pub left: Child,
    pub right: Child,
}

/// Small whole numbers, as bits of 32-bit words.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Set(pub Vec<u32>);

impl Set {
    pub fn contains(&self, member: usize) -> bool {
        self.0.get(member / 32).is_some_and(|word| word >> (member % 32) & 1 == 1)
    }
}

/// A node of a tree as a file describes it, with the file's own numbers for its children.
pub enum Node {
    Split { feature: u32, test: Test, missing_goes_left: bool, left: usize, right: usize },
    Leaf,
}

/// Splits are in preorder and leaves from left to right, and each has one parent.
#[derive(Clone, Debug)]
pub struct Tree {
    splits: Vec<Split>,
    values: Vec<f64>,
    sets: Vec<Set>,
    outputs: Range<usize>,
    depth: usize,
}

impl Tree {
    /// Follows the `count` nodes of a file from `root`, and refuses whatever is not a tree.
    ///
    /// `node` is asked only for numbers below `count`. For a leaf, it appends a value for each of `outputs`.
    pub fn read(
        root: usize,
        count: usize,
        outputs: Range<usize>,
        sets: Vec<Set>,
        mut node: impl FnMut(usize, &mut Vec<f64>) -> Result<Node>,
    ) -> Result<Self> {
        if count > 2 * MAX_SPLITS {
            return Err(too_many_splits());
        }
        let (splits, values) = (Vec::with_capacity(count / 2), Vec::with_capacity(count / 2 + 1));
        let mut tree = Self { splits, values, sets, outputs, depth: 0 };
        let (mut seen, mut leaves) = (vec![false; count], 0);
        // Each with its depth, and with its parent and whether it is the right child of that.
        let mut pending = vec![(root, 0, None::<(usize, bool)>)];
        while let Some((number, depth, parent)) = pending.pop() {
            match seen.get_mut(number) {
                None => return Err(Error::invalid(format!("node {number} is out of range: there are {count} nodes"))),
                Some(true) => return Err(Error::invalid(format!("node {number} is in a cycle, or has two parents"))),
                Some(seen) => *seen = true,
            }
            if depth > MAX_DEPTH {
                return Err(Error::new(ErrorKind::Limit, format!("a tree passes the limit of {MAX_DEPTH} levels")));
            }
            tree.depth = tree.depth.max(depth);
            let child = match node(number, &mut tree.values)? {
                Node::Leaf => {
                    leaves += 1;
                    Child::Leaf(leaves - 1)
                }
                Node::Split { feature, test, missing_goes_left, left, right } => {
                    let (at, unknown) = (tree.splits.len(), Child::Leaf(0));
                    tree.check(test, number)?;
                    tree.splits.push(Split { feature, test, missing_goes_left, left: unknown, right: unknown });
                    pending.extend([(right, depth + 1, Some((at, true))), (left, depth + 1, Some((at, false)))]);
                    Child::Split(at as u32)
                }
            };
            match parent {
                Some((at, true)) => tree.splits[at].right = child,
                Some((at, false)) => tree.splits[at].left = child,
                None => {}
            }
        }
        if tree.outputs.is_empty() || Some(tree.values.len()) != tree.outputs.len().checked_mul(leaves as usize) {
            return Err(Error::invalid(format!("a leaf does not have {} values", tree.outputs.len())));
        }
        Ok(tree)
    }

    fn check(&self, test: Test, node: usize) -> Result<()> {
        match test {
            Test::AtMost(threshold) if threshold.is_nan() => {
                Err(Error::invalid(format!("the threshold of node {node} is not a number")))
            }
            Test::In(set) if set as usize >= self.sets.len() => {
                Err(Error::invalid(format!("the categories of node {node} are missing")))
            }
            _ => Ok(()),
        }
    }

    pub fn root(&self) -> Child {
        if self.splits.is_empty() { Child::Leaf(0) } else { Child::Split(0) }
    }

    pub fn splits(&self) -> &[Split] {
        &self.splits
    }

    pub fn sets(&self) -> &[Set] {
        &self.sets
    }

    /// The outputs of the forest that this tree adds to.
    pub fn outputs(&self) -> Range<usize> {
        self.outputs.clone()
    }

    /// What a leaf adds to each of those.
    pub fn leaf(&self, leaf: u32) -> &[f64] {
        &self.values[leaf as usize * self.outputs.len()..][..self.outputs.len()]
    }

    /// The splits on the longest way to a leaf.
    pub fn depth(&self) -> usize {
        self.depth
    }

    pub fn goes_left(&self, split: &Split, feature: f64) -> bool {
        match split.test {
            _ if feature.is_nan() => split.missing_goes_left,
            Test::AtMost(threshold) => feature <= threshold,
            Test::In(set) => feature >= 0.0 && self.sets[set as usize].contains(feature as usize),
        }
    }
}

fn too_many_splits() -> Error {
    Error::new(ErrorKind::Limit, format!("the trees pass the limit of {MAX_SPLITS} splits"))
}

pub struct Trees {
    pub trees: Vec<Tree>,
    pub features: usize,
    pub outputs: usize,
    derived: Derived,
}

/// Shared trees. Two forests are equal only if one is a clone of the other, so comparing them costs nothing.
#[derive(Clone)]
pub struct Forest(Arc<Trees>);

impl Forest {
    pub fn new(trees: Vec<Tree>, features: usize, outputs: usize) -> Result<Self> {
        if trees.iter().map(|tree| tree.splits.len()).sum::<usize>() > MAX_SPLITS {
            return Err(too_many_splits());
        }
        for (number, tree) in trees.iter().enumerate() {
            if let Some(Split { feature, .. }) = tree.splits.iter().find(|split| split.feature as usize >= features) {
                let message = format!("tree {number} splits on feature {feature}, but there are {features} features");
                return Err(Error::invalid(message));
            }
            if tree.outputs.end > outputs {
                let last = tree.outputs.end - 1;
                return Err(Error::invalid(format!("tree {number} adds to output {last}, but there are {outputs}")));
            }
        }
        Ok(Self(Arc::new(Trees { trees, features, outputs, derived: Derived::default() })))
    }

    /// About how many arithmetic operations in SIMD lanes take as long as scoring a row.
    pub fn work(&self) -> usize {
        let steps = |tree: &Tree| tree.splits.len().min(STEP_WORK * tree.depth) + STEP_WORK * tree.outputs.len();
        self.trees.iter().map(steps).sum::<usize>() + self.outputs
    }

    /// The trees in another form, which is made once for each `key` and kept as long as the forest.
    pub fn derived<K: Any + Send + PartialEq, T: Any + Send + Sync>(&self, key: K, make: impl FnOnce() -> T) -> Arc<T> {
        self.0.derived.get(key, make)
    }
}

impl Deref for Forest {
    type Target = Trees;

    fn deref(&self) -> &Trees {
        &self.0
    }
}

impl PartialEq for Forest {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Forest {}

impl Hash for Forest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

impl fmt::Debug for Forest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let splits: usize = self.trees.iter().map(|tree| tree.splits.len()).sum();
        write!(f, "{} trees, {splits} splits", self.trees.len())
    }
}
