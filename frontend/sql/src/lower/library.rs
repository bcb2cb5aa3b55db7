//! DataFusion's expressions as library functions, which generated code calls once a batch.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Fields};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr as Sql, ExprSchemable};
use tenrel_plan::{Assurance, BatchFunction, Error, Expr, ExprId, Result};

use super::total::is_total;
use super::{Scope, Value};
use crate::model::pack;
use crate::semantics::{Closure, as_call, guard_logic};
use crate::{External, translate};

#[derive(Debug)]
struct Library {
    name: String,
    closure: Closure,
    is_pure: bool,
    is_total: bool,
    is_external: bool,
}

impl BatchFunction for Library {
    fn name(&self) -> &str {
        &self.name
    }

    fn is_pure(&self) -> bool {
        self.is_pure
    }

    fn assurance(&self, _: usize) -> Assurance {
        if self.is_total { Assurance::Total } else { Assurance::None }
    }

    fn wants_long_batches(&self) -> bool {
        self.is_external
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let batch = self.closure.batch(arguments.to_vec(), rows);
        batch.and_then(|batch| self.closure.bodies[0].evaluate(&batch)?.into_array(rows)).map_err(|e| translate(&e))
    }
}

#[derive(Debug)]
struct Pack(Fields);

impl BatchFunction for Pack {
    fn name(&self) -> &str {
        "struct"
    }

    fn is_pure(&self) -> bool {
        true
    }

    fn assurance(&self, _: usize) -> Assurance {
        Assurance::Total
    }

    fn call(&self, outputs: &[ArrayRef], _: usize) -> Result<ArrayRef> {
        pack(self.0.clone(), outputs.to_vec())
    }
}

/// What DataFusion cannot plan by itself is left to it in place, where it reports the cause.
fn unsupported(error: datafusion::common::DataFusionError) -> Error {
    Error::unsupported(format!("an expression ({})", translate(&error)))
}

impl Scope<'_> {
    /// `value` as one expression.
    pub(super) fn whole(&mut self, value: Value) -> Result<ExprId> {
        match value {
            Value::Scalar(value) => Ok(value),
            Value::Outputs(fields, outputs) => {
                let library = self.plan.library(Arc::new(Pack(fields.clone())));
                self.plan.expr(Expr::Library(library, outputs), DataType::Struct(fields))
            }
        }
    }

    pub(super) fn type_of(&self, expr: &Sql) -> Result<DataType> {
        expr.get_type(self.schema).map_err(unsupported)
    }

    /// Calls the top node of `expr` on its compiled operands. Its literals stay inside the call.
    pub(super) fn library(&mut self, expr: &Sql) -> Result<ExprId> {
        let (closure, operands) = match expr {
            // These decide which of their operands are evaluated, and on what.
            Sql::Case(_) | Sql::HigherOrderFunction(_) => self.close_over_columns(expr)?,
            _ => self.close_over_operands(expr)?,
        };
        let data_type = closure.bodies[0].data_type(&closure.operands).map_err(unsupported)?;
        let known = self.libraries.iter().find(|(known, _)| *known == closure && !expr.is_volatile());
        let library = known.map(|&(_, library)| library).unwrap_or_else(|| {
            let name = match expr {
                Sql::ScalarFunction(call) => call.name().into(),
                Sql::BinaryExpr(binary) => binary.op.to_string(),
                other => other.variant_name().to_lowercase(),
            };
            let (is_pure, is_total) = (!expr.is_volatile(), is_total(expr, &closure));
            let is_external = as_call::<External>(expr).is_some();
            let library =
                self.plan.library(Arc::new(Library { name, closure: closure.clone(), is_pure, is_total, is_external }));
            self.libraries.push((closure, library));
            library
        });
        self.plan.expr(Expr::Library(library, operands), data_type)
    }

    fn close_over_operands(&mut self, expr: &Sql) -> Result<(Closure, Vec<ExprId>)> {
        let is_operand = |child: &Sql| !matches!(child, Sql::Literal(..));
        let mut children = vec![];
        let listed = expr.apply_children(|child| {
            children.push(child);
            Ok(TreeNodeRecursion::Continue)
        });
        listed.map_err(unsupported)?;
        let operands = self.scalars(children.into_iter().filter(|child| is_operand(child)))?;

        let mut numbers = 0..;
        let body = expr.clone().map_children(|child| {
            let number = if is_operand(&child) { numbers.next() } else { None };
            Ok(Transformed::yes(number.map_or(child, Closure::operand)))
        });
        let types = operands.iter().map(|&operand| self.plan.type_of(operand).clone()).collect();
        Ok((body.and_then(|body| Closure::new(&[body.data], types)).map_err(unsupported)?, operands))
    }

    pub(super) fn close_over_columns(&mut self, expr: &Sql) -> Result<(Closure, Vec<ExprId>)> {
        let closed =
            guard_logic(expr.clone(), self.schema).and_then(|expr| Closure::over_columns(vec![expr], self.schema));
        let (closure, columns) = closed.map_err(unsupported)?;
        let operands = self.scalars(&columns);
        // These expressions are about to be freed, and others may take their addresses.
        for column in &columns {
            self.done.remove(&std::ptr::from_ref(column));
        }
        Ok((closure, operands?))
    }
}
