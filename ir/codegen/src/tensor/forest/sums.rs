//! Adding the leaves that rows reach.
//!
//! A tree with one output adds to the result itself. One with several adds vectors to *wide sums*, in which the outputs
//! of a row are adjacent, and those are added to the result at the end.

use itertools::Itertools;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::forest::Tree;

use super::Strip;
use super::data::Data;

/// Several outputs are padded with zeros to whole vectors of `lanes`.
pub(super) fn write_leaves(data: &mut Data, tree: &Tree, lanes: usize) -> usize {
    let (position, width) = (data.align(64), tree.outputs().len());
    let padding = if width == 1 { 0 } else { width.next_multiple_of(lanes) - width };
    for leaf in 0..=tree.splits().len() as u32 {
        tree.leaf(leaf).iter().for_each(|&value| data.push_float(value));
        (0..padding).for_each(|_| data.push_float(0.0));
    }
    position
}

/// The trees of a pass, and where the rows ended in them.
pub(super) struct Reached {
    /// The address of each tree's leaves.
    pub leaves: Vec<Value>,
    /// For each tree, an array of the rows' indices into those.
    pub indices: Value,
    pub index: Scalar,
}

impl Strip<'_> {
    fn wide_row_bytes(&self) -> usize {
        (self.tables.outputs + self.tables.leaf_lanes - 1) * self.format.scalar.bytes()
    }

    /// Clears the sums, lets `add` add to them, and completes the result. `add` is given the wide sums.
    pub fn with_sums(&self, add: impl FnOnce(Value)) {
        let (e, scalar, outputs) = (self.e, self.format.scalar, self.tables.outputs);
        let lanes = self.format.lanes();
        let zeros = e.float(scalar.by(lanes), 0.0);
        e.times(outputs, |output| {
            e.for_step(0, self.rows, lanes, |row, _| e.store(self.sums.of(e, output, row, scalar), zeros));
        });
        if self.tables.leaf_lanes == 1 {
            return add(self.data);
        }
        let wide = self.scratch(self.format.rows * self.wide_row_bytes());
        add(wide);
        self.each_row(|row| {
            e.times(outputs, |output| {
                let sum = e.item(e.item(wide, row, self.wide_row_bytes()), output, scalar.bytes());
                e.increase(scalar, self.sums.of(e, output, row, scalar), e.load(scalar, sum));
                // For the next strip. The frame starts as zeros.
                e.store(sum, e.float(scalar, 0.0));
            });
        });
    }

    /// The address of the leaf that `row` reached in each tree.
    fn leaves(&self, reached: &Reached, row: Value, leaf_bytes: Value) -> Vec<Value> {
        let e = self.e;
        let leaf = |(tree, &leaves): (usize, &Value)| {
            let index = e.item(reached.indices, e.add(row, tree * self.format.rows), reached.index.bytes());
            e.offset(leaves, e.mul(self.unsigned(reached.index, index), leaf_bytes))
        };
        reached.leaves.iter().enumerate().map(leaf).collect_vec()
    }

    pub fn add_scalars(&self, reached: &Reached, output: Value) {
        let (e, scalar) = (self.e, self.format.scalar);
        self.each_row(|row| {
            let (sum, leaves) =
                (self.sums.of(e, output, row, scalar), self.leaves(reached, row, e.index(scalar.bytes())));
            e.store(sum, leaves.into_iter().fold(e.load(scalar, sum), |sum, leaf| e.add(sum, e.load(scalar, leaf))));
        });
    }

    pub fn add_vectors(&self, reached: &Reached, wide: Value, output: Value, width: Value) {
        let (e, scalar, lanes) = (self.e, self.format.scalar, self.tables.leaf_lanes);
        let (vector, first) = (scalar.by(lanes), e.item(wide, output, scalar.bytes()));
        let leaf_bytes = e.mul(e.and(e.add(width, lanes - 1), -(lanes as i64)), scalar.bytes());
        self.each_row(|row| {
            let leaves = self.leaves(reached, row, leaf_bytes);
            e.for_step(0, leaf_bytes, lanes * scalar.bytes(), |part, _| {
                let sum = e.offset(e.item(first, row, self.wide_row_bytes()), part);
                let values = leaves.into_iter().map(|leaf| e.load(vector, e.offset(leaf, part)));
                e.store(sum, values.fold(e.load(vector, sum), |sum, value| e.add(sum, value)));
            });
        });
    }
}
