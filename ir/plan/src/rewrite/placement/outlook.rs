//! Whether work is better done further up the plan, on fewer rows.

use std::collections::BTreeSet;

use super::HEAVY_WORK;
use super::later::Goal;
use super::traits::Judge;
use crate::*;

/// What one more row costs a join, in the operations of a model.
const JOIN_WORK: f64 = 200.0;
/// And a sort.
const SORT_WORK: f64 = 8000.0;
/// A sort that had to keep only the first rows is not made to keep more than these.
const MOST_SORTED_ROWS: f64 = 200_000.0;
/// A move must save this share of the work, since estimates are rough.
const LEAST_GAIN: f64 = 0.05;

/// Some definitions and tests that move together.
pub(super) struct Load {
    /// Operations for a row.
    pub work: f64,
    /// Of rows, that it keeps.
    pub share: f64,
    pub has_tests: bool,
    pub columns: BTreeSet<ColumnId>,
}

/// What is known of one step up the plan.
struct Step {
    /// The rows that come out for one that goes in.
    growth: f64,
    /// The operations for a row that goes in.
    work: f64,
}

pub(super) struct Outlook {
    /// From the operator that the load is about to pass, up to the root.
    steps: Vec<(RelId, Step)>,
    rows: f64,
    goal: Goal,
}

fn may_drop(kind: JoinKind) -> bool {
    !matches!(kind, JoinKind::Full | JoinKind::Mark(_))
}

impl Outlook {
    /// `path` leads from the root down to where the load is.
    pub fn new(plan: &Plan, estimator: &mut Estimator, judge: &mut Judge, path: &[RelId], goal: Goal) -> Self {
        let mut steps = vec![];
        for pair in path.windows(2).rev() {
            let growth = estimator.rows(plan, pair[0]) / estimator.rows(plan, pair[1]);
            let step = match plan[pair[0]] {
                Rel::Filter { predicate, .. } => {
                    let ahead = plan.conjuncts(predicate).into_iter().filter(|&c| judge.traits(plan, c).is_total);
                    Step { growth: ahead.map(|conjunct| estimator.selectivity(plan, conjunct)).product(), work: 0.0 }
                }
                Rel::Join { .. } => Step { growth, work: JOIN_WORK * growth.max(0.1) },
                Rel::Sort { .. } => Step { growth, work: SORT_WORK },
                Rel::Map { .. } | Rel::Limit { .. } => Step { growth, work: 0.0 },
                _ => break,
            };
            steps.push((pair[0], step));
        }
        Self { steps, rows: estimator.rows(plan, path[path.len() - 1]), goal }
    }

    /// Whether there is a place above at which `load` costs less, counting the rows that it no longer drops.
    pub fn gains(&self, plan: &Plan, mut load: Load) -> bool {
        let (mut rows, mut detour, mut is_sorted) = (1.0, 0.0, false);
        for (rel, Step { growth, work }) in &self.steps {
            let reads_load = |expr: ExprId| !plan.columns_read([expr]).is_disjoint(&load.columns);
            let mut kept = rows * growth;
            match &plan[*rel] {
                Rel::Map { columns, .. } => {
                    let derived = columns.iter().filter(|column| reads_load(column.1)).map(|column| column.0);
                    let derived: Vec<_> = derived.collect();
                    load.columns.extend(derived);
                }
                Rel::Filter { predicate, .. } if reads_load(*predicate) => {
                    (load.has_tests, kept) = (true, rows);
                    load.share *= growth;
                }
                Rel::Join { condition, .. } if reads_load(*condition) => return false,
                Rel::Sort { .. } | Rel::Limit { .. } if self.goal != Goal::Limit => return false,
                Rel::Sort { keys, .. } if keys.iter().any(|key| load.columns.contains(&key.column)) => return false,
                Rel::Sort { .. } => is_sorted = true,
                // A test cannot pass a limit, but one that runs between a sort and its limit stops early.
                Rel::Limit { fetch, .. } if load.has_tests => {
                    let wanted = fetch.map_or(f64::INFINITY, |fetch| fetch as f64 / load.share) / self.rows;
                    let fits = is_sorted && self.rows * rows / load.share <= MOST_SORTED_ROWS;
                    return fits && load.work * (1.0 - 2.0 * wanted) > detour + rows * SORT_WORK;
                }
                Rel::Limit { fetch: Some(_), .. } if kept <= 1.0 => return true,
                _ => {}
            }
            detour += rows * work * (1.0 - load.share);
            rows = kept;
            // A join that is expected to keep each row may well drop many, which is worth a small loss to find out.
            let is_bet = load.work >= HEAVY_WORK && matches!(plan[*rel], Rel::Join { kind, .. } if may_drop(kind));
            let least_gain = if is_bet { -LEAST_GAIN } else { LEAST_GAIN };
            if self.goal == Goal::Filters && load.work * (1.0 - least_gain - rows) > detour {
                return true;
            }
        }
        false
    }
}
