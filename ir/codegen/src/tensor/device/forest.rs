//! Trees, which are data. A thread walks all those that add to one output of one row:
//!
//! ```text
//! for each tree of the output:
//!     at = its root
//!     while at is a split: at = its left or its right child
//!     sum += the leaf's value
//! ```

use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::forest::{Child, Forest, Test, Tree};
use tenrel_plan::tensor::{Constant, Data, TensorId};

use super::Generator;
use crate::emitter::Emitter;
use crate::tensor::scalar_of;

const SPLIT_WORDS: usize = 4;
const MISSING_GOES_LEFT: i64 = 1;
const IS_SET: i64 = 2;
const FLAG_BITS: u32 = 2;

/// Tells this form of a forest from those of the CPU.
#[derive(PartialEq)]
struct Table;

/// Words of 64 bits. Word `i` is where the trees of output `i` start, and the next where they end. Each of those is its
/// root, and the output's position in a leaf. A child is where its split is, or the complement of where its leaf is.
///
/// A split is its threshold, or the start and the length of its set in halves; its feature and its flags; its children.
fn table(forest: &Forest) -> Data {
    let (mut words, mut trees_of) = (vec![0; forest.outputs + 1], vec![vec![]; forest.outputs]);
    for tree in &forest.trees {
        let root = append(&mut words, tree);
        tree.outputs().zip(0..).for_each(|(output, position)| trees_of[output].extend([root, position]));
    }
    words[0] = words.len() as i64;
    for (output, trees) in trees_of.into_iter().enumerate() {
        words.extend(trees);
        words[output + 1] = words.len() as i64;
    }
    Data::I64(words)
}

/// Returns the root.
fn append(words: &mut Vec<i64>, tree: &Tree) -> i64 {
    let mut sets = vec![];
    for set in tree.sets() {
        sets.push((words.len() | set.0.len() << 32) as i64);
        words.extend(set.0.iter().map(|&bits| i64::from(bits)));
    }
    let leaves = words.len();
    words.extend((0..=tree.splits().len() as u32).flat_map(|leaf| tree.leaf(leaf)).map(|value| value.to_bits() as i64));
    let splits = words.len();
    let child = |child: Child| match child {
        Child::Split(number) => (splits + SPLIT_WORDS * number as usize) as i64,
        Child::Leaf(number) => !((leaves + tree.outputs().len() * number as usize) as i64),
    };
    for split in tree.splits() {
        let (test, kind) = match split.test {
            Test::AtMost(threshold) => (threshold.to_bits() as i64, 0),
            Test::In(set) => (sets[set as usize], IS_SET),
        };
        let flags = kind | if split.missing_goes_left { MISSING_GOES_LEFT } else { 0 };
        words.extend([test, i64::from(split.feature) << FLAG_BITS | flags, child(split.left), child(split.right)]);
    }
    child(tree.root())
}

fn word(e: &Emitter, table: Value, position: Value) -> Value {
    e.load(Scalar::I64, e.item(table, position, 8))
}

fn is_member(e: &Emitter, table: Value, set: Value, x: Value) -> Value {
    let is_within = e.and(e.ge(x, 0.0), e.lt(x, e.convert(e.mul(e.ushr(set, 32), 32), Scalar::F64)));
    e.replace_if(is_within, e.bool(false), || {
        let member = e.convert(x, Scalar::I64);
        let bits = word(e, table, e.add(e.and(set, u32::MAX), e.ushr(member, 5)));
        e.ne(e.and(e.ushr(bits, e.and(member, 31)), 1), 0)
    })
}

/// Where the leaf is that `feature` leads to.
fn walk(e: &Emitter, table: Value, root: Value, has_sets: bool, feature: impl Fn(Value) -> Value) -> Value {
    let at = e.var(root);
    e.repeat(|descent| {
        let split = e.get(at);
        e.if_then(e.lt(split, 0), || e.break_loop(descent));
        let (test, flags) = (word(e, table, split), word(e, table, e.add(split, 1)));
        let (x, has) = (feature(e.ushr(flags, FLAG_BITS)), |flag: i64| e.ne(e.and(flags, flag), 0));
        let is_set = if has_sets { has(IS_SET) } else { e.bool(false) };
        let passes = e.replace_if(is_set, e.le(x, e.bitcast(test, Scalar::F64)), || is_member(e, table, test, x));
        let goes_left = e.or(passes, e.and(e.is_nan(x), has(MISSING_GOES_LEFT)));
        e.set(at, word(e, table, e.add(split, e.select(goes_left, e.index(2), 3))));
    });
    e.not(e.get(at))
}

impl Generator<'_> {
    /// The first of `nodes` is the result.
    pub(super) fn forest(&mut self, forest: &Forest, input: TensorId, nodes: &[TensorId]) {
        let (graph, node) = (self.graph, nodes[0]);
        let has_sets = forest.trees.iter().map(Tree::sets).any(|sets| !sets.is_empty());
        let buffer = self.constant(Constant::clone(&forest.derived(Table, || Constant::new(table(forest)))));
        self.map(("forest", graph.ty(node).size()), nodes, &[buffer], |kernel, index| {
            let (e, table) = (kernel.nest.e, kernel.addresses[nodes.len()]);
            let (row, output) = (e.udiv(index, forest.outputs), e.urem(index, forest.outputs));
            let feature = |number: Value| {
                e.convert(kernel.elements().get(input, e.add(e.mul(row, forest.features), number)), Scalar::F64)
            };
            let sum = e.var(e.float(Scalar::F64, 0.0));
            e.for_step(word(e, table, output), word(e, table, e.add(output, 1)), 2, |tree, _| {
                let leaf = walk(e, table, word(e, table, tree), has_sets, feature);
                let value = word(e, table, e.add(leaf, word(e, table, e.add(tree, 1))));
                e.update(sum, |sum| e.add(sum, e.bitcast(value, Scalar::F64)));
            });
            let sum = e.convert(e.get(sum), scalar_of(graph.element(node)));
            kernel.elements().store(kernel.nest.places[&node], index, sum);
        });
    }
}
