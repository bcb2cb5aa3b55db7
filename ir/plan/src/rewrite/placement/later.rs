//! `score_after_filters` and `score_after_limit`: models are held back for as long as that spares them rows.
//!
//! The plan is built anew from its scans up. Each column of a map and each conjunct of a filter waits until an
//! operator needs it, or until nothing further up is expected to drop rows for less.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::outlook::{Load, Outlook};
use super::pads;
use super::pending::{Item, Pending};
use super::traits::Judge;
use crate::rewrite::calls::Call;
use crate::*;

/// Ordering takes more than linear time, so no more than this many items wait.
const MOST_PENDING: usize = 48;
/// What parts of an expression cost, in the operations of a model. Those run in SIMD lanes, and most of these do not.
const OPERATION_WORK: f64 = 2.0;
const TEXT_WORK: f64 = 100.0;
const LIBRARY_WORK: f64 = 400.0;
/// A model must take this much for a test to be made twice, so as to spare it rows.
const SCREENED_WORK: f64 = 4.0 * LIBRARY_WORK;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    /// To pass conjuncts and joins that drop rows.
    Filters,
    Limit,
}

struct Lifting<'a> {
    plan: &'a mut Plan,
    goal: Goal,
    judge: Judge,
    estimator: Estimator,
    /// From the root down to the operator that is being built anew.
    path: Vec<RelId>,
    items: usize,
    changed: bool,
}

pub(super) fn lift(plan: &mut Plan, goal: Goal) -> Result<bool> {
    let (root, columns) = plan.result().map(|(root, columns)| (root, columns.to_vec()))?;
    let (judge, mut estimator) = (Judge::new(plan)?, Estimator::default());
    estimator.rows(plan, root);
    let mut lifting = Lifting { plan, goal, judge, estimator, path: vec![], items: 0, changed: false };
    let root = lifting.finished(root)?;
    lifting.plan.set_result(root, columns);
    Ok(lifting.changed)
}

impl Lifting<'_> {
    fn finished(&mut self, rel: RelId) -> Result<RelId> {
        let mut pending = self.visit(rel)?;
        self.settle(&mut pending, |_, _| true)?;
        Ok(pending.rel)
    }

    fn settle(&mut self, pending: &mut Pending, due: impl Fn(&Pending, usize) -> bool) -> Result<()> {
        pending.settle(self.plan, due)?;
        self.changed |= pending.has_overtaken && self.goal == Goal::Filters;
        Ok(())
    }

    fn visit(&mut self, rel: RelId) -> Result<Pending> {
        self.path.push(rel);
        let mut operator = self.plan[rel].clone();
        let mut items = vec![];
        match &mut operator {
            Rel::Filter { input, predicate } => {
                let conjuncts = self.plan.conjuncts(*predicate).into_iter().map(|conjunct| (None, conjunct));
                return self.extend(*input, conjuncts);
            }
            Rel::Map { input, columns } => {
                return self.extend(*input, columns.iter().map(|&(column, expr)| (Some(column), expr)));
            }
            Rel::Scan { .. } => {}
            Rel::Aggregate { input, .. } => *input = self.finished(*input)?,
            Rel::Union { inputs, .. } => {
                for (input, _) in inputs {
                    *input = self.finished(*input)?;
                }
            }
            Rel::Join { kind, left, right, condition, .. } => {
                let (read, can_fail) =
                    (self.plan.columns_read([*condition]), !self.judge.traits(self.plan, *condition).is_total);
                let calls = Call::within(self.plan, [*condition]);
                for (input, side) in [(left, Side::Left), (right, Side::Right)] {
                    let may_pass = |item: &Item| match item.column {
                        _ if side == Side::Right && !kind.keeps_right_columns() => false,
                        _ if item.calls.iter().any(|(own, _)| calls.iter().any(|call| call.is_same(own))) => false,
                        Some(column) => !read.contains(&column) && (item.traits.is_strict || !pads(*kind, side)),
                        None => !can_fail && !pads(*kind, side),
                    };
                    items.extend(self.pass(input, self.goal == Goal::Filters, may_pass)?);
                }
            }
            Rel::Sort { input, keys } => {
                items = self.pass(input, true, |item| keys.iter().all(|key| Some(key.column) != item.column))?;
            }
            Rel::Access { input, .. } => items = self.pass(input, true, |_| false)?,
            Rel::Limit { input, .. } => items = self.pass(input, true, |item| !item.is_test())?,
        }
        self.path.pop();
        Ok(Pending::new(self.plan.rel(operator)?, items))
    }

    /// Holds back the columns of a map, or the conjuncts of a filter.
    fn extend(&mut self, input: RelId, exprs: impl Iterator<Item = (Option<ColumnId>, ExprId)>) -> Result<Pending> {
        let mut pending = self.visit(input)?;
        for (column, expr) in exprs {
            let screen = if column.is_none() { self.screen(&pending, expr) } else { None };
            let mut item = self.item(column, expr);
            if let Some(screen) = screen {
                pending.items.push(Item { share: std::mem::replace(&mut item.share, 1.0), ..screen });
            }
            let (number, is_pure, scores) = (item.number, item.traits.is_pure, !item.calls.is_empty());
            pending.items.push(item);
            let last = pending.items.len() - 1;
            if !scores && last == 0 {
                pending.apply(self.plan, last)?;
            } else if last >= MOST_PENDING {
                self.settle(&mut pending, |_, _| true)?;
            } else {
                // What is not pure is computed once for each row that it saw before.
                self.settle(&mut pending, |pending, at| !is_pure && pending.items[at].number == number)?;
            }
        }
        self.path.pop();
        Ok(pending)
    }

    /// What can overtake a costly model in the place of `conjunct`, which may fail on the rows that the model drops.
    fn screen(&mut self, pending: &Pending, conjunct: ExprId) -> Option<Item> {
        let screen = *self.plan.screens.get(&conjunct)?;
        let is_costly = |item: &Item| pending.scores(item) && item.calls.iter().any(|call| call.1 >= SCREENED_WORK);
        let is_held = pending.items.iter().any(Item::is_test) && pending.items.iter().any(is_costly);
        if self.goal != Goal::Filters || !is_held || self.judge.traits(self.plan, conjunct).is_total {
            return None;
        }
        let (item, reads) = (self.item(None, screen), self.plan.columns_read([conjunct]));
        let reads_pending = pending.items.iter().filter_map(|item| item.column).any(|column| reads.contains(&column));
        (item.traits.is_total && item.calls.is_empty() && item.reads.is_subset(&reads) && !reads_pending)
            .then_some(item)
    }

    fn item(&mut self, column: Option<ColumnId>, expr: ExprId) -> Item {
        let plan = &*self.plan;
        let parts = plan.subexpressions([expr]);
        let work = parts.iter().map(|&part| match plan[part] {
            Expr::Library(..) | Expr::Item(..) => LIBRARY_WORK,
            Expr::Builtin(Builtin::Like | Builtin::Substring | Builtin::Length, _) => TEXT_WORK,
            _ => OPERATION_WORK,
        });
        self.items += 1;
        Item {
            number: self.items,
            column,
            expr,
            traits: self.judge.traits(plan, expr),
            reads: plan.columns_read([expr]),
            work: work.sum(),
            calls: Call::among(plan, parts).into_iter().map(|call| (call.clone(), call.work(plan))).collect(),
            share: if column.is_none() { self.estimator.selectivity(plan, expr) } else { 1.0 },
        }
    }

    /// Builds an input of the current operator, and returns the items that go on above that. Where the operator is
    /// the `goal`, a model that does so is a change.
    fn pass(&mut self, input: &mut RelId, is_goal: bool, may_pass: impl Fn(&Item) -> bool) -> Result<Vec<Item>> {
        let mut pending = self.visit(*input)?;
        if !pending.items.is_empty() {
            let path = self.path.iter().copied().chain([*input]).collect_vec();
            let outlook = Outlook::new(self.plan, &mut self.estimator, &mut self.judge, &path, self.goal);
            loop {
                let is_due = |&at: &usize| !may_pass(&pending.items[at]) || !self.gains(&pending, at, &outlook);
                let due: BTreeSet<_> =
                    (0..pending.items.len()).filter(is_due).map(|at| pending.items[at].number).collect();
                if due.is_empty() {
                    break;
                }
                self.settle(&mut pending, |pending, at| due.contains(&pending.items[at].number))?;
            }
        }
        self.changed |= is_goal && pending.items.iter().any(|item| pending.scores(item));
        *input = pending.rel;
        Ok(pending.items)
    }

    fn gains(&self, pending: &Pending, position: usize, outlook: &Outlook) -> bool {
        let needs = pending.needs(position).into_iter().map(|at| &pending.items[at]).collect_vec();
        let ((work, share), columns) = (pending.weigh(position), needs.iter().filter_map(|item| item.column).collect());
        let load = Load { work, share, has_tests: needs.iter().any(|item| item.is_test()), columns };
        needs.iter().any(|item| pending.scores(item)) && outlook.gains(self.plan, load)
    }
}
