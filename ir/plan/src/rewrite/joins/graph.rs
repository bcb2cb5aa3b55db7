//! Joins and filters taken apart into their inputs and their conjuncts.

use std::collections::HashMap;

use crate::*;

/// A bit for each leaf.
pub(super) type Set = u128;

pub(super) struct Leaf {
    pub rel: RelId,
    /// For the right side of a semi or anti join: the kind, the condition, and the leaves that must be to its left.
    pub existence: Option<(JoinKind, ExprId, Set)>,
}

#[derive(Clone, Copy)]
pub(super) struct Predicate {
    pub conjunct: ExprId,
    /// The leaves that it must wait for.
    pub needs: Set,
    pub may_be_key: bool,
}

#[derive(Default)]
pub(super) struct JoinGraph {
    pub leaves: Vec<Leaf>,
    /// Values that are all equal, each with the leaf that it is computed from.
    pub classes: Vec<Vec<(Set, ExprId)>>,
    /// The other conjuncts, in the order in which they were tested.
    pub predicates: Vec<Predicate>,
    owners: HashMap<ColumnId, Set>,
}

impl JoinGraph {
    /// The inputs of an operator that may be reordered with it.
    pub fn continues_into(rel: &Rel) -> Vec<RelId> {
        match *rel {
            Rel::Filter { input, .. } | Rel::Join { kind: JoinKind::Semi | JoinKind::Anti, left: input, .. } => {
                vec![input]
            }
            Rel::Join { kind: JoinKind::Inner, left, right, .. } => vec![left, right],
            _ => vec![],
        }
    }

    /// `None` if there is no join, or there are too many leaves to order.
    pub fn collect(plan: &Plan, root: RelId) -> Option<Self> {
        let mut graph = Self::default();
        graph.add(plan, root)?;
        (graph.leaves.len() > 1).then_some(graph)
    }

    /// Empty for a column of the right side of a semi or anti join.
    pub fn owner(&self, column: ColumnId) -> Set {
        self.owners.get(&column).copied().unwrap_or(0)
    }

    fn leaves_read(&self, plan: &Plan, expr: ExprId) -> Set {
        plan.columns_read([expr]).into_iter().fold(0, |set, column| set | self.owner(column))
    }

    fn add_leaf(&mut self, leaf: Leaf) -> Option<Set> {
        self.leaves.push(leaf);
        Set::checked_shl(1, self.leaves.len() as u32 - 1)
    }

    fn add(&mut self, plan: &Plan, rel: RelId) -> Option<Set> {
        let (below, condition) = match plan[rel] {
            Rel::Filter { input, predicate } => (self.add(plan, input)?, predicate),
            Rel::Join { kind: JoinKind::Inner, left, right, condition, .. } => {
                (self.add(plan, left)? | self.add(plan, right)?, condition)
            }
            Rel::Join { kind: kind @ (JoinKind::Semi | JoinKind::Anti), left, right, condition, .. } => {
                let below = self.add(plan, left)?;
                let needs = self.needs(plan, condition, below);
                return Some(below | self.add_leaf(Leaf { rel: right, existence: Some((kind, condition, needs)) })?);
            }
            _ => {
                let leaf = self.add_leaf(Leaf { rel, existence: None })?;
                self.owners.extend(plan.columns_of(rel).into_iter().map(|column| (column, leaf)));
                return Some(leaf);
            }
        };
        for conjunct in plan.conjuncts(condition) {
            // The keys of a join were computed for every row of its inputs, so they may move even if they can fail.
            let may_fail = plan.may_fail(conjunct);
            let equation = plan.equation(conjunct).filter(|_| !may_fail || matches!(plan[rel], Rel::Join { .. }));
            let sides =
                equation.map(|key| (key.nulls, [key.left, key.right].map(|side| (self.leaves_read(plan, side), side))));
            match sides.filter(|(_, [a, b])| a.0 != 0 && b.0 != 0 && a.0 & b.0 == 0) {
                Some((KeyNulls::Nothing, [a, b])) if !may_fail && a.0.is_power_of_two() && b.0.is_power_of_two() => {
                    self.equate(a, b)
                }
                Some((KeyNulls::Nothing | KeyNulls::Null, [a, b])) => {
                    self.predicates.push(Predicate { needs: a.0 | b.0, conjunct, may_be_key: true });
                }
                _ => self.predicates.push(Predicate {
                    needs: self.needs(plan, conjunct, below),
                    conjunct,
                    may_be_key: false,
                }),
            }
        }
        Some(below)
    }

    /// What may fail, or is costly, must not see rows that the joins `below` it would have dropped.
    fn needs(&self, plan: &Plan, expr: ExprId, below: Set) -> Set {
        Some(self.leaves_read(plan, expr)).filter(|&read| read != 0 && !plan.may_fail(expr)).unwrap_or(below)
    }

    fn equate(&mut self, a: (Set, ExprId), b: (Set, ExprId)) {
        let touched = self.classes.extract_if(.., |class| class.contains(&a) || class.contains(&b));
        let mut merged: Vec<_> = touched.flatten().chain([a, b]).collect();
        merged.sort_unstable();
        merged.dedup();
        self.classes.push(merged);
    }
}
