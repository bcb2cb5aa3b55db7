//! Which tensors of a program are stored, in what order, and where. All the others are fused into their users.

use std::collections::{BTreeSet, HashMap, HashSet};

use tenrel_flow::can_fail;
use tenrel_plan::tensor::{Binary, Graph, Op, TensorId, Unary};

use super::scalar_of;

/// The longest chain of operations that is fused into one loop.
const DEEPEST_FUSION: usize = 48;

/// A tensor that is computed into memory.
pub(super) struct Task {
    pub node: TensorId,
    /// The product whose accumulators `node` is computed from, element by element. It may be `node` itself.
    pub product: Option<Fused>,
    /// In the scratch space, for a block of one row.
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
    per_row: HashSet<TensorId>,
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
        let nodes = graph.reachable(outputs);
        let (mut users, mut per_row) = (HashMap::<_, Vec<_>>::new(), HashSet::new());
        for &node in &nodes {
            let operands = graph[node].operands();
            // What can fail is computed for rows even if it is constant, so that it fails only when there are any.
            if matches!(graph[node], Op::Input(_))
                || can_fail(graph, node)
                || operands.iter().any(|o| per_row.contains(o))
            {
                per_row.insert(node);
            }
            operands.into_iter().for_each(|operand| users.entry(operand).or_default().push(node));
        }
        let mut schedule = Self { tasks: vec![], row_bytes: 0, per_row };
        let mut stored = must_store(graph, &nodes, outputs, &users);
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
            let fuses = !products.contains_key(&root) && schedule.is_shared(root) == schedule.is_shared(product);
            let (root, bias) = if fuses { (root, bias) } else { (product, None) };
            stored.insert(root);
            products.insert(root, Fused { product, bias });
        }
        let computed = stored.iter().filter(|&&node| !matches!(graph[node], Op::Input(_) | Op::Constant(_)));
        schedule.tasks =
            computed.map(|&node| Task { node, product: products.get(&node).copied(), offset: 0 }).collect();
        schedule.share_scratch(graph, &stored, outputs);
        schedule
    }

    /// Whether a tensor is the same for every row.
    pub fn is_shared(&self, node: TensorId) -> bool {
        !self.per_row.contains(&node)
    }

    /// Gives each task the lowest place that no tensor still in use takes.
    fn share_scratch(&mut self, graph: &Graph, stored: &BTreeSet<TensorId>, outputs: &[TensorId]) {
        let mut last_use = HashMap::new();
        let readers = self.tasks.iter().map(|task| graph[task.node].operands()).chain([outputs.to_vec()]);
        for (time, mut pending) in readers.enumerate() {
            while let Some(node) = pending.pop() {
                if last_use.insert(node, time) != Some(time) && !stored.contains(&node) {
                    pending.extend(graph[node].operands());
                }
            }
        }
        let mut taken: Vec<(std::ops::Range<usize>, usize)> = vec![];
        for (time, task) in self.tasks.iter_mut().enumerate().filter(|(_, task)| self.per_row.contains(&task.node)) {
            taken.retain(|&(_, until)| until >= time);
            let bytes = (graph.ty(task.node).size() * scalar_of(graph.element(task.node)).bytes()).next_multiple_of(8);
            for (range, _) in &taken {
                if task.offset + bytes <= range.start {
                    break;
                }
                task.offset = range.end;
            }
            let position = taken.partition_point(|(range, _)| range.start < task.offset);
            taken.insert(position, (task.offset..task.offset + bytes, last_use[&task.node]));
            self.row_bytes = self.row_bytes.max(task.offset + bytes);
        }
    }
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
            Op::Gather { table, .. } => stored.extend([behind_reshapes(graph, table)]),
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
