//! The top of a tree, decided for all the rows of a strip at once.
//!
//! Number the ways out of the crown from left to right, and let `past[i]` be the mask of the rows that take exit `i` or
//! a later one. A split over the exits `low..high`, whose right side starts at `middle`, then takes two operations:
//!
//! ```text
//! past[middle] = past[high] | past[low] & condition
//! ```
//!
//! Bit `k` of the Gray code of a row's exit is the exclusive or of the `past[i]` whose `i` has `k` trailing zeros.
//! Those eight masks are turned to plain binary, and transposed to a byte for each row.

use std::collections::BinaryHeap;

use itertools::Itertools;
use tenrel_loops::{Scalar, Unary, Value};
use tenrel_plan::tensor::forest::{Child, Split, Test, Tree};

use super::conditions::edges;
use super::data::Data;
use super::{Format, Strip};

/// An exit fits a byte.
pub(super) const MOST_SPLITS: usize = 255;
/// A set with more edges than this takes longer to make a mask of than to test row by row.
const MOST_EDGES: usize = 256;
/// The masks that one turn of the loop takes into the codes.
const RUN: usize = 16;
/// The offset of the condition's mask in 32 bits, and those of `low`, `middle` and `high` in 16.
const SPLIT_BYTES: usize = 10;
/// The mask of a condition is fetched this many splits ahead. Past the last, whatever follows is taken for one.
pub(super) const AHEAD_BYTES: usize = 12 * SPLIT_BYTES;

pub(super) struct Crown {
    /// The position of each in its tree, with its `[low, middle, high]`. Those of one level are adjacent, so that a
    /// split seldom waits for the one before it.
    splits: Vec<(u32, [usize; 3])>,
    exits: Vec<Child>,
}

impl Crown {
    /// Takes the splits with the most leaves under them, which the most rows are likely to reach.
    pub fn new(tree: &Tree, most_splits: usize) -> Self {
        let is_cheap = |split: &Split| match split.test {
            Test::AtMost(_) => true,
            Test::In(set) => edges(&tree.sets()[set as usize]).nth(MOST_EDGES).is_none(),
        };
        let (mut taken, mut exits, mut open) = (vec![], vec![], BinaryHeap::new());
        let all = tree.splits().len() + 1;
        match tree.root() {
            Child::Split(root) => open.push((all, 0, root, 0)),
            leaf => exits.push((0, leaf)),
        }
        while let Some((leaves, first, position, depth)) = open.pop() {
            let split = &tree.splits()[position as usize];
            if taken.len() == most_splits || !is_cheap(split) {
                exits.push((first, Child::Split(position)));
                continue;
            }
            // In preorder, the splits of the left side lie between a split and its right child.
            let left = if let Child::Split(right) = split.right { (right - position) as usize } else { leaves - 1 };
            taken.push((depth, position, [first, first + left, first + leaves]));
            for (child, first, leaves) in [(split.left, first, left), (split.right, first + left, leaves - left)] {
                match child {
                    Child::Split(position) => open.push((leaves, first, position, depth + 1)),
                    leaf => exits.push((first, leaf)),
                }
            }
        }
        taken.sort_unstable_by_key(|split| split.0);
        exits.sort_unstable_by_key(|exit| exit.0);
        let mut exit_at = vec![exits.len() as u16; all + 1];
        (0..).zip(&exits).for_each(|(number, exit)| exit_at[exit.0] = number);
        let splits = taken.into_iter().map(|(_, position, leaves)| (position, leaves.map(|leaf| exit_at[leaf].into())));
        Self { splits: splits.collect(), exits: exits.into_iter().map(|exit| exit.1).collect() }
    }

    pub fn splits(&self) -> impl ExactSizeIterator<Item = usize> {
        self.splits.iter().map(|split| split.0 as usize)
    }

    /// Where each exit leads.
    pub fn exits(&self) -> &[Child] {
        &self.exits
    }

    /// Takes the offset of each split's mask.
    pub fn write(&self, data: &mut Data, format: Format, masks: impl Iterator<Item = usize>) -> usize {
        let position = data.align(2);
        for ((_, exits), mask) in self.splits.iter().zip_eq(masks) {
            data.push(mask as u32);
            exits.iter().for_each(|exit| data.push((exit * format.mask_bytes()) as u16));
        }
        position
    }
}

impl Strip<'_> {
    /// Stores each row's exit in `exits`, for the crown of `count` splits at `position`.
    pub fn decide_crown(&self, position: Value, count: Value, exits: Value) {
        let (e, mask, bytes) = (self.e, self.mask_type(), self.format.mask_bytes());
        let past = self.scratch((self.tables.largest_crown.next_multiple_of(RUN) + 2) * bytes);
        let end = e.and(e.add(count, RUN - 1), -(RUN as i64));
        e.store(past, e.int(mask, -1));
        e.for_step(count, e.or(end, 1), 1, |exit, _| e.store(e.item(past, e.add(exit, 1), bytes), e.int(mask, 0)));
        e.for_step(position, e.add(position, e.mul(count, SPLIT_BYTES)), SPLIT_BYTES, |split, _| {
            let field = |scalar, offset: usize| self.unsigned(scalar, e.offset(self.at(split), offset));
            let ahead = e.offset(self.masks, field(Scalar::I32, AHEAD_BYTES));
            (0..bytes).step_by(64).for_each(|line| e.prefetch(e.offset(ahead, line)));
            let condition = e.load(mask, e.offset(self.masks, field(Scalar::I32, 0)));
            let [low, middle, high] = [4, 6, 8].map(|offset| e.offset(past, field(Scalar::I16, offset)));
            e.store(middle, e.or(e.and(condition, e.load(mask, low)), e.load(mask, high)));
        });
        self.each_slab(|slab, first| {
            let mut bits = self.gray_code(e.offset(past, slab), end);
            (0..7).rev().for_each(|bit| bits[bit] = e.xor(bits[bit], bits[bit + 1]));
            for (number, vector) in self.transpose(bits).into_iter().enumerate() {
                e.store(e.offset(exits, e.add(first, number * self.format.slab_bytes())), vector);
            }
        });
    }

    /// The bits of the codes in one slab, from `past[1..=end]`.
    fn gray_code(&self, past: Value, end: Value) -> [Value; 8] {
        let (e, bytes, slab_bytes) = (self.e, self.format.mask_bytes(), self.format.slab_bytes());
        let slab = Scalar::I64.by(slab_bytes / 8);
        let low: [_; RUN.ilog2() as usize] = std::array::from_fn(|_| e.var(e.int(slab, 0)));
        // Which of the other bits a run changes is not known here, so they are in memory.
        let others = self.scratch(8 * slab_bytes);
        let high = |bit| e.item(others, bit, slab_bytes);
        let bits = (self.tables.largest_crown + 1).next_power_of_two().ilog2() as usize;
        (low.len()..bits).for_each(|bit| e.store(high(e.index(bit - low.len())), e.int(slab, 0)));
        e.for_step(0, end, RUN, |done, _| {
            let run = e.item(past, done, bytes);
            let mask = |exit: usize| e.load(slab, e.offset(run, exit * bytes));
            (1..RUN).for_each(|exit| e.update(low[exit.trailing_zeros() as usize], |bit| e.xor(bit, mask(exit))));
            let runs = e.udiv(done, RUN);
            let bit = high(e.unary(Unary::CountOnes, e.and_not(runs, e.add(runs, 1))));
            e.store(bit, e.xor(e.load(slab, bit), mask(RUN)));
        });
        std::array::from_fn(|bit| match low.get(bit) {
            _ if bit >= bits => e.int(slab, 0),
            Some(&bit) => e.get(bit),
            None => e.load(slab, high(e.index(bit - low.len()))),
        })
    }

    /// In every byte, bit `j` of vector `k` becomes bit `k` of vector `j`.
    fn transpose(&self, mut vectors: [Value; 8]) -> [Value; 8] {
        let e = self.e;
        for (distance, pattern) in [(4usize, 0x0f), (2, 0x33), (1, 0x55)] {
            for low in (0..8).filter(|low| low & distance == 0) {
                let (a, b) = (vectors[low], vectors[low + distance]);
                let changes = e.and(e.xor(e.ushr(a, distance), b), u64::from_ne_bytes([pattern; 8]));
                (vectors[low], vectors[low + distance]) = (e.xor(a, e.shl(changes, distance)), e.xor(b, changes));
            }
        }
        vectors
    }
}
