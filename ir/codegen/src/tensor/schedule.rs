//! Which tensors of a program are stored, in what order, and where. All the others are fused into their users.

use std::collections::{BTreeSet, HashMap, HashSet};

use itertools::Itertools;
use tenrel_flow::can_fail;
use tenrel_plan::tensor::{Binary, Graph, Level, Op, TensorId, Unary};

use super::element::{strides, view_strides};
use crate::emitter::CACHE_LINE;

/// The longest chain of operations that is fused into one loop.
const DEEPEST_FUSION: usize = 48;

/// A tensor that is computed into memory.
pub(super) struct Task {
    pub node: TensorId,
    /// The product whose accumulators `node` is computed from, element by element. It may be `node` itself.
    pub product: Option<Fused>,
    /// The stored tensors that it is computed from.
    pub reads: Vec<TensorId>,
    /// In the scratch space of its level, for a block of one row or item.
    pub offset: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Fused {
    pub product: TensorId,
    /// The addition that directly follows the product, and its other operand, from which the sums can start.
    pub bias: Option<(TensorId, TensorId)>,
}

pub(super) struct Schedule {
    pub tasks: Vec<Task>,
    /// The scratch space that one row needs.
    pub row_bytes: usize,
    /// And that one item of a sequence needs.
    pub item_bytes: usize,
    levels: HashMap<TensorId, Level>,
}

/// The tensor whose memory holds `node`, since a reshape moves nothing.
pub(super) fn behind_reshapes(graph: &Graph, node: TensorId) -> TensorId {
    if let Op::Reshape(input) = graph[node] { behind_reshapes(graph, input) } else { node }
}

/// The tensor that a product reads an operand from. It follows one transposition through its strides.
pub(super) fn behind_strides(graph: &Graph, operand: TensorId) -> TensorId {
    behind_reshapes(graph, if let Op::Transpose(input, _) = graph[operand] { input } else { operand })
}

fn behind_views(graph: &Graph, mut node: TensorId) -> TensorId {
    while let Op::Reshape(input)
    | Op::Broadcast(input)
    | Op::Transpose(input, _)
    | Op::Slice { input, .. }
    | Op::Windows { input, .. } = graph[node]
    {
        node = input;
    }
    node
}

/// Whether an operation is short enough to repeat for each accumulator of a product.
fn is_cheap(graph: &Graph, node: TensorId) -> bool {
    match graph[node] {
        _ if can_fail(graph, node) => false,
        Op::Binary(op, ..) => !matches!(op, Binary::Power | Binary::Remainder),
        Op::Unary(op, _) => matches!(op, Unary::Not | Unary::Negate | Unary::Abs),
        Op::Reshape(_) | Op::Select(_) | Op::Cast(_) => true,
        _ => false,
    }
}

impl Schedule {
    pub fn new(graph: &Graph, outputs: &[TensorId]) -> Self {
        Self::build(graph, outputs, false)
    }

    /// For a step of training, which is one row and computes all its tensors at each call.
    pub fn of_step(graph: &Graph, outputs: &[TensorId]) -> Self {
        Self::build(graph, outputs, true)
    }

    fn build(graph: &Graph, outputs: &[TensorId], is_step: bool) -> Self {
        let nodes = graph.reachable(outputs);
        let (mut users, mut levels) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        let has_items = nodes.iter().any(|&node| graph.level(node) == Level::Item);
        for &node in &nodes {
            let operands = graph[node].operands();
            // What can fail is computed for rows even if it is constant, so that it fails only when there are any.
            // Items cannot read rows, so a program with sequences computes it once, like any other constant.
            let waits = can_fail(graph, node) || operands.iter().any(|operand| levels[operand] == Level::Row);
            levels.insert(node, if is_step || waits && !has_items { Level::Row } else { graph.level(node) });
            operands.into_iter().for_each(|operand| users.entry(operand).or_default().push(node));
        }
        let mut schedule = Self { tasks: vec![], row_bytes: 0, item_bytes: 0, levels };
        let mut stored = must_store(graph, &nodes, outputs, &users);
        if is_step {
            store_for_sweeps(graph, &nodes, &mut stored);
        }
        let mut products = HashMap::new();
        for &product in nodes.iter().filter(|&&node| matches!(graph[node], Op::MatMul(..))) {
            let (mut root, mut bias) = (product, None);
            while !stored.contains(&root) && is_cheap(graph, users[&root][0]) && users[&root].len() == 1 {
                let user = users[&root][0];
                if let Op::Binary(Binary::Add, a, b) = graph[user]
                    && behind_reshapes(graph, root) == product
                {
                    bias = Some((user, if a == root { b } else { a })).filter(|&(_, other)| schedule.is_shared(other));
                }
                root = user;
            }
            root = behind_reshapes(graph, root);
            let fuses = !products.contains_key(&root) && schedule.level(root) == schedule.level(product);
            let (root, bias) = if fuses { (root, bias) } else { (product, None) };
            stored.insert(root);
            products.insert(root, Fused { product, bias });
        }
        let is_given = |node: TensorId| matches!(graph[node], Op::Input(_) | Op::Constant(_) | Op::Position(_));
        let task = |&node: &TensorId| {
            let reads = stored_behind(graph, |node| stored.contains(node), graph[node].operands());
            Task { node, product: products.get(&node).copied(), reads, offset: 0 }
        };
        schedule.tasks = stored.iter().filter(|&&node| !is_given(node)).map(task).collect();
        let results = stored_behind(graph, |node| stored.contains(node), outputs.to_vec());
        schedule.row_bytes = schedule.share_scratch(graph, &results, Level::Row, if is_step { CACHE_LINE } else { 8 });
        schedule.item_bytes = schedule.share_scratch(graph, &results, Level::Item, 8);
        schedule
    }

    /// Whether a tensor is the same for every row.
    pub fn is_shared(&self, node: TensorId) -> bool {
        self.level(node) == Level::Shared
    }

    pub fn level(&self, node: TensorId) -> Level {
        self.levels[&node]
    }

    pub fn tasks_of(&self, level: Level) -> impl Iterator<Item = &Task> {
        self.tasks.iter().filter(move |task| self.level(task.node) == level)
    }

    /// Gives each task of a level the lowest place that no tensor still in use takes. Returns the bytes for them all.
    fn share_scratch(&mut self, graph: &Graph, results: &[TensorId], level: Level, alignment: usize) -> usize {
        let readers = self.tasks.iter().map(|task| &task.reads[..]).chain([results]).enumerate();
        let last_use: HashMap<_, _> =
            readers.flat_map(|(time, reads)| reads.iter().map(move |&node| (node, time))).collect();
        let (mut taken, mut end) = (Vec::<(std::ops::Range<usize>, usize)>::new(), 0);
        for (time, task) in self.tasks.iter_mut().enumerate().filter(|(_, task)| self.levels[&task.node] == level) {
            taken.retain(|&(_, until)| until >= time);
            let bytes = graph.ty(task.node).bytes().next_multiple_of(alignment);
            for (range, _) in &taken {
                if task.offset + bytes <= range.start {
                    break;
                }
                task.offset = range.end;
            }
            let position = taken.partition_point(|(range, _)| range.start < task.offset);
            taken.insert(
                position,
                (task.offset..task.offset + bytes, last_use.get(&task.node).copied().unwrap_or(time)),
            );
            end = end.max(task.offset + bytes);
        }
        end
    }
}

/// The stored tensors that `pending` are, or are fused from.
pub(super) fn stored_behind(
    graph: &Graph,
    is_stored: impl Fn(&TensorId) -> bool,
    mut pending: Vec<TensorId>,
) -> Vec<TensorId> {
    let (mut seen, mut found) = (HashSet::new(), vec![]);
    while let Some(node) = pending.pop() {
        match (seen.insert(node), is_stored(&node)) {
            (true, true) => found.push(node),
            (true, false) => pending.extend(graph[node].operands()),
            (false, _) => {}
        }
    }
    found
}

/// The tensors, products aside, that cannot be fused or would otherwise be computed more than once.
fn must_store(
    graph: &Graph,
    nodes: &[TensorId],
    outputs: &[TensorId],
    users: &HashMap<TensorId, Vec<TensorId>>,
) -> BTreeSet<TensorId> {
    let mut stored: BTreeSet<_> = outputs.iter().map(|&output| behind_reshapes(graph, output)).collect();
    let mut depths = HashMap::new();
    for &node in nodes {
        match graph[node] {
            Op::Input(_) | Op::Constant(_) | Op::Reduce { .. } | Op::Concat { .. } => stored.extend([node]),
            Op::MatMul(a, b) => stored.extend([a, b].map(|operand| behind_strides(graph, operand))),
            Op::Forest(_, input) => stored.extend([node, behind_reshapes(graph, input)]),
            Op::Position(_) | Op::Attention { .. } | Op::Pool(..) => {
                stored
                    .extend(graph[node].operands().into_iter().chain([node]).map(|held| behind_reshapes(graph, held)));
            }
            Op::Gather { table, .. } => stored.extend([behind_reshapes(graph, table)]),
            Op::Scatter { values, .. } => stored.extend([behind_reshapes(graph, values)]),
            Op::Broadcast(input) | Op::Windows { input, .. } => stored.extend([behind_views(graph, input)]),
            _ => {}
        }
        if users.get(&node).is_some_and(|users| users.iter().any(|&user| user != users[0])) {
            stored.insert(behind_views(graph, node));
        }
        let fused = graph[node].operands().into_iter().filter(|operand| !stored.contains(operand));
        let depth = 1 + fused.map(|operand| depths[&operand]).max().unwrap_or(0);
        if can_fail(graph, node) || depth > DEEPEST_FUSION {
            stored.insert(behind_reshapes(graph, node));
        }
        depths.insert(node, depth);
    }
    stored
}

/// Also stores what would keep a loop over one row's elements from having a stride for each operand: a gather, and a
/// view whose axes a reshape joins.
fn store_for_sweeps(graph: &Graph, nodes: &[TensorId], stored: &mut BTreeSet<TensorId>) {
    let cuts = |node: TensorId| strides(graph.shape(node)).into_iter().chain([graph.ty(node).size() as isize]);
    let mut reads_view = HashSet::new();
    for &node in nodes {
        let fused = graph[node].operands().into_iter().filter(|operand| !stored.contains(operand)).collect_vec();
        let has_view = fused.iter().any(|operand| reads_view.contains(operand));
        match graph[node] {
            Op::Gather { .. } => stored.extend([node]),
            Op::Reshape(input) if has_view && !cuts(input).all(|cut| cuts(node).contains(&cut)) => {
                stored.insert(behind_reshapes(graph, input));
            }
            Op::MatMul(..) => {}
            _ if has_view || view_strides(graph, node).is_some() => reads_view.extend([node]),
            _ => {}
        }
    }
}
