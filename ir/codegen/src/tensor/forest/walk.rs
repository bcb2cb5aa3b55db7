//! The splits below a crown. Each round takes every row that is not at a leaf down one level. No step branches or
//! waits for another, and a round is three short loops, so the processor overlaps many rows and their cache misses:
//!
//! ```text
//! for each row that walks:   fetch its node's threshold, and that feature
//! for each vector of those:  choose a child
//! for each row that walks:   move to that child, and stay in the list unless it is a leaf
//! ```
//!
//! A row is at a leaf's number, or at a negative offset from the end of its tree's nodes, in words of 32 bits.

use itertools::Itertools;
use tenrel_loops::{Scalar, Unary, Value};
use tenrel_plan::tensor::forest::{Child, Test, Tree};

use super::crown::Crown;
use super::data::Data;
use super::{Format, Strip};

// A node's words are its children (right, left, and for NaN), its feature, its threshold, and, if its tree tests any
// set down here, the offset of one. A set is its number of bits as an `f64`, its words, and a word of zeros.
const FEATURE: usize = 3;
const THRESHOLD: usize = 4;
const SET_WORDS: usize = 2;

/// What is written for a tree with splits below its crown.
#[derive(Default)]
pub(super) struct Walk {
    pub exits: usize,
    pub nodes_end: usize,
    pub has_sets: bool,
}

impl Walk {
    pub fn write(data: &mut Data, format: Format, tree: &Tree, crown: &Crown) -> Self {
        let mut offsets = vec![-1; tree.splits().len()];
        crown.splits().for_each(|position| offsets[position] = 0);
        let below = offsets.iter().positions(|&offset| offset < 0).collect_vec();
        let has_sets = below.iter().any(|&position| matches!(tree.splits()[position].test, Test::In(_)));
        let words = THRESHOLD + format.scalar.bytes() / 4 + if has_sets { SET_WORDS } else { 0 };
        (1..).zip(below.iter().rev()).for_each(|(number, &position)| offsets[position] = -number * words as i32);
        let link = |child| match child {
            Child::Split(position) => offsets[position as usize],
            Child::Leaf(leaf) => leaf as i32,
        };

        let mut write_set = |words: &[u32]| {
            let position = data.align(4);
            data.push(words.len() as f64 * 32.0);
            words.iter().chain([&0]).for_each(|&word| data.push(word));
            position as u64
        };
        let (empty, sets) = (write_set(&[]), tree.sets().iter().map(|set| write_set(&set.0)).collect_vec());
        let exits = data.end();
        crown.exits().iter().for_each(|&exit| data.push(link(exit)));
        for split in below.into_iter().map(|position| &tree.splits()[position]) {
            let missing = if split.missing_goes_left { split.left } else { split.right };
            [split.right, split.left, missing].into_iter().for_each(|child| data.push(link(child)));
            data.push(split.feature);
            let (threshold, set) = match split.test {
                Test::AtMost(threshold) => (data.round_down(threshold), empty),
                Test::In(set) => (f64::NAN, sets[set as usize]),
            };
            data.push_float(threshold);
            if has_sets {
                data.push(set);
            }
        }
        Self { exits, nodes_end: data.end(), has_sets }
    }
}

impl Strip<'_> {
    /// Stores each row's leaf in `leaves`, as an `i32`. If the next tree is like this one, which lies between the
    /// positions `tree`, and so small that the rows will read most of it, that is fetched meanwhile.
    pub fn walk(&self, [links, nodes_end, has_sets]: [Value; 3], tree: [Value; 2], exits: Value, leaves: Value) {
        let (e, nodes_end, count) = (self.e, self.at(nodes_end), self.e.var(self.e.index(0)));
        let [rows, nodes] = [(); 2].map(|()| self.scratch(4 * self.format.rows));
        let arrive = |row: Value, link: Value| {
            let node = e.convert(e.load(Scalar::I32, link), Scalar::I64);
            e.prefetch(e.item(nodes_end, node, 4));
            for (array, index, value) in [(leaves, row, node), (nodes, e.get(count), node), (rows, e.get(count), row)] {
                e.store(e.item(array, index, 4), e.convert(value, Scalar::I32));
            }
            e.update(count, |count| e.add(count, e.ushr(node, 63)));
        };
        let (stride, links) = (e.udiv(e.sub(tree[1], tree[0]), self.format.rows), self.at(links));
        let stride = e.select(e.lt(stride, 64), stride, 0);
        let ahead = e.var(self.at(tree[1]));
        self.each_row(|row| {
            e.prefetch(e.get(ahead));
            e.update(ahead, |ahead| e.offset(ahead, stride));
            let exit =
                if self.format.has_masks() { self.unsigned(Scalar::I8, e.offset(exits, row)) } else { e.index(0) };
            arrive(row, e.item(links, exit, 4));
        });
        e.repeat(|rounds| {
            let walking = e.get(count);
            e.if_rarely(e.eq(walking, 0), || e.break_loop(rounds));
            self.choose_children(walking, [rows, nodes], nodes_end, has_sets);
            e.set(count, e.index(0));
            e.for_step(0, walking, 1, |index, _| {
                let link = e.convert(e.load(Scalar::I32, e.item(nodes, index, 4)), Scalar::I64);
                arrive(self.unsigned(Scalar::I32, e.item(rows, index, 4)), e.item(nodes_end, link, 4));
            });
        });
    }

    /// Moves each of `count` offsets in `nodes` on to the word that names its row's child.
    fn choose_children(&self, count: Value, [rows, nodes]: [Value; 2], nodes_end: Value, has_sets: Value) {
        let (e, scalar, lanes) = (self.e, self.format.scalar, self.format.lanes());
        let [xs, thresholds] = [(); 2].map(|()| self.scratch(scalar.bytes() * self.format.rows));
        let item = |array, index| e.item(array, index, scalar.bytes());
        let node_of =
            |index| e.item(nodes_end, e.convert(e.load(Scalar::I32, e.item(nodes, index, 4)), Scalar::I64), 4);
        e.for_step(0, count, 1, |index, _| {
            let (node, row) = (node_of(index), self.unsigned(Scalar::I32, e.item(rows, index, 4)));
            let feature = self.unsigned(Scalar::I32, e.offset(node, 4 * FEATURE));
            e.store(item(xs, index), e.load(scalar, self.features.of(e, feature, row, scalar)));
            e.store(item(thresholds, index), e.load(scalar, e.offset(node, 4 * THRESHOLD)));
        });
        if self.tables.walks_sets {
            // Nothing is at most the threshold of a node with a set, and a node with a threshold has the empty set.
            e.for_step(0, e.mul(count, has_sets), 1, |index, _| {
                let set = self.at(e.load(Scalar::I64, e.offset(node_of(index), 4 * THRESHOLD + scalar.bytes())));
                let is_member = self.contains(set, e.convert(e.load(scalar, item(xs, index)), Scalar::F64));
                e.increase(Scalar::I32, e.item(nodes, index, 4), e.convert(is_member, Scalar::I32));
            });
        }
        e.for_step(0, count, lanes, |index, _| {
            let [x, threshold] = [xs, thresholds].map(|array| e.load(scalar.by(lanes), item(array, index)));
            let child = e.select(e.is_nan(x), e.int(Scalar::I32, 2), e.convert(e.le(x, threshold), Scalar::I32));
            let address = e.item(nodes, index, 4);
            e.store(address, e.add(e.load(Scalar::I32.by(lanes), address), child));
        });
    }

    fn contains(&self, set: Value, x: Value) -> Value {
        let e = self.e;
        let (size, magnitude) = (e.load(Scalar::F64, set), e.unary(Unary::Abs, x));
        let member = e.convert(e.select(e.lt(magnitude, size), magnitude, size), Scalar::I64);
        let word = self.unsigned(Scalar::I32, e.item(e.offset(set, 8), e.ushr(member, 5), 4));
        e.and(e.ge(x, 0.0), e.ne(e.and(e.ushr(word, e.and(member, 31)), 1), 0))
    }
}
