//! The names that an expression can see.

use std::collections::{BTreeMap, HashMap};

use super::Item;

#[derive(Clone)]
pub(super) struct Scope {
    /// By their names in lower case: as in SQL, they match in any case.
    inputs: BTreeMap<String, Item>,
    /// Those of the body, and of each block that is open. As in NumPy, `w` and `W` may be two variables.
    blocks: Vec<BTreeMap<String, Item>>,
}

impl Scope {
    pub fn new(inputs: HashMap<String, Item>) -> Self {
        Self { inputs: inputs.into_iter().collect(), blocks: vec![BTreeMap::new()] }
    }

    pub fn get(&mut self, name: &str) -> Option<&mut Item> {
        let variable = self.blocks.iter_mut().rev().find_map(|block| block.get_mut(name));
        variable.or_else(|| self.inputs.get_mut(&name.to_lowercase()))
    }

    /// Whether a block is open, and `name` comes from outside it.
    pub fn is_outer(&mut self, name: &str) -> bool {
        matches!(&self.blocks[..], [_, .., innermost] if !innermost.contains_key(name)) && self.get(name).is_some()
    }

    pub fn declare(&mut self, name: &str, item: Item) {
        self.blocks.last_mut().expect("the body is open").insert(name.into(), item);
    }

    pub fn open(&mut self) {
        self.blocks.push(BTreeMap::new());
    }

    pub fn close(&mut self) {
        self.blocks.pop();
    }

    pub fn variables(&self) -> impl Iterator<Item = &String> {
        self.blocks.iter().flat_map(BTreeMap::keys)
    }

    /// In an order that assignments do not change.
    pub fn entries(&mut self) -> impl Iterator<Item = (&String, &mut Item)> {
        self.inputs.iter_mut().chain(self.blocks.iter_mut().flatten())
    }
}
