//! The splits below a crown. Each round takes every row that is not at a leaf down one level. No step branches or
//! waits for another, and a round is three short loops, so the processor overlaps many rows and their cache misses:
//!
//! ```text
//! for each row that walks:   fetch its node's threshold, and that feature
//! for each vector of those:  choose a child
//! for each row that walks:   move to that child, and stay in the list unless it is a leaf
//! ```
//!
//! A *link* is a leaf's number, or a negative offset from the end of the tree's nodes, in words of 32 bits. Nodes start
//! at even offsets, and a link to one points at the child that a missing value takes.

use itertools::Itertools;
use tenrel_loops::{Scalar, Unary, Value};
use tenrel_plan::tensor::forest::{Child, Set, Test, Tree};

use super::crown::Crown;
use super::data::Data;
use super::{Format, Strip};

// A node's words are its right and left links, its feature, its threshold, and, if its tree tests any set down here,
// the position of one among the tree's sets. A set is its number of bits as an `f64`, its words, and a word of zeros.
const FEATURE: usize = 2;
const THRESHOLD: usize = 3;

fn node_words(format: Format, has_sets: bool) -> usize {
    (THRESHOLD + format.scalar.bytes() / 4 + usize::from(has_sets)).next_multiple_of(2)
}

/// What is written for a tree with splits below its crown.
#[derive(Default)]
pub(super) struct Walk {
    /// The link of each exit of the crown.
    pub links: usize,
    pub nodes_end: usize,
    /// Zero if there are none.
    pub sets: usize,
}

impl Walk {
    pub fn write(data: &mut Data, format: Format, tree: &Tree, crown: &Crown) -> Self {
        let (splits, mut links) = (tree.splits(), vec![-1; tree.splits().len()]);
        crown.splits().for_each(|position| links[position] = 0);
        let below = links.iter().positions(|&link| link < 0).collect_vec();
        let has_sets = below.iter().any(|&position| matches!(splits[position].test, Test::In(_)));
        let words = node_words(format, has_sets);
        for (number, &position) in (1..).zip(below.iter().rev()) {
            links[position] = i32::from(splits[position].missing_goes_left) - number * words as i32;
        }
        let link = |child| match child {
            Child::Split(position) => links[position as usize],
            Child::Leaf(leaf) => leaf as i32,
        };

        let sets = if has_sets { data.align(4) } else { 0 };
        let write_set = |set: &Set| {
            let position = (data.end() - sets) / 4;
            data.push(set.0.len() as f64 * 32.0);
            set.0.iter().chain([&0]).for_each(|&word| data.push(word));
            position as u32
        };
        let empty = Set::default();
        let positions = [&empty].into_iter().chain(tree.sets()).filter(|_| has_sets).map(write_set).collect_vec();
        let exits = data.align(4);
        crown.exits().iter().for_each(|&exit| data.push(link(exit)));
        data.align(16);
        for split in below.into_iter().map(|position| &splits[position]) {
            data.push(link(split.right));
            data.push(link(split.left));
            data.push(split.feature);
            let (threshold, set) = match split.test {
                Test::AtMost(threshold) => (data.round_down(threshold), 0),
                Test::In(set) => (f64::NAN, positions[1 + set as usize]),
            };
            data.push_float(threshold);
            (THRESHOLD + format.scalar.bytes() / 4..words).for_each(|_| data.push(set));
        }
        Self { links: exits, nodes_end: data.end(), sets }
    }
}

impl Strip<'_> {
    /// Stores each row's leaf in `leaves`, as an `i32`. If the next tree is like this one, which lies between the
    /// positions `tree`, and so small that the rows will read most of it, that is fetched meanwhile.
    pub fn walk(&self, [links, nodes_end, sets]: [Value; 3], tree: [Value; 2], exits: Value, leaves: Value) {
        let (e, nodes_end, count) = (self.e, self.at(nodes_end), self.e.var(self.e.index(0)));
        let [rows, nodes] = [(); 2].map(|()| self.scratch(4 * self.format.rows));
        let arrive = |row: Value, link: Value| {
            let node = e.convert(e.load(Scalar::I32, link), Scalar::I64);
            e.prefetch(e.item(nodes_end, node, 4));
            // Only nodes of four words never straddle two cache lines.
            if let words @ 5.. = node_words(self.format, self.tables.walks_sets) {
                e.prefetch(e.item(nodes_end, e.add(node, words - 2), 4));
            }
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
            self.choose_children(walking, [rows, nodes], nodes_end, sets);
            e.set(count, e.index(0));
            e.for_step(0, walking, 1, |index, _| {
                let link = e.convert(e.load(Scalar::I32, e.item(nodes, index, 4)), Scalar::I64);
                arrive(self.unsigned(Scalar::I32, e.item(rows, index, 4)), e.item(nodes_end, link, 4));
            });
        });
    }

    /// Points each of `count` links in `nodes` at the child that its row takes.
    fn choose_children(&self, count: Value, [rows, nodes]: [Value; 2], nodes_end: Value, sets: Value) {
        let (e, scalar, lanes) = (self.e, self.format.scalar, self.format.lanes());
        let [xs, thresholds] = [(); 2].map(|()| self.scratch(scalar.bytes() * self.format.rows));
        let item = |array, index| e.item(array, index, scalar.bytes());
        let link = |index| e.convert(e.load(Scalar::I32, e.item(nodes, index, 4)), Scalar::I64);
        let node_of = |index| e.item(nodes_end, e.and(link(index), -2), 4);
        let members = self.tables.walks_sets.then(|| self.scratch(self.format.rows));
        e.for_step(0, count, 1, |index, _| {
            let (node, row) = (node_of(index), self.unsigned(Scalar::I32, e.item(rows, index, 4)));
            let feature = self.unsigned(Scalar::I32, e.offset(node, 4 * FEATURE));
            e.store(item(xs, index), e.load(scalar, self.features.of(e, feature, row, scalar)));
            e.store(item(thresholds, index), e.load(scalar, e.offset(node, 4 * THRESHOLD)));
        });
        let has_sets = e.ne(sets, 0);
        if let Some(members) = members {
            // Nothing is at most the threshold of a node with a set, and a node with a threshold has the empty set.
            e.for_step(0, e.select(has_sets, count, 0), 1, |index, _| {
                let set = self.unsigned(Scalar::I32, e.offset(node_of(index), 4 * THRESHOLD + scalar.bytes()));
                let x = e.convert(e.load(scalar, item(xs, index)), Scalar::F64);
                e.store(e.offset(members, index), self.contains(e.item(self.at(sets), set, 4), x));
            });
        }
        e.for_step(0, count, lanes, |index, _| {
            let [x, threshold] = [xs, thresholds].map(|array| e.load(scalar.by(lanes), item(array, index)));
            let is_member = |members| e.and(e.load(Scalar::Bool.by(lanes), e.offset(members, index)), has_sets);
            let goes_left = e.or(e.le(x, threshold), members.map_or(e.bool(false), is_member));
            let address = e.item(nodes, index, 4);
            let links = e.load(Scalar::I32.by(lanes), address);
            e.store(address, e.select(e.is_nan(x), links, e.or(e.and(links, -2), e.convert(goes_left, Scalar::I32))));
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
