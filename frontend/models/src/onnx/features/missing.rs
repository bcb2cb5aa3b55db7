//! Which features may be missing: those whose NaN is replaced, or read by trees that expect it, wherever it goes.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use itertools::Itertools;
use tenrel_plan::tensor::{Binary, Element, Graph, Op, TensorId, Unary};

use super::{Feature, Tracer};

/// What an element holds if a feature is missing.
#[derive(Clone, Copy, PartialEq)]
enum Trace {
    /// Nothing that a missing feature has harmed.
    Sound,
    Nan(Feature),
    /// Something that means nothing, such as a comparison with NaN.
    Spoiled(Feature),
    /// This truth value.
    Test(Feature, bool),
}

struct Analysis<'a> {
    graph: &'a Graph,
    /// Absent for a tensor that is all sound.
    traces: HashMap<TensorId, Vec<Trace>>,
    /// The features that the model looks for missing values in.
    expected: HashSet<Feature>,
    /// The features whose NaN gets to a result, or to where it no longer stands for one feature.
    exposed: BTreeSet<Feature>,
    tracer: Tracer,
}

/// For each input that has missing values, the elements that may not be missing.
pub fn required(
    graph: &Graph,
    outputs: &[TensorId],
    absorbed: &HashMap<TensorId, TensorId>,
) -> BTreeMap<usize, Vec<usize>> {
    let (mut pending, mut nodes) = (outputs.to_vec(), BTreeSet::new());
    while let Some(id) = pending.pop() {
        if nodes.insert(id) {
            pending.extend(absorbed.get(&id).map_or_else(|| graph[id].operands(), |&operand| vec![operand]));
        }
    }
    let is_test = |id: &TensorId| matches!(graph[*id], Op::Binary(Binary::Equal, a, b) if a == b);
    if !nodes.iter().any(|id| absorbed.contains_key(id) || is_test(id)) {
        return BTreeMap::new();
    }
    let (traces, expected, exposed, tracer) = Default::default();
    let mut analysis = Analysis { graph, traces, expected, exposed, tracer };
    for id in nodes {
        match absorbed.get(&id) {
            Some(&operand) => analysis.absorb(operand),
            None => analysis.follow(id),
        }
    }
    outputs.iter().for_each(|&output| analysis.expose_all(output));

    let Analysis { expected, exposed, .. } = analysis;
    let inputs = expected.iter().filter(|feature| !exposed.contains(feature)).map(|&(input, _)| input).unique();
    inputs.map(|input| (input, exposed.range((input, 0)..(input + 1, 0)).map(|feature| feature.1).collect())).collect()
}

impl Analysis<'_> {
    fn trace(&self, id: TensorId, position: usize) -> Trace {
        self.traces.get(&id).map_or(Trace::Sound, |traces| traces[position])
    }

    fn expose(&mut self, trace: Trace) -> Trace {
        if let Trace::Nan(feature) | Trace::Spoiled(feature) = trace {
            self.exposed.insert(feature);
        }
        Trace::Sound
    }

    /// What is exposed once needs no more following.
    fn expose_all(&mut self, id: TensorId) {
        for trace in self.traces.remove(&id).unwrap_or_default() {
            self.expose(trace);
        }
    }

    fn absorb(&mut self, operand: TensorId) {
        if !self.traces.contains_key(&operand) || !self.tracer.spend(self.graph.ty(operand).size()) {
            return self.expose_all(operand);
        }
        for position in 0..self.graph.ty(operand).size() {
            match self.trace(operand, position) {
                Trace::Nan(feature) => drop(self.expected.insert(feature)),
                other => drop(self.expose(other)),
            }
        }
    }

    fn follow(&mut self, id: TensorId) {
        let (op, size) = (&self.graph[id], self.graph.ty(id).size());
        let is_input = matches!(op, Op::Input(_)) && self.graph.element(id) != Element::Bool;
        if !is_input && !op.operands().iter().any(|operand| self.traces.contains_key(operand)) {
            return;
        }
        // A step is charged as several, since its trace is kept.
        let traces =
            self.tracer.spend(size.saturating_mul(2)).then(|| (0..size).map(|at| self.element(id, at)).collect());
        match traces {
            Some(Some(traces)) => drop(self.traces.insert(id, traces)),
            _ => op.operands().into_iter().for_each(|operand| self.expose_all(operand)),
        }
    }

    /// `None` if the operation mixes elements.
    fn element(&mut self, id: TensorId, position: usize) -> Option<Trace> {
        let (graph, element) = (self.graph, self.graph.element(id));
        Some(match graph[id] {
            Op::Input(input) => Trace::Nan((input, position)),
            Op::Unary(unary, a) => match self.trace(a, position) {
                Trace::Test(feature, truth) => Trace::Test(feature, truth ^ (unary == Unary::Not)),
                other if element.is_float() || element == Element::Bool => other,
                other => self.expose(other),
            },
            Op::Cast(a) => match self.trace(a, position) {
                Trace::Test(..) => Trace::Sound,
                other if element.is_float() => other,
                other => self.expose(other),
            },
            Op::Binary(binary, a, b) => match (binary, self.trace(a, position), self.trace(b, position)) {
                (Binary::Equal, Trace::Nan(feature), _) if a == b => {
                    self.expected.insert(feature);
                    Trace::Test(feature, false)
                }
                (Binary::And | Binary::Or, test @ Trace::Test(feature, truth), other)
                | (Binary::And | Binary::Or, other, test @ Trace::Test(feature, truth))
                    if truth == (binary == Binary::Or) =>
                {
                    self.expose(without(other, feature));
                    test
                }
                (_, a, b) => match self.merge(a, b) {
                    Trace::Nan(feature) if element == Element::Bool => Trace::Spoiled(feature),
                    other if element == Element::I64 => self.expose(other),
                    other => other,
                },
            },
            Op::Select(operands) => match operands.map(|operand| self.trace(operand, position)) {
                [Trace::Test(feature, true), taken, other] | [Trace::Test(feature, false), other, taken] => {
                    self.merge(taken, without(other, feature))
                }
                [condition, a, b] => {
                    let sides = self.merge(a, b);
                    self.merge(condition, sides)
                }
            },
            _ => self.tracer.source(graph, (id, position)).map(|(operand, position)| self.trace(operand, position))?,
        })
    }

    /// The trace of a value that is computed from two others.
    fn merge(&mut self, a: Trace, b: Trace) -> Trace {
        match (a, b) {
            (Trace::Sound | Trace::Test(..), Trace::Sound | Trace::Test(..)) => Trace::Sound,
            (Trace::Sound | Trace::Test(..), one) | (one, Trace::Sound | Trace::Test(..)) => one,
            _ if a == b => a,
            (Trace::Nan(a) | Trace::Spoiled(a), Trace::Nan(b) | Trace::Spoiled(b)) if a == b => Trace::Spoiled(a),
            _ => {
                self.expose(a);
                self.expose(b)
            }
        }
    }
}

/// The trace of a value that is not looked at if `feature` is missing.
fn without(trace: Trace, feature: Feature) -> Trace {
    if trace == Trace::Nan(feature) || trace == Trace::Spoiled(feature) { Trace::Sound } else { trace }
}
