//! The keys of joins, and an order for inner joins that DataFusion's operators can run.
//!
//! The compiler orders its joins again, by cost. This order only follows the conditions, so that no cross product
//! is made that they could avoid.

use std::cmp::Reverse;
use std::collections::HashMap;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::{can_hash, conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, Join, JoinType, LogicalPlan, Operator};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use itertools::Itertools;

use crate::estimated_rows;
use crate::plans::{columns, conditions_of, conjuncts, equated, filter, join, key_of, project};
use crate::semantics::can_fail;

/// Moves the equalities of a join among its keys. DataFusion's rule also takes `IS NOT DISTINCT FROM`, and then
/// lets the NULLs of later equalities match too.
#[derive(Debug)]
pub(super) struct ExtractKeys;

impl OptimizerRule for ExtractKeys {
    fn name(&self) -> &str {
        "extract_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        extract_keys(plan)
    }
}

fn extract_keys(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(mut join) = plan else { return Ok(Transformed::no(plan)) };
    let (known, mut rest) = (join.on.len(), vec![]);
    for condition in conjuncts(join.filter.clone()) {
        match key_of(&condition, join.left.schema(), join.right.schema()) {
            Some((left, Operator::Eq, right)) if can_hash(&left.get_type(join.left.schema())?) => {
                join.on.push((left.clone(), right.clone()));
            }
            _ => rest.push(condition),
        }
    }
    if join.on.len() == known {
        return Ok(Transformed::no(LogicalPlan::Join(join)));
    }
    Ok(Transformed::yes(LogicalPlan::Join(Join { filter: conjunction(rest), ..join })))
}

/// The inner join that `plan` is, or filters.
pub(super) fn inner_join(plan: &LogicalPlan) -> Option<&Join> {
    match plan {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => Some(join),
        LogicalPlan::Filter(filter) if !filter.predicate.is_volatile() => inner_join(&filter.input),
        _ => None,
    }
}

/// The inputs of a tree of inner joins, and its conditions from the bottom up.
fn flatten(plan: &LogicalPlan, leaves: &mut Vec<LogicalPlan>, conditions: &mut Vec<Expr>) {
    match plan {
        _ if inner_join(plan).is_none() => leaves.push(plan.clone()),
        LogicalPlan::Filter(filter) => {
            flatten(&filter.input, leaves, conditions);
            conditions.extend(conjuncts(filter.predicate.clone()));
        }
        _ => {
            plan.inputs().into_iter().for_each(|input| flatten(input, leaves, conditions));
            conditions.extend(inner_join(plan).into_iter().flat_map(conditions_of));
        }
    }
}

pub(super) fn order(plan: LogicalPlan) -> Result<LogicalPlan> {
    let (mut leaves, mut conditions) = (vec![], vec![]);
    flatten(&plan, &mut leaves, &mut conditions);
    if leaves.len() <= 2 {
        let plan = plan.map_children(|input| order(input).map(Transformed::yes))?.data;
        return Ok(extract_keys(plan)?.data);
    }
    let leaves: Vec<_> = leaves.into_iter().map(order).try_collect()?;
    project(Graph::new(leaves, conditions).tree()?, columns(&plan))
}

struct Condition {
    expr: Expr,
    /// The leaves that it reads.
    reads: Vec<usize>,
    /// For an equation of different leaves, those of each side.
    sides: Option<[Vec<usize>; 2]>,
}

struct Graph {
    leaves: Vec<LogicalPlan>,
    conditions: Vec<Condition>,
    joined: Vec<bool>,
}

/// The rows of a leaf before and after its filters.
fn sizes(leaf: &LogicalPlan) -> (usize, usize) {
    let after = estimated_rows(leaf).unwrap_or(usize::MAX);
    match leaf {
        LogicalPlan::Filter(filter) => (sizes(&filter.input).0, after),
        LogicalPlan::SubqueryAlias(alias) => (sizes(&alias.input).0, after),
        _ => (after, after),
    }
}

impl Graph {
    fn new(leaves: Vec<LogicalPlan>, conditions: Vec<Expr>) -> Self {
        let owned_by =
            |(number, leaf): (usize, &LogicalPlan)| leaf.schema().columns().into_iter().zip(std::iter::repeat(number));
        let owners: HashMap<Column, usize> = leaves.iter().enumerate().flat_map(owned_by).collect();
        let owner = |column: &Column| {
            owners.get(column).copied().or_else(|| leaves.iter().position(|leaf| leaf.schema().has_column(column)))
        };
        let reads = |expr: &Expr| expr.column_refs().into_iter().filter_map(owner).unique().collect_vec();
        let condition = |expr: Expr| {
            let sides = equated(&expr).filter(|_| !expr.is_volatile()).map(|(a, _, b)| [reads(a), reads(b)]);
            let sides = sides.filter(|[a, b]| !a.is_empty() && !b.is_empty() && a.iter().all(|leaf| !b.contains(leaf)));
            Condition { reads: reads(&expr), sides, expr }
        };
        let conditions = conditions.into_iter().map(condition).collect();
        Self { joined: vec![false; leaves.len()], leaves, conditions }
    }

    fn is_key(&self, condition: &Condition, next: usize) -> bool {
        let fits = |new: &[usize], old: &[usize]| new == [next] && old.iter().all(|&leaf| self.joined[leaf]);
        condition.sides.as_ref().is_some_and(|[a, b]| fits(a, b) || fits(b, a))
    }

    /// What can fail, and is no key, waits for the last join: it must not see rows that one would drop.
    fn is_ready(&self, condition: &Condition, next: usize) -> bool {
        condition.reads.iter().all(|&leaf| leaf == next || self.joined[leaf])
            && (self.is_key(condition, next) || !can_fail(&condition.expr))
    }

    /// Starts from the largest leaf, which others most likely look up rows for, and adds filtered leaves first.
    /// Leaves that no condition links are joined apart, and their results multiplied.
    fn tree(mut self) -> Result<LogicalPlan> {
        let (sizes, mut parts) = (self.leaves.iter().map(sizes).collect_vec(), vec![]);
        let mut waiting = (0..self.leaves.len()).sorted_by_key(|&leaf| Reverse(sizes[leaf].0)).collect_vec();
        while !waiting.is_empty() {
            let first = waiting.remove(0);
            let mut part = self.leaves[first].clone();
            self.joined.fill(false);
            self.joined[first] = true;
            while let Some(position) = self.best_next(&waiting, &sizes) {
                let next = waiting.remove(position);
                let (ready, later) =
                    std::mem::take(&mut self.conditions).into_iter().partition(|c| self.is_ready(c, next));
                let ready: Vec<Condition> = ready;
                (self.conditions, self.joined[next]) = (later, true);
                // DataFusion keeps the left input in memory.
                let both = join(JoinType::Inner, self.leaves[next].clone(), part, ready.into_iter().map(|c| c.expr))?;
                part = extract_keys(both)?.data;
            }
            parts.push(part);
        }
        let mut product = parts.remove(0);
        for part in parts {
            let (left, right) = (part.schema().clone(), product.schema().clone());
            let keys = self.conditions.extract_if(.., |condition| key_of(&condition.expr, &left, &right).is_some());
            product = extract_keys(join(JoinType::Inner, part, product, keys.map(|key| key.expr).collect_vec())?)?.data;
        }
        filter(product, self.conditions.into_iter().map(|condition| condition.expr))
    }

    fn best_next(&self, waiting: &[usize], sizes: &[(usize, usize)]) -> Option<usize> {
        let rank = |&leaf: &usize| {
            let links = || self.conditions.iter().filter(move |condition| condition.reads.contains(&leaf));
            let has_key = links().any(|condition| self.is_key(condition, leaf));
            let is_linked = has_key || links().any(|condition| self.is_ready(condition, leaf));
            is_linked.then_some((!has_key, sizes[leaf].0 == sizes[leaf].1))
        };
        waiting.iter().enumerate().filter_map(|(position, leaf)| Some((rank(leaf)?, position))).min().map(|best| best.1)
    }
}
