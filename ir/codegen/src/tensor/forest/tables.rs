//! Cutting a forest into batches and passes, and the loops over those.

use std::collections::BTreeSet;

use itertools::Itertools;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::forest::{Child, Forest, Tree};

use super::conditions::Conditions;
use super::crown::{self, Crown};
use super::data::Data;
use super::sums::{Reached, write_leaves};
use super::walk::Walk;
use super::{Format, Strip};

/// A batch ends once its masks take this much.
const BATCH_BYTES: usize = 4 << 20;
/// The trees whose leaves are added in one pass over the rows.
const PASS_TREES: usize = 8;
/// If conditions cost more cycles than this for each row and split, few rows reach the lower splits of a full crown
/// for what those cost, and crowns are kept small.
const DEAREST_SPLIT: f64 = 0.04;
const SMALL_CROWN: usize = 63;

/// Each kind that a forest has gets its own loop.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Pass {
    trees: usize,
    walks: bool,
    is_wide: bool,
}

impl Pass {
    fn number(self) -> usize {
        self.trees << 2 | usize::from(self.walks) << 1 | usize::from(self.is_wide)
    }
}

/// A forest as generated code reads it, and what that code must provide for.
pub(super) struct Tables {
    pub data: Data,
    pub outputs: usize,
    /// The width of the vectors in which leaves of several outputs are added, or 1 if there are none.
    pub leaf_lanes: usize,
    pub largest_crown: usize,
    pub most_masks: usize,
    pub most_levels: usize,
    pub walks_sets: bool,
    passes: BTreeSet<Pass>,
    batches: usize,
}

/// A tree of the batch that is being written, with the condition of each split in its crown.
struct Member<'a> {
    tree: &'a Tree,
    crown: Crown,
    conditions: Vec<usize>,
}

impl Member<'_> {
    fn walks(&self, format: Format) -> bool {
        !format.has_masks() || self.conditions.len() < self.tree.splits().len()
    }
}

impl Tables {
    pub fn new(forest: &Forest, format: Format) -> Self {
        let write = |most_splits| Self::with_crowns(forest, format, most_splits);
        let tables =
            if format.has_masks() { write(crown::MOST_SPLITS).or_else(|| write(SMALL_CROWN)) } else { write(0) };
        tables.expect("small crowns always pay")
    }

    /// Gives up if the first batch shows that crowns of this size do not pay.
    fn with_crowns(forest: &Forest, format: Format, most_splits: usize) -> Option<Self> {
        let widest = forest.trees.iter().map(|tree| tree.outputs().len()).max().unwrap_or(1);
        let leaf_bytes = |tree: &Tree| 32 + tree.outputs().len() * format.scalar.bytes();
        let bytes = forest.trees.iter().map(|tree| (tree.splits().len() + 1) * leaf_bytes(tree)).sum();
        let mut tables = Self {
            data: Data::new(format.scalar, bytes),
            outputs: forest.outputs,
            leaf_lanes: widest.next_power_of_two().min(format.vector_bytes / format.scalar.bytes()),
            largest_crown: 0,
            most_masks: 0,
            most_levels: 0,
            walks_sets: false,
            passes: BTreeSet::new(),
            batches: 0,
        };
        // Trees of one size are adjacent, so that the ends of their loops are predicted.
        let order = |tree: &&Tree| (tree.outputs().start, tree.outputs().end, tree.splits().len());
        let (mut trees, mut batches) = (forest.trees.iter().sorted_by_key(order).peekable(), vec![]);
        while trees.peek().is_some() {
            let (mut conditions, mut members) = (Conditions::default(), vec![]);
            while let Some(tree) = trees.next_if(|_| conditions.len() * format.mask_bytes() < BATCH_BYTES) {
                let crown = Crown::new(tree, most_splits);
                let of_split = |position| conditions.of_split(tree, &tree.splits()[position], &tables.data);
                members.push(Member { tree, conditions: crown.splits().map(of_split).collect(), crown });
            }
            let written = conditions.write(&mut tables.data, format);
            let sizes = members.iter().map(|member| member.conditions.len());
            tables.largest_crown = sizes.clone().fold(tables.largest_crown, usize::max);
            let is_dear = written.cycles > DEAREST_SPLIT * sizes.sum::<usize>() as f64;
            if batches.is_empty() && is_dear && tables.largest_crown > SMALL_CROWN {
                return None;
            }
            tables.most_masks = tables.most_masks.max(written.masks);
            tables.most_levels = tables.most_levels.max(written.levels);
            let [missing, compared, searched, combined] = written.lists;
            let passes = tables.write_passes(&members, &written.offsets, format);
            batches.push([missing, compared, searched, combined, passes]);
        }
        tables.batches = tables.data.push_records(&batches);
        Some(tables)
    }

    fn write_passes(&mut self, members: &[Member], masks: &[usize], format: Format) -> usize {
        let shares_pass =
            |a: &Member, b: &Member| a.tree.outputs() == b.tree.outputs() && !a.walks(format) && !b.walks(format);
        let mut passes = vec![];
        for alike in members.chunk_by(shares_pass) {
            let full = alike.chunks_exact(PASS_TREES);
            for members in full.clone().chain(full.remainder().chunks(1)) {
                let outputs = members[0].tree.outputs();
                let pass = Pass { trees: members.len(), walks: members[0].walks(format), is_wide: outputs.len() > 1 };
                let trees = members.iter().map(|member| self.write_tree(member, masks, format)).collect_vec();
                self.passes.insert(pass);
                passes.push([pass.number(), self.data.push_records(&trees), outputs.start, outputs.len()]);
            }
        }
        self.data.push_records(&passes)
    }

    fn write_tree(&mut self, member: &Member, masks: &[usize], format: Format) -> [usize; 7] {
        let (Member { tree, crown, conditions }, data) = (member, &mut self.data);
        let start = crown.write(data, format, conditions.iter().map(|&condition| masks[condition]));
        if !member.walks(format) {
            let leaves = crown.exits().into_iter().map(|(Child::Leaf(leaf) | Child::Split(leaf))| leaf);
            return [write_leaves(data, tree, leaves, self.leaf_lanes), start, conditions.len(), 0, 0, 0, 0];
        }
        let Walk { exits, nodes_end, has_sets } = Walk::write(data, format, tree, crown);
        let leaves = write_leaves(data, tree, 0..=tree.splits().len() as u32, self.leaf_lanes);
        self.walks_sets |= has_sets;
        [leaves, start, conditions.len(), data.end(), exits, nodes_end, has_sets.into()]
    }
}

impl Strip<'_> {
    pub fn run(&self) {
        self.with_sums(|wide| {
            let batches = self.e.index(self.tables.batches);
            self.each_record(batches, |[missing, compared, searched, combined, passes]| {
                if self.format.has_masks() {
                    self.compute_masks([missing, compared, searched, combined]);
                }
                self.each_record(passes, |pass| self.run_pass(pass, wide));
            });
        });
    }

    fn run_pass(&self, [kind, trees, output, width]: [Value; 4], wide: Value) {
        let (e, rows) = (self.e, self.format.rows);
        let (codes, walked) = (self.scratch(PASS_TREES * rows), self.scratch(4 * rows));
        let tree = |number| self.record::<7>(trees, number);
        if self.format.has_masks() {
            e.for_step(0, self.count_records(trees), 1, |number, _| {
                let [_, start, splits, ..] = tree(number);
                self.decide_crown(start, splits, e.item(codes, number, rows));
            });
        }
        for pass in &self.tables.passes {
            e.if_then(e.eq(kind, pass.number()), || {
                let leaves = (0..pass.trees).map(|number| self.at(tree(e.index(number))[0])).collect();
                let mut reached = Reached { leaves, indices: codes, index: Scalar::I8 };
                if pass.walks {
                    let [_, start, _, end, exits, nodes_end, has_sets] = tree(e.index(0));
                    self.walk([exits, nodes_end, has_sets], [start, end], codes, walked);
                    (reached.indices, reached.index) = (walked, Scalar::I32);
                }
                match pass.is_wide {
                    true => self.add_vectors(&reached, wide, output, width),
                    false => self.add_scalars(&reached, output),
                }
            });
        }
    }
}
