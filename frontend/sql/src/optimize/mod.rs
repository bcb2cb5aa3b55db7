//! The rules that both engines' plans go through: those of DataFusion that are sound, and ours in place of the rest.

mod hoist;
mod joins;
mod pushdown;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::common_subexpr_eliminate::CommonSubexprEliminate;
use datafusion::optimizer::eliminate_duplicated_expr::EliminateDuplicatedExpr;
use datafusion::optimizer::eliminate_filter::EliminateFilter;
use datafusion::optimizer::eliminate_group_by_constant::EliminateGroupByConstant;
use datafusion::optimizer::eliminate_limit::EliminateLimit;
use datafusion::optimizer::eliminate_outer_join::EliminateOuterJoin;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::optimize_unions::OptimizeUnions;
use datafusion::optimizer::propagate_empty_relation::PropagateEmptyRelation;
use datafusion::optimizer::push_down_limit::PushDownLimit;
use datafusion::optimizer::replace_distinct_aggregate::ReplaceDistinctWithAggregate;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::optimizer::{Optimizer, OptimizerConfig};

pub(crate) struct Rules {
    /// These repeat until the plan is settled.
    rows: Optimizer,
    columns: Optimizer,
}

impl Rules {
    pub(crate) fn new() -> Self {
        let rows = Optimizer::with_rules(vec![
            Arc::new(OptimizeUnions::new()),
            Arc::new(SimplifyExpressions::new()),
            Arc::new(ReplaceDistinctWithAggregate::new()),
            Arc::new(joins::ExtractKeys),
            Arc::new(EliminateDuplicatedExpr::new()),
            Arc::new(EliminateFilter::new()),
            Arc::new(EliminateLimit::new()),
            Arc::new(PropagateEmptyRelation::new()),
            Arc::new(EliminateOuterJoin::new()),
            Arc::new(PushDownLimit::new()),
            Arc::new(pushdown::PushDown),
            Arc::new(EliminateGroupByConstant::new()),
        ]);
        let columns =
            Optimizer::with_rules(vec![Arc::new(CommonSubexprEliminate::new()), Arc::new(OptimizeProjections::new())]);
        Self { rows, columns }
    }

    /// `plan` has no subqueries.
    pub(crate) fn apply(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<LogicalPlan> {
        let plan = self.rows.optimize(plan, config, |_, _| {})?;
        self.columns.optimize(hoist::hoist_models(joins::order(plan)?)?, config, |_, _| {})
    }
}
