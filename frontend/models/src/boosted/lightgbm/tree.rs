//! One tree: arrays with an entry for each split. A negative child is the complement of the number of a leaf.

use std::sync::atomic::{AtomicBool, Ordering};

use itertools::Itertools;
use tenrel_plan::Result;
use tenrel_plan::tensor::forest::{Node, Set, Test, Tree};
use tenrel_plan::tensor::{Binary, Element, Graph, Parameter, TensorId, Unary};

use super::text::Section;
use crate::boosted::index;
use crate::damaged;

/// LightGBM reads a feature of at most this magnitude as zero.
const ZERO: f64 = 1e-35f32 as f64;

// The bits of `decision_type`.
const CATEGORICAL: i64 = 1;
const DEFAULT_LEFT: i64 = 2;
const MISSING: i64 = 12;
const ZERO_IS_MISSING: i64 = 4;
const NAN_IS_MISSING: i64 = 8;

/// Two rules of LightGBM are no test that a forest has. A split that depends on one reads an altered copy of its
/// feature, so the columns of the forest are the features, and then all of them again for each view in use.
#[derive(Clone, Copy)]
enum View {
    Plain,
    /// Zero is NaN.
    ZeroMissing,
    /// What is between -1 and 0 is in category 0.
    Truncated,
}

pub struct Reader<'a> {
    parameter: &'a Parameter,
    used: [AtomicBool; 3],
}

impl<'a> Reader<'a> {
    pub fn new(parameter: &'a Parameter) -> Self {
        Self { parameter, used: Default::default() }
    }

    /// A tree that adds the `value` of one of its `leaves` to `output`.
    pub fn read(&self, tree: &Section, output: usize, leaves: usize, value: impl Fn(usize) -> f64) -> Result<Tree> {
        let splits = leaves.checked_sub(1).ok_or_else(|| damaged("it has no leaves"))?;
        let integers = |key| tree.numbers::<i64>(key, splits);
        let (lefts, rights) = (integers("left_child")?, integers("right_child")?);
        let (features, decisions) = (integers("split_feature")?, integers("decision_type")?);
        let thresholds = tree.numbers::<f64>("threshold", splits)?;
        let sets = sets(tree)?;
        let have_zero = sets.iter().map(|set| set.contains(0)).collect_vec();
        // The leaves are numbered after the splits.
        let child = |child: i64, node: usize| match usize::try_from(child) {
            Ok(split) if split < splits => Ok(split),
            Err(_) if (!child as usize) < leaves => Ok(splits + !child as usize),
            _ => Err(damaged(format!("a child of node {node} is {child}, which is out of range"))),
        };
        let (width, mut used) = (self.parameter.ty.size(), [false; 3]);
        let read = Tree::read(0, splits + leaves, output..output + 1, sets, |node, values| {
            if node >= splits {
                values.push(value(node - splits));
                return Ok(Node::Leaf);
            }
            let (feature, decision, threshold) =
                (index(features[node], "feature", node)?, decisions[node], thresholds[node]);
            if feature >= width {
                return Err(damaged(format!(
                    "node {node} splits on feature {feature}, but there are {width} features"
                )));
            }
            let (view, test, missing_goes_left) = if decision & CATEGORICAL == 0 {
                numerical(decision, threshold)
            } else {
                let has_zero = have_zero.get(threshold as usize).filter(|_| threshold >= 0.0);
                let has_zero = has_zero.ok_or_else(|| damaged(format!("the categories of node {node} are missing")))?;
                let is_plain = !has_zero || self.parameter.categories(feature).is_some();
                (if is_plain { View::Plain } else { View::Truncated }, Test::In(threshold as u32), false)
            };
            used[view as usize] = true;
            let (left, right) = (child(lefts[node], node)?, child(rights[node], node)?);
            Ok(Node::Split { feature: (view as usize * width + feature) as u32, test, missing_goes_left, left, right })
        })?;
        if read.splits().len() != splits {
            return Err(damaged(format!("only {} of its {splits} splits can be reached", read.splits().len())));
        }
        for (shared, used) in self.used.iter().zip(used) {
            shared.fetch_or(used, Ordering::Relaxed);
        }
        Ok(read)
    }

    /// What the trees that have been read split on.
    pub fn columns(&self, graph: &mut Graph, input: TensorId) -> Result<TensorId> {
        let is_used = |view: View| self.used[view as usize].load(Ordering::Relaxed);
        let mut views = vec![input];
        if is_used(View::ZeroMissing) {
            let (magnitude, nan) = (graph.unary(Unary::Abs, input)?, graph.scalar(Element::F64, f64::NAN)?);
            let is_zero = graph.with_number(Binary::LessOrEqual, magnitude, ZERO)?;
            views.push(graph.select(is_zero, nan, input)?);
        }
        if is_used(View::Truncated) {
            views.resize(View::Truncated as usize, input);
            let (magnitude, is_code) = (graph.unary(Unary::Abs, input)?, graph.number_with(Binary::Less, -1.0, input)?);
            views.push(graph.select(is_code, magnitude, input)?);
        }
        graph.concat(&views, 0)
    }
}

/// The test, and whether NaN goes left.
fn numerical(decision: i64, threshold: f64) -> (View, Test, bool) {
    let (zero_goes_left, default_is_left) = (0.0 <= threshold, decision & DEFAULT_LEFT != 0);
    // All that counts as zero must fall on the side of zero.
    let test = Test::AtMost(match threshold {
        _ if !(-ZERO..ZERO).contains(&threshold) => threshold,
        _ if zero_goes_left => ZERO,
        _ => (-ZERO).next_down(),
    });
    match decision & MISSING {
        NAN_IS_MISSING => (View::Plain, test, default_is_left),
        ZERO_IS_MISSING if default_is_left != zero_goes_left => (View::ZeroMissing, test, default_is_left),
        // Otherwise NaN is read as zero.
        _ => (View::Plain, test, zero_goes_left),
    }
}

fn sets(tree: &Section) -> Result<Vec<Set>> {
    let count = tree.count("num_cat")?;
    if count == 0 {
        return Ok(vec![]);
    }
    let bounds = tree.numbers::<i64>("cat_boundaries", count + 1)?;
    if bounds[0] != 0 || !bounds.is_sorted() {
        return Err(damaged("`cat_boundaries` does not ascend from 0"));
    }
    let words = tree.numbers::<i64>("cat_threshold", bounds[count] as usize)?.into_iter().map(u32::try_from);
    let words: Vec<_> = words.try_collect().map_err(|_| damaged("`cat_threshold` is out of range"))?;
    Ok(bounds.iter().tuple_windows().map(|(&start, &end)| Set(words[start as usize..end as usize].to_vec())).collect())
}
