//! From what is known of a call's features to what is known of the elements that are computed from them.

use std::collections::HashMap;

use cranelift_entity::EntityRef;

use super::calls::Call;
use super::cell::Cell;
use super::domain::{Domain, EXACT};
use super::step::{Step, round};
use crate::tensor::{Binary, Element, Graph, Op, TensorId, Unary, can_fail};
use crate::{FeedValues, Plan};

/// Nothing is known of an element that is more operations than this from the features.
const DEEPEST: usize = 32;

pub(super) struct Values {
    /// For each input of scalars, by its number.
    inputs: HashMap<usize, Vec<Domain>>,
    known: HashMap<Cell, Domain>,
    fallible: HashMap<TensorId, bool>,
}

fn truths(can_be_false: bool, can_be_true: bool) -> Domain {
    Domain::of_spans([can_be_false.then_some((0.0, 0.0)), can_be_true.then_some((1.0, 1.0))].into_iter().flatten())
}

impl Values {
    pub fn new(plan: &Plan, call: &Call) -> Self {
        let mut inputs = HashMap::new();
        for &id in &call.feeds {
            let FeedValues::Scalars(scalars) = &plan[id].values else { continue };
            // The errors of a feature are raised by its feed, and a row with a NULL has no result to get wrong.
            let element = |scalar| {
                let feature = call.features.get(scalar).cloned().unwrap_or_else(Domain::any);
                let nan = feature.nan || feature.null && plan[id].null_is_nan;
                Domain { nan, ..Domain::of_spans(feature.spans) }
            };
            inputs.insert(id.index(), scalars.iter().map(element).collect());
        }
        Self { inputs, known: HashMap::new(), fallible: HashMap::new() }
    }

    /// Whether a tensor, or any that it is computed from, may raise an error.
    pub fn is_fallible(&mut self, graph: &Graph, node: TensorId) -> bool {
        if !self.fallible.contains_key(&node) {
            for node in graph.reachable(&[node]) {
                let fallible = can_fail(graph, node) || graph[node].operands().iter().any(|from| self.fallible[from]);
                self.fallible.insert(node, fallible);
            }
        }
        self.fallible[&node]
    }

    pub fn can_fail(&mut self, graph: &Graph, cell: Cell) -> bool {
        self.is_fallible(graph, cell.node) && self.of(graph, cell).can_fail
    }

    pub fn of(&mut self, graph: &Graph, cell: Cell) -> Domain {
        self.at_depth(graph, cell, 0)
    }

    fn at_depth(&mut self, graph: &Graph, cell: Cell, depth: usize) -> Domain {
        let cell = cell.origin(graph);
        if let Some(known) = self.known.get(&cell) {
            return known.clone();
        }
        let derived = if depth < DEEPEST { self.derive(graph, cell, depth + 1) } else { None };
        let domain = derived.unwrap_or_else(|| {
            let any = match graph.element(cell.node) {
                Element::Bool => truths(true, true),
                Element::I64 => Domain::of_wholes(i64::MIN as f64, i64::MAX as f64),
                _ => Domain::present(),
            };
            Domain { can_fail: self.is_fallible(graph, cell.node), ..any }
        });
        self.known.insert(cell, domain.clone());
        domain
    }

    fn derive(&mut self, graph: &Graph, cell: Cell, depth: usize) -> Option<Domain> {
        if let Some((step, from)) = Step::behind(graph, cell) {
            return Some(self.at_depth(graph, from, depth).map(|x| step.apply(x)));
        }
        let mut of = |operand| self.at_depth(graph, cell.of(operand), depth);
        let element = graph.element(cell.node);
        match graph[cell.node] {
            Op::Input(number) => Some(self.inputs.get(&number)?[cell.index].clone()),
            Op::Constant(_) => cell.number(graph).map(Domain::point),
            Op::Cast(from) if element.is_float() => Some(of(from).map(|x| round(element, x))),
            Op::Cast(from) if element == Element::I64 => {
                Some(of(from)).filter(|from| !from.nan && from.magnitude() < EXACT).map(|from| from.map(f64::trunc))
            }
            Op::Unary(Unary::Not, from) => Some(of(from).map(|truth| 1.0 - truth)),
            Op::Unary(Unary::Abs, from) if element.is_float() => {
                let from = of(from);
                Some(from.with_spans(from.spans.iter().map(|&(low, high)| (low.max(-high).max(0.0), high.max(-low)))))
            }
            Op::Unary(Unary::Floor, from) => Some(of(from).map(f64::floor)),
            Op::Binary(op, left, right) => {
                let (a, b) = (of(left), of(right));
                let result = if op == Binary::Equal && left == right {
                    truths(a.nan, !a.spans.is_empty())
                } else {
                    combine(op, &a, &b, element)?
                };
                Some(Domain { can_fail: a.can_fail || b.can_fail, ..result })
            }
            Op::Select([condition, chosen, otherwise]) => {
                let (truth, chosen, mut other) = (of(condition), of(chosen), of(otherwise));
                let can_fail = truth.can_fail || chosen.can_fail || other.can_fail;
                other.nan &= !tests_nan(graph, cell.of(condition), cell.of(otherwise));
                let sides = [(1.0, chosen), (0.0, other)].into_iter().filter(|side| truth.contains(side.0));
                Some(Domain { can_fail, ..sides.fold(Domain::of_spans([]), |all, side| all.or(&side.1)) })
            }
            _ => None,
        }
    }
}

/// Whether `condition` is `value != value`, as in an imputer.
fn tests_nan(graph: &Graph, condition: Cell, value: Cell) -> bool {
    let condition = condition.origin(graph);
    let Op::Unary(Unary::Not, equal) = graph[condition.node] else { return false };
    matches!(graph[equal], Op::Binary(Binary::Equal, a, b) if a == b && condition.of(a).origin(graph) == value.origin(graph))
}

fn combine(op: Binary, a: &Domain, b: &Domain, element: Element) -> Option<Domain> {
    let nan = a.nan || b.nan;
    let Some(((a_low, a_high), (b_low, b_high))) = a.hull().zip(b.hull()) else {
        return matches!(op, Binary::Equal | Binary::Less | Binary::LessOrEqual).then(|| truths(true, false));
    };
    // Large whole numbers that differ may have one float.
    let is_exact = a.magnitude().min(b.magnitude()) < EXACT;
    let pairs = || a.spans.iter().flat_map(|&a| b.spans.iter().map(move |&b| (a, b)));
    let each =
        |f: fn(f64, f64) -> f64| Domain { nan, ..Domain::of_spans(pairs().map(|(a, b)| (f(a.0, b.0), f(a.1, b.1)))) };
    Some(match op {
        Binary::Equal if is_exact => truths(nan || a_low < b_high || b_low < a_high, !a.and(b).spans.is_empty()),
        Binary::Less if is_exact => truths(nan || a_high >= b_low, a_low < b_high),
        Binary::LessOrEqual if is_exact => truths(nan || a_high > b_low, a_low <= b_high),
        Binary::Min | Binary::And => each(f64::min),
        Binary::Max | Binary::Or => each(f64::max),
        Binary::Add if element.is_float() && a.is_finite() && b.is_finite() => {
            each(|a, b| a + b).map(|sum| round(element, sum))
        }
        _ => return None,
    })
}
