//! Trying a rewrite of models on a copy of the plan.

use std::collections::BTreeSet;

use crate::*;

/// Leaves the plan as it was, unless `rewrite` gains something.
pub(super) fn attempt(plan: &mut Plan, rewrite: impl FnOnce(&mut Plan) -> Result<bool>) -> Result<bool> {
    if !plan.all_exprs()?.into_iter().any(|expr| matches!(plan[expr], Expr::Tensor { .. })) {
        return Ok(false);
    }
    let mut copy = plan.clone();
    drop_unread_columns(&mut copy)?;
    match rewrite(&mut copy) {
        Ok(true) => *plan = copy,
        // A changed model is another copy of its graph, for which there may be no room.
        Err(error) if error.kind != ErrorKind::Limit => return Err(error),
        _ => return Ok(false),
    }
    Ok(true)
}

impl Plan {
    /// The expressions of all operators, and their parts.
    pub(super) fn all_exprs(&self) -> Result<Vec<ExprId>> {
        Ok(self.subexpressions(self.operators()?.into_iter().flat_map(|rel| self[rel].exprs())))
    }
}

/// What is never computed must not count as a use of a model.
pub(super) fn drop_unread_columns(plan: &mut Plan) -> Result<()> {
    let mut read: BTreeSet<_> = plan.result()?.1.iter().copied().collect();
    for rel in plan.operators()?.into_iter().rev() {
        match &mut plan.rels[rel] {
            Rel::Map { columns, .. } => columns.retain(|(column, _)| read.contains(column)),
            Rel::Aggregate { aggregates, .. } => aggregates.retain(|(column, _)| read.contains(column)),
            Rel::Sort { keys, .. } => read.extend(keys.iter().map(|key| key.column)),
            Rel::Union { inputs, .. } => read.extend(inputs.iter().flat_map(|(_, columns)| columns)),
            _ => {}
        }
        read.extend(plan.columns_read(plan[rel].exprs()));
    }
    Ok(())
}
