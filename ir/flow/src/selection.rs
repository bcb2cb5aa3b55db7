//! Which rows of a tile a model is run on: all, those that want it, or those whose inputs are new.

use itertools::Itertools;
use tenrel_plan::rewrite::{MEMO_ELEMENTS, SCORE_AFTER_FILTERS};
use tenrel_plan::tensor::{Graph, Level, Op, TensorId};
use tenrel_plan::*;

use crate::lower::{Lowering, Pipe};
use crate::*;

/// The name of the rewrite that gives a model a [`Memo`].
pub const SCORE_DISTINCT: &str = "score_distinct";

/// What a memo takes for a row, in the operations of a model: to find it, and for each number that goes in or out.
const LOOKUP_WORK: usize = 400;
const ELEMENT_WORK: usize = 60;
/// To reduce a text or a list to its digest.
const DIGEST_WORK: usize = 6000;
/// To find it among so many numbers that they are out of the cache.
const CACHE_MISS_WORK: usize = 3000;
const CACHED_ELEMENTS: f64 = 300_000.0;
/// A model that takes this many times as long as its memo always has one.
const ALWAYS: usize = 64;
/// And one that takes this many has one if nothing is known of its inputs.
const ON_TRIAL: usize = 4;
/// Of wider rows, a memo would hold too few.
const WIDEST: usize = 1 << 18;
/// Moving a number to the front of its tile, or back.
const PACK_WORK: usize = 100;
/// The operations of a forest that take as long as one of a product, since many run on bytes.
const FOREST_SPEED: usize = 3;

/// The time for a row, in the operations of a product.
pub(crate) fn timed_work(graph: &Graph, value: TensorId) -> usize {
    let of_forest = |node| if let Op::Forest(forest, _) = &graph[node] { forest.work() } else { 0 };
    let forests: usize = graph.reachable(&[value]).into_iter().map(of_forest).sum();
    work(graph, &[value]).saturating_sub(forests) + forests / FOREST_SPEED
}

impl Lowering {
    /// The tokenizer and the texts of a text model.
    pub fn tokenized(&self, feeds: &[FeedId]) -> Option<(LibraryId, Vec<ExprId>)> {
        let &[feed] = feeds else { return None };
        let FeedValues::Sequence(tokens) = self.plan[feed].values else { return None };
        let Expr::Library(function, texts) = &self.plan[tokens] else { return None };
        (self.plan[*function].assurance(texts.len()) == Assurance::WithModel).then(|| (*function, texts.clone()))
    }

    pub fn selection(&mut self, pipe: &Pipe, feeds: &[FeedId], value: TensorId, is_guarded: bool) -> Option<Selection> {
        let graph = &self.plan.tensors;
        let elements = feeds.iter().map(|&feed| self.plan[feed].ty.size()).sum::<usize>() + graph.ty(value).size();
        if graph.level(value) == Level::Item || elements > WIDEST {
            return None;
        }
        let work = timed_work(graph, value);
        let packs = self.options.pack && is_guarded && work > 2 * PACK_WORK * elements;
        let memo = if self.options.memoize { self.memo(pipe, feeds, work, elements) } else { None };
        for (name, is_used) in [(SCORE_AFTER_FILTERS, packs), (SCORE_DISTINCT, memo.is_some())] {
            if is_used {
                self.note(name);
            }
        }
        (packs || memo.is_some()).then_some(Selection { packs, memo, tokenizer: None })
    }

    fn memo(&mut self, pipe: &Pipe, feeds: &[FeedId], work: usize, elements: usize) -> Option<Memo> {
        let values = || feeds.iter().map(|&feed| &self.plan[feed].values);
        let digests = values().filter(|values| !matches!(values, FeedValues::Scalars(_))).count();
        let cost = LOOKUP_WORK + ELEMENT_WORK * elements + DIGEST_WORK * digests;
        // A tokenizer takes long even where its network is small.
        if work >= ALWAYS * cost || self.tokenized(feeds).is_some() {
            return Some(Memo { work: work.max(ALWAYS * cost), cost });
        }
        if 2 * work < 3 * cost {
            return None;
        }
        let arguments = values().flat_map(FeedValues::exprs).copied().collect_vec();
        let rows = self.estimator.rows(&self.plan, pipe.rel?);
        let Some(distinct) = self.estimator.combinations(&self.plan, &arguments) else {
            return (work >= ON_TRIAL * cost).then_some(Memo { work, cost });
        };
        let held = distinct * elements as f64;
        let cost = cost + if held > CACHED_ELEMENTS { CACHE_MISS_WORK } else { 0 };
        let saved = (1.0 - distinct / rows) * work as f64;
        (held <= MEMO_ELEMENTS && saved > 1.5 * cost as f64).then_some(Memo { work, cost })
    }
}
