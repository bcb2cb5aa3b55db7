//! `split_first_layer`: the share of `x @ w` that comes from one table is computed once for each row of that table.
//!
//! ```text
//! below the join:  part = x[its features] @ w[their rows]
//! above it:        x[the others] @ w[their rows] + part
//! ```
//!
//! The join then carries a number for each unit of the layer in place of one for each feature.

use std::collections::HashMap;

use cranelift_entity::EntityRef;
use itertools::Itertools;

use super::CARRY_WORK;
use super::before_join::{Destination, MOST_CARRIED, Site};
use super::layer::{Layer, Origin, pick_elements};
use crate::rewrite::calls::{called_in_several_ways, output, with_nodes};
use crate::tensor::{Binary, Op, TensorId, TensorType};
use crate::*;

/// Each unit is a column of the join's table.
const MOST_UNITS: usize = 256;
/// The split must save this share of the model's work.
const LEAST_GAIN: f64 = 0.1;
/// About what compiling one more column takes.
const COLUMN_WORK: f64 = 5e6;

/// The features that one input of a join can give: by feed and position, each in terms of that input's columns.
type Moved = HashMap<(FeedId, usize), ExprId>;

pub(super) fn split(mut site: Site) -> Result<Option<Vec<ExprId>>> {
    let layer = Layer::first(&site.plan.tensors, &site.call.values());
    let Some(layer) = layer.filter(|layer| layer.units <= MOST_UNITS) else { return Ok(None) };
    let mut tables = Vec::<(RelId, Moved)>::new();
    for &id in &site.call.feeds {
        let Feed { values: FeedValues::Scalars(scalars), null_is_nan, .. } = site.plan[id].clone() else { continue };
        for (position, scalar) in scalars.into_iter().enumerate() {
            for Destination { rel, expr, is_padded, .. } in site.destinations(scalar)? {
                // A missing row would give no part, where the model has a value for missing features.
                if is_padded && null_is_nan {
                    continue;
                }
                match tables.iter_mut().find(|table| table.0 == rel) {
                    Some((_, moved)) => _ = moved.insert((id, position), expr),
                    None => tables.push((rel, [((id, position), expr)].into())),
                }
            }
        }
    }
    let mut best = (LEAST_GAIN * site.rows * site.call.work(site.plan), None);
    for (rel, moved) in &tables {
        let origins = layer.origins(&site.plan.tensors, |feed, at| moved.contains_key(&(FeedId::new(feed), at)));
        let (units, features) = (layer.units as f64, moved.len() as f64);
        let products = units * origins.iter().filter(|&&origin| origin == Origin::Moved).count() as f64;
        let saved = products + CARRY_WORK * features - (CARRY_WORK + 1.0) * units - origins.len() as f64;
        let rows = site.estimator.rows(site.plan, *rel);
        let gain = site.rows * saved - rows * (products + CARRY_WORK * (features + units)) - COLUMN_WORK * units;
        if gain > best.0 && products > 0.0 && !origins.contains(&Origin::Both) && rows * units <= MOST_CARRIED {
            best = (gain, Some((*rel, moved, origins)));
        }
    }
    let Some((rel, moved, origins)) = best.1 else { return Ok(None) };
    if reads_elsewhere(&site, &layer, moved) || called_in_several_ways(site.plan)?.contains(&site.call.model) {
        return Ok(None);
    }

    let below = Half::new(&mut site, |feed, at, _| moved.get(&(feed, at)).copied(), false)?;
    let part = below.product(site.plan, &layer, &origins, true)?.ok_or_else(|| Error::internal("nothing is moved"))?;
    let model = format!("{} (first layer)", site.call.model).into();
    let unit = |unit| {
        let value = site.plan.tensors.pick(part, 0, unit)?;
        output(site.plan, &model, &below.feeds, value)
    };
    let units = (0..layer.units).map(unit).try_collect()?;
    let values = FeedValues::Scalars(site.compute_at(rel, units)?);
    let carried = site.plan.feed(Feed { ty: site.plan.tensors.ty(part).clone(), values, null_is_nan: false });

    let mut above = Half::new(&mut site, |feed, at, own| (!moved.contains_key(&(feed, at))).then_some(own), true)?;
    let (plan, call) = (site.plan, site.call);
    let mut sum = plan.input(carried)?;
    if let Some(rest) = above.product(plan, &layer, &origins, false)? {
        sum = plan.tensors.binary(Binary::Add, rest, sum)?;
    }
    let shape = plan.tensors.shape(layer.product).to_vec();
    let sum = plan.tensors.reshape(sum, &shape)?;
    above.feeds.push(carried);
    let values = with_nodes(&mut plan.tensors, &call.values(), [(layer.product, sum)].into())?;
    values.into_iter().map(|value| output(plan, &call.model, &above.feeds, value)).try_collect().map(Some)
}

/// Whether a feed that loses features reaches an output by another way than the layer.
fn reads_elsewhere(site: &Site, layer: &Layer, moved: &Moved) -> bool {
    let (graph, mut reached) = (&site.plan.tensors, site.call.values());
    for node in graph.reachable(&reached).into_iter().rev().filter(|&node| node != layer.product) {
        if reached.contains(&node) {
            if matches!(graph[node], Op::Input(number) if moved.keys().any(|(feed, _)| feed.index() == number)) {
                return true;
            }
            reached.extend(graph[node].operands());
        }
    }
    false
}

/// The model's inputs on one side of the split, with zeros for the features of the other.
struct Half {
    feeds: Vec<FeedId>,
    inputs: HashMap<TensorId, TensorId>,
}

impl Half {
    /// `feature` gives the value that this side has for a scalar of a feed, if any.
    fn new(
        site: &mut Site,
        feature: impl Fn(FeedId, usize, ExprId) -> Option<ExprId>,
        has_lists: bool,
    ) -> Result<Self> {
        let (plan, mut half) = (&mut *site.plan, Self { feeds: vec![], inputs: HashMap::new() });
        for &id in &site.call.feeds {
            let Feed { ty, values, null_is_nan } = plan[id].clone();
            let own = match &values {
                FeedValues::Scalars(all) => all.iter().enumerate().map(|(at, &own)| feature(id, at, own)).collect_vec(),
                _ if has_lists => vec![Some(values.exprs()[0])],
                _ => vec![],
            };
            let kept = own.iter().flatten().copied().collect_vec();
            if kept == values.exprs() {
                half.feeds.push(id);
                continue;
            }
            let zero = plan.tensors.scalar(ty.element, 0.0)?;
            let mut whole = plan.tensors.broadcast(zero, &[ty.size()])?;
            if !kept.is_empty() {
                let ty = TensorType::new(ty.element, [kept.len()]);
                let feed = plan.feed(Feed { ty, values: FeedValues::Scalars(kept), null_is_nan });
                let (input, mut parts, mut taken) = (plan.input(feed)?, vec![], 0);
                for (length, is_own) in own.iter().map(Option::is_some).dedup_with_count() {
                    parts.push(plan.tensors.slice(
                        if is_own { input } else { whole },
                        0,
                        usize::from(is_own) * taken,
                        1,
                        length,
                    )?);
                    taken += usize::from(is_own) * length;
                }
                whole = plan.tensors.concat(&parts, 0)?;
                half.feeds.push(feed);
            }
            half.inputs.insert(plan.input(id)?, plan.tensors.reshape(whole, &ty.shape)?);
        }
        Ok(half)
    }

    /// The sums over the elements that are moved, or over the rest, if there are any.
    fn product(&self, plan: &mut Plan, layer: &Layer, origins: &[Origin], moved: bool) -> Result<Option<TensorId>> {
        let elements = origins.iter().positions(|&origin| (origin == Origin::Moved) == moved).collect_vec();
        if elements.is_empty() {
            return Ok(None);
        }
        let graph = &mut plan.tensors;
        let values = with_nodes(graph, &[layer.values], self.inputs.clone())?[0];
        let (values, weights) = (pick_elements(graph, values, &elements)?, layer.weights_of(graph, &elements)?);
        graph.matmul(values, weights).map(Some)
    }
}
