//! What a tensor program costs, and whether it can fail.

use super::*;

/// What a sequence is taken to have.
const TYPICAL_ITEMS: usize = 48;

/// Whether this operation itself may raise an error.
pub fn can_fail(graph: &Graph, node: TensorId) -> bool {
    let gives_integers = graph.element(node) == Element::I64;
    match graph[node] {
        Op::Gather { table, indices } => {
            graph.level(node) != Level::Row
                || graph.last_index(indices).is_none_or(|last| last >= graph.shape(table)[0])
        }
        Op::Scatter { .. } => true,
        Op::Cast(input) => gives_integers && graph.element(input).is_float() && graph.last_index(node).is_none(),
        Op::Binary(op, ..) => gives_integers && !matches!(op, Binary::Min | Binary::Max),
        Op::Unary(..) | Op::Reduce { reduction: Reduction::Sum | Reduction::Product, .. } => gives_integers,
        _ => false,
    }
}

/// About how many arithmetic operations `roots` take for one row.
pub fn work(graph: &Graph, roots: &[TensorId]) -> usize {
    let cost = |node: TensorId| {
        let per_element = match graph[node] {
            Op::Forest(ref forest, _) => return forest.work(),
            Op::MatMul(a, _) => graph.shape(a)[graph.ty(a).rank() - 1],
            Op::Attention { .. } | Op::Pool(..) => 2 * TYPICAL_ITEMS,
            Op::Reduce { input, axis, .. } => graph.shape(input)[axis],
            Op::Unary(Unary::Not | Unary::Negate | Unary::Abs, _) => 1,
            Op::Unary(..) | Op::Binary(Binary::Power, ..) => 16,
            Op::Binary(..) | Op::Select(_) | Op::Cast(_) | Op::Concat { .. } => 1,
            Op::Gather { .. } | Op::Scatter { .. } => 1,
            _ => 0,
        };
        let repeats = if graph.level(node) == Level::Item { TYPICAL_ITEMS } else { 1 };
        graph.ty(node).size().saturating_mul(per_element).saturating_mul(repeats)
    };
    graph.reachable(roots).into_iter().map(cost).fold(0, usize::saturating_add)
}

/// About the most elements that one row or item needs at a time, if `roots` are computed in order.
pub fn most_live(graph: &Graph, roots: &[TensorId]) -> usize {
    let size = |node| if graph.level(node) == Level::Shared { 0 } else { graph.ty(node).size() };
    let mut live: std::collections::HashSet<_> = roots.iter().copied().collect();
    let (mut now, mut most) = (live.iter().copied().map(size).sum::<usize>(), 0);
    for node in graph.reachable(roots).into_iter().rev() {
        now += graph[node].operands().into_iter().filter(|&operand| live.insert(operand)).map(size).sum::<usize>();
        most = most.max(now);
        now -= size(node);
    }
    most
}
