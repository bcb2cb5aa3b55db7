//! Sequences: inputs whose length differs from row to row, such as the tokens of a text.
//!
//! Just as a graph describes one row of a batch, a tensor that is computed from a sequence describes one *item* of
//! it, with every shape known. Only [`Op::Position`], [`Op::Attention`] and [`Op::Pool`] know of the other items.
//! All the sequences that a graph reads must have one length in each row, and an item meets only other items and
//! constants, never another value of its row.

use std::collections::HashMap;

use super::*;
use crate::{Error, Result};

/// The most items in one row.
pub const MAX_ITEMS: usize = 1 << 12;

/// What a tensor has a value for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// It is the same for every row.
    Shared,
    Row,
    Item,
}

impl Graph {
    pub fn position_of_item(&mut self, sequence: TensorId) -> Result<TensorId> {
        // Every tensor of a sequence gives the same positions, so this one need not be computed for them.
        let is_sequence = |&node: &TensorId| matches!(self[node], Op::Input(_)) && self.level(node) == Level::Item;
        let input = self.reachable(&[sequence]).into_iter().find(is_sequence).unwrap_or(sequence);
        self.add(Op::Position(input), TensorType::new(Element::I64, []))
    }

    /// A constant as the value of each item of `sequence`.
    pub fn for_each_item(&mut self, constant: TensorId, sequence: TensorId) -> Result<TensorId> {
        if self.level(constant) == Level::Item {
            return Ok(constant);
        }
        let position = self.position_of_item(sequence)?;
        let always = self.binary(Binary::Equal, position, position)?;
        self.select(always, constant, constant)
    }

    /// See [`Op::Attention`].
    pub fn attention(&mut self, [query, key, value]: [TensorId; 3], bias: Option<TensorId>) -> Result<TensorId> {
        self.add(Op::Attention { query, key, value, bias }, self.ty(value).clone())
    }

    /// Reduces the items of each row, element by element.
    pub fn pool(&mut self, pooling: Pooling, items: TensorId) -> Result<TensorId> {
        match pooling {
            Pooling::First => self.first_item(items),
            _ => self.add(Op::Pool(pooling, items), self.ty(items).clone()),
        }
    }

    /// The number of items in the row, as a float.
    pub fn count_items(&mut self, sequence: TensorId, element: Element) -> Result<TensorId> {
        let position = self.position_of_item(sequence)?;
        let position = self.cast(position, element)?;
        let last = self.pool(Pooling::Max, position)?;
        self.with_number(Binary::Add, last, 1.0)
    }

    pub fn mean_of_items(&mut self, items: TensorId) -> Result<TensorId> {
        let (sum, count) = (self.pool(Pooling::Sum, items)?, self.count_items(items, self.element(items))?);
        self.binary(Binary::Divide, sum, count)
    }

    /// What no other item attends to is computed for the first item alone.
    fn first_item(&mut self, items: TensorId) -> Result<TensorId> {
        if self.level(items) != Level::Item {
            return Err(Error::invalid(format!("{} is not a sequence", self.ty(items))));
        }
        let nodes = self.reachable(&[items]).into_iter().filter(|&node| self.level(node) == Level::Item);
        let nodes: Vec<_> = nodes.collect();
        let looks_across =
            |node: &TensorId| matches!(self[*node], Op::Attention { .. } | Op::Position(_) | Op::Input(_));
        let of_all_items = self.reachable(&nodes.iter().copied().filter(looks_across).collect::<Vec<_>>());
        let mut firsts = HashMap::new();
        for node in nodes.into_iter().filter(|node| of_all_items.binary_search(node).is_err()) {
            let mut op = self[node].clone();
            for operand in op.operands_mut() {
                *operand = self.first_of(*operand, &firsts)?;
            }
            firsts.insert(node, self.add(op, self.ty(node).clone())?);
        }
        self.first_of(items, &firsts)
    }

    fn first_of(&mut self, node: TensorId, firsts: &HashMap<TensorId, TensorId>) -> Result<TensorId> {
        match firsts.get(&node) {
            Some(&first) => Ok(first),
            None if self.level(node) == Level::Item => self.add(Op::Pool(Pooling::First, node), self.ty(node).clone()),
            None => Ok(node),
        }
    }
}
