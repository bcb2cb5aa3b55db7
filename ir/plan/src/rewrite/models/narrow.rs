//! Computes only the elements that are wanted: of the last layers, and of the features.

use std::collections::{HashMap, HashSet};

use itertools::Itertools;

use super::calls::{Call, rewrite_calls};
use super::cell::{Cell, assemble, cells, vector_of};
use super::layer::{Layer, Term};
use super::step::round;
use super::trees::{Edit, cached, edit_forest, edit_tree, is_large};
use super::wanted::{Elements, Part, Wanted, moves};
use crate::tensor::forest::{Forest, Split};
use crate::tensor::{Graph, Level, Op, TensorId, TensorType};
use crate::*;

pub(in crate::rewrite) fn drop_outputs(plan: &mut Plan) -> Result<bool> {
    rewrite_calls(plan, |plan, call| narrow(plan, call, Part::Outputs))
}

pub(in crate::rewrite) fn drop_features(plan: &mut Plan) -> Result<bool> {
    rewrite_calls(plan, |plan, call| narrow(plan, call, Part::Features))
}

fn narrow(plan: &mut Plan, call: &mut Call, part: Part) -> Result<()> {
    let (wanted, mut narrowed) = (Wanted::new(plan, call, part), Narrowed::default());
    if part == Part::Features {
        narrowed.feeds(plan, call, &wanted)?;
    }
    if !wanted.saves {
        return Ok(());
    }
    let graph = &mut plan.tensors;
    for node in graph.reachable(&call.values) {
        match wanted.elements.get(&node) {
            _ if graph.level(node) != Level::Row => drop(narrowed.wholes.insert(node, node)),
            Some(Elements::All) => {
                let new = narrowed.whole(graph, node, wanted.features.get(&node))?;
                let shape = graph.shape(node).to_vec();
                narrowed.wholes.insert(node, graph.reshape(new, &shape)?);
            }
            Some(Elements::Some(some)) if !moves(graph, node) && !narrowed.parts.contains_key(&node) => {
                let some = some.iter().copied().collect_vec();
                let new = narrowed.part(graph, node, &some)?;
                narrowed.parts.insert(node, (some, new));
            }
            _ => {}
        }
    }
    call.values.iter_mut().for_each(|value| *value = narrowed.wholes[value]);
    Ok(())
}

/// The new tensors, by the old ones. An operation that only moves some elements is not made again.
#[derive(Default)]
struct Narrowed {
    wholes: HashMap<TensorId, TensorId>,
    /// The elements that are kept, and a vector of them.
    parts: HashMap<TensorId, (Vec<usize>, TensorId)>,
}

#[derive(PartialEq)]
enum Kept {
    Features(Vec<usize>),
    Outputs(Vec<usize>),
}

impl Narrowed {
    /// A scalar that is not wanted stays, in a feed that nothing reads, if it can make the result NULL or can fail.
    fn feeds(&mut self, plan: &mut Plan, call: &mut Call, wanted: &Wanted) -> Result<()> {
        for id in std::mem::take(&mut call.feeds) {
            let (Feed { ty, values, null_is_nan }, input) = (plan[id].clone(), plan.input(id)?);
            let kept = match (wanted.elements.get(&input), &values) {
                (Some(Elements::Some(some)), _) => some.iter().copied().collect_vec(),
                (None, FeedValues::Scalars(_)) => vec![],
                _ => {
                    call.feeds.push(id);
                    continue;
                }
            };
            let scalars = values.exprs();
            let read = kept.iter().map(|&at| scalars[at]).collect_vec();
            let already_read: HashSet<_> = read.iter().collect();
            let matters = |scalar: &ExprId| {
                let domain = &call.features[scalar];
                (domain.can_fail || domain.null && !null_is_nan) && !already_read.contains(scalar)
            };
            let unread = scalars.iter().copied().filter(matters).collect_vec();
            if unread.len() == scalars.len() {
                call.feeds.push(id);
                continue;
            }
            for (scalars, is_read) in [(read, true), (unread, false)].into_iter().filter(|own| !own.0.is_empty()) {
                let ty = TensorType::new(ty.element, [scalars.len()]);
                let feed = plan.feed(Feed { ty, values: FeedValues::Scalars(scalars), null_is_nan });
                call.feeds.push(feed);
                if is_read {
                    self.parts.insert(input, (kept.clone(), plan.input(feed)?));
                }
            }
        }
        call.feeds = call.feeds.iter().copied().unique().collect();
        Ok(())
    }

    /// Where an old element is now.
    fn find(&self, graph: &Graph, mut cell: Cell) -> Result<Cell> {
        let lost = || Error::internal("an element that a model needs was dropped");
        loop {
            if let Some(&whole) = self.wholes.get(&cell.node) {
                return Ok(cell.of(whole));
            }
            if let Some((kept, node)) = self.parts.get(&cell.node) {
                return Ok(Cell { node: *node, index: kept.binary_search(&cell.index).map_err(|_| lost())? });
            }
            cell = cell.source(graph).ok_or_else(lost)?;
        }
    }

    fn pick(&self, graph: &mut Graph, node: TensorId, indices: &[usize]) -> Result<TensorId> {
        let cells: Vec<_> = indices.iter().map(|&index| self.find(graph, Cell { node, index })).try_collect()?;
        assemble(graph, &cells)
    }

    fn whole(&self, graph: &mut Graph, node: TensorId, features: Option<&Vec<usize>>) -> Result<TensorId> {
        let all = || cells(graph, node).map(|cell| cell.index).collect_vec();
        let mut op = graph[node].clone();
        match (&op, features) {
            (Op::Forest(forest, input), Some(used)) => self.forest_of_features(graph, forest, *input, used),
            (_, Some(used)) => {
                let columns = all();
                self.layer(graph, node, Some(used), &columns)
            }
            _ if op.operands().iter().all(|operand| self.wholes.contains_key(operand)) => {
                op.operands_mut().into_iter().for_each(|operand| *operand = self.wholes[operand]);
                graph.add(op, graph.ty(node).clone())
            }
            _ => {
                let all = all();
                self.pick(graph, node, &all)
            }
        }
    }

    /// A vector of `some` elements of a tensor.
    fn part(&self, graph: &mut Graph, node: TensorId, some: &[usize]) -> Result<TensorId> {
        match graph[node].clone() {
            Op::MatMul(..) => self.layer(graph, node, None, some),
            Op::Forest(forest, input) => {
                let kept = cached(&forest, Kept::Outputs(some.to_vec()), || {
                    let trees =
                        forest.trees.iter().filter_map(|tree| edit_tree(tree, some, |_, split, _| Edit::Test(split)));
                    Forest::new(trees.try_collect()?, forest.features, some.len())
                })?;
                graph.forest(kept, self.wholes[&input])
            }
            mut op => {
                for operand in op.operands_mut() {
                    *operand = self.pick(graph, *operand, some)?;
                }
                graph.add(op, TensorType::new(graph.element(node), [some.len()]))
            }
        }
    }

    fn layer(&self, graph: &mut Graph, node: TensorId, rows: Option<&[usize]>, columns: &[usize]) -> Result<TensorId> {
        let layer = Layer::of(graph, node).ok_or_else(|| Error::internal("a product that is no layer was narrowed"))?;
        let term = |row| Ok(Term { cell: self.find(graph, Cell { node: layer.input, index: row })?, row, factor: 1.0 });
        let rows = rows.map_or_else(|| (0..layer.rows).collect(), <[_]>::to_vec);
        let terms = rows.into_iter().map(term).collect::<Result<Vec<_>>>()?;
        layer.product(graph, &terms, columns)
    }

    fn forest_of_features(
        &self,
        graph: &mut Graph,
        forest: &Forest,
        input: TensorId,
        used: &[usize],
    ) -> Result<TensorId> {
        let element = graph.element(input);
        if used.is_empty() {
            let mut sums = vec![0.0; forest.outputs];
            for (output, &value) in forest.trees.iter().flat_map(|tree| tree.outputs().zip(tree.leaf(0))) {
                sums[output] = round(element, sums[output] + round(element, value));
            }
            return vector_of(graph, element, sums);
        }
        if is_large(forest) {
            // Zeros in the places of the other features spare a copy of the trees.
            let mut features = vec![Cell { node: graph.scalar(element, 0.0)?, index: 0 }; forest.features];
            for &index in used {
                features[index] = self.find(graph, Cell { node: input, index })?;
            }
            let features = assemble(graph, &features)?;
            return graph.forest(forest.clone(), features);
        }
        let number = |old: u32| used.partition_point(|&feature| feature < old as usize) as u32;
        let edit = |_: &_, split: Split, _: &mut _| Edit::Test(Split { feature: number(split.feature), ..split });
        let renumbered = cached(forest, Kept::Features(used.to_vec()), || edit_forest(forest, used.len(), edit))?;
        let features = self.pick(graph, input, used)?;
        graph.forest(renumbered, features)
    }
}
