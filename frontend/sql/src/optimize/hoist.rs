//! Calls of models leave the windows and aggregates that are not compiled, for a projection below that can be.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Window};

use crate::lower::is_compiled;
use crate::model::calls_model;
use crate::plans::{columns, extend, project, with_keys_below};

pub(super) fn hoist_models(plan: LogicalPlan) -> Result<LogicalPlan> {
    let is_host = |operator: &LogicalPlan| match operator {
        LogicalPlan::Aggregate(aggregate) if is_compiled(aggregate) => false,
        LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) => operator.expressions().iter().any(calls_model),
        _ => false,
    };
    if plan.exists(|operator| Ok(is_host(operator)))? { Hoisting::default().finished(plan) } else { Ok(plan) }
}

/// Expressions, and the columns that hold their values.
type Scores = Vec<(Expr, Expr)>;

#[derive(Default)]
struct Hoisting {
    columns: usize,
}

impl Hoisting {
    fn finished(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let wanted = columns(&plan);
        let (plan, scores) = self.with_scores(plan)?;
        if scores.is_empty() { Ok(plan) } else { project(plan, wanted) }
    }

    /// The scores of a window stay as columns up to the next projection, so that none is computed again.
    fn with_scores(&mut self, plan: LogicalPlan) -> Result<(LogicalPlan, Scores)> {
        use LogicalPlan::{Filter, Limit, Projection, Sort};
        let (mut scores, is_last) = (vec![], matches!(plan, Projection(_)));
        let reads_scores = is_last || matches!(plan, Filter(_) | Limit(_) | Sort(_) | LogicalPlan::Window(_));
        let plan = plan.map_children(|input| {
            let (input, below) = if reads_scores { self.with_scores(input)? } else { (self.finished(input)?, vec![]) };
            scores = below;
            Ok(Transformed::yes(input))
        })?;
        let plan = match read_scores(plan.data, &scores)? {
            LogicalPlan::Window(mut window) => {
                window.input = self.score(&window.window_expr, window.input, &mut scores)?;
                read_scores(LogicalPlan::Window(Window::try_new(window.window_expr, window.input)?), &scores)?
            }
            LogicalPlan::Aggregate(operator) if !is_compiled(&operator) => self.aggregate(operator)?,
            other if !scores.is_empty() && !is_last => other.recompute_schema()?,
            other => other,
        };
        Ok((plan, if is_last { vec![] } else { scores }))
    }

    fn aggregate(&mut self, operator: Aggregate) -> Result<LogicalPlan> {
        let (mut operator, mut scores) = (with_keys_below(operator, calls_model)?, vec![]);
        operator.input = self.score(&operator.aggr_expr, operator.input, &mut scores)?;
        read_scores(LogicalPlan::Aggregate(operator), &scores)
    }

    /// Adds a column for each operand of the `functions` that calls a model. Those are computed for every row anyway.
    fn score(&mut self, functions: &[Expr], input: Arc<LogicalPlan>, scores: &mut Scores) -> Result<Arc<LogicalPlan>> {
        let mut defined = vec![];
        for function in functions {
            function.clone().unalias_nested().data.apply_children(|operand| {
                if calls_model(operand) && !operand.is_volatile() && scores.iter().all(|known| known.0 != *operand) {
                    self.columns += 1;
                    let name = format!("§score{}", self.columns);
                    defined.push(operand.clone().alias(&name));
                    scores.push((operand.clone(), Expr::Column(Column::new_unqualified(name))));
                }
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        extend(Arc::unwrap_or_clone(input), defined).map(Arc::new)
    }
}

fn read_scores(operator: LogicalPlan, scores: &Scores) -> Result<LogicalPlan> {
    if scores.is_empty() {
        return Ok(operator);
    }
    let names = NamePreserver::new(&operator);
    let replaced = operator.map_expressions(|expr| {
        let name = names.save(&expr);
        let expr = expr.transform_down(|part| match scores.iter().find(|known| known.0 == part) {
            Some((_, column)) => Ok(Transformed::new(column.clone(), true, TreeNodeRecursion::Jump)),
            None => Ok(Transformed::no(part)),
        })?;
        Ok(expr.update_data(|expr| name.restore(expr)))
    })?;
    Ok(replaced.data)
}
