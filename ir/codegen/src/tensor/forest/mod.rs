//! Ensembles of decision trees. The nodes are data, so the size of the code does not depend on the model.

use itertools::Itertools;
use tenrel_kernels::Pinned;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::forest::{Child, Forest, Test};
use tenrel_plan::tensor::{Graph, Op, TensorId};

use super::loops::{Nest, Shape};
use super::scalar_of;
use super::schedule::{Schedule, behind_reshapes};
use crate::emitter::Context;

const BLOCK_ROWS: usize = 192;

/// How many groups of `shape` the forests of a program want in a block.
pub(super) fn groups(cx: &Context, graph: &Graph, schedule: &Schedule, shape: Shape) -> usize {
    let has_forest = schedule.tasks.iter().any(|task| matches!(graph[task.node], Op::Forest(..)));
    if has_forest { (BLOCK_ROWS.min(cx.pipeline.tile_rows) / (shape.lanes * shape.vectors)).max(1) } else { 1 }
}

/// The number of trees, four words for each, and then their nodes, sets and leaves.
fn tables(forest: &Forest) -> Vec<u64> {
    let mut words = vec![0; 1 + 4 * forest.trees.len()];
    words[0] = forest.trees.len() as u64;
    for (number, tree) in forest.trees.iter().enumerate() {
        let mut sets = vec![];
        for set in tree.sets() {
            sets.push(words.len() as u64);
            words.push(set.0.len() as u64 * 32);
            words.extend(set.0.iter().map(|&word| u64::from(word)));
        }
        let (splits, width) = (words.len(), tree.outputs().len());
        let at = |child| match child {
            Child::Split(split) => (splits + 6 * split as usize) as u64,
            Child::Leaf(leaf) => (splits + 6 * (tree.splits().len() + leaf as usize) + width * leaf as usize) as u64,
        };
        for split in tree.splits() {
            let (threshold, set) = match split.test {
                Test::AtMost(threshold) => (threshold.to_bits(), 0),
                Test::In(set) => (0, sets[set as usize]),
            };
            let (left, right) = (at(split.left), at(split.right));
            words.extend([split.feature.into(), threshold, set, split.missing_goes_left.into(), left, right]);
        }
        for leaf in 0..=tree.splits().len() as u32 {
            words.extend([0, 0, 0, 0, at(Child::Leaf(leaf)), at(Child::Leaf(leaf))]);
            words.extend(tree.leaf(leaf).iter().map(|value| value.to_bits()));
        }
        let head = [at(tree.root()), tree.depth() as u64, tree.outputs().start as u64, width as u64];
        words[1 + 4 * number..][..4].copy_from_slice(&head);
    }
    words
}

impl Nest<'_> {
    pub fn forest(&self, forest: &Forest, input: TensorId, node: TensorId) {
        let (e, scalar) = (self.e, scalar_of(self.graph.element(node)));
        let (features, sums) = (self.places[&behind_reshapes(self.graph, input)], self.places[&node]);
        self.each_element(forest.outputs, |elements, index| elements.store(sums, index, e.float(scalar, 0.0)));
        let tables = e.pin(Pinned::new(forest.derived((), || tables(forest)), |words| &words[..]));
        let read = |ty: Scalar, at: Value, field: usize| e.load(ty, e.item(tables, e.add(at, field), 8));
        let word = |at, field| read(Scalar::I64, at, field);
        let ways = [4, 2].into_iter().find(|&ways| self.shape.rows().is_multiple_of(ways)).unwrap_or(1);
        e.for_step(0, word(e.index(0), 0), 1, |tree, _| {
            let [root, depth, output, width] = [1, 2, 3, 4].map(|field| word(e.mul(tree, 4), field));
            e.for_step(0, self.shape.rows(), ways, |first, _| {
                let walks = (0..ways).map(|way| (e.add(first, way), e.var(root))).collect_vec();
                e.for_step(0, depth, 1, |_, _| {
                    for &(row, walk) in &walks {
                        let at = e.get(walk);
                        let x = e.convert(e.load(scalar, features.of(e, word(at, 0), row, scalar)), Scalar::F64);
                        let set = word(at, 2);
                        let passes = e.replace_if(e.ne(set, 0), e.le(x, read(Scalar::F64, at, 1)), || {
                            let inside = e.and(e.ge(x, 0.0), e.lt(x, e.convert(word(set, 0), Scalar::F64)));
                            e.replace_if(inside, e.bool(false), || {
                                let member = e.convert(x, Scalar::I64);
                                e.ne(e.and(e.ushr(word(e.add(set, e.ushr(member, 5)), 1), e.and(member, 31)), 1), 0)
                            })
                        });
                        let left = e.or(passes, e.and(e.is_nan(x), e.ne(word(at, 3), 0)));
                        e.set(walk, word(e.sub(at, e.convert(left, Scalar::I64)), 5));
                    }
                });
                e.for_step(0, width, 1, |index, _| {
                    for &(row, walk) in &walks {
                        let value = e.convert(read(Scalar::F64, e.add(e.get(walk), index), 6), scalar);
                        e.increase(scalar, sums.of(e, e.add(output, index), row, scalar), value);
                    }
                });
            });
        });
    }
}
