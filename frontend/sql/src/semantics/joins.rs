//! Keys as DataFusion's hash join needs them.

use datafusion::common::{Column, NullEquality, Result};
use datafusion::logical_expr::utils::{can_hash, conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, Join, JoinType, LogicalPlan, Operator};

use crate::plans::{columns, conjuncts, extend, key_of, owned, project};

/// Computes the keys below the join. DataFusion would too, but under names that two casts of a column share.
pub(super) fn compute_keys(operator: LogicalPlan) -> Result<LogicalPlan> {
    let output = columns(&operator);
    let LogicalPlan::Join(mut join) = operator else { return Ok(operator) };
    let mut computed = [vec![], vec![]];
    for (index, key) in join.on.iter_mut().flat_map(|(a, b)| [a, b]).enumerate() {
        if key.try_as_col().is_none() {
            let column = Column::new_unqualified(format!("§computed{index}"));
            computed[index % 2].push(std::mem::replace(key, Expr::Column(column.clone())).alias(column.name));
        }
    }
    if computed.iter().all(Vec::is_empty) {
        return Ok(LogicalPlan::Join(join));
    }
    let [left, right] = computed;
    (join.left, join.right) = (extend(owned(&join.left), left)?.into(), extend(owned(&join.right), right)?.into());
    project(LogicalPlan::Join(join).recompute_schema()?, output)
}

/// Makes keys of the conditions on NULL that it can hash.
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
