//! Cutting a forest into batches and passes, and the loops over those.

use itertools::Itertools;
use tenrel_loops::{Scalar, Value};
use tenrel_plan::tensor::forest::{Forest, Tree};

use super::conditions::Conditions;
use super::crown::{self, Crown};
use super::data::Data;
use super::sums::{Reached, write_leaves};
use super::walk::Walk;
use super::{Format, Strip, planes};

/// A batch ends once its masks take this much.
const BATCH_BYTES: usize = 4 << 20;
/// The most trees whose leaves are added in one pass over the rows, from planes and otherwise.
const PLANE_TREES: usize = 16;
const PASS_TREES: usize = 8;
/// If conditions cost more cycles than this for each row and split, few rows reach the lower splits of a full crown
/// for what those cost, and crowns are kept small.
const DEAREST_SPLIT: f64 = 0.04;
const SMALL_CROWN: usize = 63;

/// Each kind that a forest has gets its own loop.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Planes,
    /// Trees that are all crown.
    Crowns {
        trees: usize,
        is_wide: bool,
    },
    Walk {
        is_wide: bool,
    },
}

/// A forest as generated code reads it, and what that code must provide for.
pub(super) struct Tables {
    pub data: Data,
    pub outputs: usize,
    /// The width of the vectors in which leaves of several outputs are added, or 1 if there are none.
    pub leaf_lanes: usize,
    pub largest_crown: usize,
    pub most_masks: usize,
    pub walks_sets: bool,
    passes: Vec<Pass>,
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
            walks_sets: false,
            passes: vec![],
            batches: 0,
        };
        // The leaves of an output are added one by one in the model's order, so that pruning changes no digit.
        let order = |tree: &&Tree| (tree.outputs().start, tree.outputs().end);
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
            let [missing, compared, searched, combined] = written.lists;
            let passes = tables.write_passes(&members, &written.offsets, format);
            batches.push([missing, compared, searched, combined, passes]);
        }
        tables.batches = tables.data.push_records(&batches);
        (0..crown::AHEAD_BYTES).for_each(|_| tables.data.push(0u8));
        Some(tables)
    }

    fn write_passes(&mut self, members: &[Member], masks: &[usize], format: Format) -> usize {
        let kind = |member: &Member| (member.tree.outputs(), member.walks(format));
        let has_planes = |member: &&Member| planes::pay(member.tree, format);
        let mut passes = vec![];
        for mut alike in members.chunk_by(|a, b| kind(a) == kind(b)) {
            let (outputs, walks) = kind(&alike[0]);
            let is_wide = outputs.len() > 1;
            while !alike.is_empty() {
                let mostly_large = |next: &[Member]| 2 * next.iter().filter(has_planes).count() <= PASS_TREES;
                let (pass, count) = match alike.iter().take(PLANE_TREES).take_while(has_planes).count() {
                    _ if walks => (Pass::Walk { is_wide }, 1),
                    _ if alike.get(..PASS_TREES).is_some_and(mostly_large) => {
                        (Pass::Crowns { trees: PASS_TREES, is_wide }, PASS_TREES)
                    }
                    0 => (Pass::Crowns { trees: 1, is_wide }, 1),
                    small => (Pass::Planes, small),
                };
                let (members, rest) = alike.split_at(count);
                alike = rest;
                let number = self.passes.iter().position(|&known| known == pass).unwrap_or_else(|| {
                    self.passes.push(pass);
                    self.passes.len() - 1
                });
                passes.push([number, self.write_trees(members, pass, masks, format), outputs.start, outputs.len()]);
            }
        }
        self.data.push_records(&passes)
    }

    /// The leaves of a pass are adjacent.
    fn write_trees(&mut self, members: &[Member], pass: Pass, masks: &[usize], format: Format) -> usize {
        let data = &mut self.data;
        let write_crown = |Member { crown, conditions, .. }: &Member| {
            crown.write(data, format, conditions.iter().map(|&condition| masks[condition]))
        };
        let crowns = members.iter().map(write_crown).collect_vec();
        let trees = members.iter().zip(crowns).map(|(Member { tree, crown, conditions }, start)| {
            let walk = matches!(pass, Pass::Walk { .. }).then(|| Walk::write(data, format, tree, crown));
            let Walk { links, nodes_end, sets } = walk.unwrap_or_default();
            self.walks_sets |= sets != 0;
            let leaves = match pass {
                Pass::Planes => planes::write(data, tree, format),
                _ => write_leaves(data, tree, self.leaf_lanes),
            };
            [leaves, start, conditions.len(), data.end(), links, nodes_end, sets]
        });
        let trees = trees.collect_vec();
        self.data.push_records(&trees)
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

    /// `width` is the outputs of a leaf.
    fn run_pass(&self, [kind, trees, output, width]: [Value; 4], wide: Value) {
        let (e, rows, count) = (self.e, self.format.rows, self.count_records(trees));
        let (exits, walked) = (self.scratch(PLANE_TREES * rows), self.scratch(4 * rows));
        let tree = |number| self.record::<7>(trees, number);
        let leaves = |number| self.at(tree(e.index(number))[0]);
        if self.format.has_masks() {
            e.for_step(0, count, 1, |number, _| {
                let [_, start, splits, ..] = tree(number);
                self.decide_crown(start, splits, e.item(exits, number, rows));
            });
        }
        let add = |trees, indices, index, is_wide| {
            let reached = Reached { leaves: (0..trees).map(leaves).collect(), indices, index };
            if is_wide { self.add_vectors(&reached, wide, output, width) } else { self.add_scalars(&reached, output) }
        };
        for (number, &pass) in self.tables.passes.iter().enumerate() {
            e.if_then(e.eq(kind, number), || match pass {
                Pass::Planes => self.add_planes(leaves(0), count, |number| tree(number)[2], exits, output),
                Pass::Crowns { trees, is_wide } => add(trees, exits, Scalar::I8, is_wide),
                Pass::Walk { is_wide } => {
                    let [_, start, _, end, links, nodes_end, sets] = tree(e.index(0));
                    self.walk([links, nodes_end, sets], [start, end], exits, walked);
                    add(1, walked, Scalar::I32, is_wide);
                }
            });
        }
    }
}
