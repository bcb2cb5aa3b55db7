//! Finding a node by the id of its tree and its own.

use std::ops::Range;

use itertools::Itertools;
use tenrel_plan::Result;

use crate::damaged;

pub struct Index<'a> {
    ids: &'a [i64],
    /// Positions of nodes, by tree and then by id.
    order: Vec<u32>,
    /// The part of `order` that each tree has, by id.
    trees: Vec<(i64, Range<usize>)>,
}

impl<'a> Index<'a> {
    pub fn new(trees: &[i64], ids: &'a [i64]) -> Result<Self> {
        let key = |&position: &u32| (trees[position as usize], ids[position as usize]);
        let order = (0..ids.len() as u32).sorted_by_key(key).collect_vec();
        if let Some(((tree, id), _)) = order.iter().map(key).tuple_windows().find(|(a, b)| a == b) {
            return Err(damaged(format!("tree {tree} has node {id} twice")));
        }
        let mut end = 0;
        let parts = order.chunk_by(|a, b| key(a).0 == key(b).0).map(|part| {
            end += part.len();
            (key(&part[0]).0, end - part.len()..end)
        });
        Ok(Self { ids, trees: parts.collect(), order })
    }

    pub fn find(&self, tree: i64, id: i64) -> Result<u32> {
        let nodes = search(&self.trees, tree, |(id, _)| *id).map_or(&[][..], |(_, part)| &self.order[part.clone()]);
        let found = search(nodes, id, |&position| self.ids[position as usize]);
        found.copied().ok_or_else(|| damaged(format!("tree {tree} has no node {id}")))
    }

    /// The root of a tree is its first node.
    pub fn roots(&self) -> Vec<(i64, u32)> {
        self.trees.iter().filter_map(|(tree, part)| Some((*tree, *self.order[part.clone()].iter().min()?))).collect()
    }
}

/// Ids nearly always count from zero, and then need no search.
fn search<T>(sorted: &[T], id: i64, id_of: impl Fn(&T) -> i64) -> Option<&T> {
    let guess = usize::try_from(id).ok().and_then(|position| sorted.get(position)).filter(|item| id_of(item) == id);
    guess.or_else(|| sorted.binary_search_by_key(&id, &id_of).ok().map(|position| &sorted[position]))
}
