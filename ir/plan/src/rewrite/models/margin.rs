//! Turns `probability > c` into `margin >= t`, where `t` is the first float whose probability passes.
//!
//! NaN is the largest value on both sides, and both are NULL for the same rows. Where no float passes, `t` is NaN.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::cell::{Cell, assemble};
use super::curve::Curve;
use super::facts::{Facts, binary_of, float_element};
use super::replace::substitute;
use super::step::{Action, Floats, Step, apply_all};
use crate::rewrite::attempt::{attempt, drop_unread_columns};
use crate::tensor::{Binary, Graph, Level, Op, Reduction, TensorId, Unary, can_fail};
use crate::*;

/// Rounding can make a curve fall between neighbours. This many floats on each side of a crossing must be in order.
const NEIGHBOURS: i64 = 16;
const MOST_STEPS: usize = 16;

/// A value that is a curve of a margin, with steps after it.
struct Probability {
    steps: Vec<Step>,
    curve: Curve,
    /// The costly operation that a test on the margin spares.
    spared: TensorId,
    /// The margin, or the two scores that it is the difference of.
    score: Cell,
    rival: Option<Cell>,
    feeds: Vec<FeedId>,
    model: Arc<str>,
    /// The map that makes the call, if the comparison reads it from a column.
    map: Option<RelId>,
}

pub(in crate::rewrite) fn compare_margin(plan: &mut Plan) -> Result<bool> {
    attempt(plan, spare_curves)
}

fn spare_curves(plan: &mut Plan) -> Result<bool> {
    let (before, mut needed) = (plan.rels.clone(), HashSet::new());
    // Nothing is gained where the query needs a probability anyway, which shows once its comparisons are gone.
    loop {
        let spared = replace_comparisons(plan, &needed)?;
        drop_unread_columns(plan)?;
        let tensor = |expr| if let Expr::Tensor { value, .. } = plan[expr] { Some(value) } else { None };
        let roots: Vec<_> = plan.all_exprs()?.into_iter().filter_map(tensor).collect();
        let computed: Vec<_> =
            plan.tensors.reachable(&roots).into_iter().filter(|node| spared.contains(node)).collect();
        if computed.is_empty() {
            return Ok(!spared.is_empty());
        }
        needed.extend(computed);
        plan.rels = before.clone();
    }
}

/// Returns the operations that are spared.
fn replace_comparisons(plan: &mut Plan, needed: &HashSet<TensorId>) -> Result<HashSet<TensorId>> {
    let (definitions, mut spared) = (plan.definitions()?, HashSet::new());
    let mut replacements = BTreeMap::new();
    for expr in plan.all_exprs()? {
        let Expr::Compare(op, a, b) = plan[expr] else { continue };
        for (value, other, is_left) in [(a, b, true), (b, a, false)] {
            let Some(constant) = constant(plan, other).filter(|_| op != Comparison::NotDistinct) else { continue };
            let Some(probability) = Probability::of(plan, value, &definitions) else { continue };
            if needed.contains(&probability.spared) {
                continue;
            }
            let holds = |order: std::cmp::Ordering| op.holds(if is_left { order } else { order.reverse() });
            if let Some(test) = probability.test(plan, constant, [-1, 0, 1].map(|sign| holds(sign.cmp(&0))))? {
                replacements.insert(expr, test);
                spared.insert(probability.spared);
            }
        }
    }
    if !replacements.is_empty() {
        substitute(plan, &replacements)?;
    }
    Ok(spared)
}

fn constant(plan: &Plan, expr: ExprId) -> Option<f64> {
    let domain = plan.repr_of(expr).is_float().then(|| Facts::default().domain(plan, expr))?;
    domain.constant().filter(|_| !domain.null)
}

impl Probability {
    fn of(plan: &Plan, mut expr: ExprId, definitions: &HashMap<ColumnId, (RelId, ExprId)>) -> Option<Self> {
        let (graph, mut steps, mut map) = (&plan.tensors, vec![], None);
        let (value, feeds, model) = loop {
            let element = float_element(plan.repr_of(expr))?;
            expr = match plan[expr] {
                Expr::Tensor { value, ref feeds, ref model } => break (value, feeds.clone(), model.clone()),
                Expr::Column(column) => {
                    let &(rel, definition) = definitions.get(&column)?;
                    map = Some(rel);
                    definition
                }
                Expr::Cast(from) => {
                    steps.push(Step { action: Action::Convert, element });
                    from
                }
                Expr::Arithmetic(op, a, b) => {
                    let (from, first) = if constant(plan, b).is_some() { (a, false) } else { (b, true) };
                    steps.push(Step::of(binary_of(op), constant(plan, if first { a } else { b })?, first, element)?);
                    from
                }
                _ => return None,
            };
        };
        let mut cell = Cell { node: value, index: 0 }.origin(graph);
        while let Some((step, from)) = Step::behind(graph, cell).filter(|_| steps.len() < MOST_STEPS) {
            steps.push(step);
            cell = from;
        }
        let (curve, spared, score, rival) = match graph[cell.node] {
            Op::Unary(Unary::Sigmoid, margin) => (Curve::Sigmoid, cell.node, cell.of(margin), None),
            Op::Unary(Unary::Exp, margin) => (Curve::Exp, cell.node, cell.of(margin), None),
            _ => softmax_of_two(graph, cell).map(|(spared, own, rival)| (Curve::Softmax, spared, own, Some(rival)))?,
        };
        // What is dropped on the way from the output to the margin must not have been able to fail.
        let failures = |node| graph.reachable(&[node]).into_iter().filter(|&node| can_fail(graph, node)).count();
        let keeps_errors = failures(value) == failures(score.node);
        (graph.level(score.node) == Level::Row && keeps_errors).then_some(Self {
            steps,
            curve,
            spared,
            score,
            rival,
            feeds,
            model,
            map,
        })
    }

    fn rises(&self) -> bool {
        self.steps.iter().filter(|step| !step.rises()).count() % 2 == 0
    }

    /// The test that holds where the value is less than `constant`, equal to it or greater, as `holds` says of each.
    fn test(&self, plan: &mut Plan, constant: f64, holds: [bool; 3]) -> Result<Option<ExprId>> {
        let floats = Floats(plan.tensors.element(self.score.node));
        let value = |x: f64| apply_all(&self.steps, self.curve.apply(floats.0, if self.rises() { x } else { -x }));
        let crossing = |passes: &dyn Fn(f64) -> bool| {
            let first = floats.first(|x| passes(value(x)));
            let near = (first - NEIGHBOURS).max(-floats.last())..(first + NEIGHBOURS).min(floats.last());
            let is_clean = near.into_iter().all(|rank| passes(value(floats.at(rank))) == (rank >= first));
            is_clean.then(|| if first > floats.last() { f64::NAN } else { floats.at(first) })
        };
        // The answer changes where the value reaches the constant, or where it leaves it, or at both.
        let reaches = (holds[0] != holds[1]).then(|| crossing(&|value| value >= constant));
        let leaves = (holds[1] != holds[2]).then(|| crossing(&|value| value > constant));
        let Some(crossings) = reaches.into_iter().chain(leaves).collect::<Option<Vec<_>>>() else { return Ok(None) };
        let (margin, mut sides) = (self.margin(plan)?, vec![]);
        for (number, crossing) in crossings.into_iter().enumerate() {
            let op = if holds[0] == (number == 0) { Comparison::Less } else { Comparison::GreaterOrEqual };
            let crossing = plan.literal(Literal::float(crossing), floats.0.data_type())?;
            sides.push(plan.condition(Expr::Compare(op, margin, crossing))?);
        }
        match sides[..] {
            [a, b] => plan.condition(if holds[0] { Expr::Or(a, b) } else { Expr::And(a, b) }).map(Some),
            _ => Ok(sides.pop()),
        }
    }

    /// It is negated if the value falls as the margin rises.
    fn margin(&self, plan: &mut Plan) -> Result<ExprId> {
        let graph = &mut plan.tensors;
        let mut margin = assemble(graph, &[self.score])?;
        if let Some(rival) = self.rival {
            let rival = assemble(graph, &[rival])?;
            margin = graph.binary(Binary::Subtract, margin, rival)?;
        }
        if !self.rises() {
            margin = graph.unary(Unary::Negate, margin)?;
        }
        let value = graph.reshape(margin, &[])?;
        let tensor = Expr::Tensor { value, feeds: self.feeds.clone(), model: self.model.clone() };
        let margin = plan.expr(tensor, plan.tensors.data_type(value))?;
        let column = self.map.map(|map| plan.add_to_map(map, "margin", margin));
        Ok(column.map_or(margin, |column| plan.read(column)))
    }
}

/// For an element of a softmax of two: its exponentials, and the two scores once their peak is taken off. Those are
/// NaN where the softmax is, and one is zero, so their difference is exact.
fn softmax_of_two(graph: &Graph, cell: Cell) -> Option<(TensorId, Cell, Cell)> {
    let Op::Binary(Binary::Divide, weights, total) = graph[cell.node] else { return None };
    let Op::Unary(Unary::Exp, shifted) = graph[weights] else { return None };
    let Op::Binary(Binary::Subtract, scores, peak) = graph[shifted] else { return None };
    let reduces = |broadcast: TensorId, wanted: Reduction, of: TensorId| {
        let node = cell.of(broadcast).origin(graph).node;
        matches!(graph[node], Op::Reduce { reduction, input, .. } if reduction == wanted
            && graph.ty(broadcast).size() == 2
            && graph.ty(node).size() == 1
            && graph.ty(input).size() == 2
            && (0..2).all(|index| Cell { node: input, index }.origin(graph) == Cell { node: of, index }.origin(graph))
            && Cell { node: broadcast, index: 1 - cell.index }.origin(graph).node == node)
    };
    (reduces(total, Reduction::Sum, weights) && reduces(peak, Reduction::Max, scores))
        .then(|| (weights, cell.of(shifted), Cell { node: shifted, index: 1 - cell.index }))
}
