//! What a join asks of its two inputs.

use std::collections::{BTreeSet, HashMap};

use itertools::Itertools;
use tenrel_plan::*;

use super::JoinInput;
use crate::lower::{Demand, Lowering};

impl Lowering {
    /// Has each input compute its keys, and its calls in `rest`, as columns.
    pub(super) fn join_inputs(
        &mut self,
        kind: JoinKind,
        rels: [RelId; 2],
        keys: &[JoinKey],
        rest: &mut [ExprId],
        above: &Demand,
    ) -> Result<[JoinInput; 2]> {
        let left_columns = self.plan.columns_of(rels[0]).into_iter().collect();
        let (mut added, mut done) = ([vec![], vec![]], HashMap::new());
        let mut guards = [vec![], vec![]];
        for conjunct in rest.iter_mut() {
            let (original, known) = (*conjunct, added.each_ref().map(Vec::len));
            *conjunct = self.without_calls(original, &left_columns, &mut added, &mut done)?;
            // A call is not made on the rows that an earlier conjunct of its side rules out.
            for side in (0..2).filter(|&side| !guards[side].is_empty()) {
                let guard = self.plan.conjunction(&guards[side])?;
                for (_, call) in &mut added[side][known[side]..] {
                    *call = self.plan.when(guard, *call)?;
                }
            }
            if let Some(side) = self.plan.side_of(original, &left_columns) {
                guards[usize::from(side == Side::Right)].push(original);
            }
        }
        let read = self.plan.columns_read(rest.iter().copied());
        let mut input = |side: usize, key_of: fn(&JoinKey) -> ExprId| -> Result<JoinInput> {
            let keys = keys.iter().map(|key| (self.plan.column_for("key", key_of(key)), key_of(key))).collect_vec();
            let rel = self.plan.rel(Rel::Map { input: rels[side], columns: [&keys[..], &added[side]].concat() })?;
            let (keys, columns) =
                (keys.into_iter().map(|key| key.0).collect_vec(), self.plan.columns_of(rel).into_iter().collect());
            let mut demand = above.with(read.iter().chain(&keys).copied());
            demand.columns = &demand.columns & &columns;
            Ok(JoinInput { rows: self.estimator.rows(&self.plan, rel), rel, keys, columns, demand })
        };
        let (mut left, mut right) = (input(0, |key| key.left)?, input(1, |key| key.right)?);

        // A row whose key a sieve drops on one side has no use for its matches on the other.
        let equal = keys.iter().filter(|key| key.nulls == KeyNulls::Nothing);
        let equal = equal
            .filter_map(|key| self.plan.plain_column(key.left).zip(self.plan.plain_column(key.right)))
            .collect_vec();
        if kind != JoinKind::Full {
            right
                .demand
                .sieves
                .extend(above.sieves_through(|column| equal.iter().find(|pair| pair.0 == column).map(|pair| pair.1)));
        }
        if kind == JoinKind::Inner {
            left.demand
                .sieves
                .extend(above.sieves_through(|column| equal.iter().find(|pair| pair.1 == column).map(|pair| pair.0)));
        }
        for input in [&mut left, &mut right] {
            input.demand.sieves.retain(|sieve| sieve.keys.iter().all(|key| input.columns.contains(key)));
        }
        Ok([left, right])
    }

    fn without_calls(
        &mut self,
        expr: ExprId,
        left: &BTreeSet<ColumnId>,
        added: &mut [Vec<(ColumnId, ExprId)>; 2],
        done: &mut HashMap<ExprId, ExprId>,
    ) -> Result<ExprId> {
        if let Some(&known) = done.get(&expr) {
            return Ok(known);
        }
        // As much as one side can compute goes with a call, so that a CASE around it still guards it.
        let side = self.plan.side_of(expr, left);
        let has_call = || self.plan.subexpressions([expr]).into_iter().any(|part| self.plan[part].is_call());
        let rewritten = if self.plan[expr].is_call() || side.is_some() && has_call() {
            let column = self.plan.column_for("operand", expr);
            added[usize::from(side == Some(Side::Right))].push((column, expr));
            self.plan.read(column)
        } else {
            let mut rewritten = self.plan[expr].clone();
            for operand in rewritten.operands_mut() {
                *operand = self.without_calls(*operand, left, added, done)?;
            }
            self.plan.expr(rewritten, self.plan.type_of(expr).clone())?
        };
        done.insert(expr, rewritten);
        Ok(rewritten)
    }
}
