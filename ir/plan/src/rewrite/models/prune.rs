//! Removes the splits that send every row of the query the same way.

use super::calls::rewrite_calls;
use super::cell::cells;
use super::domain::Domain;
use super::replace::rebuild;
use super::trees::{Edit, edit_forest, is_large, splits};
use super::values::Values;
use crate::tensor::Op;
use crate::tensor::forest::{Child, Forest, Split, Test, Tree};
use crate::{Plan, Result};

/// The trees of a large forest that tell how much of it would go.
const SAMPLED_TREES: usize = 64;

/// The key of a pruned forest.
#[derive(PartialEq)]
struct Assumed(Vec<Domain>);

pub(in crate::rewrite) fn prune_trees(plan: &mut Plan) -> Result<bool> {
    rewrite_calls(plan, |plan, call| {
        let mut values = Values::new(plan, call);
        call.values = rebuild(&mut plan.tensors, &call.values, |graph, node| {
            let Op::Forest(forest, input) = graph[node].clone() else { return Ok(None) };
            let features: Vec<_> = cells(graph, input).map(|cell| values.of(graph, cell)).collect();
            let pruned = forest.derived(Assumed(features.clone()), || prune(&forest, &features));
            Option::clone(&pruned).map(|pruned| graph.forest(pruned?, input)).transpose()
        })?;
        Ok(())
    })
}

/// `None` unless enough goes: any split of a small forest, or half of a large one.
fn prune(forest: &Forest, features: &[Domain]) -> Option<Result<Forest>> {
    let pays = if is_large(forest) {
        // An odd stride meets every class of a forest whose trees take them in turn, or nearly every one.
        let sample = || forest.trees.iter().step_by((forest.trees.len() / SAMPLED_TREES) | 1);
        2 * sample().map(|tree| remaining(tree, features)).sum::<usize>() <= splits(sample())
    } else {
        forest.trees.iter().any(|tree| remaining(tree, features) < tree.splits().len())
    };
    let edit =
        |tree: &Tree, split: Split, _: &mut _| only_way(tree, &split, features).map_or(Edit::Test(split), Edit::Take);
    pays.then(|| edit_forest(forest, forest.features, edit))
}

fn remaining(tree: &Tree, features: &[Domain]) -> usize {
    let (mut pending, mut count) = (vec![tree.root()], 0);
    while let Some(child) = pending.pop() {
        let Child::Split(split) = child else { continue };
        let split = &tree.splits()[split as usize];
        match only_way(tree, split, features) {
            Some(child) => pending.push(child),
            None => {
                count += 1;
                pending.extend([split.left, split.right]);
            }
        }
    }
    count
}

fn only_way(tree: &Tree, split: &Split, features: &[Domain]) -> Option<Child> {
    let feature = &features[split.feature as usize];
    let (left, right) = match split.test {
        Test::AtMost(threshold) => {
            feature.hull().map_or((false, false), |(low, high)| (low <= threshold, high > threshold))
        }
        Test::In(set) => feature.spans.iter().fold((false, false), |(left, right), &(low, high)| {
            let set = &tree.sets()[set as usize];
            // One number past the set's last word stands for all the rest.
            let [first, last] = [low, high].map(|bound| (bound as usize).min(32 * set.0.len()));
            let has = |is_member: bool| high >= 0.0 && (first..=last).any(|whole| set.contains(whole) == is_member);
            (left || has(true), right || low < 0.0 || has(false))
        }),
    };
    let missing = |goes_left: bool| feature.nan && split.missing_goes_left == goes_left;
    match (left || missing(true), right || missing(false)) {
        (true, true) => None,
        (_, false) => Some(split.left),
        (false, true) => Some(split.right),
    }
}
