//! The conditions on NULL that DataFusion's hash join can take as keys.

use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::utils::{can_hash, conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, Join, JoinType, Operator};

use crate::plans::{conjuncts, key_of};

pub(super) fn hash_nulls(join: &mut Join) -> Result<()> {
    let (left, right) = (join.left.schema().clone(), join.right.schema().clone());
    let key = |condition: &Expr, wanted: Operator| {
        let (a, op, b) = key_of(condition, &left, &right)?;
        (op == wanted && can_hash(&a.get_type(&left).ok()?)).then(|| (a.clone(), b.clone()))
    };
    if let (JoinType::LeftAnti, [], Some(Expr::IsNotFalse(equal))) = (join.join_type, &join.on[..], &join.filter)
        && let Some(key) = key(equal, Operator::Eq)
    {
        (join.on, join.filter, join.null_aware) = (vec![key], None, true);
        return Ok(());
    }
    let (mut alike, mut rest) = (vec![], vec![]);
    for condition in conjuncts(join.filter.clone()) {
        match key(&condition, Operator::IsNotDistinctFrom) {
            Some(key) => alike.push(key),
            None => rest.push(condition),
        }
    }
    if !alike.is_empty() {
        // A join has one rule for the NULLs of all its keys.
        let strict = join.on.iter().map(|(a, _)| a.clone().is_not_null());
        join.filter = conjunction(strict.chain(rest));
        join.on.extend(alike);
        join.null_equality = NullEquality::NullEqualsNull;
    }
    Ok(())
}
