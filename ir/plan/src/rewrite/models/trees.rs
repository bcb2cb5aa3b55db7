//! Making a forest again with some splits changed or decided.

use std::sync::Arc;

use crate::Result;
use crate::tensor::forest::{Child, Forest, Node, Set, Split, Tree};

/// Copying a forest of more splits, and making its tables again, takes longer than a small gain repays.
const LARGE_SPLITS: usize = 1 << 18;

pub(super) enum Edit {
    /// A split, whose children are those of the old tree.
    Test(Split),
    /// Every row goes this way.
    Take(Child),
}

pub(super) fn splits<'a>(trees: impl IntoIterator<Item = &'a Tree>) -> usize {
    trees.into_iter().map(|tree| tree.splits().len()).sum()
}

pub(super) fn is_large(forest: &Forest) -> bool {
    splits(&forest.trees) > LARGE_SPLITS
}

/// The forest that `make` gives, which is kept with the old one for the next query that asks with the same `key`.
pub(super) fn cached<K: std::any::Any + Send + PartialEq>(
    forest: &Forest,
    key: K,
    make: impl FnOnce() -> Result<Forest>,
) -> Result<Forest> {
    Arc::unwrap_or_clone(forest.derived(key, make))
}

/// A tree that adds only to the outputs in `kept`, which are in order and numbered anew. `None` if that is none.
///
/// `edit` may add to the tree's sets.
pub(super) fn edit_tree(
    tree: &Tree,
    kept: &[usize],
    mut edit: impl FnMut(&Tree, Split, &mut Vec<Set>) -> Edit,
) -> Option<Result<Tree>> {
    let [start, end] = [tree.outputs().start, tree.outputs().end].map(|output| kept.partition_point(|&o| o < output));
    if start == end {
        return None;
    }
    let (mut sets, count) = (tree.sets().to_vec(), tree.splits().len());
    let edits: Vec<_> = tree.splits().iter().map(|&split| edit(tree, split, &mut sets)).collect();
    let number = |mut child| loop {
        match child {
            Child::Leaf(leaf) => break count + leaf as usize,
            Child::Split(split) => match edits[split as usize] {
                Edit::Take(next) => child = next,
                Edit::Test(_) => break split as usize,
            },
        }
    };
    let edited = Tree::read(number(tree.root()), 2 * count + 1, start..end, sets, |node, values| {
        if let Some(&Edit::Test(Split { feature, test, missing_goes_left, left, right })) = edits.get(node) {
            return Ok(Node::Split { feature, test, missing_goes_left, left: number(left), right: number(right) });
        }
        let leaf = tree.leaf((node - count) as u32);
        values.extend(kept[start..end].iter().map(|output| leaf[output - tree.outputs().start]));
        Ok(Node::Leaf)
    });
    // A copy has no room left for the splits that went.
    Some(edited.map(|edited| if edited.splits().len() < count { edited.clone() } else { edited }))
}

/// A forest of the same outputs, on this many `features`.
pub(super) fn edit_forest(
    forest: &Forest,
    features: usize,
    mut edit: impl FnMut(&Tree, Split, &mut Vec<Set>) -> Edit,
) -> Result<Forest> {
    let all: Vec<_> = (0..forest.outputs).collect();
    let trees = forest.trees.iter().filter_map(|tree| edit_tree(tree, &all, &mut edit));
    Forest::new(trees.collect::<Result<_>>()?, features, forest.outputs)
}
