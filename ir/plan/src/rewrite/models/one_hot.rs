//! Reads the code of a category in place of its one-hot columns: to look up a row of weights, or to test a set.

use itertools::Itertools;

use super::calls::rewrite_calls;
use super::cell::{Cell, assemble, cells};
use super::layer::{Folded, Layer, MOST_WEIGHTS, fold_layers};
use super::replace::rebuild;
use super::trees::{Edit, cached, edit_forest, is_large};
use crate::tensor::forest::{Forest, Set, Split, Test, Tree};
use crate::tensor::{Binary, Data, Element, Graph, Op, TensorId};
use crate::{Plan, Result};

/// Tables and sets are indexed by the code itself.
const LARGEST_CODE: f64 = 4095.0;
/// Each code takes a dozen operations of the graph.
const MOST_CODES: usize = 200;
/// In multiplications of a vector: a comparison that makes one column, and a look-up of one weight for each lane.
const COLUMN_WORK: usize = 4;
const GATHER_WORK: usize = 32;

pub(in crate::rewrite) fn fold_one_hot(plan: &mut Plan) -> Result<bool> {
    rewrite_calls(plan, |plan, call| {
        let folded = fold_layers(&mut plan.tensors, &call.values, into_rows)?;
        call.values = rebuild(&mut plan.tensors, &folded, |graph, node| match graph[node].clone() {
            Op::Forest(forest, input) => into_sets(graph, &forest, input),
            _ => Ok(None),
        })?;
        Ok(())
    })
}

/// The code and the category of an element that is 1 where `code == category`, and otherwise 0.
fn hot(graph: &Graph, cell: Cell) -> Option<(Cell, usize)> {
    let mut cell = cell.origin(graph);
    loop {
        let from = match graph[cell.node] {
            Op::Cast(from) => from,
            Op::Select([from, on, off])
                if [on, off].map(|side| cell.of(side).number(graph)) == [Some(1.0), Some(0.0)] =>
            {
                from
            }
            _ => break,
        };
        cell = cell.of(from).origin(graph);
    }
    let Op::Binary(Binary::Equal, a, b) = graph[cell.node] else { return None };
    let (code, category) = [(a, b), (b, a)].into_iter().find_map(|(a, b)| Some((a, cell.of(b).number(graph)?)))?;
    let fits = category.fract() == 0.0 && (0.0..=LARGEST_CODE).contains(&category);
    fits.then(|| (cell.of(code).origin(graph), category as usize))
}

/// The one-hot columns of one code.
struct Block {
    code: Cell,
    /// The position of each in its vector, and its category.
    columns: Vec<(usize, usize)>,
    /// One more than the last category.
    end: usize,
}

fn blocks(graph: &Graph, input: TensorId) -> Vec<Block> {
    let columns = cells(graph, input).filter_map(|cell| hot(graph, cell).map(|(code, at)| (code, (cell.index, at))));
    let blocks = columns.into_group_map().into_iter().filter(|(_, columns)| columns.len() > 1);
    let blocks = blocks.map(|(code, columns)| Block {
        code,
        end: columns.iter().map(|column| column.1 + 1).max().unwrap_or(0),
        columns,
    });
    blocks.sorted_by_key(|block| block.columns[0]).take(MOST_CODES).collect()
}

impl Block {
    /// The code as a vector of one float, or `end` if it is not a whole number below that.
    fn position(&self, graph: &mut Graph, element: Element) -> Result<TensorId> {
        let code = assemble(graph, &[self.code])?;
        let code = if graph.element(code).is_float() { code } else { graph.cast(code, element)? };
        graph.confine(code, self.end as u16)
    }
}

fn into_rows(graph: &mut Graph, layer: &Layer) -> Result<Option<Folded>> {
    let mut blocks = blocks(graph, layer.input);
    blocks.retain(|block| {
        let pays = block.columns.len() * (layer.columns + COLUMN_WORK) >= GATHER_WORK * layer.columns;
        // Zero times an infinite weight is NaN, in every row.
        let is_finite = block.columns.iter().all(|&(row, _)| layer.row(row).all(f64::is_finite));
        pays && is_finite && (block.end + 1) * layer.columns <= MOST_WEIGHTS
    });
    let (mut terms, mut sums) = (layer.terms(graph).into_iter().map(Some).collect_vec(), vec![]);
    for block in &blocks {
        let mut table = vec![0.0; (block.end + 1) * layer.columns];
        for &(row, category) in &block.columns {
            terms[row] = None;
            table[category * layer.columns..].iter_mut().zip(layer.row(row)).for_each(|(sum, weight)| *sum += weight);
        }
        let table = graph.constant(Data::from_f64(layer.element, table), &[block.end + 1, layer.columns])?;
        let position = block.position(graph, layer.element)?;
        let position = graph.cast(position, Element::I64)?;
        let row = graph.gather(table, position)?;
        sums.push(graph.reshape(row, &[layer.columns])?);
    }
    let terms = terms.into_iter().flatten().collect_vec();
    if !sums.is_empty() && !terms.is_empty() {
        sums.insert(0, layer.whole_product(graph, &terms)?);
    }
    let Some((&first, rest)) = sums.split_first() else { return Ok(None) };
    Ok(Some((rest.iter().try_fold(first, |sum, &row| graph.binary(Binary::Add, sum, row))?, vec![])))
}

/// For each feature of a forest: its new number, and the category that it stood for.
#[derive(Clone, PartialEq)]
struct Coded(Vec<(u32, Option<usize>)>);

fn into_sets(graph: &mut Graph, forest: &Forest, input: TensorId) -> Result<Option<TensorId>> {
    let (blocks, element) = (blocks(graph, input), graph.element(input));
    let columns: usize = blocks.iter().map(|block| block.columns.len()).sum();
    if columns == 0 || is_large(forest) && columns < forest.trees.len() {
        return Ok(None);
    }
    let (mut coded, mut features) = (Coded(vec![(0, None); forest.features]), vec![]);
    for block in &blocks {
        block.columns.iter().for_each(|&(at, category)| coded.0[at] = (features.len() as u32, Some(category)));
        let position = block.position(graph, element)?;
        features.push(Cell { node: graph.cast(position, element)?, index: 0 });
    }
    for cell in cells(graph, input) {
        if let (number, None) = &mut coded.0[cell.index] {
            *number = features.len() as u32;
            features.push(cell.origin(graph));
        }
    }
    let edit = |tree: &Tree, split: Split, sets: &mut Vec<Set>| {
        let (feature, category) = coded.0[split.feature as usize];
        let Some(category) = category else { return Edit::Test(Split { feature, ..split }) };
        let [left, right] = [1.0, 0.0].map(|x| if tree.goes_left(&split, x) { split.left } else { split.right });
        if left == right {
            return Edit::Take(left);
        }
        let mut words = vec![0; category / 32 + 1];
        words[category / 32] = 1 << (category % 32);
        sets.push(Set(words));
        Edit::Test(Split { feature, test: Test::In(sets.len() as u32 - 1), missing_goes_left: false, left, right })
    };
    let folded = cached(forest, coded.clone(), || edit_forest(forest, features.len(), edit))?;
    let features = assemble(graph, &features)?;
    graph.forest(folded, features).map(Some)
}
