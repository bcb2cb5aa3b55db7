//! The splits below a crown. Each round takes every row that is not at a leaf down one level. No step branches or
//! waits for another, so the processor overlaps them and their cache misses.
//!
//! A row is at a leaf's number, or at a negative offset from the end of its tree's nodes, in words of 32 bits.

use itertools::Itertools;
use tenrel_loops::{Scalar, Value};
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
        crown.exits().into_iter().for_each(|exit| data.push(link(exit)));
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
    /// Stores each row's leaf in `leaves`, as an `i32`. Meanwhile it fetches about as much as the tree takes, from
    /// what follows it.
    pub fn walk(&self, [exits, nodes_end, has_sets]: [Value; 3], tree: [Value; 2], codes: Value, leaves: Value) {
        let e = self.e;
        let (walking, count) = (self.scratch(4 * self.format.rows), e.var(e.index(0)));
        let arrive = |row: Value, node: Value| {
            e.store(e.item(leaves, row, 4), node);
            e.store(e.item(walking, e.get(count), 4), e.convert(row, Scalar::I32));
            e.update(count, |count| e.add(count, e.convert_unsigned(e.ushr(node, 31), Scalar::I64)));
        };
        let stride = e.udiv(e.sub(tree[1], tree[0]), self.format.rows);
        let stride = e.select(e.lt(stride, 64), stride, 64);
        self.each_row(|row| {
            e.prefetch(self.at(e.add(tree[1], e.mul(row, stride))));
            let code =
                if self.format.has_masks() { self.unsigned(Scalar::I8, e.offset(codes, row)) } else { e.index(0) };
            arrive(row, e.load(Scalar::I32, e.item(self.at(exits), code, 4)));
        });
        e.repeat(|rounds| {
            let rows = e.get(count);
            e.if_rarely(e.eq(rows, 0), || e.break_loop(rounds));
            e.set(count, e.index(0));
            let round = |tests_sets| {
                e.for_step(0, rows, 1, |index, _| {
                    let row = self.unsigned(Scalar::I32, e.item(walking, index, 4));
                    let offset = e.convert(e.load(Scalar::I32, e.item(leaves, row, 4)), Scalar::I64);
                    arrive(row, self.step(e.item(self.at(nodes_end), offset, 4), row, tests_sets));
                });
            };
            if self.tables.walks_sets {
                e.if_then(e.ne(has_sets, 0), || {
                    round(true);
                    e.continue_loop(rounds);
                });
            }
            round(false);
        });
    }

    fn step(&self, node: Value, row: Value, tests_sets: bool) -> Value {
        let (e, scalar) = (self.e, self.format.scalar);
        let feature = self.unsigned(Scalar::I32, e.offset(node, 4 * FEATURE));
        let x = e.load(scalar, self.features.of(e, feature, row, scalar));
        let mut left = e.le(x, e.load(scalar, e.offset(node, 4 * THRESHOLD)));
        if tests_sets {
            let set = e.load(Scalar::I64, e.offset(node, 4 * THRESHOLD + scalar.bytes()));
            left = e.or(left, self.contains(self.at(set), e.convert(x, Scalar::F64)));
        }
        let [left, is_missing] = [left, e.is_nan(x)].map(|holds| e.convert(holds, Scalar::I64));
        e.load(Scalar::I32, e.item(e.item(node, is_missing, 8), left, 4))
    }

    fn contains(&self, set: Value, x: Value) -> Value {
        let e = self.e;
        let (size, magnitude) = (e.load(Scalar::F64, set), e.unary(tenrel_loops::Unary::Abs, x));
        let member = e.convert(e.select(e.lt(magnitude, size), magnitude, size), Scalar::I64);
        let word = self.unsigned(Scalar::I32, e.item(e.offset(set, 8), e.ushr(member, 5), 4));
        e.and(e.ge(x, 0.0), e.ne(e.and(e.ushr(word, e.and(member, 31)), 1), 0))
    }
}
