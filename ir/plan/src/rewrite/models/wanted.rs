//! Which elements of each tensor of a call its outputs depend on.

use std::collections::{BTreeSet, HashMap, HashSet};

use cranelift_entity::EntityRef;

use super::calls::Call;
use super::cell::{Cell, cells};
use super::layer::{Layer, MOST_WEIGHTS};
use super::trees::{is_large, splits};
use super::values::Values;
use crate::tensor::forest::Forest;
use crate::tensor::{Graph, Level, Op, TensorId, can_fail};
use crate::{FeedId, FeedValues, Plan};

/// Elements are followed one by one, so only in vectors up to this length.
const LONGEST_VECTOR: usize = 1 << 16;

/// The part of a model that is narrowed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    /// All that comes before the first products and forests.
    Features,
    /// The rest.
    Outputs,
}

#[derive(Clone, PartialEq)]
pub(super) enum Elements {
    All,
    Some(BTreeSet<usize>),
}

pub(super) struct Wanted {
    /// It lacks the tensors of which nothing is wanted.
    pub elements: HashMap<TensorId, Elements>,
    /// For each layer or forest that ignores some of its features, the others.
    pub features: HashMap<TensorId, Vec<usize>>,
    /// Whether any work is saved.
    pub saves: bool,
}

/// Whether an operation only moves elements.
pub(super) fn moves(graph: &Graph, node: TensorId) -> bool {
    Cell { node, index: 0 }.source(graph).is_some() && !can_fail(graph, node)
}

fn is_vector(graph: &Graph, node: TensorId) -> bool {
    graph.shape(node).iter().filter(|&&length| length > 1).count() <= 1 && graph.ty(node).size() <= LONGEST_VECTOR
}

impl Wanted {
    pub fn new(plan: &Plan, call: &Call, part: Part) -> Self {
        let (graph, mut values) = (&plan.tensors, Values::new(plan, call));
        let mut nodes = graph.reachable(&call.values);
        nodes.retain(|&node| graph.level(node) == Level::Row);
        let mut late = HashSet::new();
        for &node in &nodes {
            let op = &graph[node];
            if matches!(op, Op::MatMul(..) | Op::Forest(..)) || op.operands().iter().any(|from| late.contains(from)) {
                late.insert(node);
            }
        }
        let elements = call.values.iter().map(|&value| (value, Elements::All)).collect();
        let mut wanted = Self { elements, features: HashMap::new(), saves: false };
        for &node in nodes.iter().rev() {
            let is_in_part = late.contains(&node) == (part == Part::Outputs);
            let Some(elements) = wanted.elements.get_mut(&node) else {
                wanted.saves |= !moves(graph, node);
                continue;
            };
            if let Elements::Some(some) = elements {
                let mut dropped = cells(graph, node).filter(|cell| !some.contains(&cell.index));
                if !is_in_part || !can_narrow(plan, node, some) || dropped.any(|cell| values.can_fail(graph, cell)) {
                    *elements = Elements::All;
                }
            }
            let elements = elements.clone();
            wanted.saves |= elements != Elements::All && !moves(graph, node);
            let used = (part == Part::Features).then(|| used_features(graph, node, &mut values)).flatten();
            match used.filter(|(input, used)| !late.contains(input) && used.len() < graph.ty(*input).size()) {
                Some((input, used)) => {
                    used.iter().for_each(|&index| wanted.add(Cell { node: input, index }));
                    wanted.features.insert(node, used);
                }
                None => wanted.pass_on(graph, node, &elements),
            }
        }
        wanted
    }

    fn add(&mut self, cell: Cell) {
        if let Elements::Some(some) = self.elements.entry(cell.node).or_insert(Elements::Some(BTreeSet::new())) {
            some.insert(cell.index);
        }
    }

    fn pass_on(&mut self, graph: &Graph, node: TensorId, elements: &Elements) {
        let (op, cell) = (&graph[node], |index| Cell { node, index });
        match (elements, op) {
            (Elements::Some(some), _) if moves(graph, node) => {
                some.iter().filter_map(|&index| cell(index).source(graph)).for_each(|source| self.add(source));
            }
            (Elements::Some(some), Op::Unary(..) | Op::Binary(..) | Op::Select(_) | Op::Cast(_)) => {
                for operand in op.operands() {
                    some.iter().for_each(|&index| self.add(cell(index).of(operand)));
                }
            }
            (_, Op::Slice { .. } | Op::Gather { .. }) if moves(graph, node) && is_vector(graph, node) => {
                cells(graph, node).filter_map(|cell| cell.source(graph)).for_each(|source| self.add(source));
            }
            _ => self.elements.extend(op.operands().into_iter().map(|operand| (operand, Elements::All))),
        }
    }
}

/// Whether an operation can be made to compute only `some` of its elements, and is worth it.
fn can_narrow(plan: &Plan, node: TensorId, some: &BTreeSet<usize>) -> bool {
    let graph = &plan.tensors;
    let is_possible = match &graph[node] {
        Op::Input(number) => matches!(plan[FeedId::new(*number)].values, FeedValues::Scalars(_)),
        Op::Unary(..) | Op::Binary(..) | Op::Select(_) | Op::Cast(_) => true,
        Op::MatMul(..) => Layer::of(graph, node).is_some_and(|layer| layer.rows * some.len() <= MOST_WEIGHTS),
        Op::Forest(forest, _) => {
            let kept = forest.trees.iter().filter(|tree| some.range(tree.outputs()).next().is_some());
            !is_large(forest) || 2 * splits(kept) <= splits(&forest.trees)
        }
        _ => moves(graph, node),
    };
    is_possible && is_vector(graph, node) && some.len() < graph.ty(node).size()
}

/// The input of a layer or a forest, and the elements of it that matter: to the result, or for the errors they raise.
fn used_features(graph: &Graph, node: TensorId, values: &mut Values) -> Option<(TensorId, Vec<usize>)> {
    if let Op::Forest(ref forest, input) = graph[node] {
        let is_split = forest.derived(SplitFeatures, || split_features(forest));
        let used = cells(graph, input).filter(|&cell| is_split[cell.index] || values.can_fail(graph, cell));
        return Some((input, used.map(|cell| cell.index).collect()));
    }
    let layer = Layer::of(graph, node).filter(|layer| layer.rows * layer.columns <= MOST_WEIGHTS)?;
    // Zero times NaN or infinity is NaN.
    let used = cells(graph, layer.input).filter(|&cell| {
        layer.row(cell.index).any(|weight| weight != 0.0) || {
            let domain = values.of(graph, cell);
            !domain.is_finite() || domain.can_fail
        }
    });
    Some((layer.input, used.map(|cell| cell.index).collect()))
}

#[derive(PartialEq)]
struct SplitFeatures;

fn split_features(forest: &Forest) -> Vec<bool> {
    let (mut is_split, mut unseen) = (vec![false; forest.features], forest.features);
    for split in forest.trees.iter().flat_map(|tree| tree.splits()) {
        unseen -= usize::from(!std::mem::replace(&mut is_split[split.feature as usize], true));
        if unseen == 0 {
            break;
        }
    }
    is_split
}
