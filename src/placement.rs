//! Which operators of a plan are compiled, and whether the others run in parallel.

use std::sync::Arc;

use datafusion::common::DataFusionError;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use tenrel_datafusion::{Region, Solution, StoredTable};
use tenrel_llvm::Options;
use tenrel_plan::{Error, ErrorKind, Result, SourceColumn, SourceInfo};
use tenrel_sql::{FileTable, Scanned, cautious_rows, estimated_rows, estimated_work, lower, translate, work_per_row};

use crate::fixpoints::Demand;
use crate::settings::Engine;

/// Below this many rows, DataFusion has finished before LLVM would, and before more threads would help.
pub(crate) const MANY_ROWS: usize = 100_000;
/// The operations of a model that take the reference evaluator about as long as a row takes DataFusion.
const MODEL_WORK_OF_A_ROW: usize = 50;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Policy {
    Nothing,
    /// Each largest region that has enough work to repay its compilation.
    Worthwhile,
    /// Each largest region.
    Possible,
    /// Every operator above the scans, or an error.
    Everything,
}

impl Policy {
    /// Whether DataFusion may get a second try at a query that compiled code has no memory for.
    pub(crate) fn may_interpret(self) -> bool {
        matches!(self, Self::Worthwhile | Self::Possible)
    }
}

impl From<Engine> for Policy {
    fn from(engine: Engine) -> Self {
        match engine {
            Engine::Interpreted => Self::Nothing,
            Engine::Auto => Self::Worthwhile,
            Engine::Compiled => Self::Everything,
        }
    }
}

pub(crate) struct Placement<'a> {
    pub compiler: &'a Arc<tenrel_llvm::Engine>,
    pub options: &'a Options,
    pub policy: Policy,
}

impl Placement<'_> {
    pub(crate) fn place(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if self.policy == Policy::Nothing {
            return Ok(plan);
        }
        self.place_regions(self.place_fixpoints(plan, Demand::All, false)?)
    }

    /// Replaces operators with compiled regions, from the top down.
    fn place_regions(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if is_source(&plan) {
            return Ok(plan);
        }
        if Solution::of(&plan).is_none() && self.wants(&plan) {
            match self.compile(&plan) {
                Ok(Some(region)) => return Ok(region),
                Ok(None) => {}
                Err(Refusal::Below(error)) => return Err(error),
                Err(Refusal::Here(error)) => self.accept_refusal(error)?,
            }
        }
        map_inputs(plan, |input| self.place_regions(input))
    }

    /// Fails unless DataFusion may run an operator whose compilation has ended in this error.
    pub(crate) fn accept_refusal(&self, error: Error) -> Result<()> {
        match (error.kind, self.policy) {
            (ErrorKind::Unsupported, Policy::Everything) => {
                let error = Error::unsupported(format!("the compiled engine does not support {error}"));
                Err(error.with_help("SET engine = 'auto' interprets this part and compiles the rest"))
            }
            (ErrorKind::Unsupported, _) => Ok(()),
            _ => Err(error),
        }
    }

    pub(crate) fn wants(&self, plan: &LogicalPlan) -> bool {
        self.policy != Policy::Worthwhile || work(plan) >= MANY_ROWS
    }

    /// `None` if the region would only pass on the columns of its input.
    fn compile(&self, root: &LogicalPlan) -> Result<Option<LogicalPlan>, Refusal> {
        let has_models = has_models(root);
        let lowered = lower(root, &|input| scanned(input, has_models)).map_err(Refusal::Here)?;
        let mut computes = false;
        let walked = root.apply(|operator| {
            if lowered.inputs.iter().any(|&input| std::ptr::eq(input, operator)) {
                return Ok(TreeNodeRecursion::Jump);
            }
            let is_limit = matches!(operator, LogicalPlan::Limit(_));
            computes |= !only_renames(operator) && (!is_limit || self.policy != Policy::Worthwhile);
            Ok(TreeNodeRecursion::Continue)
        });
        walked.map_err(|error| Refusal::Here(translate(&error)))?;
        if !computes {
            return Ok(None);
        }
        let query = self.compiler.prepare(lowered.plan, self.options).map_err(Refusal::Here)?;
        let inputs = lowered.inputs.into_iter().map(|input| self.place_regions(input.clone()));
        let inputs = inputs.collect::<Result<_>>().map_err(Refusal::Below)?;
        Ok(Some(Region::plan(query, inputs, root.schema().clone(), estimated_rows(root))))
    }
}

enum Refusal {
    Here(Error),
    /// From an input of the region, and final.
    Below(Error),
}

pub(crate) fn map_inputs(plan: LogicalPlan, map: impl Fn(LogicalPlan) -> Result<LogicalPlan>) -> Result<LogicalPlan> {
    let map = |input| map(input).map(Transformed::yes).map_err(|error| DataFusionError::External(Box::new(error)));
    Ok(plan.map_children(map).map_err(|error| translate(&error))?.data)
}

pub(crate) fn has_models(plan: &LogicalPlan) -> bool {
    plan.exists(|operator| Ok(work_per_row(operator) > 0)).unwrap_or(false)
}

fn unaliased(expr: &Expr) -> &Expr {
    if let Expr::Alias(alias) = expr { unaliased(&alias.expr) } else { expr }
}

fn only_renames(operator: &LogicalPlan) -> bool {
    match operator {
        LogicalPlan::SubqueryAlias(_) => true,
        LogicalPlan::Projection(projection) => projection.expr.iter().all(|e| matches!(unaliased(e), Expr::Column(_))),
        _ => false,
    }
}

/// A scan, `VALUES`, or a row of constants such as `SELECT 1`.
fn is_source(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::TableScan(_) | LogicalPlan::Values(_) | LogicalPlan::EmptyRelation(_) => true,
        LogicalPlan::Projection(projection) if matches!(*projection.input, LogicalPlan::EmptyRelation(_)) => {
            projection.expr.iter().all(|expr| matches!(unaliased(expr), Expr::Literal(..) | Expr::Column(_)))
        }
        _ => false,
    }
}

/// Only models gain from the bounds of a file's columns.
pub(crate) fn scanned(input: &LogicalPlan, with_bounds: bool) -> Scanned {
    if let Some(scan) = StoredTable::encoded(input) {
        return Scanned { info: scan.info, live: scan.live };
    }
    let (name, is_scan) = match input {
        LogicalPlan::TableScan(scan) => (scan.table_name.table().into(), true),
        LogicalPlan::Values(_) | LogicalPlan::EmptyRelation(_) => ("values".into(), false),
        _ => ("stream".into(), false),
    };
    // Above a scan, DataFusion's word that a column has no NULLs is not always good.
    let fields = input.schema().fields().iter();
    let mut bounds = if with_bounds { FileTable::bounds(input) } else { vec![] }.into_iter();
    let columns = fields.map(|field| SourceColumn {
        bounds: bounds.next().flatten(),
        ..SourceColumn::plain(field.name(), field.data_type().clone(), !is_scan || field.is_nullable())
    });
    Scanned {
        info: SourceInfo { name, columns: columns.collect(), estimated_rows: estimated_rows(input), sample: None },
        live: None,
    }
}

/// The work of the busiest operator in `plan`, in rows without a model. A source of unknown size counts as large.
fn work(plan: &LogicalPlan) -> usize {
    let inputs = plan.inputs();
    let rows = match &inputs[..] {
        // The rows past a scan's limit are not read.
        [LogicalPlan::TableScan(scan)] if scan.fetch.is_some() && scan.filters.is_empty() => {
            return work_of(plan, estimated_rows(inputs[0]).map_or(scan.fetch, |rows| scan.fetch.min(Some(rows))));
        }
        [input] if work_per_row(plan) > 0 => cautious_rows(input),
        _ => estimated_work(plan),
    };
    inputs.into_iter().map(work).fold(work_of(plan, rows), usize::max)
}

fn work_of(operator: &LogicalPlan, rows: Option<usize>) -> usize {
    rows.unwrap_or(MANY_ROWS).saturating_mul(1 + work_per_row(operator) / MODEL_WORK_OF_A_ROW)
}

/// Whether DataFusion should split its part of the work. It does not where users would see rows in another order
/// than that of their table or file.
pub(crate) fn is_parallel(plan: &LogicalPlan) -> bool {
    fn keeps_order(plan: &LogicalPlan) -> bool {
        let reorders = matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Sort(_) | LogicalPlan::Join(_));
        let is_unordered_window = || {
            plan.expressions().iter().any(|expr| matches!(unaliased(expr), Expr::WindowFunction(call) if call.params.order_by.is_empty() && call.params.partition_by.is_empty()))
        };
        !reorders
            && (!matches!(plan, LogicalPlan::Window(_)) || is_unordered_window())
            && plan.inputs().into_iter().all(keeps_order)
    }
    let (is_large, mut order_matters) = (work(plan) >= MANY_ROWS, keeps_order(plan));
    let walked = plan.apply(|operator| {
        order_matters |= matches!(operator, LogicalPlan::Limit(_) | LogicalPlan::Window(_)) && keeps_order(operator);
        Ok(TreeNodeRecursion::Continue)
    });
    walked.is_ok() && is_large && !order_matters
}
