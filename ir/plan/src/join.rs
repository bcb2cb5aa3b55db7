//! The kinds of join, and the keys in their conditions.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;

use crate::*;

/// A right join is a left join of the inputs swapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    /// Also the left rows with no match, with NULL for the right columns.
    Left,
    Full,
    /// The left rows that have a match.
    Semi,
    /// The left rows that have none. For `a NOT IN (SELECT b ...)`, the condition is `(a = b) IS NOT FALSE`.
    Anti,
    /// Every left row, with a column that says whether it has a match, and is never NULL.
    Mark(ColumnId),
}

impl JoinKind {
    pub fn keeps_right_columns(self) -> bool {
        matches!(self, Self::Inner | Self::Left | Self::Full)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Left,
    Right,
}

/// A conjunct that equates a value of the left input with one of the right.
#[derive(Clone, Copy, Debug)]
pub struct JoinKey {
    pub left: ExprId,
    pub right: ExprId,
    pub nulls: KeyNulls,
}

/// What a NULL key matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyNulls {
    Nothing,
    Null,
    Everything,
}

impl Plan {
    /// The two sides of `a = b`, `a IS NOT DISTINCT FROM b` or `(a = b) IS NOT FALSE`, as they are written.
    pub(crate) fn equation(&self, conjunct: ExprId) -> Option<JoinKey> {
        match self[conjunct] {
            Expr::Compare(Comparison::Equal, left, right) => Some(JoinKey { left, right, nulls: KeyNulls::Nothing }),
            Expr::Compare(Comparison::NotDistinct, left, right) => Some(JoinKey { left, right, nulls: KeyNulls::Null }),
            Expr::Not(is_false) => {
                let Expr::Compare(Comparison::NotDistinct, a, b) = self[is_false] else { return None };
                let (test, _) =
                    [(a, b), (b, a)].into_iter().find(|&(_, no)| self[no] == Expr::Literal(Literal::Bool(false)))?;
                let equal = self.equation(test).filter(|key| key.nulls == KeyNulls::Nothing)?;
                Some(JoinKey { nulls: KeyNulls::Everything, ..equal })
            }
            _ => None,
        }
    }

    /// The input whose columns an expression reads, if it reads some and all are of one.
    pub fn side_of(&self, expr: ExprId, left: &BTreeSet<ColumnId>) -> Option<Side> {
        let read = self.columns_read([expr]);
        match (read.is_subset(left), read.is_disjoint(left)) {
            (true, false) => Some(Side::Left),
            (false, true) => Some(Side::Right),
            _ => None,
        }
    }

    /// The keys of a condition, and its other conjuncts. A key whose NULL matches everything is the only conjunct.
    pub fn split_condition(&self, condition: ExprId, left: &BTreeSet<ColumnId>) -> (Vec<JoinKey>, Vec<ExprId>) {
        let (conjuncts, mut keys, mut rest) = (self.conjuncts(condition), vec![], vec![]);
        for &conjunct in &conjuncts {
            let key = self.equation(conjunct).filter(|key| key.nulls != KeyNulls::Everything || conjuncts.len() == 1);
            match key.map(|key| (key, self.side_of(key.left, left), self.side_of(key.right, left))) {
                Some((key, Some(Side::Left), Some(Side::Right))) => keys.push(key),
                Some((key, Some(Side::Right), Some(Side::Left))) => {
                    keys.push(JoinKey { left: key.right, right: key.left, ..key });
                }
                _ => rest.push(conjunct),
            }
        }
        (keys, rest)
    }

    pub(crate) fn check_join(&self, kind: JoinKind, left: RelId, condition: ExprId) -> Result<()> {
        let mark_fits = !matches!(kind, JoinKind::Mark(mark) if self[mark].data_type != DataType::Boolean);
        if *self.type_of(condition) != DataType::Boolean || !mark_fits {
            return Err(Error::unsupported("a join whose condition or mark is not a BOOLEAN"));
        }
        if kind == JoinKind::Inner {
            return Ok(());
        }
        // Such a join decides about a row inside the loop over its matches, where no call can be made.
        let left = self.columns_of(left).into_iter().collect();
        let spans_both = |part: ExprId| self.side_of(part, &left).is_none() && !self.columns_read([part]).is_empty();
        match self.subexpressions([condition]).into_iter().find(|&part| self[part].is_call() && spans_both(part)) {
            Some(_) => {
                Err(Error::unsupported("a function of both sides in the condition of an outer join or a subquery"))
            }
            None => Ok(()),
        }
    }
}
