//! Which recursive queries and joins of a plan go to the solver of rules.

use datafusion::logical_expr::{FetchType, LogicalPlan, LogicalPlanBuilder, RecursiveQuery, SkipType};
use tenrel_datafusion::{Problem, Solution};
use tenrel_llvm::MULTIWAY_JOINS;
use tenrel_plan::Result;
use tenrel_sql::{CyclicJoin, Rules, is_join_tree, lower_recursion, reads_work_table, translate};

use crate::placement::{MANY_ROWS, Placement, Policy, map_inputs, scanned};

/// How many of an operator's rows are read. The solver finds a round's rows all at once, and runs some rounds ahead.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Demand {
    All,
    AtMost(usize),
    /// A limit further up may end the query at any row.
    Unknown,
}

impl Demand {
    fn on_inputs_of(self, operator: &LogicalPlan) -> Self {
        match (operator, self) {
            (LogicalPlan::Limit(limit), _) => match (limit.get_skip_type(), limit.get_fetch_type(), self) {
                (Ok(SkipType::Literal(skip)), Ok(FetchType::Literal(Some(rows))), _)
                | (Ok(SkipType::Literal(skip)), _, Self::AtMost(rows)) => Self::AtMost(skip.saturating_add(rows)),
                (_, Ok(FetchType::Literal(None)), Self::All) => Self::All,
                _ => Self::Unknown,
            },
            (LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_), _) => self,
            (LogicalPlan::Sort(_), _) | (_, Self::All) => Self::All,
            // `DISTINCT` can stop early.
            (LogicalPlan::Aggregate(aggregate), _) if !aggregate.aggr_expr.is_empty() => Self::All,
            _ => Self::Unknown,
        }
    }
}

impl Placement<'_> {
    /// Replaces operators with fixpoints, from the top down. `in_joins` says that the parent is in a tree of joins.
    pub(crate) fn place_fixpoints(&self, plan: LogicalPlan, demand: Demand, in_joins: bool) -> Result<LogicalPlan> {
        let is_joins = is_join_tree(&plan);
        let solved = match &plan {
            LogicalPlan::RecursiveQuery(query) if !reads_work_table(&plan) => self.recursion(&plan, query, demand)?,
            _ if is_joins && !in_joins && demand == Demand::All => self.cyclic_join(&plan)?,
            _ => None,
        };
        let demand = demand.on_inputs_of(&plan);
        solved.map_or_else(|| map_inputs(plan, |input| self.place_fixpoints(input, demand, is_joins)), Ok)
    }

    fn recursion(&self, plan: &LogicalPlan, query: &RecursiveQuery, demand: Demand) -> Result<Option<LogicalPlan>> {
        let limit = match demand {
            Demand::AtMost(rows) => Some(rows),
            // It may be endless.
            Demand::Unknown if self.policy != Policy::Everything => return Ok(None),
            _ => None,
        };
        let lowered = lower_recursion(query, limit).and_then(|rules| {
            // The solver would find out only as it runs, which is too late to interpret the query instead.
            self.compiler.prepare(rules.fixpoint.rules[0].plan.clone(), self.options).map(|_| rules)
        });
        match lowered {
            Ok(rules) => {
                // The rows past the limit may never end, or may fail.
                let trial = || LogicalPlanBuilder::from(plan.clone()).limit(0, limit)?.build();
                let trial = (!self.wants(plan)).then(trial).transpose().map_err(|error| translate(&error))?;
                self.solution(rules, None, trial).map(Some)
            }
            Err(error) => self.accept_refusal(error).map(|()| None),
        }
    }

    fn cyclic_join(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        if !self.options.enables(MULTIWAY_JOINS) || reads_work_table(plan) {
            return Ok(None);
        }
        let join = CyclicJoin::of(plan, &|input| scanned(input, false));
        let join = join.filter(|join| self.policy != Policy::Worthwhile || join.avoided_rows >= MANY_ROWS);
        join.map(|join| join.plan(|rules| self.solution(rules, Some(MULTIWAY_JOINS), None))).transpose()
    }

    fn solution(&self, rules: Rules, rewrite: Option<&'static str>, trial: Option<LogicalPlan>) -> Result<LogicalPlan> {
        let (Rules { fixpoint, inputs, schema }, has_trial) = (rules, trial.is_some());
        let inputs = inputs.into_iter().map(|input| self.place_fixpoints(input, Demand::All, false));
        let (compiler, options) = (self.compiler.clone(), self.options.clone());
        let problem = Problem { compiler, options, fixpoint, schema, rewrite, has_trial };
        Ok(Solution::plan(problem, inputs.chain(trial.map(Ok)).collect::<Result<_>>()?))
    }
}
