//! The tensor language: functions of one row, written as in NumPy, and lowered to the plan's tensor graph.

mod lower;
mod syntax;
mod weights;

use std::sync::Arc;

use tenrel_plan::tensor::{Evaluator, Function};
use tenrel_plan::{Error, ErrorKind, Result};

use crate::lower::{Catalog, Lowering};

const MAX_STATEMENT_BYTES: usize = 16 << 20;

/// Compiles a `CREATE FUNCTION` statement, given from the function's name on and without its final `;`.
///
/// `callee` finds the models and functions that the body calls, and `known` lists their names. `evaluator` computes
/// what a `param` starts from. The span of an error is in bytes of `statement`.
pub fn define(
    statement: &str,
    callee: &dyn Fn(&str) -> Option<Arc<Function>>,
    known: &[String],
    evaluator: &dyn Evaluator,
) -> Result<Function> {
    if statement.len() > MAX_STATEMENT_BYTES {
        let error = Error::new(ErrorKind::Limit, "the function passes the limit of 16 MiB of text");
        return Err(error.with_help("keep weights in a file, and read them with load('file', 'name')"));
    }
    let definition = syntax::definition(statement)?;
    let lowering = Lowering::new(&definition, Catalog { find: callee, names: known, evaluator })?;
    let body = definition.body;
    let function = syntax::program(&body.text()).and_then(|program| lowering.function(&definition, &program));
    function
        .map_err(|error| Error { span: error.span.map(|span| body.locate(span.start)..body.locate(span.end)), ..error })
}
