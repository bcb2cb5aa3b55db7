//! Makes DataFusion compute what the compiler's plans specify.
//!
//! [`analyze`] runs before the optimizer, and hides checked arithmetic, casts that can fail and the order of floats
//! inside functions, which no rule can fold or move wrongly. [`interpret`] runs after it, on what is not compiled.

mod analyze;
mod arithmetic;
mod cast;
mod floats;
mod interpret;
mod intervals;
mod joins;
mod label;
mod shift;
mod spread;
mod sums;

use std::any::Any;

pub(crate) use analyze::{analyze, keep_lazy};
pub(crate) use arithmetic::{ArithmeticPlanner, Chain, Step};
pub(crate) use cast::{Convert, cast_array, convert};
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Operator, ScalarUDF, ScalarUDFImpl};
pub(crate) use floats::{Canonical, canonical_float, uncanonical};
pub use interpret::interpret;
pub(crate) use interpret::{Closure, guard_logic};
pub(crate) use label::Label;
pub(crate) use spread::with_usual_names;
pub(crate) use sums::exact_sums;

pub(crate) fn call(function: impl ScalarUDFImpl, args: Vec<Expr>) -> Expr {
    Expr::ScalarFunction(ScalarFunction::new_udf(ScalarUDF::new_from_impl(function).into(), args))
}

/// The function and the arguments, if `expr` calls a `T`.
pub(crate) fn as_call<T: ScalarUDFImpl>(expr: &Expr) -> Option<(&T, &[Expr])> {
    let Expr::ScalarFunction(call) = expr else { return None };
    Some(((call.func.inner().as_ref() as &dyn Any).downcast_ref()?, &call.args))
}

/// Whether evaluating an analyzed expression might raise an error.
pub(crate) fn can_fail(expr: &Expr) -> bool {
    use Operator::*;
    let node_can_fail = |node: &Expr| match node {
        Expr::ScalarFunction(_) => as_call::<Canonical>(node).is_none() && as_call::<intervals::Length>(node).is_none(),
        Expr::BinaryExpr(binary) => !matches!(
            binary.op,
            Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom | And | Or | StringConcat
        ),
        Expr::HigherOrderFunction(_) | Expr::SimilarTo(_) => true,
        _ => false,
    };
    expr.exists(|node| Ok(node_can_fail(node))).unwrap_or(true)
}

/// The conjuncts of a filter: those that cannot fail, then the rest in their order. The optimizer does not keep a
/// guard such as `x <> 0` before what it guards, so both engines run them in this order.
pub(crate) fn ordered_conjuncts(predicate: &Expr) -> (Vec<&Expr>, Vec<&Expr>) {
    split_conjunction(predicate).into_iter().partition(|conjunct| !can_fail(conjunct))
}
