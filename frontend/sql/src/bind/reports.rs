//! The table functions on trained models: `training_history(m)`, `model_weights(m)` and `evaluate(m, rows)`.
//!
//! The rows of `evaluate` are planned in their place, so that they see the statement's CTEs. They reach us again as
//! the subquery `(SELECT 1 FROM (SELECT scorer(*), label FROM rows))`, since the planner takes only one column.

use std::sync::Arc;

use datafusion::datasource::{MemTable, ViewTable, provider_as_source};
use datafusion::logical_expr::{self as logical, LogicalPlan, TableSource};
use datafusion::sql::sqlparser::ast::{
    self, Expr, FunctionArg, FunctionArgExpr, Ident, SelectItem, SetExpr, TableFactor, Value,
};
use tenrel_plan::{Error, Result};

use super::survey::Opened;
use super::{Binder, exact, mention};
use crate::errors::raise;
use crate::semantics::Label;
use crate::{Name, Report, semantics, shared, translate};

pub(super) const EVALUATE: &str = "evaluate";
pub(super) const REPORTS: [(&str, Report); 2] =
    [("training_history", Report::History), ("model_weights", Report::Weights)];

fn expression(arg: &FunctionArg) -> Option<&Expr> {
    if let FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) = arg { Some(expr) } else { None }
}

/// The one table that a query of our own writing reads, and its items.
fn parts(query: &mut ast::Query) -> Option<(&mut Box<ast::Query>, &mut Vec<SelectItem>)> {
    let SetExpr::Select(select) = &mut *query.body else { return None };
    let TableFactor::Derived { subquery, .. } = &mut select.from.first_mut()?.relation else { return None };
    Some((subquery, &mut select.projection))
}

/// What a scorer is called inside the statement.
fn scorer_name(at: &Ident) -> String {
    format!("§{EVALUATE}.{}.{}", at.span.start.line, at.span.start.column)
}

impl Binder<'_> {
    fn model_name(&self, arg: &FunctionArg) -> Option<Name> {
        match expression(arg)? {
            Expr::Identifier(ident) => Some(self.statement.name(ident)),
            Expr::Value(value) => {
                Some(Name { text: value.value.clone().into_string()?, span: self.statement.bytes(value.span) })
            }
            _ => None,
        }
    }

    /// Returns the name among the relations.
    pub(super) fn open_report(
        &mut self,
        at: &Ident,
        (function, report): (&str, Report),
        args: &[FunctionArg],
    ) -> Result<String> {
        let model = if let [model] = args { self.model_name(model) } else { None };
        let model = model.ok_or_else(|| Error::invalid(format!("{function} takes the name of a model")))?;
        let rows = self.catalog.report(report, &model)?;
        let table = MemTable::try_new(rows.schema(), vec![vec![rows]]).map_err(|error| translate(&error))?;
        let key = format!("{function}({})", model.text.to_ascii_lowercase());
        self.relations.insert(key.clone(), Ok(Opened::Table(Arc::new(table))));
        self.files.insert(mention(at), (key.clone(), function.into()));
        Ok(key)
    }

    /// Returns the table, if the rows are given by its name.
    pub(super) fn open_evaluation(&mut self, at: &Ident, args: &[FunctionArg]) -> Result<Option<Ident>> {
        let usage =
            || Error::invalid("evaluate takes a model and its rows").with_help("write evaluate(m, (SELECT ...))");
        let [model, rows] = args else { return Err(usage()) };
        let evaluation = self.catalog.evaluation(&self.model_name(model).ok_or_else(usage)?)?;
        self.evaluations.insert(scorer_name(at), evaluation);
        match expression(rows) {
            Some(Expr::Subquery(_)) => Ok(None),
            Some(Expr::Identifier(table)) => Ok(Some(table.clone())),
            _ => Err(usage()),
        }
    }

    pub(super) fn prepare_evaluation(&mut self, at: &Ident, args: &mut Vec<FunctionArg>) -> Result<()> {
        let name = scorer_name(at);
        let (Some(evaluation), Some(rows)) = (self.evaluations.get(&name), args.last().and_then(expression)) else {
            return Ok(());
        };
        let mut query =
            self.template("SELECT 1 FROM (SELECT f(*) AS prediction FROM (SELECT * FROM t) AS evaluated) AS scored")?;
        let unexpected = || Error::internal("the query of an evaluation");
        let (inner, items) = parts(&mut query).and_then(|(scored, _)| parts(scored)).ok_or_else(unexpected)?;
        match (rows, &mut *inner.body) {
            (Expr::Subquery(rows), _) => inner.clone_from(rows),
            (Expr::Identifier(table), SetExpr::Select(select)) => {
                let TableFactor::Table { name, .. } = &mut select.from[0].relation else { return Err(unexpected()) };
                *name = vec![table.clone()].into();
            }
            _ => return Err(unexpected()),
        }
        let SelectItem::ExprWithAlias { expr: Expr::Function(call), .. } = &mut items[0] else {
            return Err(unexpected());
        };
        call.name = vec![exact(&name, at.span)].into();
        items.extend(evaluation.label.as_ref().map(|label| SelectItem::ExprWithAlias {
            expr: Expr::Identifier(exact(self.spellings.inner(label), at.span)),
            alias: exact("label", at.span),
        }));
        let given = [Expr::value(Value::SingleQuotedString(name)), Expr::Subquery(query)];
        *args = given.map(|expr| FunctionArg::Unnamed(FunctionArgExpr::Expr(expr))).into();
        Ok(())
    }

    /// `None` unless these are the arguments that [`Self::prepare_evaluation`] has made.
    pub(super) fn evaluation(
        &self,
        args: &[logical::Expr],
    ) -> Option<datafusion::common::Result<Arc<dyn TableSource>>> {
        let [logical::Expr::Literal(name, _), labelled] = args else { return None };
        let (_, [logical::Expr::ScalarSubquery(subquery)]) = semantics::as_call::<Label>(labelled)? else {
            return None;
        };
        let (evaluation, LogicalPlan::Projection(one)) =
            (self.evaluations.get(name.try_as_str()??)?, &*subquery.subquery)
        else {
            return None;
        };
        if !subquery.outer_ref_columns.is_empty() {
            return Some(Err(raise(Error::unsupported(
                "the rows of evaluate cannot read columns of the query around it",
            ))));
        }
        let scored = semantics::analyze(LogicalPlan::clone(&one.input), self.frontend.state.config_options());
        let summary =
            scored.and_then(|scored| shared::summary(scored, &evaluation.schema, evaluation.summarize.clone()));
        Some(summary.map(|plan| provider_as_source(Arc::new(ViewTable::new(plan, None)))))
    }
}
