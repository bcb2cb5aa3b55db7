//! Copies of conditions that swallow their errors, and so may be tested before a model that is written as their guard.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr as Sql;
use tenrel_plan::{Assurance, BatchFunction, Expr, ExprId, Result};

use super::Scope;
use crate::model::calls_model;
use crate::semantics::Closure;

/// A condition, or true for all the rows of a batch on which it fails.
#[derive(Debug)]
struct Screen(Closure);

impl BatchFunction for Screen {
    fn name(&self) -> &str {
        "screen"
    }

    fn is_pure(&self) -> bool {
        true
    }

    fn assurance(&self, _: usize) -> Assurance {
        Assurance::Total
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let batch = self.0.batch(arguments.to_vec(), rows);
        let tested = batch.and_then(|batch| self.0.bodies[0].evaluate(&batch)?.into_array(rows));
        Ok(tested.unwrap_or_else(|_| Arc::new(BooleanArray::from(vec![true; rows]))))
    }
}

impl Scope<'_> {
    /// `conjunct` is what `term` was lowered to.
    pub(super) fn offer_screen(&mut self, term: &Sql, conjunct: ExprId) -> Result<()> {
        if !self.plan.has_models() || term.is_volatile() || calls_model(term) {
            return Ok(());
        }
        if let Ok((closure, operands)) = self.close_over_columns(term) {
            let function = self.plan.library(Arc::new(Screen(closure)));
            let screen = self.plan.expr(Expr::Library(function, operands), DataType::Boolean)?;
            self.plan.offer_screen(conjunct, screen);
        }
        Ok(())
    }
}
