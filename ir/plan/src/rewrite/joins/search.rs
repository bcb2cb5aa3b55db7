//! The cheapest tree of joins: by dynamic programming over sets of leaves, or greedily when they are many.

use std::collections::BTreeSet;
use std::rc::Rc;

use itertools::Itertools;

use super::graph::{JoinGraph, Predicate, Set};
use crate::*;

/// Every order of up to this many leaves is considered.
const MOST_EXHAUSTIVE: usize = 10;

/// The cost of a row in each role, where passing it on costs 1. Probing is cheap because most rows with no match
/// are dropped at their scan.
const BUILD: f64 = 3.0;
const PROBE: f64 = 0.3;
const REVISIT: f64 = 1.0;

/// The cost of a join without its output, and the side to build.
pub(super) fn join_cost(kind: JoinKind, [left, right]: [f64; 2], has_keys: bool) -> (f64, Side) {
    let revisits = |is_kept: bool| if is_kept { REVISIT } else { 0.0 };
    let building_left = left * (BUILD + revisits(kind != JoinKind::Inner)) + right * PROBE;
    let building_right = right * (BUILD + revisits(kind == JoinKind::Full)) + left * PROBE;
    let pairs = if has_keys { 0.0 } else { left * right };
    if building_left < building_right {
        (building_left + pairs, Side::Left)
    } else {
        (building_right + pairs, Side::Right)
    }
}

struct Tree {
    set: Set,
    rows: f64,
    cost: f64,
    node: Node,
}

enum Node {
    Leaf(RelId),
    Join { kind: JoinKind, left: Rc<Tree>, right: Rc<Tree>, build: Side },
}

struct Search<'a> {
    plan: &'a mut Plan,
    estimator: &'a mut Estimator,
    graph: JoinGraph,
    /// The leaves of each class.
    edges: Vec<Set>,
}

pub(super) fn best_order(plan: &mut Plan, estimator: &mut Estimator, graph: JoinGraph) -> Result<RelId> {
    let edges = graph.classes.iter().map(|class| class.iter().fold(0, |set, member| set | member.0)).collect();
    let mut search = Search { plan, estimator, graph, edges };
    let leaves = (0..search.graph.leaves.len()).map(|number| search.leaf(number)).collect::<Result<Vec<_>>>()?;
    let best = if leaves.len() <= MOST_EXHAUSTIVE { search.exhaustive(&leaves) } else { None };
    let best = best.or_else(|| search.greedy(leaves)).ok_or_else(|| Error::internal("the joins have no order"))?;
    search.build(&best)
}

impl Search<'_> {
    /// A leaf with the conjuncts that need nothing else.
    fn leaf(&mut self, number: usize) -> Result<Rc<Tree>> {
        let (set, mut rel) = (1 << number, self.graph.leaves[number].rel);
        let mut conjuncts = vec![];
        for class in &self.graph.classes {
            for (a, b) in class.iter().filter(|member| member.0 == set).tuple_windows() {
                conjuncts.push(self.plan.condition(Expr::Compare(Comparison::Equal, a.1, b.1))?);
            }
        }
        conjuncts.extend(
            self.graph.predicates.iter().filter(|predicate| predicate.needs == set).map(|predicate| predicate.conjunct),
        );
        if !conjuncts.is_empty() {
            let predicate = self.plan.conjunction(&conjuncts)?;
            rel = self.plan.rel(Rel::Filter { input: rel, predicate })?;
        }
        Ok(Rc::new(Tree { set, rows: self.estimator.rows(self.plan, rel), cost: 0.0, node: Node::Leaf(rel) }))
    }

    /// `None` if the leaves are not connected.
    fn exhaustive(&mut self, leaves: &[Rc<Tree>]) -> Option<Rc<Tree>> {
        let mut best: Vec<Option<Rc<Tree>>> = vec![None; 1 << leaves.len()];
        leaves.iter().for_each(|leaf| best[leaf.set as usize] = Some(leaf.clone()));
        for set in (1..best.len()).filter(|set| !set.is_power_of_two()) {
            let parts =
                std::iter::successors(Some(set), |part| Some((part - 1) & set).filter(|&part| part > set ^ part))
                    .skip(1);
            for part in parts {
                let (Some(a), Some(b)) = (best[part].clone(), best[set ^ part].clone()) else { continue };
                // One estimate serves a set, or the order with the luckiest error would win.
                let known_rows = best[set].as_ref().map(|tree| tree.rows);
                let joined = self.is_connected(a.set, b.set).then(|| self.join(a, b, known_rows)).flatten();
                if let Some(tree) = joined.filter(|tree| best[set].as_ref().is_none_or(|best| tree.cost < best.cost)) {
                    best[set] = Some(Rc::new(tree));
                }
            }
        }
        best.pop().flatten()
    }

    /// Makes the cheapest join that is possible, again and again. A cross product comes only when there is no other.
    fn greedy(&mut self, mut trees: Vec<Rc<Tree>>) -> Option<Rc<Tree>> {
        while trees.len() > 1 {
            let mut cheapest = |connected: bool| {
                let pairs = trees
                    .iter()
                    .tuple_combinations()
                    .filter(|(a, b)| self.is_connected(a.set, b.set) == connected)
                    .collect_vec();
                let joins = pairs
                    .into_iter()
                    .filter_map(|(a, b)| Some((self.join(a.clone(), b.clone(), None)?, a.cost + b.cost)));
                joins.min_by(|(a, before_a), (b, before_b)| (a.cost - before_a).total_cmp(&(b.cost - before_b)))
            };
            let (joined, _) = cheapest(true).or_else(|| cheapest(false))?;
            trees.retain(|tree| tree.set & joined.set == 0);
            trees.push(Rc::new(joined));
        }
        trees.pop()
    }

    fn existence(&self, set: Set) -> Option<(JoinKind, ExprId, Set)> {
        set.is_power_of_two().then(|| self.graph.leaves[set.trailing_zeros() as usize].existence).flatten()
    }

    /// The predicates that can be tested once `a` meets `b`, and not before.
    fn predicates(&self, a: Set, b: Set) -> impl Iterator<Item = Predicate> {
        let between = move |needs: Set| needs & !(a | b) == 0 && needs & a != 0 && needs & b != 0;
        self.graph.predicates.iter().filter(move |predicate| between(predicate.needs)).copied()
    }

    fn is_connected(&self, a: Set, b: Set) -> bool {
        self.edges.iter().any(|class| class & a != 0 && class & b != 0)
            || self.predicates(a, b).next().is_some()
            || self.existence(a).or(self.existence(b)).is_some()
    }

    /// One key for each class with members on both sides.
    fn class_keys(&self, left: Set, right: Set) -> Vec<JoinKey> {
        // Members of a table that serves several classes are preferred, since its keys are counted together.
        let spanning =
            || self.graph.classes.iter().zip(&self.edges).filter(|&(_, set)| set & left != 0 && set & right != 0);
        let classes_of = |leaf: Set| spanning().filter(|&(_, set)| set & leaf != 0).count();
        let member = |class: &[(Set, ExprId)], side: Set| {
            class
                .iter()
                .filter(|member| member.0 & side != 0)
                .min_by_key(|member| std::cmp::Reverse(classes_of(member.0)))
                .map(|m| m.1)
        };
        let key = |(class, _): (&Vec<_>, _)| {
            Some(JoinKey { left: member(class, left)?, right: member(class, right)?, nulls: KeyNulls::Nothing })
        };
        spanning().filter_map(key).collect()
    }

    /// The keys and the other conjuncts among `conjuncts`.
    fn split(&self, conjuncts: impl IntoIterator<Item = ExprId>, left: Set) -> (Vec<JoinKey>, Vec<ExprId>) {
        let (mut keys, mut rest) = (vec![], vec![]);
        for conjunct in conjuncts {
            let is_left = |column: &ColumnId| self.graph.owner(*column) & left != 0;
            let left_columns: BTreeSet<_> = self.plan.columns_read([conjunct]).into_iter().filter(is_left).collect();
            let (key, other) = self.plan.split_condition(conjunct, &left_columns);
            keys.extend(key);
            rest.extend(other);
        }
        (keys, rest)
    }

    /// `None` if a semi or anti join would lack some of its left side.
    fn join(&mut self, a: Rc<Tree>, b: Rc<Tree>, known_rows: Option<f64>) -> Option<Tree> {
        let (left, right) = if self.existence(a.set).is_some() { (b, a) } else { (a, b) };
        let (kind, (keys, rest)) = match self.existence(right.set) {
            Some((_, _, needs)) if needs & !left.set != 0 || self.existence(left.set).is_some() => return None,
            Some((kind, condition, _)) => (kind, self.split(self.plan.conjuncts(condition), left.set)),
            None => {
                let (keys, rest) = self.split(self.predicates(left.set, right.set).map(|p| p.conjunct), left.set);
                (JoinKind::Inner, ([self.class_keys(left.set, right.set), keys].concat(), rest))
            }
        };
        let inputs = [left.rows, right.rows];
        let rows = known_rows
            .unwrap_or_else(|| self.estimator.join_rows(self.plan, kind, inputs, &keys, &rest).clamp(1.0, 1e30));
        let (cost, build) = join_cost(kind, inputs, !keys.is_empty());
        let (set, cost) = (left.set | right.set, left.cost + right.cost + cost + rows);
        Some(Tree { set, rows, cost, node: Node::Join { kind, left, right, build } })
    }

    fn build(&mut self, tree: &Tree) -> Result<RelId> {
        let (kind, left, right, build) = match &tree.node {
            Node::Leaf(rel) => return Ok(*rel),
            Node::Join { kind, left, right, build } => (*kind, left, right, *build),
        };
        let (mut conjuncts, mut filters) = (vec![], vec![]);
        for key in self.class_keys(left.set, right.set) {
            conjuncts.push(self.plan.condition(Expr::Compare(Comparison::Equal, key.left, key.right))?);
        }
        for Predicate { conjunct, may_be_key, .. } in self.predicates(left.set, right.set) {
            // A filter keeps its conjuncts in order, and a join's condition does not.
            let is_key = may_be_key && !self.split([conjunct], left.set).0.is_empty();
            if kind == JoinKind::Inner && is_key { conjuncts.push(conjunct) } else { filters.push(conjunct) }
        }
        // With no key, the join needs to see its inequalities, by which it can sort.
        if kind == JoinKind::Inner && conjuncts.is_empty() {
            conjuncts.append(&mut filters);
        }
        conjuncts.extend(self.existence(right.set).map(|(_, condition, _)| condition));
        let (left, right, condition) = (self.build(left)?, self.build(right)?, self.plan.conjunction(&conjuncts)?);
        let input = self.plan.rel(Rel::Join { kind, left, right, condition, build })?;
        let predicate = self.plan.conjunction(&filters)?;
        if filters.is_empty() { Ok(input) } else { self.plan.rel(Rel::Filter { input, predicate }) }
    }
}
