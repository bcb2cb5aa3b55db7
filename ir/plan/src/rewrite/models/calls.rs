//! The calls of a plan, each with all the outputs that are used of it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::domain::Domain;
use super::facts;
use super::replace::substitute;
use crate::rewrite::attempt::attempt;
use crate::tensor::TensorId;
use crate::*;

pub(super) struct Call {
    pub model: Arc<str>,
    pub feeds: Vec<FeedId>,
    pub values: Vec<TensorId>,
    /// What holds for each scalar of the feeds, wherever the call stands.
    pub features: HashMap<ExprId, Domain>,
}

#[derive(Default)]
struct Uses {
    outputs: BTreeMap<ExprId, TensorId>,
    features: HashMap<ExprId, Domain>,
}

/// Lets `rewrite` change the feeds and the values of each call, and returns whether it did.
pub(super) fn rewrite_calls(plan: &mut Plan, rewrite: impl Fn(&mut Plan, &mut Call) -> Result<()>) -> Result<bool> {
    attempt(plan, |plan| rewrite_each(plan, rewrite))
}

fn rewrite_each(plan: &mut Plan, rewrite: impl Fn(&mut Plan, &mut Call) -> Result<()>) -> Result<bool> {
    let mut replacements = BTreeMap::new();
    for ((model, feeds), Uses { outputs, features }) in collect(plan)? {
        let values: Vec<_> = outputs.values().copied().collect();
        let mut call = Call { model: model.clone(), feeds: feeds.clone(), values: values.clone(), features };
        rewrite(plan, &mut call)?;
        if call.feeds == feeds && call.values == values {
            continue;
        }
        for (old, value) in outputs.into_keys().zip(call.values) {
            let tensor = Expr::Tensor { value, feeds: call.feeds.clone(), model: model.clone() };
            replacements.insert(old, plan.expr(tensor, plan.type_of(old).clone())?);
        }
    }
    if !replacements.is_empty() {
        substitute(plan, &replacements)?;
    }
    Ok(!replacements.is_empty())
}

/// A model of sequences has no features to know of, and its last layer is a negligible part of it.
fn reads_sequence(plan: &Plan, feeds: &[FeedId]) -> bool {
    feeds.iter().any(|&feed| matches!(plan[feed].values, FeedValues::Sequence(_)))
}

type Key = (Arc<str>, Vec<FeedId>);

fn collect(plan: &Plan) -> Result<BTreeMap<Key, Uses>> {
    let mut calls = BTreeMap::<Key, Uses>::new();
    facts::walk(plan, |root, facts| {
        for expr in plan.subexpressions([root]) {
            let Expr::Tensor { value, feeds, model } = &plan[expr] else { continue };
            if reads_sequence(plan, feeds) {
                continue;
            }
            let uses = calls.entry((model.clone(), feeds.clone())).or_default();
            uses.outputs.insert(expr, *value);
            for feature in plan.operands(expr) {
                let known = uses.features.entry(feature).or_insert_with(Domain::nothing);
                *known = known.or(&facts.domain(plan, feature));
            }
        }
    })?;
    Ok(calls)
}
