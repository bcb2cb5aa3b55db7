//! One tree: arrays with an entry for each node. Nodes that pruning deleted are still there, but nothing leads to them.

use std::sync::atomic::{AtomicUsize, Ordering};

use tenrel_plan::Result;
use tenrel_plan::tensor::forest::{Node, Set, Test, Tree};

use crate::boosted::outline::Value;
use crate::boosted::{index, limit, of_length};
use crate::damaged;

/// Past this, single precision does not tell whole numbers apart.
const CATEGORIES: i64 = 1 << 24;
/// A set takes a bit for each number up to its largest member, so a small file could ask for much.
const MAX_SET_BYTES: usize = 1 << 29;

pub struct Reader {
    outputs: usize,
    set_bytes: AtomicUsize,
}

impl Reader {
    pub fn new(outputs: usize) -> Self {
        Self { outputs, set_bytes: AtomicUsize::new(0) }
    }

    /// A tree adds `weight` times its leaf to the output `group`, or to all if its leaves are vectors.
    pub fn read(&self, tree: &Value, group: i64, weight: f32) -> Result<Tree> {
        let sizes = tree.get("tree_param")?;
        let (nodes, width) = (sizes.count("num_nodes")?, sizes.count("size_leaf_vector")?.max(1));
        let outputs = match usize::try_from(group) {
            _ if width > 1 && width == self.outputs => 0..width,
            _ if width > 1 => {
                return Err(damaged(format!("its leaves have {width} values, for {} outputs", self.outputs)));
            }
            Ok(group) => group..group + 1,
            Err(_) => return Err(damaged(format!("its `tree_info` is {group}, which is no output"))),
        };
        let integers = |key| of_length(nodes, key, tree.numbers::<i64>(key)?);
        let (lefts, rights) = (integers("left_children")?, integers("right_children")?);
        let (features, defaults) = (integers("split_indices")?, integers("default_left")?);
        let conditions = of_length(nodes, "split_conditions", tree.numbers::<f32>("split_conditions")?)?;
        let kinds = if tree.has("split_type") { integers("split_type")? } else { vec![] };
        let (categorical, sets) = if kinds.iter().any(|&kind| kind != 0) { self.sets(tree)? } else { (vec![], vec![]) };
        if tree.has("categories_nodes") && tree.numbers::<i64>("categories_nodes")?.len() != sets.len() {
            return Err(damaged("`split_type` does not agree with `categories_nodes`"));
        }
        // Since version 3.2, the right child of a leaf is the position of its vector. Before, each node had one.
        let are_packed = tree.has("leaf_weights");
        let key = if are_packed { "leaf_weights" } else { "base_weights" };
        let vectors = if width > 1 { tree.numbers::<f32>(key)? } else { vec![] };

        Tree::read(0, nodes, outputs, sets, |node, values| {
            if lefts[node] == -1 {
                let leaf = match width {
                    1 => Some(&conditions[node..=node]),
                    _ if are_packed => vectors.chunks_exact(width).nth(index(rights[node], "leaf", node)?),
                    _ => vectors.chunks_exact(width).nth(node),
                };
                let leaf = leaf.ok_or_else(|| damaged(format!("`{key}` is too short for node {node}")))?;
                if values.len() >= vectors.len().max(nodes) {
                    return Err(damaged(format!("`{key}` has fewer vectors than there are leaves")));
                }
                values.extend(leaf.iter().map(|&value| f64::from(value * weight)));
                return Ok(Node::Leaf);
            }
            let (test, is_reversed) = match (kinds.get(node), conditions[node]) {
                // No feature is below this threshold.
                (None | Some(0), f32::NEG_INFINITY) => (Test::AtMost(f64::INFINITY), true),
                // XGBoost goes left below the threshold,
                (None | Some(0), threshold) => (Test::AtMost(threshold.next_down().into()), false),
                // and right for the categories that are listed.
                (Some(_), _) => {
                    let set = categorical.binary_search(&(node as i64));
                    let set = set.map_err(|_| damaged(format!("the categories of node {node} are missing")))?;
                    (Test::In(set as u32), true)
                }
            };
            let (left, right) = (index(lefts[node], "left child", node)?, index(rights[node], "right child", node)?);
            let (left, right) = if is_reversed { (right, left) } else { (left, right) };
            let (feature, missing_goes_left) = (index(features[node], "feature", node)?, defaults[node] != 0);
            Ok(Node::Split { feature, test, missing_goes_left: missing_goes_left != is_reversed, left, right })
        })
    }

    /// The nodes that split on categories, in ascending order, and the set of each.
    fn sets(&self, tree: &Value) -> Result<(Vec<i64>, Vec<Set>)> {
        let (nodes, members) = (tree.numbers::<i64>("categories_nodes")?, tree.numbers::<i64>("categories")?);
        let integers = |key| of_length(nodes.len(), key, tree.numbers::<i64>(key)?);
        let (starts, sizes) = (integers("categories_segments")?, integers("categories_sizes")?);
        if let Some(member) = members.iter().find(|member| !(0..CATEGORIES).contains(member)) {
            return Err(damaged(format!("category {member} is out of range")));
        }
        let (mut rest, mut sets) = (&members[..], vec![]);
        for ((node, start), size) in nodes.iter().zip(starts).zip(sizes) {
            let follows = start == (members.len() - rest.len()) as i64;
            let own = usize::try_from(size).ok().filter(|_| follows).and_then(|size| rest.split_off(..size));
            let own = own.ok_or_else(|| damaged(format!("the categories of node {node} are out of range")))?;
            let words = own.iter().max().map_or(0, |&largest| largest as usize / 32 + 1);
            if self.set_bytes.fetch_add(4 * words, Ordering::Relaxed) + 4 * words > MAX_SET_BYTES {
                return Err(limit(format!("the sets of categories pass the limit of {} MiB", MAX_SET_BYTES >> 20)));
            }
            let mut set = vec![0; words];
            own.iter().for_each(|&member| set[member as usize / 32] |= 1 << (member % 32));
            sets.push(Set(set));
        }
        Ok((nodes, sets))
    }
}
