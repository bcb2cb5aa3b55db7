//! The nodes of all trees as a file lists them. Every reference is checked here, but not that they make trees.

use std::borrow::Cow;
use std::ops::Range;

use itertools::{Itertools, izip};
use tenrel_plan::tensor::forest::MAX_SPLITS;
use tenrel_plan::{Error, ErrorKind, Result};

use super::index::Index;
use crate::damaged;
use crate::onnx::node::Node;
use crate::onnx::operators::ml::attributes::check_length;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    AtMost,
    Below,
    AtLeast,
    Above,
    Equal,
    Unequal,
    Member,
}

impl Mode {
    pub fn is_equality(self) -> bool {
        matches!(self, Self::Equal | Self::Unequal | Self::Member)
    }
}

/// In the order of the numbers that `TreeEnsemble` gives them.
const MODES: [(&str, Mode); 7] = [
    ("BRANCH_LEQ", Mode::AtMost),
    ("BRANCH_LT", Mode::Below),
    ("BRANCH_GTE", Mode::AtLeast),
    ("BRANCH_GT", Mode::Above),
    ("BRANCH_EQ", Mode::Equal),
    ("BRANCH_NEQ", Mode::Unequal),
    ("BRANCH_MEMBER", Mode::Member),
];

pub struct Branch {
    pub mode: Mode,
    pub feature: i64,
    /// For [`Mode::Member`], a position in [`Nodes::members`].
    pub value: f64,
    pub missing_is_true: bool,
    /// Positions in [`Nodes::nodes`].
    pub if_true: u32,
    pub if_false: u32,
}

pub enum Kind {
    Branch(Branch),
    /// Positions in [`Nodes::weights`].
    Leaf(Range<u32>),
}

pub struct Weight {
    pub target: usize,
    pub value: f64,
}

pub struct Nodes<'a> {
    pub nodes: Vec<Kind>,
    /// The file's number for each tree, and the position of its root.
    pub roots: Vec<(i64, u32)>,
    pub weights: Vec<Weight>,
    /// NaN ends a set, and is no member of it.
    pub members: Vec<Vec<f64>>,
    /// Empty if the nodes are numbered by position.
    ids: Cow<'a, [i64]>,
}

/// Lists of integers that each have `count` values.
fn columns<'a, const N: usize>(node: &mut Node<'a, '_>, names: [&str; N], count: usize) -> Result<[Cow<'a, [i64]>; N]> {
    if count > 2 * MAX_SPLITS {
        return Err(Error::new(ErrorKind::Limit, format!("the trees pass the limit of {MAX_SPLITS} splits")));
    }
    let mut columns = names.map(|_| Cow::default());
    for (column, name) in columns.iter_mut().zip(names) {
        *column = node.integer_list(name)?;
        if !(column.is_empty() && name == TRACKS) {
            check_length(name, column.len(), count)?;
        }
    }
    Ok(columns)
}

/// The one list that may be left out.
const TRACKS: &str = "nodes_missing_value_tracks_true";

fn weight(target: i64, value: f64) -> Result<Weight> {
    let target = usize::try_from(target).map_err(|_| damaged(format!("a leaf adds to output {target}")))?;
    Ok(Weight { target, value })
}

impl<'a> Nodes<'a> {
    /// The file's number for a node.
    pub fn id(&self, position: u32) -> i64 {
        self.ids.get(position as usize).copied().unwrap_or(position.into())
    }

    /// The numbers that a branch compares its feature with.
    pub fn compared_with<'b>(&'b self, branch: &'b Branch) -> &'b [f64] {
        if branch.mode == Mode::Member {
            &self.members[branch.value as usize]
        } else {
            std::slice::from_ref(&branch.value)
        }
    }

    /// Only XGBoost splits on `<`, and its trees have a way for missing values even if that is always the false one.
    pub fn expect_missing_values(&self) -> bool {
        self.nodes.iter().any(|node| matches!(node, Kind::Branch(b) if b.missing_is_true || b.mode == Mode::Below))
    }

    /// The older operators, whose nodes and leaves have the id of a tree and an id within it.
    /// The attributes of the leaves start with `prefix`.
    pub fn by_id(node: &mut Node<'a, '_>, prefix: &str) -> Result<Self> {
        let modes = &node.required("nodes_modes")?.strings;
        let names =
            ["nodes_treeids", "nodes_nodeids", "nodes_featureids", "nodes_truenodeids", "nodes_falsenodeids", TRACKS];
        let [trees, ids, features, if_true, if_false, tracks] = columns(node, names, modes.len())?;
        let values = node.float_list("nodes_values")?;
        check_length("nodes_values", values.len(), modes.len())?;
        let index = Index::new(&trees, &ids)?;

        let mut nodes = Vec::with_capacity(modes.len());
        for (at, word) in modes.iter().enumerate() {
            if word == "LEAF" {
                nodes.push(Kind::Leaf(0..0));
                continue;
            }
            let unknown = || damaged(format!("`{:.40}` is not a kind of node", String::from_utf8_lossy(word)));
            let &(_, mode) = MODES[..6].iter().find(|(name, _)| word == name).ok_or_else(unknown)?;
            let (if_true, if_false) = (index.find(trees[at], if_true[at])?, index.find(trees[at], if_false[at])?);
            let (feature, missing_is_true) = (features[at], tracks.get(at).is_some_and(|&track| track != 0));
            nodes.push(Kind::Branch(Branch { mode, feature, value: values[at], missing_is_true, if_true, if_false }));
        }
        let roots = index.roots();

        let values = node.float_list(&format!("{prefix}_weights"))?;
        let names = ["treeids", "nodeids", "ids"].map(|suffix| format!("{prefix}_{suffix}"));
        let [leaf_trees, leaf_ids, targets] = columns(node, names.each_ref().map(String::as_str), values.len())?;
        let leaves: Vec<_> =
            leaf_trees.iter().zip(&*leaf_ids).map(|(&tree, &id)| index.find(tree, id)).try_collect()?;
        let mut weights = Vec::with_capacity(values.len());
        for at in (0..values.len()).sorted_by_key(|&at| leaves[at]) {
            // Old exporters give weights to branches too, which mean nothing.
            if let Kind::Leaf(own) = &mut nodes[leaves[at] as usize] {
                let end = weights.len() as u32 + 1;
                *own = if own.end == 0 { end - 1 } else { own.start }..end;
                weights.push(weight(targets[at], values[at])?);
            }
        }
        Ok(Self { nodes, roots, weights, members: vec![], ids })
    }

    /// `TreeEnsemble`, whose branches and leaves are in lists of their own.
    pub fn by_position(node: &mut Node<'a, '_>) -> Result<Self> {
        let (values, leaf_values) = (node.float_list("nodes_splits")?, node.float_list("leaf_weights")?);
        let [modes, features, tracks] = columns(node, ["nodes_modes", "nodes_featureids", TRACKS], values.len())?;
        let names = ["nodes_truenodeids", "nodes_trueleafs", "nodes_falsenodeids", "nodes_falseleafs"];
        let [if_true, true_is_leaf, if_false, false_is_leaf] = columns(node, names, values.len())?;
        let [targets] = columns(node, ["leaf_targetids"], leaf_values.len())?;
        let members = node.float_list("membership_values")?;
        let members = members.split_inclusive(|value| value.is_nan()).map(<[f64]>::to_vec).collect_vec();

        let find = |position: i64, is_leaf: i64| {
            let (kind, first, count) =
                if is_leaf == 0 { ("node", 0, values.len()) } else { ("leaf", values.len(), leaf_values.len()) };
            let found = usize::try_from(position).ok().filter(|&position| position < count);
            let absent = || damaged(format!("{kind} {position} is out of range: there are {count}"));
            found.map(|position| (first + position) as u32).ok_or_else(absent)
        };
        let (mut nodes, mut sets) = (vec![], 0..members.len());
        for (at, (&mode, &feature, &value)) in izip!(&*modes, &*features, &values).enumerate() {
            let known = usize::try_from(mode).ok().and_then(|mode| MODES.get(mode));
            let &(_, mode) = known.ok_or_else(|| damaged(format!("{mode} is not a kind of node")))?;
            let value = match mode {
                Mode::Member => sets.next().ok_or_else(|| damaged(format!("node {at} has no members")))? as f64,
                _ => value,
            };
            let (if_true, if_false) = (find(if_true[at], true_is_leaf[at])?, find(if_false[at], false_is_leaf[at])?);
            let missing_is_true = tracks.get(at).is_some_and(|&track| track != 0);
            nodes.push(Kind::Branch(Branch { mode, feature, value, missing_is_true, if_true, if_false }));
        }
        nodes.extend((0..leaf_values.len() as u32).map(|leaf| Kind::Leaf(leaf..leaf + 1)));
        let weights = targets.iter().zip(&leaf_values).map(|(&target, &value)| weight(target, value)).try_collect()?;
        let roots = node.integer_list("tree_roots")?;
        let roots = (0..).zip(&*roots).map(|(tree, &root)| find(root, 0).map(|root| (tree, root))).try_collect()?;
        Ok(Self { nodes, roots, weights, members, ids: Cow::Borrowed(&[]) })
    }
}
