//! `score_once`: a call that several operators or conjuncts make becomes columns, where it is first made for all rows.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use itertools::Itertools;

use super::traits::Judge;
use super::{add_columns, pads};
use crate::rewrite::calls::{Call, Substitution, output};
use crate::tensor::TensorId;
use crate::*;

/// A model, and its feeds with the definitions of their columns written out.
type Key = (Arc<str>, Vec<FeedId>);

/// A call whose outputs are the columns of a map.
struct Shared {
    key: Key,
    feeds: Vec<FeedId>,
    map: RelId,
    /// The failures that its rows are exposed to already. Another output may join it if it adds none.
    hazards: BTreeSet<TensorId>,
}

struct Sharing<'a> {
    plan: &'a mut Plan,
    judge: Judge,
    /// The value of each column of a map, in terms of other columns.
    definitions: Substitution,
    /// How many places make each call.
    uses: HashMap<Key, usize>,
    changed: bool,
}

pub(super) fn share(plan: &mut Plan) -> Result<bool> {
    let (root, judge) = (plan.result()?.0, Judge::new(plan)?);
    let mut sharing =
        Sharing { plan, judge, definitions: Substitution::default(), uses: HashMap::new(), changed: false };
    sharing.count(root, false)?;
    if sharing.uses.values().any(|&uses| uses > 1) {
        sharing.visit(root)?;
    }
    Ok(sharing.changed)
}

impl Sharing<'_> {
    fn key(&mut self, call: &Call) -> Result<Key> {
        Ok((call.model.clone(), self.definitions.feeds(self.plan, &call.feeds)?))
    }

    fn count(&mut self, rel: RelId, is_padded: bool) -> Result<()> {
        let operator = self.plan[rel].clone();
        for (input, side) in operator.inputs().into_iter().zip([Side::Left, Side::Right].into_iter().cycle()) {
            self.count(input, is_padded || matches!(operator, Rel::Join { kind, .. } if pads(kind, side)))?;
        }
        let places = match operator {
            Rel::Filter { predicate, .. } => self.plan.conjuncts(predicate).into_iter().map(|c| vec![c]).collect(),
            _ => vec![operator.exprs()],
        };
        for call in places.into_iter().flat_map(|exprs| Call::within(self.plan, exprs)).collect_vec() {
            let key = self.key(&call)?;
            *self.uses.entry(key).or_default() += 1;
        }
        if let Rel::Map { columns, .. } = operator {
            for (column, expr) in columns {
                let traits = self.judge.traits(self.plan, expr);
                // Writing out a model would copy its graph.
                if traits.is_pure && (traits.is_strict || !is_padded) && Call::within(self.plan, [expr]).is_empty() {
                    let value = self.definitions.apply(self.plan, expr)?;
                    self.definitions.set(self.plan.read(column), value);
                }
            }
        }
        Ok(())
    }

    /// Returns the shared calls whose columns the operators above `rel` may read.
    fn visit(&mut self, rel: RelId) -> Result<Vec<Shared>> {
        let inputs = self.plan[rel].inputs().into_iter().map(|input| self.visit(input));
        let mut inputs = inputs.collect::<Result<Vec<_>>>()?;
        match self.plan[rel].clone() {
            Rel::Scan { .. } | Rel::Union { .. } => Ok(vec![]),
            Rel::Filter { input, predicate } => self.filter(rel, input, predicate, inputs.remove(0)),
            Rel::Join { kind, left, right, condition, build } => {
                let (keys, _) = self.plan.split_condition(condition, &self.plan.columns_of(left).into_iter().collect());
                let (mut replaced, mut above) = (Substitution::default(), vec![]);
                for ((input, side), mut shared) in [(left, Side::Left), (right, Side::Right)].into_iter().zip(inputs) {
                    let keys = keys.iter().map(|key| if side == Side::Left { key.left } else { key.right });
                    self.hoist(input, &keys.collect_vec(), &mut shared)?;
                    self.reuse(&[condition], &shared, &mut replaced)?;
                    if pads(kind, side) {
                        shared.retain(|shared| self.is_null_if_padded(shared));
                    }
                    above.extend(shared.into_iter().filter(|_| side == Side::Left || kind.keeps_right_columns()));
                }
                let condition = replaced.apply(self.plan, condition)?;
                self.plan.rels[rel] = Rel::Join { kind, left, right, condition, build };
                Ok(above)
            }
            operator => {
                let (exprs, mut shared, mut replaced) = (operator.exprs(), inputs.remove(0), Substitution::default());
                self.hoist(operator.inputs()[0], &exprs, &mut shared)?;
                self.reuse(&exprs, &shared, &mut replaced)?;
                replaced.apply_to_operator(self.plan, rel)?;
                Ok(if matches!(operator, Rel::Aggregate { .. }) { vec![] } else { shared })
            }
        }
    }

    /// Each conjunct becomes a filter of its own, so that a call is made only on the rows that pass those before it.
    fn filter(
        &mut self,
        rel: RelId,
        mut input: RelId,
        predicate: ExprId,
        mut shared: Vec<Shared>,
    ) -> Result<Vec<Shared>> {
        let mut passed = vec![];
        for conjunct in self.plan.conjuncts(predicate) {
            if !passed.is_empty() && !Call::certain(self.plan, [conjunct]).is_empty() {
                let predicate = self.plan.conjunction(&std::mem::take(&mut passed))?;
                input = self.plan.rel(Rel::Filter { input, predicate })?;
            }
            let mut replaced = Substitution::default();
            self.hoist(input, &[conjunct], &mut shared)?;
            self.reuse(&[conjunct], &shared, &mut replaced)?;
            passed.push(replaced.apply(self.plan, conjunct)?);
        }
        self.plan.rels[rel] = Rel::Filter { input, predicate: self.plan.conjunction(&passed)? };
        Ok(shared)
    }

    /// Has `input` compute the calls that `exprs` make for all of its rows, and that are made elsewhere too.
    fn hoist(&mut self, input: RelId, exprs: &[ExprId], shared: &mut Vec<Shared>) -> Result<()> {
        for call in Call::certain(self.plan, exprs.iter().copied()) {
            let key = self.key(&call)?;
            if self.uses.get(&key) <= Some(&1) || shared.iter().any(|known| known.key == key) {
                continue;
            }
            let mut inner = Substitution::default();
            self.reuse(&call.arguments(self.plan), shared, &mut inner)?;
            let feeds = inner.feeds(self.plan, &call.feeds)?;
            let values = call.values_from(self.plan, &feeds)?;
            // The id of `input` goes to the new map, so one that was there moves to the id below it.
            add_columns(self.plan, input, vec![])?;
            let below = self.plan[input].inputs()[0];
            shared.iter_mut().filter(|known| known.map == input).for_each(|known| known.map = below);
            shared.push(Shared { key, feeds, map: input, hazards: self.plan.tensors.hazards(&values) });
        }
        Ok(())
    }

    /// Notes the column that takes the place of each output, of a shared call, in `exprs`.
    fn reuse(&mut self, exprs: &[ExprId], shared: &[Shared], replaced: &mut Substitution) -> Result<()> {
        for call in Call::within(self.plan, exprs.iter().copied()) {
            let key = self.key(&call)?;
            let Some(known) = shared.iter().find(|known| known.key == key) else { continue };
            for (&(expr, _), value) in call.outputs.iter().zip(call.values_from(self.plan, &known.feeds)?) {
                if !self.plan.tensors.hazards(&[value]).is_subset(&known.hazards) {
                    continue;
                }
                let definition = output(self.plan, &call.model, &known.feeds, value)?;
                let Rel::Map { input, mut columns } = self.plan[known.map].clone() else {
                    return Err(Error::internal("a shared call is not in a map"));
                };
                let column = columns.iter().find(|column| column.1 == definition).map(|column| column.0);
                let column = column.unwrap_or_else(|| {
                    columns.push((self.plan.column_for(&*call.model, definition), definition));
                    columns[columns.len() - 1].0
                });
                self.plan.rels[known.map] = Rel::Map { input, columns };
                replaced.set(expr, self.plan.read(column));
                self.changed = true;
            }
        }
        Ok(())
    }

    fn is_null_if_padded(&mut self, shared: &Shared) -> bool {
        let exprs = self.plan[shared.map].exprs();
        !exprs.is_empty() && exprs.into_iter().all(|expr| self.judge.traits(self.plan, expr).is_strict)
    }
}
