//! Folds the arithmetic with constants that features pass through into the weights or the splits that read them.

use std::collections::HashSet;

use super::calls::rewrite_calls;
use super::cell::{Cell, assemble, cells};
use super::layer::{Folded, Layer, Term, fold_layers};
use super::replace::rebuild;
use super::step::{Action, Floats, Step, apply_all, round};
use super::trees::{Edit, cached, edit_forest, is_large};
use crate::tensor::forest::{Forest, Split, Test};
use crate::tensor::{Graph, Op, TensorId};
use crate::{Plan, Result};

/// A scaled feature is of size 1, so moving an offset of this size into a bias costs three bits to cancellation.
const LARGEST_OFFSET: f64 = 8.0;
/// A feature that is only centred may be far smaller, and its weights are then large. This bounds what each adds.
const LARGEST_SHARE: f64 = 32.0;
const MOST_STEPS: usize = 8;

pub(in crate::rewrite) fn fold_scalers(plan: &mut Plan) -> Result<bool> {
    rewrite_calls(plan, |plan, call| {
        let folded = fold_layers(&mut plan.tensors, &call.values, into_weights)?;
        call.values = rebuild(&mut plan.tensors, &folded, |graph, node| match graph[node].clone() {
            Op::Forest(forest, input) if !is_large(&forest) => into_splits(graph, &forest, input),
            _ => Ok(None),
        })?;
        Ok(())
    })
}

/// The steps that lead to an element, from the last to the first, and the element of its type that they start from.
/// `folds` is asked about each step in that order, with the node that takes it.
fn peel(graph: &Graph, cell: Cell, mut folds: impl FnMut(Step, TensorId) -> bool) -> (Vec<Step>, Cell) {
    let (mut steps, mut at) = (vec![], cell.origin(graph));
    let mut found = (0, at);
    while let Some((step, from)) =
        Step::behind(graph, at).filter(|(step, _)| steps.len() < MOST_STEPS && folds(*step, at.node))
    {
        steps.push(step);
        at = from;
        if graph.element(at.node) == graph.element(cell.node) {
            found = (steps.len(), at);
        }
    }
    steps.truncate(found.0);
    (steps, found.1)
}

/// The slope and the offset of a step, followed by those of a line.
fn then((slope, offset): (f64, f64), step: Step) -> (f64, f64) {
    (slope * step.line().0, offset + slope * step.line().1)
}

fn into_weights(graph: &mut Graph, layer: &Layer) -> Result<Option<Folded>> {
    // A step that one feature must keep is taken for a whole vector anyway, so all keep it.
    let mut kept = HashSet::new();
    for cell in cells(graph, layer.input) {
        let mut line = (1.0, 0.0);
        peel(graph, cell, |step, node| {
            line = then(line, step);
            let survives = |weight: f64| {
                weight == 0.0 || is_normal(layer, weight * line.0) && (weight * line.1).abs() <= LARGEST_SHARE
            };
            let is_rounded = step.action == Action::Convert && step.element != layer.element;
            let folds = line.1.abs() <= LARGEST_OFFSET && !is_rounded && layer.row(cell.index).all(survives);
            kept.extend((!folds).then_some(node));
            folds
        });
    }
    let (mut terms, mut offsets, mut folds) = (vec![], vec![], false);
    for Cell { node, index: row } in cells(graph, layer.input) {
        let (steps, cell) = peel(graph, Cell { node, index: row }, |_, node| !kept.contains(&node));
        let (factor, offset) = steps.iter().copied().fold((1.0, 0.0), then);
        folds |= !steps.is_empty();
        terms.push(Term { cell, row, factor });
        offsets.extend((offset != 0.0).then_some((row, offset)));
    }
    let Some(bias) = layer.bias(&offsets).filter(|_| folds) else { return Ok(None) };
    Ok(Some((layer.whole_product(graph, &terms)?, bias)))
}

/// Whether a weight has all its digits in the layer's type.
fn is_normal(layer: &Layer, weight: f64) -> bool {
    let least = if layer.element == crate::tensor::Element::F32 { f32::MIN_POSITIVE.into() } else { f64::MIN_POSITIVE };
    weight.abs() >= least && round(layer.element, weight).is_finite()
}

/// The key of a forest whose splits have taken in these steps of each feature.
#[derive(PartialEq)]
struct Unscaled(Vec<Vec<Step>>);

fn into_splits(graph: &mut Graph, forest: &Forest, input: TensorId) -> Result<Option<TensorId>> {
    let categorical = forest.derived(Categorical, || categorical_features(forest));
    let peel = |cell: Cell| peel(graph, cell, |step, _| step.rises() && !categorical.contains(&cell.index));
    let (steps, features): (Vec<_>, Vec<_>) = cells(graph, input).map(peel).unzip();
    if steps.iter().all(Vec::is_empty) {
        return Ok(None);
    }
    let floats = Floats(graph.element(input));
    let edit = |_: &_, split: Split, _: &mut _| match (split.test, &steps[split.feature as usize][..]) {
        (Test::AtMost(threshold), steps @ [_, ..]) => {
            // The steps keep the order, and minus infinity, so what goes left is all up to some float.
            let last = floats.at(floats.first(|x| apply_all(steps, x) > threshold) - 1);
            Edit::Test(Split { test: Test::AtMost(last), ..split })
        }
        _ => Edit::Test(split),
    };
    let unscaled = cached(forest, Unscaled(steps.clone()), || edit_forest(forest, forest.features, edit))?;
    let features = assemble(graph, &features)?;
    graph.forest(unscaled, features).map(Some)
}

#[derive(PartialEq)]
struct Categorical;

fn categorical_features(forest: &Forest) -> HashSet<usize> {
    let splits = forest.trees.iter().flat_map(|tree| tree.splits());
    splits.filter(|split| matches!(split.test, Test::In(_))).map(|split| split.feature as usize).collect()
}
