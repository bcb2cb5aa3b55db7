//! The library functions that fail on no row, and so may go ahead of a model that was written before them.

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, Operator};

use crate::semantics::Closure;

/// Whatever their arguments.
const TOTAL: &str = "array_has array_has_all array_has_any ascii bit_length btrim canonical cardinality concat \
    concat_ws contains empty ends_with get_field greatest initcap interval_length isnan iszero least levenshtein lower \
    ltrim md5 nanvl octet_length random replace reverse rtrim starts_with strpos translate upper";
/// If their first argument is a float, and the others are constants.
const OF_FLOATS: &str = "atan cbrt ceil cos degrees exp floor radians round signum sin tanh trunc";
/// If all arguments but the first are constants.
const WITH_CONSTANTS: &str =
    "array_element array_length left regexp_count regexp_like regexp_match regexp_replace right split_part";

/// Whether the top node of `expr`, which `closure` computes, raises no error on any values of its operands.
pub(super) fn is_total(expr: &Expr, closure: &Closure) -> bool {
    use Operator::*;
    let types = || closure.operands.fields().iter().map(|field| field.data_type());
    let is_constant = |expr: &Expr| expr.as_literal().is_some();
    let rows_are_alike = match expr {
        Expr::BinaryExpr(binary) => match binary.op {
            RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch => is_constant(&binary.right),
            op => matches!(op, StringConcat | BitwiseAnd | BitwiseOr | BitwiseXor),
        },
        Expr::Like(like) | Expr::SimilarTo(like) => is_constant(&like.pattern),
        Expr::InList(_) | Expr::TryCast(_) => true,
        Expr::ScalarFunction(call) => {
            let is_among = |names: &str| names.split(' ').any(|name| name == call.name());
            let has_constants = call.args.iter().skip(1).all(is_constant);
            is_among(TOTAL)
                || has_constants
                    && (is_among(WITH_CONSTANTS) || is_among(OF_FLOATS) && types().all(DataType::is_floating))
                || call.name() == "date_part" && is_constant(&call.args[0]) && types().all(|ty| *ty == DataType::Date32)
        }
        _ => false,
    };
    // A wrong constant, such as a pattern that does not parse, fails on any row.
    let row = || types().map(some_value).collect::<Option<Vec<_>>>();
    let accepts = |row| closure.batch(row, 1).and_then(|batch| closure.bodies[0].evaluate(&batch)).is_ok();
    rows_are_alike && row().is_some_and(accepts)
}

fn some_value(data_type: &DataType) -> Option<ArrayRef> {
    let value = ScalarValue::from("a").cast_to(data_type).or_else(|_| ScalarValue::new_default(data_type));
    value.ok()?.to_array().ok().filter(|array| array.data_type() == data_type)
}
