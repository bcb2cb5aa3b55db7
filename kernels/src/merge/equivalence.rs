//! Classes of equivalent values. Joining two moves the members of the smaller, and gives just the rows that are new.

use std::mem::take;

use itertools::iproduct;
use tenrel_plan::{Reservation, Result};

use super::words::{Numbered, Rows};

/// For a value: its class, its place in that, and the list that it began with.
const BYTES_PER_VALUE: usize = 64;

pub struct Equivalence {
    /// Its rows are pairs, and not members with the first value of their class.
    makes_pairs: bool,
    values: Numbered,
    /// By the number of a value.
    class_of: Vec<usize>,
    members: Vec<Vec<usize>>,
}

impl Equivalence {
    pub fn new(makes_pairs: bool) -> Self {
        Self { makes_pairs, values: Numbered::new(1), class_of: vec![], members: vec![] }
    }

    fn bytes(&self) -> usize {
        self.values.bytes() + BYTES_PER_VALUE * self.class_of.len()
    }

    fn class(&mut self, value: u64, added: &mut Rows) -> usize {
        let (number, is_new) = self.values.add(&[value]);
        if is_new {
            self.class_of.push(number);
            self.members.push(vec![number]);
            added.push([value, value]);
        }
        self.class_of[number]
    }

    /// Returns the bytes that it holds. A few rows can imply very many, so those are paid for first.
    pub fn merge(&mut self, derived: &Rows, added: &mut Rows, memory: &mut Reservation) -> Result<usize> {
        for row in derived.iter() {
            let mut classes = [row[0], row[1]].map(|value| self.class(value, added));
            if classes[0] == classes[1] {
                continue;
            }
            classes.sort_by_key(|&class| self.members[class].len());
            let (moved, kept) = (take(&mut self.members[classes[0]]), classes[1]);
            let value = |member: usize| self.values.rows.row(member)[0];
            if self.makes_pairs {
                memory.resize(self.bytes() + added.bytes() + 32 * moved.len() * self.members[kept].len())?;
                for (&a, &b) in iproduct!(&moved, &self.members[kept]) {
                    added.push([value(a), value(b)]);
                    added.push([value(b), value(a)]);
                }
            } else {
                moved.iter().for_each(|&member| added.push([value(member), value(kept)]));
            }
            moved.iter().for_each(|&member| self.class_of[member] = kept);
            self.members[kept].extend(moved);
        }
        Ok(self.bytes())
    }
}
